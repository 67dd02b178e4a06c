//! The operator on real Kubernetes, with a client writing throughout.
//!
//! Each test has a namespace and an operator of its own, so they run side by side. The main job,
//! from `helm install` to the loss of every pod, is in `release.rs`. `outages` and `ipv6` are
//! suites of their own.

mod admission;
mod certificates;
mod healing;
mod ipv6;
mod lifecycle;
mod outages;
mod rollout;
mod scaling;
mod settings;
mod stage;
mod stale;
