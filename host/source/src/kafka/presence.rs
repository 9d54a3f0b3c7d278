//! Whether a following dataset is in its consumer group.
//!
//! A member takes four threads and a connection, too much for a dataset that rarely gets a message.
//! Outside the group a dataset reads all partitions, which the table's offsets make safe.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use alluvium_model::error::Result;

use super::Partition;
use super::group::Member;
use crate::settings::KafkaSettings;

/// It joins at its second batch within this time, and leaves after as long without a new message.
const BUSY: Duration = Duration::from_mins(1);

pub struct Presence {
    pub member: Option<Member>,
    /// Whether it is a member only while it is busy.
    pub is_lazy: bool,
    /// Whether the group has said what to read, since it was joined.
    pub is_assigned: bool,
    last_batch: Option<Instant>,
    /// The sum of the partitions' ends, and since when it has been that.
    ends: (i64, Instant),
}

impl Presence {
    pub fn new(settings: &KafkaSettings, group: &str, may_rest: bool) -> Result<Self> {
        // The datasets of a template share one member anyway, and whoever names a group watches it.
        let is_lazy = may_rest
            && settings.default_group.is_none()
            && !settings.options.contains_key("group.id");
        let member = (!is_lazy).then(|| Member::new(settings, group)).transpose()?;
        Ok(Self {
            member,
            is_lazy,
            is_assigned: false,
            last_batch: None,
            ends: (0, Instant::now()),
        })
    }

    pub fn subscribe(&mut self, all: &BTreeSet<Partition>) {
        self.member.iter_mut().for_each(|member| member.subscribe(all));
    }

    /// The partitions to read, or `None` while the group rebalances.
    pub fn assignment(&mut self, all: &BTreeSet<Partition>) -> Result<Option<BTreeSet<Partition>>> {
        let assigned = self.member.as_ref().map(Member::assignment).transpose()?.flatten();
        self.is_assigned |= assigned.is_some();
        Ok(assigned.or_else(|| (self.is_lazy && !self.is_assigned).then(|| all.clone())))
    }

    pub fn note_batch(
        &mut self,
        settings: &KafkaSettings,
        group: &str,
        all: &BTreeSet<Partition>,
    ) -> Result<()> {
        let before = self.last_batch.replace(Instant::now());
        if self.member.is_none() && before.is_some_and(|before| before.elapsed() < BUSY) {
            self.member.insert(Member::new(settings, group)?).subscribe(all);
            self.ends.1 = Instant::now();
        }
        Ok(())
    }

    /// The messages of other hosts' partitions count too, or a host without any would keep leaving.
    pub fn note_ends(&mut self, sum: i64) {
        if sum != self.ends.0 {
            self.ends = (sum, Instant::now());
        } else if self.is_lazy && self.ends.1.elapsed() >= BUSY {
            (self.member, self.is_assigned) = (None, false);
        }
    }
}
