//! The newest request ids and their results. They are replicated state, so the limits here never
//! change within a format.

use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use sha2::{Digest, Sha256};

/// Enough for a UUID or a hash as text.
pub(super) const MAX_ID_BYTES: usize = 64;
/// A retry runs again once this many other ids have come between.
pub(super) const MAX_IDS: usize = 250_000;
/// Beyond this the oldest results are dropped. Their ids stay, so whether a request runs never
/// depends on a result, and commands can go to the program in batches of any size.
pub(super) const MAX_RESULT_BYTES: usize = 64 << 20;

/// A request that has run. This is a stored format.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Request {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) id: Bytes,
    /// The [`fingerprint`] of its command.
    #[prost(fixed64, tag = "2")]
    pub(super) fingerprint: u64,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub(super) result: Option<Bytes>,
}

/// Tells a retry from another command that reuses the id.
pub(super) fn fingerprint(command: &[u8]) -> u64 {
    let hash = Sha256::digest(command);
    u64::from_le_bytes(*hash.first_chunk().expect("a hash has 32 bytes"))
}

/// Requests are numbered in the order of their arrival.
#[derive(Default)]
pub(super) struct Remembered {
    requests: VecDeque<Request>,
    numbers: HashMap<Bytes, u64>,
    /// The number of the first of `requests`.
    oldest: u64,
    /// No request below this number has a result.
    oldest_result: u64,
    result_bytes: usize,
}

impl Remembered {
    pub(super) fn find(&self, id: &[u8]) -> Option<&Request> {
        let number = self.numbers.get(id)?;
        Some(&self.requests[(number - self.oldest) as usize])
    }

    /// Adds an id that is not known yet, and returns its number.
    pub(super) fn add(&mut self, id: &[u8], fingerprint: u64) -> u64 {
        if self.requests.len() == MAX_IDS {
            let forgotten = self.requests.pop_front().expect("the limit is not zero");
            self.numbers.remove(&forgotten.id);
            self.result_bytes -= forgotten.result.map_or(0, |result| result.len());
            self.oldest += 1;
        }

        // Copies, here and below, let go of the large buffers that the bytes came in.
        let id = Bytes::copy_from_slice(id);
        let number = self.oldest + self.requests.len() as u64;
        self.numbers.insert(id.clone(), number);
        self.requests.push_back(Request {
            id,
            fingerprint,
            result: None,
        });
        number
    }

    /// Stores a result, unless its id is forgotten already. Results come in the order of their
    /// numbers.
    pub(super) fn finish(&mut self, number: u64, result: &[u8]) {
        let Some(index) = number.checked_sub(self.oldest) else {
            return;
        };
        self.requests[index as usize].result = Some(Bytes::copy_from_slice(result));
        self.result_bytes += result.len();

        self.oldest_result = self.oldest_result.max(self.oldest);
        while self.result_bytes > MAX_RESULT_BYTES {
            let index = (self.oldest_result - self.oldest) as usize;
            let dropped = self.requests[index].result.take();
            self.result_bytes -= dropped.map_or(0, |result| result.len());
            self.oldest_result += 1;
        }
    }

    /// Oldest first.
    pub(super) fn requests(&self) -> &VecDeque<Request> {
        &self.requests
    }
}
