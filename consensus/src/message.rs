//! What members send, what they store, and the work that the protocol hands out.
//!
//! `Message` and `Record` are wire and disk formats: variants may be added at the end, for use from
//! a new [`Version`] on. `Status` may also grow at its end, since a reader ignores what follows a
//! message. Nothing else may change.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::lineage::LineageReport;
use crate::{
    Batch, BatchId, Choice, Cut, Decision, Entry, MemberId, ReadRound, Start, SyncId, Try, Version,
};

/// A value for one choice, in one try.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Proposal {
    /// The paper's `proposed_try`.
    pub by: Try,
    /// The position in the log that it is for.
    pub choice: Choice,
    /// The paper's `proposed_value`.
    pub cut: Cut,
    /// Acceptors tell every member, not only the proposer.
    pub open: bool,
}

/// What one member sends another. Any may be lost, repeated or late.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Message {
    /// The payload, which travels apart from the proposals that order it.
    Batch(Arc<Batch>),
    /// Paxos phase 1a. Asks for a promise that covers every choice after `delivered`.
    Prepare {
        /// The try that asks.
        by: Try,
        /// How far the contender has got.
        delivered: Choice,
    },
    /// Paxos phase 1b. The sender will accept nothing from a lower try, and has synced that.
    Promise {
        /// The try that is promised.
        to: Try,
        /// The promise says nothing about choices up to here: the sender has forgotten how it voted
        /// on those.
        delivered: Choice,
        /// The sender's last vote on each later choice.
        accepted: Vec<Proposal>,
    },
    /// Paxos phase 2a. Asks for a vote.
    Propose(Proposal),
    /// Paxos phase 2b. The sender has durably accepted this. Whoever missed the Propose may take
    /// this for it.
    Accept(Proposal),
    /// Turns down a Prepare or a Propose, so that its sender need not wait for a timeout.
    Reject {
        /// The try that asked.
        refused: Try,
        /// The try to outbid.
        promised: Try,
    },
    /// The values of consecutive decided choices.
    Learn {
        /// The choice of the first cut.
        first: Choice,
        /// One for each choice.
        cuts: Vec<Cut>,
    },
    /// Asks for a `Highest`, on behalf of linearizable reads.
    Probe(ReadRound),
    /// The highest choice that the sender has accepted or delivered.
    Highest(ReadRound, Choice),
    /// The heartbeat.
    Status(Box<Status>),
    /// Asks for a Learn.
    Fetch {
        /// The last choice whose value the sender knows.
        after: Choice,
    },
    /// Asks for a run of batches, and for the origin's next ones to be passed on for a while.
    Pull {
        /// The first batch that the sender lacks.
        first: BatchId,
        /// The last that it wants of that stream.
        last_sequence: u64,
    },
    /// Ends an answer to a Pull that was cut short after this batch.
    More(BatchId),
}

/// When a Status left, by its sender's clock.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Ping {
    pub(crate) incarnation: u64,
    pub(crate) sent_at: Duration,
}

/// The newest ping that the sender of a Status has had from its receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Echo {
    pub(crate) ping: Ping,
    /// How long the sender has had it, which is no part of the round trip.
    pub(crate) held_for: Duration,
}

/// What a member tells each peer many times a second. Agreement does not rest on it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Status {
    pub(crate) ping: Ping,
    /// Lets the receiver measure the round trip.
    pub(crate) echo: Option<Echo>,
    /// When the next Status is due.
    pub(crate) interval: Duration,
    /// The sender's date.
    pub(crate) wall_ms: u64,
    /// The sender waits for something, and would like to hear from its peers often.
    pub(crate) busy: bool,
    /// A quorum has promised its try.
    pub(crate) winning: bool,
    /// Its links have been calm for a while.
    pub(crate) steady: bool,
    /// It will not propose again.
    pub(crate) retired: bool,
    pub(crate) delivered: Choice,
    /// What it would still have delivered after a crash.
    pub(crate) durably_delivered: Choice,
    /// Choices up to here are only in its snapshot.
    pub(crate) trimmed: Choice,
    /// The choice that the log must reach for its votes and reads.
    pub(crate) highest: Choice,
    /// For each stream, the batch up to which it has them all.
    pub(crate) holds: Vec<BatchId>,
    /// To each of its peers.
    pub(crate) round_trips: Vec<(MemberId, Duration)>,
    /// How long its fsyncs take lately.
    pub(crate) sync_time: Duration,
    /// A release that knows only version 1 neither sends nor reads this.
    pub(crate) extension: Option<Extension>,
}

/// What version 2 added to a [`Status`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extension {
    pub(crate) newest_version: Version,
    pub(crate) testimony: LineageReport,
    pub(crate) reaches_quorum: bool,
    /// Its reading of the uptime. Zero before version 2.
    pub(crate) uptime_ms: u64,
    /// The log's uptime, as far as it knows. Zero before version 2.
    pub(crate) logged_ms: u64,
    /// How long its uptime has stood still, beyond what the log has been told.
    pub(crate) stalled_ms: u64,
    pub(crate) storage: Storage,
}

/// What a member tells its peers about its files. The protocol only passes it on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Storage {
    /// The choice of its snapshot, unless that is damaged.
    pub snapshot: Option<Choice>,
    /// It cannot replace its damaged snapshot itself, and asks for one that reaches this choice.
    pub wanted_snapshot: Option<Choice>,
    /// `None` until it has measured its volume.
    pub space: Option<Space>,
}

/// The room on a member's volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Space {
    /// What would be left while it writes its next snapshot.
    pub headroom_bytes: i64,
    /// The headroom that it wants to keep.
    pub margin_bytes: i64,
}

/// One item in the write-ahead log, from which a member recovers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Record {
    /// A process has started. This is synced before any batch is numbered with it.
    Started {
        /// One more than the last start's.
        incarnation: u64,
    },
    /// This member has used the round, or will.
    Tried {
        /// The next start goes above it.
        round: u64,
    },
    /// The paper's `promised_try`.
    Promised(Try),
    /// The paper's `accepted_try` and `accepted_value`, for one choice.
    Accepted(Proposal),
    /// Comes before any vote for a cut that covers it.
    Batch(Arc<Batch>),
    /// Spares a restart from learning the choice again. It asks for no fsync of its own.
    Delivered(Choice, Cut),
    /// How far a member, this one or a peer, has been seen to get. Since version 2.
    Seen(MemberId, Start),
}

impl Record {
    /// The oldest version whose members can read it.
    pub fn version(&self) -> Version {
        match self {
            Self::Batch(batch) => {
                let versions = batch.entries.iter().map(Entry::version);
                versions.max().unwrap_or(Version::V1)
            }
            Self::Seen(..) => Version::V2,
            _ => Version::V1,
        }
    }
}

/// Work for the driver, to be done in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Output {
    /// To one member. It may be lost.
    Send(MemberId, Message),
    /// To every other member in the schedule.
    Broadcast(Message),
    /// Append this to the log. It may wait in memory until the next `Sync`.
    Write(Record),
    /// Fsync all that was written, then hand the sync id back.
    Sync(SyncId),
    /// The next choice, for the state machine.
    Deliver(Arc<Decision>),
    /// Reads of this round and earlier ones may be served once everything delivered so far is
    /// applied.
    Readable(ReadRound),
    /// What this member lacks is only in snapshots, and this peer has one.
    FetchSnapshot(MemberId),
}
