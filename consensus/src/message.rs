//! What members send, what they store, and the work that the protocol hands out.
//!
//! `Message` and `Record` are wire and disk formats: variants may be added at the end, for use from a new [`Version`]
//! on. `Status` may also grow at its end, since a reader ignores what follows a message. Nothing else may change.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::lineage::Testimony;
use crate::{
    Batch, BatchId, Choice, Cut, Decision, Entry, MemberId, ReadRound, Start, SyncId, Try, Version,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Proposal {
    pub by: Try,
    pub choice: Choice,
    pub cut: Cut,
    /// Acceptors tell every member, not only the proposer.
    pub open: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Message {
    Batch(Arc<Batch>),
    /// Asks for a promise that covers every choice after `delivered`.
    Prepare {
        by: Try,
        delivered: Choice,
    },
    /// Says nothing about choices up to `delivered`: the sender has forgotten how it voted on those.
    Promise {
        to: Try,
        delivered: Choice,
        accepted: Vec<Proposal>,
    },
    Propose(Proposal),
    /// The sender has durably accepted this. Whoever missed the Propose may take this for it.
    Accept(Proposal),
    Reject {
        refused: Try,
        promised: Try,
    },
    /// The values of consecutive decided choices.
    Learn {
        first: Choice,
        cuts: Vec<Cut>,
    },
    Probe(ReadRound),
    /// The highest choice that the sender has accepted or delivered.
    Highest(ReadRound, Choice),
    Status(Box<Status>),
    /// Asks for a Learn.
    Fetch {
        after: Choice,
    },
    /// Asks for a run of batches, and for the origin's next ones to be passed on for a while.
    Pull {
        first: BatchId,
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

/// What a member tells each peer many times a second. Agreement does not rest on it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Status {
    pub(crate) ping: Ping,
    /// The receiver's newest ping, and how long the sender has had it.
    pub(crate) echo: Option<(Ping, Duration)>,
    /// When the next Status is due.
    pub(crate) interval: Duration,
    pub(crate) wall_ms: u64,
    /// The sender waits for something, and would like to hear from its peers often.
    pub(crate) busy: bool,
    pub(crate) winning: bool,
    /// Its links have been calm for a while.
    pub(crate) steady: bool,
    /// It will not propose again.
    pub(crate) retired: bool,
    pub(crate) delivered: Choice,
    pub(crate) durably_delivered: Choice,
    /// Choices up to here are only in its snapshot.
    pub(crate) trimmed: Choice,
    pub(crate) highest: Choice,
    /// For each stream, the batch up to which it has them all.
    pub(crate) holds: Vec<BatchId>,
    pub(crate) round_trips: Vec<(MemberId, Duration)>,
    pub(crate) sync_time: Duration,
    /// A release that knows only version 1 neither sends nor reads this.
    pub(crate) extension: Option<Extension>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extension {
    pub(crate) newest_version: Version,
    pub(crate) testimony: Testimony,
    pub(crate) reaches_quorum: bool,
    /// Its reading of the uptime, and the log's as far as it knows. Both are zero before version 2.
    pub(crate) uptime_ms: u64,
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

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Record {
    Started {
        incarnation: u64,
    },
    /// This member has used the round, or will.
    Tried {
        round: u64,
    },
    Promised(Try),
    Accepted(Proposal),
    Batch(Arc<Batch>),
    Delivered(Choice, Cut),
    /// How far a member, this one or a peer, has been seen to get. Since version 2.
    Seen(MemberId, Start),
}

impl Record {
    /// The oldest version whose members can read it.
    pub fn version(&self) -> Version {
        match self {
            Self::Batch(batch) => batch
                .entries
                .iter()
                .map(Entry::version)
                .max()
                .unwrap_or(Version::V1),
            Self::Seen(..) => Version::V2,
            _ => Version::V1,
        }
    }
}

/// Work for the driver, to be done in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Output {
    Send(MemberId, Message),
    /// To every other member in the schedule.
    Broadcast(Message),
    /// Append this to the log. It may wait in memory until the next `Sync`.
    Write(Record),
    /// Sync all that was written, then hand the sync id back.
    Sync(SyncId),
    /// The next choice, for the state machine.
    Deliver(Arc<Decision>),
    /// Reads of this round and earlier ones may be served once everything delivered so far is applied.
    Readable(ReadRound),
    /// What this member lacks is only in snapshots, and this peer has one.
    FetchSnapshot(MemberId),
}
