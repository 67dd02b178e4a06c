//! A Redis whose contents are known to be the log's, and how each command runs on it.

use std::{io, sync::Arc};

use bytes::Bytes;

use crate::argument::{NO_SUCH_DATABASE, NOT_AN_INTEGER, SYNTAX_ERROR, is_option, parse_float};
use crate::batch::{Batch, Mark, Step};
use crate::cursor::Tag;
use crate::draw::{LogRng, SetCache};
use crate::expiry::{self, Now};
use crate::float::Float;
use crate::key_index::KeyIndex;
use crate::pipeline::{Expect, Pipeline};
use crate::quota::{amplification, repeatable_reply_bytes};
use crate::resp::{self, Kind, Value, parse_integer};
use crate::shared::Shared;
use crate::table::{self, Handling, Spec};

/// Beyond either limit the longest-watched keys count as written. They are replicated state, so
/// these never change within a format.
const MAX_WATCHED_KEYS: usize = 65_536;
const MAX_WATCHED_BYTES: usize = 16 << 20;
/// A negative count repeats members, so one short command could fill Redis's memory.
const MAX_SAMPLE: i64 = 1_000_000;
/// `SREM` gets the members of a large draw in parts.
const MEMBERS_PER_COMMAND: usize = 1024;

/// Where a batch stands in the log.
pub(crate) struct Moment {
    pub(crate) position: u64,
    pub(crate) now: Now,
    /// Whether a client of this member waits. If not, reads are skipped and the replies are
    /// meaningless.
    pub(crate) wanted: bool,
}

/// Why a call did not run.
enum CallError {
    /// The same on every member; the client gets this error.
    Refused(String),
    Broken(io::Error),
}

impl From<io::Error> for CallError {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

fn refuse<T>(error: &str) -> Result<T, CallError> {
    Err(CallError::Refused(error.to_owned()))
}

pub(crate) struct Store {
    pub(crate) pipeline: Pipeline,
    /// For each watched key, the position since which it has not been written.
    pub(crate) watched: KeyIndex,
    /// The elapsed time of the last command.
    pub(crate) time_ms: u64,
    /// A command has run that may have added much memory.
    pub(crate) amplified: bool,
    set_cache: SetCache,
    tag: Tag,
    shared: Arc<Shared>,
}

impl Store {
    pub(crate) fn new(pipeline: Pipeline, watched: KeyIndex, shared: Arc<Shared>) -> Self {
        Self {
            pipeline,
            watched,
            time_ms: 0,
            amplified: false,
            set_cache: SetCache::default(),
            tag: Tag::random(),
            shared,
        }
    }

    /// Deletes the keys whose time is up.
    pub(crate) fn advance(&mut self, time_ms: u64) -> io::Result<()> {
        // A command only sets deadlines that lie after its own time.
        if std::mem::replace(&mut self.time_ms, time_ms) == time_ms {
            return Ok(());
        }
        self.pipeline.settle_deadlines()?;
        let expired: Vec<_> = self.pipeline.deadlines.up_to(time_ms).cloned().collect();
        for key in expired {
            self.pipeline.deadlines.remove(&key);
            self.watched.remove(&key);
            self.set_cache.take(&key);
            self.pipeline
                .send(&[b"UNLINK", &key[..]], Expect::Success)?;
        }
        Ok(())
    }

    /// Whether a query could see a key whose time is up. Any argument is taken for a key.
    pub(crate) fn meets_expired(&self, batch: &Batch, now_ms: u64) -> bool {
        let deadlines = &self.pipeline.deadlines;
        if deadlines.up_to(now_ms).next().is_none() {
            return false;
        }

        let is_expired = |key: &Bytes| deadlines.get(key).is_some_and(|at_ms| at_ms <= now_ms);
        let mut calls = batch.steps.iter().flat_map(|step| &step.calls);
        calls.any(|call| reads_unnamed_keys(&call.words) || call.words.iter().any(is_expired))
    }

    /// Whether a watched key has stayed as it was since its `WATCH`.
    fn is_unwritten(&self, mark: &Mark) -> bool {
        let since = self.watched.get(&mark.key);
        since.is_some_and(|since| since <= mark.position)
    }

