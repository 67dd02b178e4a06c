//! The Kubernetes controllers of Baxos.
