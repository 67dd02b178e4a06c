//! The store through its public API. Its likeness to etcd is tested against etcd itself, in
//! `e2e/go/etcd`.

mod formats;
mod history;
mod leases;
mod quota;
mod watches;

use baxos_consensus::Time;
use baxos_engine::{Command, StateMachine};
use baxos_kv::{Error, Store, View, Write, decode_reply};
use baxos_proto::etcd::{
    CompactionRequest, DeleteRangeRequest, KeyValue, LeaseGrantRequest, PutRequest, RangeRequest,
    RequestOp, TxnRequest, request_op::Request,
};
use bytes::Bytes;
use prost::Message;

/// A store, and the log that feeds it.
struct Member {
    store: Store,
    time_ms: u64,
    quota_bytes: u64,
}

impl Member {
    fn new() -> Self {
        Self {
            store: Store::default(),
            time_ms: 1_000_000,
            quota_bytes: u64::MAX,
        }
    }

    fn from_image(mut image: &[u8]) -> Result<Self, String> {
        let mut member = Self::new();
        member
            .store
            .restore(Some(&mut image), 0)
            .map_err(|error| error.to_string())?;
        Ok(member)
    }

    fn command(&self, bytes: Bytes) -> Command {
        Command {
            bytes,
            position: 0,
            time: Time::at(self.time_ms),
            wanted: true,
        }
    }

    fn ask<T: Message + Default>(&mut self, write: Write) -> Result<T, Error> {
        let command = self.command(write.into_command(self.quota_bytes)?);
        decode_reply(self.store.apply(&[command]).unwrap().remove(0))
    }

    fn try_run(&mut self, write: Write) -> Result<(), Error> {
        self.ask(write)
    }

    /// Applies the writes as one batch.
    #[track_caller]
    fn run(&mut self, writes: impl IntoIterator<Item = Write>) {
        let commands = writes
            .into_iter()
            .map(|write| self.command(write.into_command(self.quota_bytes).unwrap()));
        for reply in self.store.apply(&commands.collect::<Vec<_>>()).unwrap() {
            decode_reply::<()>(reply).unwrap();
        }
    }

    fn view(&self) -> std::sync::Arc<View> {
        self.store.reader().view()
    }

    fn everything_at(&self, revision: i64) -> Result<Vec<KeyValue>, Error> {
        let request = RangeRequest {
            revision,
            ..everything()
        };
        Ok(self.view().range(&request)?.kvs)
    }

    fn keys(&self) -> Vec<Bytes> {
        let kvs = self.everything_at(0).unwrap();
        kvs.into_iter().map(|kv| kv.key).collect()
    }

    fn image(&mut self) -> Vec<u8> {
        let mut image = Vec::new();
        self.store.snapshot().unwrap()(&mut image).unwrap();
        image
    }
}

fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

fn everything() -> RangeRequest {
    RangeRequest {
        key: bytes([0]),
        range_end: bytes([0]),
        ..<_>::default()
    }
}

fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Write {
    Write::Put(PutRequest {
        key: bytes(key),
        value: bytes(value),
        ..<_>::default()
    })
}

fn put_leased(key: &str, lease: i64) -> Write {
    Write::Put(PutRequest {
        key: bytes(key),
        lease,
        ..<_>::default()
    })
}

fn delete(key: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Write {
    Write::DeleteRange(DeleteRangeRequest {
        key: bytes(key),
        range_end: bytes(end),
        prev_kv: false,
    })
}

/// One transaction of puts and deletes.
fn together(writes: impl IntoIterator<Item = Write>) -> Write {
    let requests = writes.into_iter().map(|write| match write {
        Write::Put(put) => Request::RequestPut(put),
        Write::DeleteRange(delete) => Request::RequestDeleteRange(delete),
        _ => unreachable!("a transaction holds no other write"),
    });
    let success = requests
        .map(|request| RequestOp {
            request: Some(request),
        })
        .collect();
    Write::Txn(TxnRequest {
        success,
        ..<_>::default()
    })
}

fn compact(revision: i64) -> Write {
    Write::Compact(CompactionRequest {
        revision,
        physical: false,
    })
}

fn grant(id: i64, ttl: i64) -> Write {
    Write::Grant(LeaseGrantRequest { id, ttl })
}