    /// Queues a batch, and one reply for each of its steps.
    pub(crate) fn run(&mut self, batch: &Batch, moment: &Moment) -> io::Result<()> {
        let mut rng = LogRng::new(moment.position, moment.now.elapsed_ms);
        for step in &batch.steps {
            if step.watched.iter().all(|mark| self.is_unwritten(mark)) {
                self.run_step(step, moment, &mut rng)?;
            } else {
                self.pipeline.answer(resp::null_array(step.resp3));
            }
            self.pipeline.end_step();
        }
        Ok(())
    }

    /// Redis has no other writer, so a transaction needs no `MULTI` to be atomic.
    fn run_step(&mut self, step: &Step, moment: &Moment, rng: &mut LogRng) -> io::Result<()> {
        if step.transaction {
            self.pipeline
                .answer(format!("*{}\r\n", step.calls.len()).into());
        }

        for call in &step.calls {
            let spec = logged_spec(&call.words)?;
            if !spec.is_write() && !moment.wanted {
                continue;
            }

            self.pipeline.make_room(repeatable_reply_bytes(spec))?;
            if moment.wanted {
                self.pipeline.set_protocol(step.resp3);
            }
            let expiring = match self.run_call(spec, &call.words, step.resp3, moment, rng) {
                Ok(expiring) => expiring,
                Err(CallError::Broken(error)) => return Err(error),
                Err(CallError::Refused(error)) => {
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
                    self.set_cache.follow(key, spec.name, &call.words);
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
        rng: &mut LogRng,
    ) -> Result<bool, CallError> {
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
                let timed = expiry::with_option(words, first, now).map_err(CallError::Refused)?;
                self.pipeline
                    .send(timed.as_deref().unwrap_or(words), reply)?;
                return Ok(timed.is_some());
            }
            Handling::SetExpiring(time) => {
                let words = expiry::set_expiring(spec.name, words, time, now)
                    .map_err(CallError::Refused)?;
                self.pipeline.send(&words, reply)?;
            }
            Handling::Expire(time) => {
                let words = expiry::expire(words, time, now);
                self.pipeline.send(&words, reply)?;
            }
            Handling::TimeToLive(time) => {
                let expect = Expect::TimeToLive(time, now);
                self.pipeline
                    .send(&[b"PEXPIRETIME", &words[1][..]], expect)?;
            }
            Handling::Copy => {
                check_copy(words)?;
                self.pipeline.send(words, reply)?;
            }
            Handling::Flush => self.flush(words)?,
            Handling::AddFloat => self.add_float(words)?,
            Handling::Draw => self.draw(words, resp3, rng)?,
            Handling::Sample => {
                check_sample(words)?;
                self.pipeline.send(words, reply)?;
            }
            Handling::Lexical => {
                if spec.name == "zremrangebylex" {
                    self.require_equal_scores("ZREMRANGEBYLEX", &words[1])?;
                } else if words[5..].iter().any(|option| is_option(option, "bylex")) {
                    self.require_equal_scores("ZRANGESTORE BYLEX", &words[2])?;
                }
                self.pipeline.set_protocol(resp3);
                self.pipeline.send(words, reply)?;
            }
            Handling::Scan(index) => {
                let words = self.tag.open(words, index).map_err(CallError::Refused)?;
                self.pipeline.send(&words, Expect::Page(self.tag))?;
            }
            Handling::Sort => {
                if words[2..].iter().any(|option| is_option(option, "store")) {
                    return refuse("ERR Baxos does not replicate SORT with STORE");
                }
                let words = [&["SORT_RO".into()], &words[1..]].concat();
                self.pipeline.send(&words, reply)?;
            }
            Handling::Blocking => self.try_blocking(spec, words)?,
            Handling::Watch => self.watch(&words[1..], moment.position),
        }

        Ok(matches!(
            spec.handling,
            Handling::SetExpiring(_) | Handling::Expire(_) | Handling::Rename | Handling::Copy
        ))
    }

    fn watch(&mut self, keys: &[Bytes], position: u64) {
        for key in keys {
            if self.watched.get(key).is_none() {
                self.watched.insert(key, position);
            }
        }
        self.watched.trim(MAX_WATCHED_KEYS, MAX_WATCHED_BYTES);
        self.pipeline.answer(resp::integer(position));
    }

    fn flush(&mut self, words: &[Bytes]) -> Result<(), CallError> {
        match words {
            [_] => {}
            [_, mode] if is_option(mode, "sync") || is_option(mode, "async") => {}
            _ => return refuse(SYNTAX_ERROR),
        }

        self.pipeline.settle_deadlines()?;
        self.pipeline.deadlines = KeyIndex::default();
        self.watched = KeyIndex::default();
        self.set_cache = SetCache::default();
        Ok(self.pipeline.send(&["FLUSHDB", "SYNC"], Expect::Reply)?)
    }

    /// Reads what a call needs to go on. An error from Redis becomes the call's reply.
    fn read(&mut self, words: &[&[u8]]) -> Result<Value, CallError> {
        match self.pipeline.idle()?.ask(words)? {
            Value::Error(line) => refuse(&String::from_utf8_lossy(line[1..].trim_ascii_end())),
            value => Ok(value),
        }
    }

    /// Checks in the order that Redis does, so as to give its errors.
    fn add_float(&mut self, words: &[Bytes]) -> Result<(), CallError> {
        const INVALID: &str = "ERR value is not a valid float";
        let key = &words[1];
        // Only `HINCRBYFLOAT` has a fourth word.
        let field = (words.len() == 4).then(|| &words[2]);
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
        let old = match old {
            Value::Null(_) => "0".into(),
            old => old.string()?,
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

    fn draw(&mut self, words: &[Bytes], resp3: bool, rng: &mut LogRng) -> Result<(), CallError> {
        let count = match words {
            [_, _] => 1,
            [_, _, count] => match parse_integer(count) {
                Some(count @ 0..) => count as usize,
                _ => return refuse("ERR value is out of range, must be positive"),
            },
            _ => return refuse(SYNTAX_ERROR),
        };

        let key = &words[1];
        let mut members = match self.set_cache.take(key) {
            Some(members) => members,
            None => {
                let mut members = self.read(&[b"SMEMBERS", key])?.strings()?;
                members.sort_unstable();
                members
            }
        };
        let drawn = rng.draw(&mut members, count);
        self.set_cache.keep(key, members);
        for part in drawn.chunks(MEMBERS_PER_COMMAND) {
            let remove = [&["SREM".into(), key.clone()], part].concat();
            self.pipeline.send(&remove, Expect::Success)?;
        }

        let has_count = words.len() > 2;
        let reply = match drawn.first() {
            _ if has_count => {
                let kind = if resp3 { Kind::Set } else { Kind::Array };
                let mut reply = Vec::new();
                resp::put_strings(&mut reply, kind, &drawn);
                reply.into()
            }
            Some(member) => resp::bulk(member),
            None => resp::null(resp3),
        };
        self.pipeline.answer(reply);
        Ok(())
    }

    fn require_equal_scores(&mut self, name: &str, key: &[u8]) -> Result<(), CallError> {
        let mut score = |rank: &[u8]| -> Result<_, CallError> {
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
        // Whether a huge timeout overflows depends on Redis's clock, so Redis only learns what kind
        // it is.
        let index = spec.timeout_index(words);
        let mut words = words.to_vec();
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

/// The entry of a call that some member has admitted. To skip one that a later release knows would
/// be to diverge.
pub(crate) fn logged_spec(words: &[Bytes]) -> io::Result<&'static Spec> {
    table::look_up(words).map_err(|problem| {
        io::Error::other(format!("upgrade this member: the log holds {problem:?}"))
    })
}

fn reads_unnamed_keys(words: &[Bytes]) -> bool {
    use Handling::{Keyspace, Scan, Sort};
    table::look_up(words).is_ok_and(|spec| matches!(spec.handling, Keyspace | Scan(1) | Sort))
}

/// Refuses a `COPY` to another database.
fn check_copy(words: &[Bytes]) -> Result<(), CallError> {
    for pair in words[3..].windows(2) {
        if !is_option(&pair[0], "db") {
            continue;
        }
        match parse_integer(&pair[1]) {
            Some(0) => {}
            Some(_) => return refuse(NO_SUCH_DATABASE),
            None => return refuse(NOT_AN_INTEGER),
        }
    }
    Ok(())
}

fn check_sample(words: &[Bytes]) -> Result<(), CallError> {
    let count = words.get(2).and_then(|count| parse_integer(count));
    if count.is_some_and(|count| count < -MAX_SAMPLE) {
        return refuse("ERR value is out of range: Baxos samples at most 1000000 members");
    }
    Ok(())
}
