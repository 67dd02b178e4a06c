//! Real replicas on a simulated network, clock and disk.
//!
//! A [`Cluster`] runs the engine's `Node`, `Log` and `Applier` and the key-value `Store` on one
//! thread, with all chance drawn from one seed. It checks every decision and every answer as it
//! happens, and panics at the first that is wrong. [`chaos`] makes up a whole run from a seed; the
//! tests stage particular ones.
//!
//! This crate owns the faults and the checks. It must know nothing of the real clock, and reaches a
//! member only through the interfaces that the real replica uses. Each check's message begins with
//! the property that it guards, such as `agreement:`, which `planted/bugs.toml` matches on.
//!
//! A seed names a run only as long as random numbers are drawn in the same order.

pub mod chaos;
mod clients;
mod cluster;
mod convergence;
mod damage;
mod disk;
mod dispatch;
mod faults;
mod host;
mod ledger;
mod load;
mod machine;
mod network;
mod operator;
mod runtime;
mod timeliness;
mod watcher;

use std::time::Duration;

pub use clients::{Call, CallId, Outcome};
pub use cluster::{Cluster, Fingerprint, Setup};
pub use disk::{FakeDisk, LostEnd, Tail};
pub use host::{Crash, Host};
pub use load::{Latencies, Load};
pub use network::{Link, Network};
pub use operator::Operator;
pub use watcher::Watcher;

type Random = rand_chacha::ChaCha8Rng;

/// Longer than any run.
pub const FOREVER: Duration = Duration::from_secs(1 << 30);

/// Keeps the many durations in a scenario short.
pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// As [`ms`].
pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Uniform between nothing and `limit`.
fn up_to(random: &mut Random, limit: Duration) -> Duration {
    if limit.is_zero() {
        limit
    } else {
        limit.mul_f64(rand::RngExt::random(random))
    }
}

fn pick<T: Copy>(random: &mut Random, options: &[T]) -> T {
    options[rand::RngExt::random_range(random, 0..options.len())]
}
