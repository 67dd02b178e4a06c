//! What each request says.

use std::io::Write;

use baxos_proto::{commands::SubmitRequest, echo, etcd};
use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    grpc::frame,
    options::{Kind, Options},
};

/// A record of YCSB, with its names and sizes.
const FIELDS: [&str; 10] = [
    "field0", "field1", "field2", "field3", "field4", "field5", "field6", "field7", "field8",
    "field9",
];
const FIELD_BYTES: usize = 100;
/// Values are slices of one random text, which start anywhere within this many bytes.
const VALUE_OFFSETS: usize = 4096;

/// What requests are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Request `n` writes key `n`.
    Fill,
    /// Requests are drawn as the workload says.
    Measure,
}

/// The gRPC methods that a request may call.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    Put,
    Range,
    Submit,
}

/// A gRPC request.
pub(crate) struct Call {
    pub(crate) method: Method,
    /// With its prefix.
    pub(crate) message: Bytes,
}

/// Draws requests.
pub(crate) struct Mix {
    kind: Kind,
    phase: Phase,
    keys: u32,
    read_percent: u8,
    value_bytes: usize,
    text: Bytes,
    echo: SubmitRequest,
    random: ChaCha8Rng,
}

impl Mix {
    pub(crate) fn new(options: &Options, phase: Phase, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let value_bytes = if options.workload == Kind::YcsbA {
            FIELD_BYTES
        } else {
            options.value_bytes as usize
        };
        let text = (0..value_bytes + VALUE_OFFSETS)
            .map(|_| random.random_range(b'a'..=b'z'))
            .collect();
        let command = echo::command(
            options.request_bytes as usize,
            options.response_bytes as usize,
            options.service_time,
        );
        let echo = SubmitRequest {
            command,
            request_id: Bytes::new(),
        };

        Self {
            kind: options.workload,
            phase,
            keys: options.keys,
            read_percent: options.read_percent,
            value_bytes,
            text,
            echo,
            random,
        }
    }

    /// The one command that every echo request repeats.
    pub(crate) fn echo(&self) -> &SubmitRequest {
        &self.echo
    }

    /// Draws the gRPC request of this number.
    pub(crate) fn call(&mut self, number: u64) -> Call {
        if self.kind == Kind::Echo {
            return Call {
                method: Method::Submit,
                message: frame(&self.echo),
            };
        }

        let index = match self.phase {
            Phase::Fill => number,
            Phase::Measure => self.random.random_range(0..self.keys).into(),
        };
        let key = format!("baxos-bench/{index:06}").into();
        if self.phase == Phase::Measure && self.random.random_range(0..100) < self.read_percent {
            let get = etcd::RangeRequest {
                key,
                ..Default::default()
            };
            return Call {
                method: Method::Range,
                message: frame(&get),
            };
        }

        let put = etcd::PutRequest {
            key,
            value: self.value(),
            ..Default::default()
        };
        Call {
            method: Method::Put,
            message: frame(&put),
        }
    }

    /// Appends a Redis command of YCSB-A: a read of all ten fields, or an update of one.
    pub(crate) fn ycsb(&mut self, number: u64, out: &mut Vec<u8>) {
        let index = match self.phase {
            Phase::Fill => number,
            Phase::Measure => scrambled_zipfian(self.random.random(), self.keys),
        };
        let key = format!("baxos-bench/user{index}");
        let key = key.as_bytes();

        if self.phase == Phase::Fill {
            let values = FIELDS.map(|_| self.value());
            let mut words = vec![b"HSET", key];
            for (field, value) in FIELDS.iter().zip(&values) {
                words.extend([field.as_bytes(), value]);
            }
            redis_command(&words, out);
        } else if self.random.random() {
            let mut words = [key; 2 + FIELDS.len()];
            words[0] = b"HMGET";
            words[2..].copy_from_slice(&FIELDS.map(str::as_bytes));
            redis_command(&words, out);
        } else {
            let field = FIELDS[self.random.random_range(0..FIELDS.len())];
            redis_command(&[b"HSET", key, field.as_bytes(), &self.value()], out);
        }
    }

    fn value(&mut self) -> Bytes {
        let start = self.random.random_range(0..VALUE_OFFSETS);
        self.text.slice(start..start + self.value_bytes)
    }
}

/// Appends a command in RESP.
pub(crate) fn redis_command(words: &[&[u8]], out: &mut Vec<u8>) {
    write!(out, "*{}\r\n", words.len()).expect("a vector takes any write");
    for word in words {
        write!(out, "${}\r\n", word.len()).expect("a vector takes any write");
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// YCSB's choice of key, given a draw from 0 to 1: a Zipfian rank among ten billion items, by the
/// method of Gray et al. ("Quickly Generating Billion-Record Synthetic Databases", 1994), hashed
/// onto the keys.
fn scrambled_zipfian(draw: f64, keys: u32) -> u64 {
    const ITEMS: f64 = 1e10;
    const SKEW: f64 = 0.99;
    /// The sum of `rank ^ -SKEW` over all items.
    const ZETA: f64 = 26.469_028_201_783_02;

    let first_two = 1.0 + 0.5f64.powf(SKEW);
    let rank = if draw * ZETA < first_two {
        u64::from(draw * ZETA >= 1.0)
    } else {
        let eta = (1.0 - (2.0 / ITEMS).powf(1.0 - SKEW)) / (1.0 - first_two / ZETA);
        (ITEMS * (eta * draw - eta + 1.0).powf(1.0 / (1.0 - SKEW))) as u64
    };
    fnv1a(rank) % u64::from(keys)
}

/// The 64-bit FNV-1a hash, which is what YCSB scrambles with.
fn fnv1a(value: u64) -> u64 {
    const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    const PRIME: u64 = 0x100_0000_01b3;

    let mut hash = OFFSET_BASIS;
    for byte in value.to_le_bytes() {
        hash = (hash ^ u64::from(byte)).wrapping_mul(PRIME);
    }
    hash
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hottest_keys_take_the_shares_that_zipf_gives_them() {
        let draws = 100_000;
        let mut counts = vec![0u32; 100_000];
        for step in 0..draws {
            counts[scrambled_zipfian(f64::from(step) / f64::from(draws), 100_000) as usize] += 1;
        }
        counts.sort_unstable_by(|a, b| b.cmp(a));
        assert!(
            (3770..3790).contains(&counts[0]) && (1895..1915).contains(&counts[1]),
            "{:?}",
            &counts[..2]
        );
    }
}
