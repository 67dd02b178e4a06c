//! Who is calling. A member that has been away may be called by members that it has never heard of,
//! and must be able to call back.

use std::collections::HashMap;
use std::sync::{Arc, Weak, atomic::AtomicU64};

use baxos_consensus::MemberId;
use baxos_proto::peer::Hello;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Far more than a cluster has members, and yet a bound on the links that callers can make us keep.
const MAX_CALLERS: usize = 64;

/// Lives for as long as a member has a stream open to us, or we keep a link to it.
#[derive(Default)]
pub(crate) struct Contact {
    pub(crate) sent_bytes: AtomicU64,
    pub(crate) received_bytes: AtomicU64,
    /// The hello of its newest call.
    pub(crate) called: watch::Sender<Option<Hello>>,
    /// Each of its open streams holds a clone, so the reference count tells how many there are.
    pub(crate) streams: Arc<()>,
}

/// Every [`Contact`] that is alive, by member.
#[derive(Default)]
pub(crate) struct Callers(Mutex<HashMap<MemberId, Weak<Contact>>>);

impl Callers {
    /// A member's contact, which is made if there is none.
    pub(crate) fn contact(&self, id: MemberId) -> Arc<Contact> {
        let mut contacts = self.0.lock();
        contacts.retain(|_, contact| contact.strong_count() > 0);
        if let Some(contact) = contacts.get(&id).and_then(Weak::upgrade) {
            return contact;
        }

        let contact = Arc::default();
        contacts.insert(id, Arc::downgrade(&contact));
        contact
    }

    pub(crate) fn is_full(&self) -> bool {
        let contacts = self.0.lock();
        let is_alive = |contact: &&Weak<Contact>| contact.strong_count() > 0;
        contacts.values().filter(is_alive).count() >= MAX_CALLERS
    }

    /// The hellos of those who have a stream open.
    pub(crate) fn hellos(&self) -> Vec<Hello> {
        let mut hellos = Vec::new();
        for contact in self.0.lock().values().filter_map(Weak::upgrade) {
            if Arc::strong_count(&contact.streams) > 1 {
                hellos.extend(contact.called.borrow().clone());
            }
        }
        hellos
    }
}
