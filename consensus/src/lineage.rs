//! Finds out whether a member has forgotten something.
//!
//! Each member tells its peers how far its log has got, and they remember it. One whose log does
//! not reach what a peer remembers runs from an older copy of its data directory, or from a second
//! one.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{MemberId, Record, SyncId};

/// How many of its own starts a member keeps. A peer that has missed more than these cannot
/// contradict it.
const MAX_STARTS: usize = 1024;

/// How far one start of a member has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Start {
    pub(crate) incarnation: u64,
    /// Random, since two copies of a data directory arrive at the same incarnation.
    nonce: u32,
    /// The id of its last sync of the log.
    syncs: u64,
}

impl Start {
    fn is_same_start(self, other: Self) -> bool {
        self.incarnation == other.incarnation && self.nonce == other.nonce
    }
}

/// What one member tells another about both their pasts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct LineageReport {
    /// What the sender has synced. None before version 2.
    own: Option<Start>,
    /// The sender votes. Until then it may be an older copy, which must not displace the memory of
    /// the real disk.
    is_admitted: bool,
    /// What the sender remembers of the receiver.
    remembered: Option<Start>,
    /// The receiver remembers this earlier start of the sender, who has found it in its own log.
    confirmed: Option<Start>,
}

/// A member's own starts, and the newest that it knows of each peer.
#[derive(Debug)]
pub(crate) struct Lineage {
    me: MemberId,
    /// Oldest first.
    earlier: VecDeque<Start>,
    /// As far as it is written, which it is not while `syncs` is zero.
    current: Start,
    /// The first sync that recorded the current start.
    first_recorded: Option<SyncId>,
    /// The last sync that has ended.
    synced: SyncId,
    /// Removed members stay: an older copy of one could still make a quorum with a member that
    /// lags.
    memories: BTreeMap<MemberId, Start>,
    /// The memories as the log has them.
    written: BTreeMap<MemberId, Start>,
    /// The earlier start of ours that each peer remembers, which we have found in our log.
    confirmed: BTreeMap<MemberId, Start>,
    contradicted_by: Option<MemberId>,
}

impl Lineage {
    /// Reads the log, in which this start will have the next incarnation.
    pub(crate) fn recover(me: MemberId, log: &[Record], nonce: u32) -> Self {
        let mut earlier = VecDeque::<Start>::new();
        let mut memories = BTreeMap::new();
        let mut incarnation = 0;
        for record in log {
            match *record {
                Record::Started {
                    incarnation: started,
                } => incarnation = started.max(incarnation),
                Record::Seen(member, start) if member == me => {
                    earlier.pop_back_if(|last| last.is_same_start(start));
                    earlier.push_back(start);
                }
                Record::Seen(member, start) => drop(memories.insert(member, start)),
                _ => {}
            }
        }
        earlier.drain(..earlier.len().saturating_sub(MAX_STARTS));

        Self {
            me,
            earlier,
            current: Start {
                incarnation: incarnation + 1,
                nonce,
                syncs: 0,
            },
            first_recorded: None,
            synced: SyncId::default(),
            written: memories.clone(),
            memories,
            confirmed: BTreeMap::new(),
            contradicted_by: None,
        }
    }

    /// The record of our own progress that goes with a sync.
    pub(crate) fn record_progress(&mut self, sync: SyncId) -> Record {
        assert!(sync.0 >= self.current.syncs, "syncs are recorded in order");
        self.current.syncs = sync.0;
        self.first_recorded.get_or_insert(sync);
        Record::Seen(self.me, self.current)
    }

    /// The records of what is new about the peers since the last call.
    pub(crate) fn record_memories(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        for (&member, &start) in &self.memories {
            if self.written.insert(member, start) != Some(start) {
                records.push(Record::Seen(member, start));
            }
        }
        records
    }

    /// All that a new log must hold.
    pub(crate) fn condensed(&self) -> Vec<Record> {
        let mut records = Vec::new();
        for &start in &self.earlier {
            records.push(Record::Seen(self.me, start));
        }
        if self.first_recorded.is_some() {
            records.push(Record::Seen(self.me, self.current));
        }
        for (&member, &start) in &self.memories {
            records.push(Record::Seen(member, start));
        }
        records
    }

    pub(crate) fn synced(&mut self, sync_id: SyncId) {
        self.synced = self.synced.max(sync_id);
    }

    pub(crate) fn report_for(&self, peer: MemberId, is_admitted: bool) -> LineageReport {
        let is_durable = self
            .first_recorded
            .is_some_and(|first| first <= self.synced);
        LineageReport {
            own: is_durable.then_some(Start {
                syncs: self.synced.0,
                ..self.current
            }),
            is_admitted,
            remembered: self.memories.get(&peer).copied(),
            confirmed: self.confirmed.get(&peer).copied(),
        }
    }

    /// Checks what a peer remembers of us against our log.
    pub(crate) fn check(&mut self, peer: MemberId, report: &LineageReport) {
        let Some(remembered) = report.remembered else {
            return;
        };
        let reaches = |own: &Start| own.is_same_start(remembered) && own.syncs >= remembered.syncs;
        let is_too_old = self.earlier.len() == MAX_STARTS
            && remembered.incarnation < self.earlier[0].incarnation;

        if reaches(&self.current) {
            self.confirmed.remove(&peer);
        } else if is_too_old || self.earlier.iter().rev().any(reaches) {
            self.confirmed.insert(peer, remembered);
        } else {
            self.contradicted_by.get_or_insert(peer);
        }
    }

    /// Whether a peer is the start that we remember, or has shown that it follows from that.
    pub(crate) fn recognizes(&self, peer: MemberId, report: &LineageReport) -> bool {
        let Some(&memory) = self.memories.get(&peer) else {
            return true;
        };
        let Some(own) = report.own else {
            return false;
        };
        own.is_same_start(memory) || report.confirmed == Some(memory)
    }

    /// Notes the progress of a peer that we recognize.
    pub(crate) fn remember(&mut self, peer: MemberId, report: &LineageReport) {
        let Some(own) = report.own.filter(|_| report.is_admitted) else {
            return;
        };
        let memory = self.memories.entry(peer).or_insert(own);
        if !own.is_same_start(*memory) || own.syncs > memory.syncs {
            *memory = own;
        }
    }

    pub(crate) fn contradicted_by(&self) -> Option<MemberId> {
        self.contradicted_by
    }
}
