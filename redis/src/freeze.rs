//! The contents of Redis at one moment, read while commands go on.
//!
//! A second connection scans the keys. Before the state machine writes a key that the scan has not
//! taken yet, it puts the old value aside. Whoever first claims a key has therefore read it as it
//! was at the freeze, and a key that nobody writes is there throughout, so the scan finds it.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::{io, mem};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::argument::decimal;
use crate::backend::Backend;
use crate::image::{self, Entry};

/// Keys read at a time. Redis serves the state machine between pages.
const PAGE_KEYS: usize = 256;

#[derive(Default)]
struct Claims {
    claimed: HashSet<Bytes>,
    /// Old values that the state machine has read, and the scan has not passed on yet.
    put_aside: Vec<Entry>,
}

/// The state machine's side of every freeze that is still being read.
#[derive(Default)]
pub(crate) struct Freezes(Vec<Weak<Mutex<Claims>>>);

impl Freezes {
    /// Freezes the contents, to be read through `backend`.
    pub(crate) fn begin(&mut self, backend: Backend) -> Frozen {
        let claims = Arc::default();
        self.0.push(Arc::downgrade(&claims));
        Frozen { backend, claims }
    }

    pub(crate) fn any(&mut self) -> bool {
        self.0.retain(|claims| claims.strong_count() > 0);
        !self.0.is_empty()
    }

    /// Must precede any write to `keys`.
    pub(crate) fn protect(&self, backend: &mut Backend, keys: &[Bytes]) -> io::Result<()> {
        for claims in self.0.iter().filter_map(Weak::upgrade) {
            let mut claims = claims.lock();
            for keys in keys.chunks(PAGE_KEYS) {
                let mut fresh: Vec<_> = keys
                    .iter()
                    .filter(|key| !claims.claimed.contains(*key))
                    .map(|key| key.to_vec().into())
                    .collect();
                fresh.sort();
                fresh.dedup();
                // A key is claimed only with its value in hand, so a failure here leaves the freeze
                // whole.
                claims.put_aside.extend(image::fetch(backend, &fresh)?);
                claims.claimed.extend(fresh);
            }
        }
        Ok(())
    }
}

/// The reader's side of one freeze.
pub(crate) struct Frozen {
    backend: Backend,
    claims: Arc<Mutex<Claims>>,
}

impl Frozen {
    /// Visits each key once, in no particular order. A restore makes it fail, by closing its
    /// connection.
    pub(crate) fn read(mut self, mut visit: impl FnMut(Entry) -> io::Result<()>) -> io::Result<()> {
        let mut cursor = decimal(0);
        loop {
            let scan = ["SCAN".into(), cursor, "COUNT".into(), decimal(PAGE_KEYS)];
            let page = self.backend.ask(&scan)?.page()?;
            let mut entries = image::fetch(&mut self.backend, &page.items)?;
            {
                let mut claims = self.claims.lock();
                entries.retain(|entry| claims.claimed.insert(entry.key.clone()));
                entries.extend(mem::take(&mut claims.put_aside));
            }
            entries.into_iter().try_for_each(&mut visit)?;

            if page.cursor == "0" {
                self.backend.seek_marker();
                return self.backend.expect_marker();
            }
            cursor = page.cursor;
        }
    }
}
