//! The commands that may reach Redis. Any other is refused by name.
//!
//! A write belongs here only if its effect follows from the contents alone: not from Redis's clock,
//! its random numbers, the order of a hash table or the encoding of a value, all of which differ
//! between members and after a restore. Where stock behaviour falls short of that, its [`Handling`]
//! says what is done about it. A read may differ where Redis leaves the reply open, as in the order
//! of a set.
//!
//! Writes are replayed from the log, so a later release must keep the effect of each.

use std::collections::HashMap;
use std::sync::LazyLock;

use bytes::Bytes;

use crate::argument::{is_option, quote};
use crate::resp::parse_integer;

/// Which keys a command may change.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Writes {
    Nothing,
    First,
    Second,
    FirstTwo,
    All,
    AllButLast,
    EveryOther,
    /// As many as the argument at this index says, right after it.
    Counted(usize),
}

/// How the state machine runs a command.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Handling {
    /// Passed on as it is.
    Plain,
    /// Reads keys that it does not name.
    Keyspace,
    /// `SET` and `GETEX`, with their options from this index.
    ExpiryOption(usize),
    /// `SETEX` and `PSETEX`.
    SetExpiring(TimeFormat),
    /// The `EXPIRE` family.
    Expire(TimeFormat),
    /// The `TTL` family.
    TimeToLive(TimeFormat),
    /// Takes a deadline to another key.
    Rename,
    /// As `Rename`, and must stay in its database.
    Copy,
    Flush,
    /// Computed here, since Redis's result depends on the processor.
    AddFloat,
    /// `SPOP`, which draws by the log.
    Draw,
    /// Reads random members, as many as it is asked for.
    Sample,
    /// `ZREMRANGEBYLEX` and `ZRANGESTORE`: a lexical range over unequal scores depends on the
    /// encoding.
    Lexical,
    /// Its cursor, at this index, only means something to one Redis process.
    Scan(usize),
    /// Ties leave the order open, so the result may not be stored.
    Sort,
    /// Tried without waiting; the client's connection does the waiting.
    Blocking,
    Watch,
}

/// How a command states a time.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TimeFormat {
    pub(crate) unit_ms: i64,
    /// Counted from now, and not from the Unix epoch.
    pub(crate) relative: bool,
}

pub(crate) const IN_SECONDS: TimeFormat = TimeFormat {
    unit_ms: 1000,
    relative: true,
};
pub(crate) const IN_MILLISECONDS: TimeFormat = TimeFormat {
    unit_ms: 1,
    relative: true,
};
pub(crate) const AT_SECONDS: TimeFormat = TimeFormat {
    unit_ms: 1000,
    relative: false,
};
pub(crate) const AT_MILLISECONDS: TimeFormat = TimeFormat {
    unit_ms: 1,
    relative: false,
};

/// A command's entry in the table.
#[derive(Clone, Copy)]
pub(crate) struct Spec {
    pub(crate) name: &'static str,
    /// As in Redis: the number of words with the name, or, if negative, their minimum.
    arity: i8,
    pub(crate) writes: Writes,
    /// Refused beyond the quota.
    pub(crate) grows: bool,
    pub(crate) handling: Handling,
}

const fn read(name: &'static str, arity: i8) -> Spec {
    write(name, arity, Writes::Nothing)
}

const fn write(name: &'static str, arity: i8, writes: Writes) -> Spec {
    Spec {
        name,
        arity,
        writes,
        grows: false,
        handling: Handling::Plain,
    }
}

const fn grow(name: &'static str, arity: i8, writes: Writes) -> Spec {
    Spec {
        grows: true,
        ..write(name, arity, writes)
    }
}

impl Spec {
    const fn with(self, handling: Handling) -> Self {
        Self { handling, ..self }
    }

    /// Whether it changes the replicated state.
    pub(crate) fn is_write(&self) -> bool {
        self.writes != Writes::Nothing || matches!(self.handling, Handling::Flush | Handling::Watch)
    }

