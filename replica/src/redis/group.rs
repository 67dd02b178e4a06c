//! Pipelined requests of one client that go to the state machine together, and are answered
//! together.

use baxos_redis::{Growth, Mark, Quota, Step, resp};
use bytes::Bytes;

/// Bounds how long the first request of a long pipeline waits for its reply.
const MAX_REQUESTS: usize = 4096;

#[derive(Default)]
pub(super) struct Group {
    /// For each request its reply, or nothing if that of the next step is meant.
    pub(super) replies: Vec<Option<Bytes>>,
    pub(super) steps: Vec<Step>,
    /// Of the steps, and of the replies that are known already.
    pub(super) bytes: usize,
    /// Some step must go through the log.
    pub(super) writes: bool,
    pub(super) growth: Growth,
    /// For each step, whether it counts in `growth`.
    pub(super) growing: Vec<bool>,
    /// The keys of the `WATCH` that ends the group.
    pub(super) watching: Vec<Bytes>,
}

/// What comes of a group.
#[derive(Default)]
pub(super) struct Answer {
    /// One for each request.
    pub(super) replies: Vec<Bytes>,
    /// What its `WATCH` left for the session to remember.
    pub(super) marks: Vec<Mark>,
    /// The size of the group.
    pub(super) bytes: usize,
}

impl Group {
    pub(super) fn push_step(&mut self, step: Step, quota: &Quota) {
        self.replies.push(None);
        self.growing.push(quota.estimate(&step, &mut self.growth));
        self.steps.push(step);
    }

    pub(super) fn is_full(&self, quota: &Quota) -> bool {
        self.replies.len() == MAX_REQUESTS
            || !self.watching.is_empty()
            || self.growth.bytes() > quota.room_bytes().unwrap_or(0)
    }

    /// Puts the steps' replies in their places among the others.
    pub(super) fn answer(self, mut of_steps: Vec<Bytes>) -> Answer {
        let mut marks = Vec::new();
        if !self.watching.is_empty()
            && let Some(reply) = of_steps.last_mut()
        {
            let position = take_watch_position(reply);
            marks.extend(self.watching.into_iter().map(|key| Mark { key, position }));
        }

        let mut of_steps = of_steps.into_iter();
        let fill = |known: Option<Bytes>| {
            let reply = known.or_else(|| of_steps.next());
            reply.expect("each step has a reply")
        };
        Answer {
            replies: self.replies.into_iter().map(fill).collect(),
            marks,
            bytes: self.bytes,
        }
    }
}

/// Reads the position from the state machine's reply to a `WATCH`, and leaves what the client
/// should get.
fn take_watch_position(reply: &mut Bytes) -> u64 {
    match resp::ReplyReader::new(&reply[..]).value() {
        Ok(resp::Value::Integer(position)) => {
            *reply = resp::OK;
            position as u64
        }
        // No key is unwritten since position 0, so a transaction after a failed `WATCH` does not
        // run.
        _ => 0,
    }
}
