//! The contents of Redis as a snapshot image, and as a hash.
//!
//! An image is a [`Header`], an [`Entry`] for each key, and an empty entry. It holds plain values
//! and none of Redis's encodings, so any version of Redis can load it. This is a stored format.

use std::io::{self, Read};

use bytes::Bytes;
use prost::Message;
use sha2::{Digest, Sha256};

use crate::argument::{parse_float, quote};
use crate::backend::Backend;
use crate::batch::Mark;
use crate::key_index::KeyIndex;
use crate::resp::Value;
use crate::{expiry, records};

pub(crate) const FORMAT: u32 = 1;
/// A large collection is loaded by several commands. Even, so that pairs stay together.
const ITEMS_PER_COMMAND: usize = 512;
/// Replies are read after this many commands of a load, or this many bytes.
const MAX_UNANSWERED_COMMANDS: usize = 1024;
const MAX_UNSENT_BYTES: usize = 1 << 20;

#[derive(Message)]
pub(crate) struct Header {
    #[prost(uint32, tag = "1")]
    pub(crate) format: u32,
    #[prost(message, repeated, tag = "2")]
    pub(crate) watched: Vec<Mark>,
}

#[derive(Message)]
pub(crate) struct Entry {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) key: Bytes,
    /// As `TYPE` gives it.
    #[prost(bytes = "bytes", tag = "2")]
    kind: Bytes,
    /// The string, the elements, the fields each with its value, or the scores each with its
    /// member.
    #[prost(bytes = "bytes", repeated, tag = "3")]
    items: Vec<Bytes>,
    #[prost(uint64, optional, tag = "4")]
    deadline_ms: Option<u64>,
}

impl Entry {
    /// Equal for equal values, in whatever order and spelling Redis gave them.
    pub(crate) fn hash(mut self) -> [u8; 32] {
        let pairs = self.items.as_chunks_mut::<2>().0;
        match &self.kind[..] {
            b"set" => self.items.sort(),
            b"hash" => pairs.sort(),
            b"zset" => {
                for [score, _] in pairs {
                    // Adding zero turns -0 into 0, as some of Redis's encodings do.
                    let number = parse_float(score).unwrap_or(f64::NAN) + 0.0;
                    *score = number.to_le_bytes().to_vec().into();
                }
            }
            _ => {}
        }
        Sha256::digest(self.encode_to_vec()).into()
    }
}

/// Reads those of `keys` that exist. What it returns for a key that is being written meanwhile is
/// meaningless.
pub(crate) fn fetch(backend: &mut Backend, keys: &[Bytes]) -> io::Result<Vec<Entry>> {
    for key in keys {
        backend.send(&[b"TYPE", &key[..]]);
        backend.send(&[b"PEXPIRETIME", &key[..]]);
    }

    let mut entries = Vec::with_capacity(keys.len());
    for key in keys {
        let kind = backend.value()?.string()?;
        let deadline_ms = expiry::deadline(backend.value()?.integer()?);
        if kind != "none" {
            entries.push(Entry {
                key: key.clone(),
                kind,
                items: Vec::new(),
                deadline_ms,
            });
        }
    }

    for Entry { key, kind, .. } in &entries {
        match &kind[..] {
            b"string" => backend.send(&[b"GET", &key[..]]),
            b"list" => backend.send(&[b"LRANGE", &key[..], b"0", b"-1"]),
            b"set" => backend.send(&[b"SMEMBERS", &key[..]]),
            b"hash" => backend.send(&[b"HGETALL", &key[..]]),
            b"zset" => backend.send(&[b"ZRANGE", &key[..], b"0", b"-1", b"WITHSCORES"]),
            _ => return Err(unknown(kind)),
        }
    }
    for entry in &mut entries {
        entry.items = match backend.value()? {
            Value::String(_, string) => vec![string],
            Value::Null(_) | Value::Error(_) => Vec::new(),
            list => list.strings()?,
        };
        // Redis gives each member before its score, and `ZADD` takes them the other way round.
        if entry.kind == "zset" {
            entry.items.chunks_mut(2).for_each(<[_]>::reverse);
        }
    }
    Ok(entries)
}

/// Loads the entries of an image into an empty Redis, and returns their deadlines.
pub(crate) fn load(backend: &mut Backend, image: &mut dyn Read) -> io::Result<KeyIndex> {
    let mut deadlines = KeyIndex::default();
    let mut unanswered = 0;

    loop {
        let Entry {
            key,
            kind,
            items,
            deadline_ms,
        } = records::read(image)?;
        let name = match &kind[..] {
            b"" => break,
            b"string" => "SET",
            b"list" => "RPUSH",
            b"set" => "SADD",
            b"hash" => "HSET",
            b"zset" => "ZADD",
            _ => return Err(unknown(&kind)),
        };
        let mut run = |words: &[Bytes]| {
            backend.send(words);
            unanswered += 1;
            if unanswered < MAX_UNANSWERED_COMMANDS && backend.unsent_bytes() < MAX_UNSENT_BYTES {
                return Ok(());
            }
            backend.expect_successes(std::mem::take(&mut unanswered))
        };
        for items in items.chunks(ITEMS_PER_COMMAND) {
            run(&[&[name.into(), key.clone()], items].concat())?;
        }
        if let Some(deadline_ms) = deadline_ms {
            deadlines.insert(&key, deadline_ms);
            run(&["PEXPIREAT".into(), key, expiry::shifted(deadline_ms)])?;
        }
    }
    backend.expect_successes(unanswered)?;
    Ok(deadlines)
}

fn unknown(kind: &[u8]) -> io::Error {
    io::Error::other(format!(
        "a key has the type {:?}, which this release does not replicate",
        quote(kind)
    ))
}