    /// The keys that a call of the right arity may change.
    pub(crate) fn written<'a>(
        &self,
        words: &'a [Bytes],
    ) -> impl Iterator<Item = &'a Bytes> + use<'a> {
        let (skip, take, step) = match self.writes {
            Writes::Nothing => (0, 0, 1),
            Writes::First => (1, 1, 1),
            Writes::Second => (2, 1, 1),
            Writes::FirstTwo => (1, 2, 1),
            Writes::All => (1, usize::MAX, 1),
            Writes::AllButLast => (1, words.len() - 2, 1),
            Writes::EveryOther => (1, usize::MAX, 2),
            Writes::Counted(at) => {
                let count = parse_integer(&words[at]).unwrap_or(0).max(0);
                (at + 1, count as usize, 1)
            }
        };
        words.iter().skip(skip).take(take).step_by(step)
    }

    /// Where a blocking command has its timeout.
    pub(crate) fn timeout_index(&self, words: &[Bytes]) -> usize {
        if matches!(self.writes, Writes::Counted(_)) {
            1
        } else {
            words.len() - 1
        }
    }
}

/// The entry for a call, or the error that refuses it.
pub(crate) fn look_up(words: &[Bytes]) -> Result<&'static Spec, String> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> = LazyLock::new(|| {
        TABLE
            .iter()
            .map(|spec| (spec.name.as_bytes(), spec))
            .collect()
    });

    let name = words.first().map_or(&[][..], |name| name);
    let Some(spec) = BY_NAME.get(name.to_ascii_lowercase().as_slice()) else {
        return Err(unsupported(name));
    };
    let min_words = usize::from(spec.arity.unsigned_abs());
    let is_exact = spec.arity > 0;
    if words.len() < min_words || (is_exact && words.len() > min_words) {
        return Err(wrong_arity(spec.name));
    }
    if spec.name == "config" && !is_option(&words[1], "get") {
        return Err(unsupported(&[name, b" ", &words[1]].concat()));
    }
    Ok(spec)
}

/// Clients that probe for a feature look for the first words.
pub(crate) fn unsupported(name: &[u8]) -> String {
    format!(
        "ERR unknown command '{}': Baxos does not replicate it",
        quote(name)
    )
}

pub(crate) fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

