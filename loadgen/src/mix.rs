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

const FIELDS: [&str; 10] = [
    "field0", "field1", "field2", "field3", "field4", "field5", "field6", "field7", "field8",
    "field9",
];
const FIELD_BYTES: usize = 100;
/// Values are slices of one random text, which start anywhere within this many bytes.
const VALUE_OFFSETS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Request `n` writes key `n`.
    Fill,
    Measure,
}

/// The gRPC methods that a request may call.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    Put,
    Range,
    Submit,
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
        let Options {
            workload: kind,
            keys,
            read_percent,
            ..
        } = *options;
        Self {
            kind,
            phase,
            keys,
            read_percent,
            value_bytes,
            text,
            echo,
            random,
        }
    }

    pub(crate) fn echo(&self) -> &SubmitRequest {
        &self.echo
    }

    /// A gRPC call: its method, and its framed message.
    pub(crate) fn call(&mut self, number: u64) -> (Method, Bytes) {
        if self.kind == Kind::Echo {
            return (Method::Submit, frame(&self.echo));
        }
        let filling = self.phase == Phase::Fill;
        let index = if filling {
            number
        } else {
            self.random.random_range(0..self.keys).into()
        };
        let key = format!("baxos-bench/{index:06}").into();
        if !filling && self.random.random_range(0..100) < self.read_percent {
            (
                Method::Range,
                frame(&etcd::RangeRequest {
                    key,
                    ..Default::default()
                }),
            )
        } else {
            (
                Method::Put,
                frame(&etcd::PutRequest {
                    key,
                    value: self.value(),
                    ..Default::default()
                }),
            )
        }
    }

    /// Appends a Redis command of YCSB-A: a read of all ten fields, or an update of one.
    pub(crate) fn ycsb(&mut self, number: u64, out: &mut Vec<u8>) {
        let filling = self.phase == Phase::Fill;
        let index = if filling {
            number
        } else {
            scrambled_zipfian(self.random.random(), self.keys)
        };
        let key = format!("baxos-bench/user{index}");
        if filling {
            let values = FIELDS.map(|_| self.value());
            let pairs = FIELDS
                .iter()
                .zip(&values)
                .flat_map(|(field, value)| [field.as_bytes(), value]);
            redis_command(
                &[b"HSET", key.as_bytes()]
                    .into_iter()
                    .chain(pairs)
                    .collect::<Vec<_>>(),
                out,
            );
        } else if self.random.random() {
            let mut words = [key.as_bytes(); 2 + FIELDS.len()];
            words[0] = b"HMGET";
            words[2..].copy_from_slice(&FIELDS.map(str::as_bytes));
            redis_command(&words, out);
        } else {
            let field = FIELDS[self.random.random_range(0..FIELDS.len())];
            redis_command(
                &[b"HSET", key.as_bytes(), field.as_bytes(), &self.value()],
                out,
            );
        }
    }

    fn value(&mut self) -> Bytes {
        let start = self.random.random_range(0..VALUE_OFFSETS);
        self.text.slice(start..start + self.value_bytes)
    }
}

pub(crate) fn redis_command(words: &[&[u8]], out: &mut Vec<u8>) {
    write!(out, "*{}\r\n", words.len()).expect("a vector takes any write");
    for word in words {
        write!(out, "${}\r\n", word.len()).expect("a vector takes any write");
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// YCSB's choice of key, given a draw from 0 to 1: a Zipfian rank among ten billion items, by the method of Gray et
/// al. ("Quickly Generating Billion-Record Synthetic Databases", 1994), hashed onto the keys.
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
    let fnv = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    rank.to_le_bytes()
        .into_iter()
        .fold(0xcbf2_9ce4_8422_2325, fnv)
        % u64::from(keys)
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
