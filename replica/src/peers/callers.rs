//! Who is calling. A member that has been away may be called by members that it has never heard of, and must be
//! able to call back.

use std::collections::HashMap;
use std::sync::{Arc, Weak, atomic::AtomicU64};

use baxos_consensus::MemberId;
use baxos_proto::peer::Hello;
use parking_lot::Mutex;
use tokio::sync::watch;

const MAX_CALLERS: usize = 64;

/// Lives for as long as a member has a stream open to us, or we keep a link to it.
#[derive(Default)]
pub(super) struct Contact {
    pub(super) sent_bytes: AtomicU64,
    pub(super) received_bytes: AtomicU64,
    /// The hello of its newest call.
    pub(super) called: watch::Sender<Option<Hello>>,
    /// How many of its streams are open.
    pub(super) streams: Arc<()>,
}

#[derive(Default)]
pub(crate) struct Callers(Mutex<HashMap<MemberId, Weak<Contact>>>);

impl Callers {
    pub(super) fn contact(&self, id: MemberId) -> Arc<Contact> {
        let mut contacts = self.0.lock();
        contacts.retain(|_, contact| contact.strong_count() > 0);
        contacts
            .get(&id)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let contact = Arc::default();
                contacts.insert(id, Arc::downgrade(&contact));
                contact
            })
    }

    pub(super) fn is_full(&self) -> bool {
        self.0
            .lock()
            .values()
            .filter(|contact| contact.strong_count() > 0)
            .count()
            >= MAX_CALLERS
    }

    /// The hellos of those who have a stream open.
    pub(super) fn hellos(&self) -> Vec<Hello> {
        let contacts = self.0.lock();
        let calling = contacts
            .values()
            .filter_map(Weak::upgrade)
            .filter(|contact| Arc::strong_count(&contact.streams) > 1);
        calling
            .filter_map(|contact| contact.called.borrow().clone())
            .collect()
    }
}
