//! Three hosts in one group, through seeded faults: every record lands once.

use std::time::Duration;

use super::broker::{Broker, free_ports, wait_for_read};
use crate::outside::second_reader;
use crate::project::{Project, Running, wait_until};

const SESSION: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    Join,
    BrokerRestart,
}

/// `ALLUVIUM_TEST_LONG=SEED` runs the long form.
#[test]
#[ignore = "needs Kafka: make test-all"]
fn every_record_lands_once_through_kills_pauses_joins_and_broker_restarts() {
    let seed = std::env::var("ALLUVIUM_TEST_LONG").ok().map(|seed| seed.parse().unwrap());
    let (records, fault_count) = if seed.is_some() { (1_000_000, 25) } else { (60_000, 6) };
    let mut random = fastrand::Rng::with_seed(seed.unwrap_or(0));
    let mut faults: Vec<Fault> =
        [Fault::Kill, Fault::Pause, Fault::Join, Fault::BrokerRestart, Fault::Kill, Fault::Pause]
            .into_iter()
            .cycle()
            .take(fault_count)
            .collect();
    random.shuffle(&mut faults);

    let project = Project::empty();
    let mut broker = Broker::new(&project.path("broker"), free_ports(), &[]);
    let topic = broker.topic(8, &[]);
    let options = format!(
        "options: {{ session.timeout.ms: {}, heartbeat.interval.ms: 300 }}",
        SESSION.as_millis()
    );
    project.configure(&[&topic.source(&options, ""), "batch: { max_rows: 500, interval: 100ms }"]);
    let host = || project.start(&["run", "--follow"]);
    let mut hosts: Vec<Running> = (0..3).map(|_| host()).collect();

    let share = records / fault_count as i32;
    for (round, fault) in (0..).zip(faults) {
        // Each fault strikes while a fresh share of the records is being committed.
        let (producer, before) = (topic.producer(&[]), project.commit_count());
        topic.number_with(&producer, round * share..(round + 1) * share - 100);
        wait_until("the hosts are at work", || project.commit_count() > before);
        std::thread::sleep(Duration::from_millis(random.u64(..100)));
        let victim = random.usize(..hosts.len());
        match fault {
            Fault::Kill => hosts[victim] = host(),
            Fault::Pause => {
                hosts[victim].signal("STOP");
                std::thread::sleep(SESSION * 2);
                hosts[victim].signal("CONT");
            }
            Fault::Join => {
                hosts.push(host());
                std::thread::sleep(SESSION);
                hosts.swap_remove(victim).stop().exits(0);
            }
            Fault::BrokerRestart => {
                broker.kill();
                broker.start();
            }
        }
        topic.number_with(&producer, (round + 1) * share - 100..(round + 1) * share);
        for host in &mut hosts {
            assert!(!host.has_ended(), "after {fault:?}: {}", host.stderr());
        }
    }
    wait_for_read(&project, records as u64);
    hosts.into_iter().for_each(|host| _ = host.stop().exits(0));

    let read =
        second_reader(&project.path("lake/t"), None).expect("`make test-all` installs the reader");
    let mut ids: Vec<i64> =
        read["rows"].as_array().unwrap().iter().map(|row| row["id"].as_i64().unwrap()).collect();
    ids.sort_unstable();
    assert_eq!((ids.len(), project.total("read")), (records as usize, records as u64));
    assert!(ids.into_iter().eq(0..records.into()));
}
