//! The Baxos protocol as a state machine: no I/O, clock, threads or entropy of its own.
//!
//! It has two layers. [`Synod`] holds everything that safety rests on, and knows no time, so that a model
//! checker can try every order of its steps. [`Core`] wraps it and decides only *when*: to seal, to contend, to
//! propose, to ask again. The [`Mode`] supplies its rules for that. A mistake there can cost time, but not data.
//!
//! The words are the paper's: a *choice* is a position in the log, and a *try* is a ballot.

mod batch;
mod ids;
mod lineage;
mod membership;
mod message;
mod modes;
mod pacing;
mod synod;
mod time;
mod version;

pub use batch::{Batch, Cut, Entry};
pub use ids::{BatchId, Choice, MemberId, ReadRound, SyncId, Try};
pub use lineage::Start;
pub use membership::{Change, Member, Membership, MembershipSchedule, Refusal};
pub use message::{Message, Output, Proposal, Record, Space, Storage};
pub use modes::Mode;
pub use pacing::{Config, Core, Counters, PeerReport};
pub use synod::{Checkpoint, Decision, Scope, Synod};
pub use time::{LogClock, MAX_LEAD_MS, Stamp, Time};
pub use version::Version;
