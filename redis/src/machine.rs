//! The state machine: takes Redis over, feeds it the log, and lets go of it at the first doubt.

use std::io::{self, Read};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use baxos_consensus::Time;
use baxos_engine::{Command, Digest, Image, MachineError, StateMachine};
use bytes::Bytes;
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::backend::{Backend, Dialer};
use crate::batch::{self, Batch, Mark, Replies};
use crate::expiry::Now;
use crate::freeze::{Freezes, Frozen};
use crate::image::{self, Entry, Header};
use crate::key_index::KeyIndex;
use crate::pipeline::Pipeline;
use crate::records;
use crate::shared::Shared;
use crate::store::{Moment, Store, logged_spec};
use crate::table::Handling;

/// `PEXPIRETIME` came with this version.
const MIN_MAJOR_VERSION: u32 = 7;
/// The least time between two measurements of Redis's memory, unless a command may have added
/// much. Asking costs a round trip.
const MEMORY_INTERVAL: Duration = Duration::from_millis(100);
/// Redis may neither evict, nor refuse a write for a reason of its own, nor drop our connection.
/// The limit on strings decides whether `APPEND` or `SETBIT` succeeds, so it never changes within a
/// format.
const SETTINGS: [(&str, &str); 7] = [
    ("maxmemory", "0"),
    ("maxmemory-policy", "noeviction"),
    ("save", ""),
    ("appendonly", "no"),
    ("timeout", "0"),
    ("client-output-buffer-limit", "normal 0 0 0"),
    ("proto-max-bulk-len", "64mb"),
];

/// Keeps one Redis equal to the log. It owns that Redis: each restore replaces its contents and
/// settings.
pub struct Machine {
    dialer: Box<dyn Dialer>,
    shared: Arc<Shared>,
    /// Absent from any failure until the next restore.
    store: Option<Store>,
    freezes: Freezes,
    memory_due_at: Instant,
}

impl Machine {
    /// Nothing is dialled until the first restore.
    pub fn new(dialer: Box<dyn Dialer>, shared: Arc<Shared>) -> Self {
        Self {
            dialer,
            shared,
            store: None,
            freezes: Freezes::default(),
            memory_due_at: Instant::now(),
        }
    }

    fn failure(&self, error: io::Error) -> MachineError {
        MachineError(format!("Redis at {}: {error}", self.dialer))
    }

    /// Runs `work` on the store, which is dropped if that fails.
    fn with_store<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut Store) -> io::Result<T>,
    ) -> Result<T, MachineError> {
        let Some(mut store) = self.store.take() else {
            return Err(self.failure(io::Error::other("it is not restored yet")));
        };

        let done = work(self, &mut store).map_err(|error| self.failure(error))?;
        let published = self.publish(&mut store);
        published.map_err(|error| self.failure(error))?;

        self.store = Some(store);
        Ok(done)
    }

    /// Tells the connections the next deadline and, when it is due, the memory in use.
    fn publish(&mut self, store: &mut Store) -> io::Result<()> {
        let earliest = store.pipeline.deadlines.iter().next();
        let deadline_ms = earliest.map_or(0, |(deadline_ms, _)| deadline_ms);
        self.shared.next_deadline_ms.store(deadline_ms, Relaxed);

        if Instant::now() >= self.memory_due_at || mem::take(&mut store.amplified) {
            let used = info(store.pipeline.idle()?, "memory", "used_memory")?;
            let used_bytes = used.parse().map_err(io::Error::other)?;
            self.shared.used_memory_bytes.store(used_bytes, Relaxed);
            self.memory_due_at = Instant::now() + MEMORY_INTERVAL;
        }
        Ok(())
    }

    /// Connects to Redis, shuts everybody else out, and replaces its contents with the image.
    fn take_over(&self, image: Option<&mut dyn Read>) -> io::Result<Store> {
        let mut backend = Backend::connect(&*self.dialer)?;
        *self.shared.version.lock() = Some(supported_version(&mut backend)?);

        // Commands of an earlier connection may still wait in its buffer, and a freeze may still be
        // reading.
        let kill_others = ["CLIENT", "KILL", "TYPE", "normal", "SKIPME", "yes"];
        backend.ask(&kill_others)?.succeeded()?;
        for (name, value) in SETTINGS {
            backend.ask(&["CONFIG", "SET", name, value])?.succeeded()?;
        }
        backend.ask(&["FLUSHALL", "SYNC"])?.succeeded()?;
        backend.place_marker()?;

        let mut watched = KeyIndex::default();
        let mut deadlines = KeyIndex::default();
        if let Some(image) = image {
            let header: Header = records::read(image)?;
            records::expect_format("the snapshot", header.format, image::FORMAT)?;
            for mark in &header.watched {
                watched.insert(&mark.key, mark.position);
            }
            deadlines = image::load(&mut backend, image)?;
        }

        let pipeline = Pipeline::new(backend, deadlines);
        Ok(Store::new(pipeline, watched, self.shared.clone()))
    }

    /// Puts aside, for the open freezes, every key that these batches or their expiries may change.
    fn protect(&mut self, store: &mut Store, batches: &[Batch], until_ms: u64) -> io::Result<()> {
        if !self.freezes.any() {
            return Ok(());
        }
        let expiring = store.pipeline.deadlines.up_to(until_ms);
        let mut keys: Vec<_> = expiring.cloned().collect();
        let mut flush = false;
        let steps = batches.iter().flat_map(|batch| &batch.steps);
        for call in steps.flat_map(|step| &step.calls) {
            let spec = logged_spec(&call.words)?;
            keys.extend(spec.written(&call.words).cloned());
            flush |= spec.handling == Handling::Flush;
        }

        let backend = store.pipeline.idle()?;
        if flush {
            keys.extend(backend.ask(&["KEYS", "*"])?.strings()?);
        }
        self.freezes.protect(backend, &keys)
    }

    fn freeze(&mut self) -> Result<(Header, Frozen), MachineError> {
        self.with_store(|machine, store| {
            let mut reader = Backend::connect(&*machine.dialer)?;
            reader.ask(&["PING"])?.succeeded()?;
            // If the first connection outlives that answer, both lead to the same process.
            store.pipeline.finish()?;
            let mut header = Header {
                format: image::FORMAT,
                watched: Vec::new(),
            };
            for (position, key) in store.watched.iter() {
                let key = key.clone();
                header.watched.push(Mark { key, position });
            }
            Ok((header, machine.freezes.begin(reader)))
        })
    }
}

