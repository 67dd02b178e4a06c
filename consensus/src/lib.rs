//! The Baxos protocol as a state machine. It owns agreement, membership and time in the log, and
//! must know nothing of I/O, clocks, threads or entropy: a driver hands in messages, completed
//! fsyncs and the time, and takes out [`Output`]s.
//!
//! It has two layers. [`Synod`] holds everything that safety rests on, and knows no time, so that a
//! model checker can try every order of its steps. [`Core`] wraps it and decides only *when*: to
//! seal, to contend, to propose, to ask again. The [`Mode`] supplies its rules for that. A mistake
//! there can cost time, but not data.
//!
//! "The paper" is Tennage et al., *Baxos: Backing off for Robust and Efficient Consensus*. Two
//! words are the paper's: a *choice* is a position in the log (a slot), and a *try* is a ballot.
//! docs/protocol.md says where this crate departs from it, and why that is safe.
//!
//! To learn the protocol, read the scenarios in `tests/transcripts/`, then `quorum.rs`, `synod/`
//! and `modes/paper.rs`.

mod batch;
mod ids;
mod lineage;
mod membership;
mod message;
mod modes;
mod pacing;
mod quorum;
mod synod;
mod time;
mod version;

pub use batch::{Batch, Cut, Entry};
pub use ids::{BatchId, Choice, MemberId, ReadRound, SyncId, Try};
pub use lineage::Start;
pub use membership::{
    Change, Member, Membership, MembershipSchedule, Refusal, ScheduledMembership,
};
pub use message::{Message, Output, Proposal, Record, Space, Storage};
pub use modes::Mode;
pub use pacing::{Config, Core, Counters, PeerReport};
pub use synod::{Checkpoint, Decision, Scope, Synod};
pub use time::{LogClock, MAX_LEAD_MS, Stamp, Time};
pub use version::Version;
