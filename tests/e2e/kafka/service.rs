//! `--follow` as a service: flushing, stopping, growing topics, metrics, secured brokers.

use std::process::Command;
use std::time::Duration;

use rdkafka::consumer::Consumer;

use super::broker::{Broker, PATIENCE, assert_ids, free_ports, shared, wait_for_read};
use crate::project::{Project, probe, wait_until};

#[test]
#[ignore = "needs Kafka: make test-all"]
fn it_flushes_by_rows_and_on_sigterm_and_reports_its_lag() {
    let topic = shared().topic(2, &[]);
    let plugins = format!("plugins: [{}]", probe("act: reject, column: id, suffix: '3'", ""));
    let project = Project::new(&[
        &topic.source(&format!("options: {{ group.id: {} }}", topic.name), ""),
        &plugins,
        "batch: { max_rows: 10, interval: 1h }",
    ]);
    topic.number(0..1);
    let running = project.start(&["run", "--follow", "--metrics", "127.0.0.1:0"]);
    wait_for_read(&project, 1);
    topic.number(1..16);
    let value = |series: &str| {
        let (metrics, _) = running.get("/metrics");
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(&format!("alluvium_{series} "))?.parse::<f64>().ok())
    };
    wait_until("five records wait", || {
        value("lag_offsets{dataset=\"t\"}") == Some(5.0)
            && value("records_read_total{dataset=\"t\"}") == Some(11.0)
    });
    assert!(value("lag_seconds{dataset=\"t\"}") > Some(0.0));
    assert!(value("plugin_seconds_total{dataset=\"t\",plugin=\"probe\",step=\"1\"}") > Some(0.0));
    assert_eq!(value("commit_seconds_count{dataset=\"t\"}"), Some(2.0));
    assert_eq!(
        value("records_rejected_total{dataset=\"t\"}"),
        Some(project.total("rejected") as f64)
    );
    assert_eq!(running.get("/health").1, 200);

    // The lag may be known before the records are fetched.
    std::thread::sleep(Duration::from_secs(2));
    running.stop().exits(0);
    assert_ids(&project, (0..16).filter(|id| id % 10 != 3));
    assert_eq!(topic.group_offsets(&topic.name), [Some(8), Some(8)]);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn new_partitions_and_new_matching_topics_are_picked_up() {
    let source = format!(
        "source: {{ kafka: {{ brokers: '{}', topic: '^growing-\\d$', start: latest }} }}",
        shared().address
    );
    let project = Project::new(&[&source, "batch: { interval: 100ms }"]);
    let running = project.start(&["run", "--follow"]);
    wait_until("it has fixed its start", || project.commit_count() == 1);
    let mut first = shared().named_topic("growing-1", 1, &[]);
    first.number(0..2);
    wait_for_read(&project, 2);
    first.grow_to(3);
    first.number(2..8);
    shared().named_topic("growing-2", 2, &[]).number(8..12);
    shared().named_topic("growing-not", 1, &[]).number(99..100);
    wait_for_read(&project, 12);
    running.stop().exits(0);
    assert_ids(&project, 0..12);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_slow_commit_does_not_cost_the_host_its_place_in_the_group() {
    let topic = shared().topic(1, &[]);
    let options = format!(
        "options: {{ group.id: {}, session.timeout.ms: 3000, max.poll.interval.ms: 3000, heartbeat.interval.ms: 300 }}",
        topic.name
    );
    let project = Project::new(&[&topic.source(&options, "")]);
    topic.number(0..3);
    let members = || {
        let groups = topic.consumer("none").fetch_group_list(Some(&topic.name), PATIENCE).unwrap();
        groups.groups()[0].members().iter().map(|member| member.id().to_owned()).collect::<Vec<_>>()
    };
    let _stalled = project.pause_at(&["run", "--follow"], "commit", 1).unwrap();
    let before = members();
    std::thread::sleep(Duration::from_secs(8));
    assert_eq!((before.len(), members()), (1, before));
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn a_host_that_wakes_in_mid_commit_after_losing_its_partitions_repeats_nothing() {
    let topic = shared().topic(2, &[]);
    let project = Project::new(&[
        &topic.source("options: { session.timeout.ms: 2000, heartbeat.interval.ms: 300 }", ""),
        "batch: { max_rows: 4, interval: 100ms }",
    ]);
    topic.number(0..20);
    let mut sleeper = project.pause_at(&["run", "--follow"], "commit", 2).unwrap();
    sleeper.signal("STOP");
    let other = project.start(&["run", "--follow"]);
    wait_for_read(&project, 20);
    sleeper.signal("CONT");
    sleeper.unpause();
    other.stop().exits(0);
    topic.number(20..30);
    wait_for_read(&project, 30);
    sleeper.stop().exits(0);
    assert_ids(&project, 0..30);
}

#[test]
#[ignore = "needs Kafka: make test-all"]
fn tls_with_sasl_plain_and_scram_works_and_a_wrong_password_is_named() {
    let project = Project::empty();
    let keytool = |arguments: &str| {
        let arguments = format!("{arguments} -alias broker -keystore keys.p12 -storepass made-up");
        assert!(
            Command::new("keytool")
                .args(arguments.split(' '))
                .current_dir(project.path(""))
                .output()
                .unwrap()
                .status
                .success()
        );
    };
    keytool("-genkeypair -keyalg RSA -dname CN=broker -ext san=ip:127.0.0.1");
    keytool("-exportcert -rfc -file ca.pem");
    let [plain, controller, secure] = free_ports();
    let login = "org.apache.kafka.common.security";
    let settings = format!(
        "listeners=PLAINTEXT://127.0.0.1:{plain},CONTROLLER://127.0.0.1:{controller},SASL_SSL://127.0.0.1:{secure}
         sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512
         listener.name.sasl_ssl.plain.sasl.jaas.config={login}.plain.PlainLoginModule required user_tester=\"made-up\";
         listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={login}.scram.ScramLoginModule required;
         ssl.keystore.location={}
         ssl.keystore.password=made-up
         ssl.keystore.type=PKCS12\n",
        project.path("keys.p12").display()
    );
    project.write("broker/extra.properties", settings);
    let broker = Broker::new(
        &project.path("broker"),
        [plain, controller],
        &["--add-scram", "SCRAM-SHA-512=[name=tester,password=made-up]"],
    );
    let topic = broker.topic(1, &[]);
    let configure = |mechanism, password| {
        let options = format!(
            "security.protocol: SASL_SSL, ssl.ca.location: ca.pem, sasl.mechanism: {mechanism}, sasl.username: tester, sasl.password: {password}"
        );
        project.configure(&[&format!("source: {{ kafka: {{ brokers: '127.0.0.1:{secure}', topic: {}, options: {{ {options} }} }} }}", topic.name)]);
    };
    for (id, mechanism) in [(0, "PLAIN"), (1, "SCRAM-SHA-512")] {
        topic.number(id..id + 1);
        configure(mechanism, "made-up");
        assert_eq!(project.ingest()["written"], 1);
    }
    configure("PLAIN", "wrong-secret");
    assert!(
        !project
            .run(&["run"])
            .exits(1)
            .says("Authentication failed")
            .stderr
            .contains("wrong-secret")
    );
}
