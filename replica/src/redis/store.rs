//! A Redis whose contents are known to be the log's, and how each command runs on it.

use std::{io, sync::Arc};

use bytes::Bytes;

use super::backend::Value;
use super::batch::{Batch, Step};
use super::cursor::Tag;
use super::draw::{Dice, SortedSets};
use super::expiry::{self, Now};
use super::float::Float;
use super::key_index::KeyIndex;
use super::pipeline::{Expect, Pipeline};
use super::quota::{amplification, repeatable_reply_bytes};
use super::resp::{
    self, NO_SUCH_DATABASE, NOT_AN_INTEGER, SYNTAX_ERROR, is, parse_float, parse_integer,
};
use super::shared::Shared;
use super::table::{self, Handling, Spec};

/// Beyond either limit the longest-watched keys count as written. They are replicated state, so these never change
/// within a format.
const MAX_WATCHED_KEYS: usize = 65_536;
const MAX_WATCHED_BYTES: usize = 16 << 20;
/// A negative count repeats members, so one short command could fill Redis's memory.
const MAX_SAMPLE: i64 = 1_000_000;
/// `SREM` gets the members of a large draw in parts.
const MEMBERS_PER_COMMAND: usize = 1024;

/// Where a batch stands in the log.
pub(super) struct Moment {
    pub(super) position: u64,
    pub(super) now: Now,
    /// If not, reads are skipped and the replies are meaningless.
    pub(super) wanted: bool,
}