static TABLE: &[Spec] = {
    use Handling::*;
    use Writes::*;
    &[
        // Keys
        grow("copy", -3, Second).with(Copy),
        read("dbsize", 1).with(Keyspace),
        write("del", -2, All),
        read("exists", -2),
        write("expire", -3, First).with(Expire(IN_SECONDS)),
        write("expireat", -3, First).with(Expire(AT_SECONDS)),
        read("expiretime", 2).with(TimeToLive(AT_SECONDS)),
        write("flushall", -1, Nothing).with(Flush),
        write("flushdb", -1, Nothing).with(Flush),
        read("keys", 2).with(Keyspace),
        write("persist", 2, First),
        write("pexpire", -3, First).with(Expire(IN_MILLISECONDS)),
        write("pexpireat", -3, First).with(Expire(AT_MILLISECONDS)),
        read("pexpiretime", 2).with(TimeToLive(AT_MILLISECONDS)),
        read("pttl", 2).with(TimeToLive(IN_MILLISECONDS)),
        read("randomkey", 1).with(Keyspace),
        write("rename", 3, FirstTwo).with(Rename),
        write("renamenx", 3, FirstTwo).with(Rename),
        read("scan", -2).with(Scan(1)),
        read("sort", -2).with(Sort),
        read("sort_ro", -2).with(Sort),
        read("touch", -2),
        read("ttl", 2).with(TimeToLive(IN_SECONDS)),
        read("type", 2),
        write("unlink", -2, All),
        write("watch", -2, Nothing).with(Watch),
        // Strings
        grow("append", 3, First),
        grow("decr", 2, First),
        grow("decrby", 3, First),
        read("get", 2),
        write("getdel", 2, First),
        write("getex", -2, First).with(ExpiryOption(2)),
        read("getrange", 4),
        grow("getset", 3, First),
        grow("incr", 2, First),
        grow("incrby", 3, First),
        grow("incrbyfloat", 3, First).with(AddFloat),
        read("lcs", -3),
        read("mget", -2),
        grow("mset", -3, EveryOther),
        grow("msetnx", -3, EveryOther),
        grow("psetex", 4, First).with(SetExpiring(IN_MILLISECONDS)),
        grow("set", -3, First).with(ExpiryOption(3)),
        grow("setex", 4, First).with(SetExpiring(IN_SECONDS)),
        grow("setnx", 3, First),
        grow("setrange", 4, First),
        read("strlen", 2),
        read("substr", 4),
        // Bitmaps
        read("bitcount", -2),
        grow("bitfield", -2, First),
        read("bitfield_ro", -2),
        grow("bitop", -4, Second),
        read("bitpos", -3),
        read("getbit", 3),
        grow("setbit", 4, First),
        // Hashes
        write("hdel", -3, First),
        read("hexists", 3),
        read("hget", 3),
        read("hgetall", 2),
        grow("hincrby", 4, First),
        grow("hincrbyfloat", 4, First).with(AddFloat),
        read("hkeys", 2),
        read("hlen", 2),
        read("hmget", -3),
        grow("hmset", -4, First),
        read("hrandfield", -2).with(Sample),
        read("hscan", -3).with(Scan(2)),
        grow("hset", -4, First),
        grow("hsetnx", 4, First),
        read("hstrlen", 3),
        read("hvals", 2),
        // Lists
        grow("blmove", 6, FirstTwo).with(Blocking),
        write("blmpop", -5, Counted(2)).with(Blocking),
        write("blpop", -3, AllButLast).with(Blocking),
        write("brpop", -3, AllButLast).with(Blocking),
        grow("brpoplpush", 4, FirstTwo).with(Blocking),
        read("lindex", 3),
        grow("linsert", 5, First),
        read("llen", 2),
        grow("lmove", 5, FirstTwo),
        write("lmpop", -4, Counted(1)),
        write("lpop", -2, First),
        read("lpos", -3),
        grow("lpush", -3, First),
        grow("lpushx", -3, First),
        read("lrange", 4),
        write("lrem", 4, First),
        grow("lset", 4, First),
        write("ltrim", 4, First),
        write("rpop", -2, First),
        grow("rpoplpush", 3, FirstTwo),
        grow("rpush", -3, First),
        grow("rpushx", -3, First),
        // Sets
        grow("sadd", -3, First),
        read("scard", 2),
        read("sdiff", -2),
        grow("sdiffstore", -3, First),
        read("sinter", -2),
        read("sintercard", -3),
        grow("sinterstore", -3, First),
        read("sismember", 3),
        read("smembers", 2),
        read("smismember", -3),
        write("smove", 4, FirstTwo),
        write("spop", -2, First).with(Draw),
        read("srandmember", -2).with(Sample),
        write("srem", -3, First),
        read("sscan", -3).with(Scan(2)),
        read("sunion", -2),
        grow("sunionstore", -3, First),
        // Sorted sets
        write("bzmpop", -5, Counted(2)).with(Blocking),
        write("bzpopmax", -3, AllButLast).with(Blocking),
        write("bzpopmin", -3, AllButLast).with(Blocking),
        grow("zadd", -4, First),
        read("zcard", 2),
        read("zcount", 4),
        read("zdiff", -3),
        grow("zdiffstore", -4, First),
        grow("zincrby", 4, First),
        read("zinter", -3),
        read("zintercard", -3),
        grow("zinterstore", -4, First),
        read("zlexcount", 4),
        write("zmpop", -4, Counted(1)),
        read("zmscore", -3),
        write("zpopmax", -2, First),
        write("zpopmin", -2, First),
        read("zrandmember", -2).with(Sample),
        read("zrange", -4),
        read("zrangebylex", -4),
        read("zrangebyscore", -4),
        grow("zrangestore", -5, First).with(Lexical),
        read("zrank", 3),
        write("zrem", -3, First),
        write("zremrangebylex", 4, First).with(Lexical),
        write("zremrangebyrank", 4, First),
        write("zremrangebyscore", 4, First),
        read("zrevrange", -4),
        read("zrevrangebylex", -4),
        read("zrevrangebyscore", -4),
        read("zrevrank", 3),
        read("zscan", -3).with(Scan(2)),
        read("zscore", 3),
        read("zunion", -3),
        grow("zunionstore", -4, First),
        // Places
        grow("geoadd", -5, First),
        read("geodist", -4),
        read("geohash", -2),
        read("geopos", -2),
        read("geosearch", -7),
        // About this member's Redis
        read("command", -1),
        read("config", -3),
        read("echo", 2),
        read("info", -1),
        read("ping", -1),
        read("time", 1),
    ]
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_command() {
        let manual = include_str!("../../docs/state-machines.md");
        let words: Vec<_> = manual
            .split(|letter: char| !letter.is_ascii_uppercase() && letter != '_')
            .collect();
        for spec in TABLE {
            assert!(
                words.contains(&spec.name.to_uppercase().as_str()),
                "{}",
                spec.name
            );
        }
    }
}
