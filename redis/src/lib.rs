//! Redis as a replicated state machine.
