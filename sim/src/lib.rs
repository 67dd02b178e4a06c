//! Replicas on a simulated network, clock and disk.
