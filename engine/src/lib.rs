//! One replica without sockets or threads: log, snapshots and the state machine interface.
