//! The sidecar that delays and drops a replica's packets.
