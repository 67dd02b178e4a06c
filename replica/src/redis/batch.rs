//! What a connection sends to the state machine, and what comes back.

use bytes::Bytes;
use prost::Message;

pub(super) const FORMAT: u32 = 1;

/// Pipelined requests of one connection: one command in the log, or one query. This is a stored format, in
/// which tag 3 is taken: logs of format 1 hold a number there that has no effect.
#[derive(Message)]
pub(super) struct Batch {
    #[prost(uint32, tag = "1")]
    pub(super) format: u32,
    #[prost(message, repeated, tag = "2")]
    pub(super) steps: Vec<Step>,
}

/// What gets one reply: a call, or the calls of a transaction.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Step {
    #[prost(message, repeated, tag = "1")]
    pub(super) calls: Vec<Call>,
    #[prost(bool, tag = "2")]
    pub(super) resp3: bool,
    #[prost(bool, tag = "3")]
    pub(super) transaction: bool,
    /// The step runs only if none of these has been written since.
    #[prost(message, repeated, tag = "4")]
    pub(super) watched: Vec<Mark>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Call {
    /// The command's name, then its arguments.
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub(super) words: Vec<Bytes>,
}

/// A key, and the position in the log at which it was watched.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Mark {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) key: Bytes,
    #[prost(uint64, tag = "2")]
    pub(super) position: u64,
}

/// The reply to each step, ready for the client; that to a `WATCH` is its position, as an integer.
///
/// A query gets none if it would see a key whose time is up. It must then go through the log, which removes the key.
#[derive(Message)]
pub(super) struct Replies {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub(super) steps: Vec<Bytes>,
}

impl Step {
    pub(super) fn single(words: Vec<Bytes>, resp3: bool) -> Self {
        Self {
            calls: vec![Call { words }],
            resp3,
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_still_opens() {
        let stored = b"\x08\x01\x12\x17\x0a\x0a\x0a\x03DEL\x0a\x03key\x10\x01\x18\x01\x22\x05\x0a\x01k\x10\x07";
        let (words, watched) = (
            vec!["DEL".into(), "key".into()],
            vec![Mark {
                key: "k".into(),
                position: 7,
            }],
        );
        let batch = Batch::decode(stored.as_slice()).unwrap();
        assert_eq!(batch.format, FORMAT);
        assert_eq!(
            batch.steps,
            [Step {
                transaction: true,
                watched,
                ..Step::single(words, true)
            }]
        );
    }
}
