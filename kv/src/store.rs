//! The state machine, and the way from its thread to readers.

use std::{io::Read, mem, sync::Arc, time::Duration};

use baxos_consensus::Time;
use baxos_engine::{Command, Digest, Image, MachineError, StateMachine};
use baxos_proto::etcd::RangeRequest;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::{
    Error, View, WatchStream, Write,
    apply::apply,
    command::{Envelope, encode_reply},
    image,
    watch::{Hub, Published},
};

/// More revisions than a lost cluster can have used in each millisecond since its backup.
const REVISIONS_PER_MS: u128 = 1000;

/// The key-value state machine.
pub struct Store {
    state: View,
    reader: Reader,
}

/// Reads what a [`Store`] has applied, from any thread.
#[derive(Clone)]
pub struct Reader(Arc<Published>);

impl Reader {
    /// The state after the last command that was answered, or later.
    pub fn view(&self) -> Arc<View> {
        self.0.view()
    }

    /// Whether the store has been restored. Until then its view is empty, which need not be any
    /// past of the cluster.
    pub fn is_loaded(&self) -> bool {
        self.0.view.read().restores > 0
    }

    /// Opens a stream of watches. The store calls `wake`, which must not block, when the stream has
    /// news.
    pub fn watch(&self, wake: impl Fn() + Send + 'static) -> WatchStream {
        WatchStream::open(self.0.clone(), Box::new(wake))
    }
}

impl Default for Store {
    fn default() -> Self {
        let state = View::empty();
        let published = Published {
            view: RwLock::new(Arc::new(state.clone())),
            hub: Mutex::default(),
        };
        Self {
            state,
            reader: Reader(Arc::new(published)),
        }
    }
}

impl Store {
    /// It stays valid across restores.
    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// Shows the state to readers, and has `inform` tell the watches about the revisions from the
    /// given one on.
    fn publish(&self, inform: fn(&mut Hub, &View, i64)) {
        let view = Arc::new(self.state.clone());
        let mut hub = self.reader.0.hub.lock();
        let old = mem::replace(&mut *self.reader.0.view.write(), view);
        inform(&mut hub, &self.state, old.revision() + 1);
        // Freeing what only the old view held can take long, so it comes after the lock.
        drop(hub);
    }
}

impl StateMachine for Store {
    fn kind(&self) -> &'static str {
        "kv"
    }

    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError> {
        let mut replies = Vec::with_capacity(commands.len());
        for command in commands {
            let envelope = Envelope::open(&command.bytes)?;
            if matches!(
                envelope.write,
                Some(Write::Compact(_) | Write::BeginImport(_))
            ) {
                // Watches that keep up must get the changes so far before any are forgotten.
                self.publish(Hub::feed);
            }
            replies.push(apply(&mut self.state, &envelope, command));
        }
        self.publish(Hub::feed);
        Ok(replies)
    }

    fn query(&mut self, queries: &[Bytes], _time: Time) -> Result<Vec<Bytes>, MachineError> {
        let answer = |query: &Bytes| {
            let request = RangeRequest::decode(query.clone()).or(Err(Error::Malformed))?;
            self.state.range(&request)
        };
        Ok(queries.iter().map(answer).map(encode_reply).collect())
    }

    fn snapshot(&mut self) -> Result<Image, MachineError> {
        let view = self.state.clone();
        Ok(Box::new(move |out| image::write(&view, out)))
    }

    fn restore(
        &mut self,
        image: Option<&mut dyn Read>,
        _position: u64,
    ) -> Result<(), MachineError> {
        let restores = self.state.restores + 1;
        self.state = match image {
            Some(image) => image::read(image)?,
            None => View::empty(),
        };
        self.state.restores = restores;
        self.publish(Hub::cut_off_all);
        Ok(())
    }

    fn digest(&mut self) -> Result<Digest, MachineError> {
        let view = self.state.clone();
        Ok(Box::new(move || {
            let mut hash = Sha256::new();
            image::write(&view, &mut hash)?;
            Ok(hash.finalize().to_vec())
        }))
    }

    fn restored_from_backup(&mut self, age: Duration) -> Result<(), MachineError> {
        let last_possible = self.state.revision() as u128 + REVISIONS_PER_MS * age.as_millis();
        let last_possible = i64::try_from(last_possible).unwrap_or(i64::MAX);
        if self.state.history.skip_past(last_possible).is_err() {
            let cause = format!("a backup cannot be {age:?} old; check the clock");
            return Err(MachineError(cause));
        }
        self.publish(Hub::cut_off_all);
        Ok(())
    }
}