impl StateMachine for Machine {
    fn kind(&self) -> &'static str {
        "redis"
    }

    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError> {
        self.with_store(|machine, store| {
            let batches = commands.iter().map(|command| decode(&command.bytes));
            let batches = batches.collect::<io::Result<Vec<_>>>()?;

            let until_ms = commands.last().map_or(0, |command| command.time.elapsed_ms);
            machine.protect(store, &batches, until_ms)?;

            for (command, batch) in commands.iter().zip(&batches) {
                let moment = Moment {
                    position: command.position,
                    now: Now::of(command.time),
                    wanted: command.wanted,
                };
                store.advance(command.time.elapsed_ms)?;
                store.run(batch, &moment)?;
            }
            Ok(split_replies(store.pipeline.finish()?, &batches))
        })
    }

    fn query(&mut self, queries: &[Bytes], time: Time) -> Result<Vec<Bytes>, MachineError> {
        self.with_store(|_, store| {
            let mut batches = queries.iter().map(decode).collect::<io::Result<Vec<_>>>()?;
            // A query never sees an earlier time than the last command did.
            let lag_ms = store.time_ms.saturating_sub(time.elapsed_ms);
            let now = Now::of(time.later(Duration::from_millis(lag_ms)));
            let moment = Moment {
                position: 0,
                now,
                wanted: true,
            };

            for batch in &mut batches {
                if store.meets_expired(batch, now.elapsed_ms) {
                    batch.steps.clear();
                }
                store.run(batch, &moment)?;
            }
            Ok(split_replies(store.pipeline.finish()?, &batches))
        })
    }

    fn snapshot(&mut self) -> Result<Image, MachineError> {
        let (header, frozen) = self.freeze()?;
        Ok(Box::new(move |image| {
            records::write(image, &header)?;
            frozen.read(|entry| records::write(image, &entry))?;
            records::write(image, &Entry::default())
        }))
    }

    fn restore(
        &mut self,
        image: Option<&mut dyn Read>,
        _position: u64,
    ) -> Result<(), MachineError> {
        self.store = None;
        self.store = Some(self.take_over(image).map_err(|error| self.failure(error))?);
        self.freezes = Freezes::default();
        self.shared.wake_all();
        self.check()
    }

    fn digest(&mut self) -> Result<Digest, MachineError> {
        let (header, frozen) = self.freeze()?;
        Ok(Box::new(move || {
            let mut digest = Sha256::digest(header.encode_to_vec()).to_vec();
            frozen.read(|entry| {
                // XOR, because each Redis gives the keys in an order of its own.
                for (sum, byte) in digest.iter_mut().zip(entry.hash()) {
                    *sum ^= byte;
                }
                Ok(())
            })?;
            Ok(digest)
        }))
    }

    fn check(&mut self) -> Result<(), MachineError> {
        self.with_store(|_, store| store.pipeline.finish().map(drop))
    }

    /// The watchers were clients of the old cluster.
    fn restored_from_backup(&mut self, _age: Duration) -> Result<(), MachineError> {
        self.with_store(|_, store| {
            store.watched = KeyIndex::default();
            Ok(())
        })
    }
}

fn decode(bytes: &Bytes) -> io::Result<Batch> {
    let batch = Batch::decode(bytes.clone()).map_err(io::Error::other)?;
    records::expect_format("a command in the log", batch.format, batch::FORMAT)?;
    Ok(batch)
}

/// Gives each batch the replies to its steps.
fn split_replies(steps: Vec<Bytes>, batches: &[Batch]) -> Vec<Bytes> {
    let mut remaining = steps.into_iter();
    let mut answers = Vec::with_capacity(batches.len());
    for batch in batches {
        let steps = remaining.by_ref().take(batch.steps.len()).collect();
        answers.push(Replies { steps }.encode_to_vec().into());
    }
    answers
}

/// The version of Redis, unless it is too old.
fn supported_version(backend: &mut Backend) -> io::Result<String> {
    let version = info(backend, "server", "redis_version")?;
    let major = version.split('.').next().unwrap_or_default();
    if major.parse().unwrap_or(0) < MIN_MAJOR_VERSION {
        let problem = format!("it has version {version}; Baxos needs {MIN_MAJOR_VERSION} or later");
        return Err(io::Error::other(problem));
    }
    Ok(version)
}

/// One field of a section of `INFO`.
fn info(backend: &mut Backend, section: &str, field: &str) -> io::Result<String> {
    let text = backend.ask(&["INFO", section])?.string()?;
    let text = String::from_utf8_lossy(&text);
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value
        .map(str::to_owned)
        .ok_or_else(|| io::Error::other(format!("its INFO has no {field}")))
}
