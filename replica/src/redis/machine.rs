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

use super::backend::Backend;
use super::batch::{self, Batch, Mark, Replies};
use super::expiry::Now;
use super::freeze::{Freezes, Frozen};
use super::image::{self, Entry, Header};
use super::key_index::KeyIndex;
use super::pipeline::Pipeline;
use super::shared::Shared;
use super::store::{Moment, Store, logged};
use super::table::Handling;
use crate::records;

/// `PEXPIRETIME` came with this version.
const MIN_MAJOR_VERSION: u32 = 7;
const MEMORY_INTERVAL: Duration = Duration::from_millis(100);
/// Redis may neither evict, nor refuse a write for a reason of its own, nor drop our connection. The limit on strings
/// decides whether `APPEND` or `SETBIT` succeeds, so it never changes within a format.
const SETTINGS: [(&str, &str); 7] = [
    ("maxmemory", "0"),
    ("maxmemory-policy", "noeviction"),
    ("save", ""),
    ("appendonly", "no"),
    ("timeout", "0"),
    ("client-output-buffer-limit", "normal 0 0 0"),
    ("proto-max-bulk-len", "64mb"),
];

pub(super) struct Machine {
    address: String,
    shared: Arc<Shared>,
    /// Absent from any failure until the next restore.
    store: Option<Store>,
    freezes: Freezes,
    memory_due_at: Instant,
}

impl Machine {
    pub(super) fn new(address: String, shared: Arc<Shared>) -> Self {
        Self {
            address,
            shared,
            store: None,
            freezes: Freezes::default(),
            memory_due_at: Instant::now(),
        }
    }

    fn failure(&self, error: io::Error) -> MachineError {
        MachineError(format!("Redis at {}: {error}", self.address))
    }

    fn with_store<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut Store) -> io::Result<T>,
    ) -> Result<T, MachineError> {
        let mut store = self
            .store
            .take()
            .ok_or_else(|| self.failure(io::Error::other("it is not restored yet")))?;
        let outcome =
            work(self, &mut store).and_then(|done| self.publish(&mut store).map(|()| done));
        let done = outcome.map_err(|error| self.failure(error))?;
        self.store = Some(store);
        Ok(done)
    }

    fn publish(&mut self, store: &mut Store) -> io::Result<()> {
        let next_deadline_ms = store
            .pipeline
            .deadlines
            .iter()
            .next()
            .map_or(0, |(deadline_ms, _)| deadline_ms);
        self.shared
            .next_deadline_ms
            .store(next_deadline_ms, Relaxed);
        if Instant::now() >= self.memory_due_at || mem::take(&mut store.amplified) {
            let used = info(store.pipeline.idle()?, "memory", "used_memory")?;
            self.shared
                .used_memory_bytes
                .store(used.parse().map_err(io::Error::other)?, Relaxed);
            self.memory_due_at = Instant::now() + MEMORY_INTERVAL;
        }
        Ok(())
    }

    fn take_over(&self, image: Option<&mut dyn Read>) -> io::Result<Store> {
        let mut backend = Backend::connect(&self.address)?;
        let version = info(&mut backend, "server", "redis_version")?;
        if version
            .split('.')
            .next()
            .and_then(|major| major.parse().ok())
            < Some(MIN_MAJOR_VERSION)
        {
            return Err(io::Error::other(format!(
                "it has version {version}; Baxos needs {MIN_MAJOR_VERSION} or later"
            )));
        }
        *self.shared.version.lock() = Some(version);
        // Commands of an earlier connection may still wait in its buffer, and a freeze may still be reading.
        backend
            .ask(&["CLIENT", "KILL", "TYPE", "normal", "SKIPME", "yes"])?
            .succeeded()?;
        for (name, value) in SETTINGS {
            backend.ask(&["CONFIG", "SET", name, value])?.succeeded()?;
        }
        backend.ask(&["FLUSHALL", "SYNC"])?.succeeded()?;
        backend.place_marker()?;

        let (mut watched, mut deadlines) = (KeyIndex::default(), KeyIndex::default());
        if let Some(image) = image {
            let header: Header = records::read(image)?;
            records::expect_format("the snapshot", header.format, image::FORMAT)?;
            header
                .watched
                .iter()
                .for_each(|mark| watched.insert(&mark.key, mark.position));
            deadlines = image::load(&mut backend, image)?;
        }
        Ok(Store::new(
            Pipeline::new(backend, deadlines),
            watched,
            self.shared.clone(),
        ))
    }

    /// Puts aside, for the open freezes, every key that these batches or their expiries may change.
    fn protect(&mut self, store: &mut Store, batches: &[Batch], until_ms: u64) -> io::Result<()> {
        if !self.freezes.any() {
            return Ok(());
        }
        let (mut keys, mut flush) = (
            store
                .pipeline
                .deadlines
                .up_to(until_ms)
                .cloned()
                .collect::<Vec<_>>(),
            false,
        );
        for call in batches
            .iter()
            .flat_map(|batch| &batch.steps)
            .flat_map(|step| &step.calls)
        {
            let spec = logged(&call.words)?;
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
            let mut reader = Backend::connect(&machine.address)?;
            reader.ask(&["PING"])?.succeeded()?;
            // If the first connection outlives that answer, both lead to the same process.
            store.pipeline.finish()?;
            let watched = store
                .watched
                .iter()
                .map(|(position, key)| Mark {
                    key: key.clone(),
                    position,
                })
                .collect();
            Ok((
                Header {
                    format: image::FORMAT,
                    watched,
                },
                machine.freezes.begin(reader),
            ))
        })
    }
}

impl StateMachine for Machine {
    fn kind(&self) -> &'static str {
        "redis"
    }

    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError> {
        self.with_store(|machine, store| {
            let batches = commands
                .iter()
                .map(|command| decode(&command.bytes))
                .collect::<io::Result<Vec<_>>>()?;
            machine.protect(
                store,
                &batches,
                commands.last().map_or(0, |command| command.time.elapsed_ms),
            )?;
            for (
                &Command {
                    position,
                    time,
                    wanted,
                    ..
                },
                batch,
            ) in commands.iter().zip(&batches)
            {
                store.advance(time.elapsed_ms)?;
                store.run(
                    batch,
                    &Moment {
                        position,
                        now: Now::of(time),
                        wanted,
                    },
                )?;
            }
            Ok(deal(store.pipeline.finish()?, &batches))
        })
    }

    fn query(&mut self, queries: &[Bytes], time: Time) -> Result<Vec<Bytes>, MachineError> {
        self.with_store(|_, store| {
            let mut batches = queries.iter().map(decode).collect::<io::Result<Vec<_>>>()?;
            let now = Now::of(time.later(Duration::from_millis(
                store.time_ms.saturating_sub(time.elapsed_ms),
            )));
            for batch in &mut batches {
                if store.meets_expired(batch, now.elapsed_ms) {
                    batch.steps.clear();
                }
                store.run(
                    batch,
                    &Moment {
                        position: 0,
                        now,
                        wanted: true,
                    },
                )?;
            }
            Ok(deal(store.pipeline.finish()?, &batches))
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
                digest
                    .iter_mut()
                    .zip(entry.hash())
                    .for_each(|(sum, byte)| *sum ^= byte);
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
fn deal(steps: Vec<Bytes>, batches: &[Batch]) -> Vec<Bytes> {
    let mut steps = steps.into_iter();
    let replies = batches.iter().map(|batch| Replies {
        steps: steps.by_ref().take(batch.steps.len()).collect(),
    });
    replies
        .map(|replies| replies.encode_to_vec().into())
        .collect()
}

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
