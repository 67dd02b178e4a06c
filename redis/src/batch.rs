//! What a connection sends to the state machine, and what comes back.

use bytes::Bytes;
use prost::Message;

use crate::table;

pub(crate) const FORMAT: u32 = 1;

/// Pipelined requests of one connection: one command in the log, or one query. This is a stored
/// format, in which tag 3 is taken: logs of format 1 hold a number there that has no effect.
#[derive(Message)]
pub(crate) struct Batch {
    #[prost(uint32, tag = "1")]
    pub(crate) format: u32,
    #[prost(message, repeated, tag = "2")]
    pub(crate) steps: Vec<Step>,
}

/// What gets one reply: a call, or the calls of a transaction.
#[derive(Clone, PartialEq, Message)]
pub struct Step {
    #[prost(message, repeated, tag = "1")]
    pub(crate) calls: Vec<Call>,
    /// The version of the protocol in which the client wants its reply.
    #[prost(bool, tag = "2")]
    pub(crate) resp3: bool,
    /// The calls' replies are wrapped in an array, as `EXEC` gives them.
    #[prost(bool, tag = "3")]
    pub(crate) transaction: bool,
    /// The step runs only if none of these has been written since.
    #[prost(message, repeated, tag = "4")]
    pub(crate) watched: Vec<Mark>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Call {
    /// The command's name, then its arguments.
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub(crate) words: Vec<Bytes>,
}

/// A key, and the position in the log at which it was watched.
#[derive(Clone, PartialEq, Message)]
pub struct Mark {
    /// As the client named it.
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// That of the command in the log that held the `WATCH`.
    #[prost(uint64, tag = "2")]
    pub position: u64,
}

/// The reply to each step, ready for the client; that to a `WATCH` is its position, as an integer.
///
/// A query gets none if it would see a key whose time is up. It must then go through the log, which
/// removes the key.
#[derive(Message)]
pub(crate) struct Replies {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub(crate) steps: Vec<Bytes>,
}

impl Step {
    pub(crate) fn single(words: Vec<Bytes>, resp3: bool) -> Self {
        Self {
            calls: vec![Call { words }],
            resp3,
            ..Self::default()
        }
    }

    /// Whether any of its calls may add data.
    pub fn may_grow(&self) -> bool {
        let grows = |call: &Call| table::look_up(&call.words).is_ok_and(|spec| spec.grows);
        self.calls.iter().any(grows)
    }

    /// About how much it adds to a batch.
    pub fn size_in_batch(&self) -> usize {
        /// The step's own tag and length.
        const FRAMING_BYTES: usize = 4;
        self.encoded_len() + FRAMING_BYTES
    }
}

/// Makes one command for the log, or one query, of a connection's steps.
pub fn encode_batch(steps: Vec<Step>) -> Bytes {
    let batch = Batch {
        format: FORMAT,
        steps,
    };
    batch.encode_to_vec().into()
}

/// Splits the state machine's answer to a batch into a reply for each step. A query that must go
/// through the log has none.
pub fn decode_replies(answer: Bytes) -> Vec<Bytes> {
    let replies = Replies::decode(answer).expect("the state machine encodes its replies");
    replies.steps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_still_opens() {
        let stored = b"\x08\x01\x12\x17\x0a\x0a\x0a\x03DEL\x0a\x03key\x10\x01\x18\x01\x22\x05\x0a\x01k\x10\x07";
        let words = vec!["DEL".into(), "key".into()];
        let watched = vec![Mark {
            key: "k".into(),
            position: 7,
        }];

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
