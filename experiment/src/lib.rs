//! The rules of attacks and experiments, as `docs/attacks.md` states them. The operator and the
//! local runner observe a cluster and act on it, each in its own way, and both take their decisions
//! from here.
//!
//! | Module | Decides |
//! |---|---|
//! | [`clients`] | Which clients run, and in what order each tries the replicas |
//! | [`victims`] | Whom a pulse hits, and whether that leaves a majority |
//! | [`counters`] | What each replica did during the run |
//! | [`verdicts`] | Whether the experiment passed |
//!
//! It must not do I/O, read a clock, or know whether a replica is a pod or a process. What follows
//! from a spec alone, such as the times of its pulses, is a method of that spec in `baxos-crds`.

pub mod clients;
pub mod counters;
pub mod verdicts;
pub mod victims;
