//! The operator on real Kubernetes, with a client writing throughout.
//!
//! Each test has a namespace and an operator of its own, so they run side by side. The main job, from `helm install`
//! to the loss of every pod, is in `release.rs`.

mod admission;
mod certificates;
mod healing;
mod lifecycle;
mod nodes;
mod rollout;
mod scaling;
mod stage;
