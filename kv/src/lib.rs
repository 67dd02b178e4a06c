//! The multi-version key-value state machine behind the etcd API.
