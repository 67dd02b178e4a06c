//! `BaxosAttack` and `BaxosExperiment` on the real test cluster.

mod faults;
mod lab;
mod paper;
mod removal;