/// Why a call did not run.
enum Stop {
    /// The same on every member; the client gets this error.
    Refused(String),
    Broken(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

fn refuse<T>(error: &str) -> Result<T, Stop> {
    Err(Stop::Refused(error.to_owned()))
}

pub(super) struct Store {
    pub(super) pipeline: Pipeline,
    /// For each watched key, the position since which it has not been written.
    pub(super) watched: KeyIndex,
    /// The elapsed time of the last command.
    pub(super) time_ms: u64,
    /// A command has run that may have added much memory.
    pub(super) amplified: bool,
    sorted: SortedSets,
    tag: Tag,
    shared: Arc<Shared>,
}

impl Store {
    pub(super) fn new(pipeline: Pipeline, watched: KeyIndex, shared: Arc<Shared>) -> Self {
        Self {
            pipeline,
            watched,
            time_ms: 0,
            amplified: false,
            sorted: SortedSets::default(),
            tag: Tag::random(),
            shared,
        }
    }

    /// Deletes the keys whose time is up.
    pub(super) fn advance(&mut self, time_ms: u64) -> io::Result<()> {
        // A command only sets deadlines that lie after its own time.
        if std::mem::replace(&mut self.time_ms, time_ms) == time_ms {
            return Ok(());
        }
        self.pipeline.settle_deadlines()?;
        for key in self
            .pipeline
            .deadlines
            .up_to(time_ms)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.pipeline.deadlines.remove(&key);
            self.watched.remove(&key);
            self.sorted.take(&key);
            self.pipeline
                .send(&[b"UNLINK", &key[..]], Expect::Success)?;
        }
        Ok(())
    }

    /// Whether a query could see a key whose time is up. Any argument is taken for a key.
    pub(super) fn meets_expired(&self, batch: &Batch, now_ms: u64) -> bool {
        let deadlines = &self.pipeline.deadlines;
        let expired = |key: &Bytes| {
            deadlines
                .get(key)
                .is_some_and(|deadline_ms| deadline_ms <= now_ms)
        };
        let unnamed = |spec: &Spec| {
            matches!(
                spec.handling,
                Handling::Keyspace | Handling::Scan(1) | Handling::Sort
            )
        };
        let mut calls = batch.steps.iter().flat_map(|step| &step.calls);
        deadlines.up_to(now_ms).next().is_some()
            && calls.any(|call| {
                table::look_up(&call.words).is_ok_and(unnamed) || call.words.iter().any(expired)
            })
    }

    /// Queues a batch, and one reply for each of its steps.
    pub(super) fn run(&mut self, batch: &Batch, moment: &Moment) -> io::Result<()> {
        let mut dice = Dice::new(moment.position, moment.now.elapsed_ms);
        for step in &batch.steps {
            if step.watched.iter().all(|mark| {
                self.watched
                    .get(&mark.key)
                    .is_some_and(|since| since <= mark.position)
            }) {
                self.run_step(step, moment, &mut dice)?;
            } else {
                self.pipeline.answer(resp::null_array(step.resp3));
            }
            self.pipeline.end_step();
        }
        Ok(())
    }

    /// Redis has no other writer, so a transaction needs no `MULTI` to be atomic.
    fn run_step(&mut self, step: &Step, moment: &Moment, dice: &mut Dice) -> io::Result<()> {
        if step.transaction {
            self.pipeline
                .answer(format!("*{}\r\n", step.calls.len()).into());
        }
        for call in &step.calls {
            let spec = logged(&call.words)?;
            if !spec.is_write() && !moment.wanted {
                continue;
            }
            self.pipeline.make_room(repeatable_reply_bytes(spec))?;
            if moment.wanted {
                self.pipeline.speak(step.resp3);
            }
            let expiring = match self.run_call(spec, &call.words, step.resp3, moment, dice) {
                Ok(expiring) => expiring,
                Err(Stop::Broken(error)) => return Err(error),
                Err(Stop::Refused(error)) => {
                    self.pipeline.answer(resp::error(error));
                    continue;
                }
            };
            self.amplified |= amplification(spec, &call.words, 0).is_some();
            for key in spec.written(&call.words) {
                self.pipeline.probe(key, expiring);
                self.watched.remove(key);
                self.shared.wake(key);
                if spec.handling != Handling::Draw {
                    self.sorted.follow(key, spec.name, &call.words);
                }
            }
        }
        Ok(())
    }

    /// Returns whether the call may have given a key a deadline.
    fn run_call(
        &mut self,
        spec: &Spec,
        words: &[Bytes],
        resp3: bool,
        moment: &Moment,
        dice: &mut Dice,
    ) -> Result<bool, Stop> {
        let now = moment.now;
        let reply = if moment.wanted {
            Expect::Reply
        } else {
            Expect::Anything
        };
        match spec.handling {
            Handling::Plain | Handling::Keyspace | Handling::Rename => {
                self.pipeline.send(words, reply)?
            }
            Handling::ExpiryOption(first) => {
                let timed = expiry::with_option(words, first, now).map_err(Stop::Refused)?;
                self.pipeline
                    .send(timed.as_deref().unwrap_or(words), reply)?;
                return Ok(timed.is_some());
            }
            Handling::SetExpiring(time) => {
                let words =
                    expiry::set_expiring(spec.name, words, time, now).map_err(Stop::Refused)?;
                self.pipeline.send(&words, reply)?;
            }
            Handling::Expire(time) => self
                .pipeline
                .send(&expiry::expire(words, time, now), reply)?,
            Handling::TimeToLive(time) => {
                self.pipeline.send(
                    &[b"PEXPIRETIME", &words[1][..]],
                    Expect::TimeToLive(time, now),
                )?;
            }
            Handling::Copy => {
                for database in words[3..].windows(2).filter(|pair| is(&pair[0], "db")) {
                    match parse_integer(&database[1]) {
                        Some(0) => {}
                        Some(_) => return refuse(NO_SUCH_DATABASE),
                        None => return refuse(NOT_AN_INTEGER),
                    }
                }
                self.pipeline.send(words, reply)?;
            }
            Handling::Flush => self.flush(words)?,
            Handling::AddFloat => self.add_float(words)?,
            Handling::Draw => self.draw(words, resp3, dice)?,
            Handling::Sample => {
                if words
                    .get(2)
                    .and_then(|count| parse_integer(count))
                    .is_some_and(|count| count < -MAX_SAMPLE)
                {
                    return refuse(
                        "ERR value is out of range: Baxos samples at most 1000000 members",
                    );
                }
                self.pipeline.send(words, reply)?;
            }
            Handling::Lexical => {
                if spec.name == "zremrangebylex" {
                    self.require_equal_scores("ZREMRANGEBYLEX", &words[1])?;
                } else if words[5..].iter().any(|option| is(option, "bylex")) {
                    self.require_equal_scores("ZRANGESTORE BYLEX", &words[2])?;
                }
                self.pipeline.speak(resp3);
                self.pipeline.send(words, reply)?;
            }
            Handling::Scan(index) => {
                self.pipeline.send(
                    &self.tag.open(words, index).map_err(Stop::Refused)?,
                    Expect::Page(self.tag),
                )?;
            }
            Handling::Sort => {
                if words[2..].iter().any(|option| is(option, "store")) {
                    return refuse("ERR Baxos does not replicate SORT with STORE");
                }
                self.pipeline
                    .send(&[&["SORT_RO".into()], &words[1..]].concat(), reply)?;
            }
            Handling::Blocking => self.try_blocking(spec, words)?,
            Handling::Watch => {
                for key in &words[1..] {
                    if self.watched.get(key).is_none() {
                        self.watched.insert(key, moment.position);
                    }
                }
                self.watched.trim(MAX_WATCHED_KEYS, MAX_WATCHED_BYTES);
                self.pipeline.answer(resp::integer(moment.position));
            }
        }
        Ok(matches!(
            spec.handling,
            Handling::SetExpiring(_) | Handling::Expire(_) | Handling::Rename | Handling::Copy
        ))
    }

    fn flush(&mut self, words: &[Bytes]) -> Result<(), Stop> {
        if words.len() > 2
            || words
                .get(1)
                .is_some_and(|mode| !is(mode, "sync") && !is(mode, "async"))
        {
            return refuse(SYNTAX_ERROR);
        }
        self.pipeline.settle_deadlines()?;
        (self.pipeline.deadlines, self.watched, self.sorted) = Default::default();
        Ok(self.pipeline.send(&["FLUSHDB", "SYNC"], Expect::Reply)?)
    }

    /// Reads what a call needs to go on. An error from Redis becomes the call's reply.
    fn read(&mut self, words: &[&[u8]]) -> Result<Value, Stop> {
        match self.pipeline.idle()?.ask(words)? {
            Value::Error(line) => refuse(&String::from_utf8_lossy(line[1..].trim_ascii_end())),
            value => Ok(value),
        }
    }

    /// Checks in the order that Redis does, so as to give its errors.
    fn add_float(&mut self, words: &[Bytes]) -> Result<(), Stop> {
        const INVALID: &str = "ERR value is not a valid float";
        let (key, field) = (&words[1], (words.len() == 4).then(|| &words[2]));
        let increment = Float::parse(&words[words.len() - 1]);
        let (old, invalid) = match (field, &increment) {
            (None, _) => (self.read(&[b"GET", key])?, INVALID),
            (Some(_), None) => return refuse(INVALID),
            (Some(_), Some(Float::Infinite)) => return refuse("ERR value is NaN or Infinity"),
            (Some(field), _) => (
                self.read(&[b"HGET", key, field])?,
                "ERR hash value is not a float",
            ),
        };
        let old = if let Value::Null = old {
            "0".into()
        } else {
            old.string()?
        };
        let (Some(old), Some(increment)) = (Float::parse(&old), increment) else {
            return refuse(invalid);
        };
        let Some(sum) = old.add(increment) else {
            return refuse("ERR increment would produce NaN or Infinity");
        };
        let write: [&[u8]; 4] = match field {
            None => [b"SET", key, sum.as_bytes(), b"KEEPTTL"],
            Some(field) => [b"HSET", key, field, sum.as_bytes()],
        };
        self.pipeline.send(&write, Expect::Success)?;
        self.pipeline.answer(resp::bulk(sum.as_bytes()));
        Ok(())
    }

    fn draw(&mut self, words: &[Bytes], resp3: bool, dice: &mut Dice) -> Result<(), Stop> {
        let count = match words {
            [_, _] => 1,
            [_, _, count] => match parse_integer(count) {
                Some(count @ 0..) => count as usize,
                _ => return refuse("ERR value is out of range, must be positive"),
            },
            _ => return refuse(SYNTAX_ERROR),
        };
        let key = &words[1];
        let mut members = match self.sorted.take(key) {
            Some(members) => members,
            None => {
                let mut members = self.read(&[b"SMEMBERS", key])?.strings()?;
                members.sort_unstable();
                members
            }
        };
        let drawn = dice.draw(&mut members, count);
        self.sorted.keep(key, members);
        for part in drawn.chunks(MEMBERS_PER_COMMAND) {
            self.pipeline.send(
                &[&["SREM".into(), key.clone()], part].concat(),
                Expect::Success,
            )?;
        }
        self.pipeline.answer(if words.len() == 2 {
            drawn
                .first()
                .map_or(resp::null(resp3), |member| resp::bulk(member))
        } else {
            let mut reply = Vec::new();
            resp::put_strings(&mut reply, if resp3 { b'~' } else { b'*' }, &drawn);
            reply.into()
        });
        Ok(())
    }

    fn require_equal_scores(&mut self, name: &str, key: &[u8]) -> Result<(), Stop> {
        let mut score = |rank: &[u8]| -> Result<_, Stop> {
            let pair = self
                .read(&[b"ZRANGE", key, rank, rank, b"WITHSCORES"])?
                .strings()?;
            Ok(pair.get(1).and_then(|score| parse_float(score)))
        };
        if score(b"0")? != score(b"-1")? {
            return refuse(&format!(
                "ERR Baxos does not replicate {name} on unequal scores, where it is unspecified"
            ));
        }
        Ok(())
    }

    /// Inside a transaction, Redis does not block.
    fn try_blocking(&mut self, spec: &Spec, words: &[Bytes]) -> io::Result<()> {
        // Whether a huge timeout overflows depends on Redis's clock, so Redis only learns what kind it is.
        let (index, mut words) = (spec.timeout_index(words), words.to_vec());
        words[index] = Bytes::from(match parse_float(&words[index]) {
            Some(0.0..f64::INFINITY) => "0",
            Some(..0.0) => "-1",
            _ => "x",
        });
        self.pipeline.send(&["MULTI"], Expect::Success)?;
        self.pipeline.send(&words, Expect::Success)?;
        self.pipeline.send(&["EXEC"], Expect::ReplyOfExec)
    }
}

/// The entry of a call that some member has admitted. To skip one that a later release knows would be to diverge.
pub(super) fn logged(words: &[Bytes]) -> io::Result<&'static Spec> {
    table::look_up(words).map_err(|problem| {
        io::Error::other(format!("upgrade this member: the log holds {problem:?}"))
    })
}
