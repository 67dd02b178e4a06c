//! Blocking pops, such as `BLPOP`. Nothing waits in the log or in Redis: the client's connection
//! tries the pop, and tries again whenever there is something to take.

use std::time::Duration;

use bytes::Bytes;

use crate::argument::parse_float;
use crate::batch::Step;
use crate::resp;
use crate::table::{Spec, Writes};

/// All that a connection needs to wait for a pop.
pub struct BlockingPop {
    /// Tries once, without waiting.
    pub attempt: Step,
    /// The keys that it takes from.
    pub sources: Vec<Bytes>,
    /// How long the client will wait, unless that is for ever.
    pub timeout: Option<Duration>,
}

impl BlockingPop {
    pub(crate) fn new(attempt: Step, spec: &Spec) -> Self {
        let words = &attempt.calls[0].words;

        let timeout = parse_float(&words[spec.timeout_index(words)])
            .filter(|&seconds| seconds > 0.0)
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());

        let mut sources: Vec<_> = spec.written(words).cloned().collect();
        if spec.writes == Writes::FirstTwo {
            // The second key of a move is its destination.
            sources.truncate(1);
        }

        Self {
            attempt,
            sources,
            timeout,
        }
    }

    /// Whether the reply to an attempt says that there was nothing to take.
    pub fn found_nothing(&self, reply: &[u8]) -> bool {
        let resp3 = self.attempt.resp3;
        reply == resp::null(resp3) || reply == resp::null_array(resp3)
    }

    /// A read that counts the sources that exist.
    pub fn count_sources(&self) -> Step {
        let words = [&["EXISTS".into()], self.sources.as_slice()].concat();
        // The answer is an integer, the same in both versions of RESP.
        Step::single(words, false)
    }

    /// What the client gets when its time is up.
    pub fn timeout_reply(&self) -> Bytes {
        resp::null_array(self.attempt.resp3)
    }
}
