//! The one true log: what any member delivered first, and what a store that never fails makes of
//! it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use baxos_consensus::{
    Batch, Choice, Decision, Entry, Membership, MembershipSchedule, Synod, Time, Version,
};
use baxos_engine::{Command, StateMachine};
use baxos_kv::{Store, View, WatchStream, Write, decode_reply};
use baxos_proto::etcd::{
    Event, KeyValue, LeaseGrantResponse, LeaseKeepAliveResponse, event::EventType,
};
use bytes::Bytes;

use crate::clients::{Clients, Expected};
use crate::watcher::{FIRST_REVISION, watch_everything};
use crate::{Call, Setup, secs, timeliness::Timeliness};

pub(crate) struct Ledger {
    decisions: Vec<Arc<Decision>>,
    pub(crate) schedule: MembershipSchedule,
    store: Store,
    watch: WatchStream,
    position: u64,
    /// The events of each revision, from revision 0.
    revisions: Vec<Vec<Event>>,
    hashes: BTreeMap<u64, Vec<u8>>,
    /// For each lease, the true time before which it must not end.
    leases: BTreeMap<i64, Duration>,
    /// Leases are promised their TTL whatever the dates, but not in version 1, nor on a lone
    /// monotonic clock that is fast.
    pub(crate) trusts_leases: bool,
    pub(crate) timeliness: Timeliness,
    pub(crate) version: Version,
    /// The hosts whose disks were damaged on purpose.
    pub(crate) corrupted: Vec<usize>,
}

impl Ledger {
    pub(crate) fn new(setup: &Setup) -> Self {
        let store = Store::default();
        let (watch, _) = watch_everything(&store.reader(), FIRST_REVISION);
        Self {
            decisions: Vec::new(),
            schedule: MembershipSchedule::new(Membership::default(), 1),
            watch,
            store,
            position: 0,
            revisions: vec![Vec::new(); FIRST_REVISION as usize],
            hashes: BTreeMap::new(),
            leases: BTreeMap::new(),
            trusts_leases: true,
            timeliness: Timeliness::new(setup.request_timeout),
            version: setup.version,
            corrupted: Vec::new(),
        }
    }

    pub(crate) fn end(&self) -> Choice {
        Choice(self.decisions.len() as u64)
    }

    pub(crate) fn time(&self) -> Time {
        self.decisions.last().map_or(Time::at(0), |last| last.time)
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.store.reader().view()
    }

    pub(crate) fn revision(&self) -> i64 {
        self.revisions.len() as i64 - 1
    }

    pub(crate) fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    pub(crate) fn events_at(&self, revision: i64) -> &[Event] {
        self.revisions
            .get(revision as usize)
            .expect("validity: a revision was seen that the log has not reached")
    }

    pub(crate) fn value_at(&self, key: &[u8], revision: i64) -> Option<&KeyValue> {
        let mut events = (0..=revision)
            .rev()
            .flat_map(|revision| self.events_at(revision));
        let last = events.find(|event| event.kv.as_ref().is_some_and(|kv| kv.key == key))?;
        last.kv.as_ref().filter(|_| last.r#type() == EventType::Put)
    }

    /// Takes a decision that a member has delivered. The first for its choice is run, and every
    /// later one must equal it.
    pub(crate) fn record(
        &mut self,
        host: usize,
        decision: &Arc<Decision>,
        clients: &mut Clients,
        now: Duration,
    ) {
        if let Some(first) = self.decisions.get(decision.choice.0 as usize - 1) {
            return assert_eq!(
                decision, first,
                "agreement: m{host} delivered something else"
            );
        }

        assert_eq!(
            decision.choice,
            self.end() + 1,
            "agreement: m{host} skipped a choice"
        );
        assert_eq!(
            decision.position, self.position,
            "exactly once: m{host} miscounts the commands"
        );
        let before = self.time();
        let time = decision.time;
        let has_fallen = time.uptime_ms < before.uptime_ms
            || time.elapsed_ms < before.elapsed_ms
            || time.unix_ms < before.unix_ms;
        assert!(!has_fallen, "time in the log fell");
        self.decisions.push(decision.clone());

        let mut markers = Vec::new();
        for batch in &decision.batches {
            if !decision.expired.contains(&batch.id) {
                markers.extend(self.run_batch(batch, time, clients, now));
            }
        }
        for marker in markers {
            let digest = self.store.digest().expect("the store never fails");
            self.hashes
                .insert(marker, digest().expect("the store never fails"));
        }
    }

    /// Returns its markers.
    fn run_batch(
        &mut self,
        batch: &Batch,
        time: Time,
        clients: &mut Clients,
        now: Duration,
    ) -> Vec<u64> {
        let is_stamped = matches!(batch.entries.last(), Some(Entry::Stamp(_)));
        let mut markers = Vec::new();
        for entry in &batch.entries {
            match entry {
                Entry::Command(bytes) => {
                    let call = clients.ordered(bytes);
                    if is_stamped {
                        self.timeliness.check(call.began_at, time, now);
                    }
                    self.run(bytes, time, call, now);
                }
                Entry::Upgrade(next) => self.version = self.version.max(*next),
                Entry::Marker(marker) => markers.push(*marker),
                Entry::Change(_) | Entry::Stamp(_) => {}
            }
        }
        markers
    }

    /// Runs a command on the ledger's store, and notes what its caller must be told.
    fn run(&mut self, bytes: &Bytes, time: Time, call: &mut Call, now: Duration) {
        self.position += 1;
        let command = Command {
            bytes: bytes.clone(),
            position: self.position,
            time,
            wanted: true,
        };
        let mut replies = self.store.apply(&[command]).expect("the store never fails");
        let reply = replies.remove(0);

        let responses = self.watch.poll();
        for event in responses.into_iter().flat_map(|response| response.events) {
            let revision = event.kv.as_ref().expect("an event has a key").mod_revision;
            if revision > self.revision() {
                self.revisions.push(Vec::new());
            }
            assert_eq!(revision, self.revision(), "watch: the revisions have a gap");
            self.revisions[revision as usize].push(event);
        }

        self.follow_leases(call, &reply, now);
        call.expected = Some(Expected {
            reply,
            revision: self.revision(),
        });
    }

    /// Notes how long each lease was promised, and checks those that end.
    fn follow_leases(&mut self, call: &Call, reply: &Bytes, now: Duration) {
        match call.write() {
            Some(Write::Grant(_)) => {
                if let Ok(LeaseGrantResponse { id, ttl, .. }) = decode_reply(reply.clone()) {
                    self.promise_lease(id, ttl, call.began_at);
                }
            }
            Some(Write::Renew(_)) => {
                if let Ok(LeaseKeepAliveResponse { id, ttl, .. }) = decode_reply(reply.clone()) {
                    self.promise_lease(id, ttl, call.began_at);
                }
            }
            Some(Write::Expire(_)) => {
                let living = self.view().leases().leases;
                let has_ended = |id: &i64, _: &mut _| living.iter().all(|lease| lease.id != *id);
                for (id, end) in self.leases.extract_if(.., has_ended) {
                    assert!(
                        now >= end || !self.trusts_leases,
                        "lease: {id} ended at {now:?}, before {end:?}"
                    );
                }
            }
            _ => {}
        }
    }

    /// A client may count on its TTL from when it asked. A TTL of 0 says that the lease is gone.
    fn promise_lease(&mut self, id: i64, ttl: i64, asked_at: Duration) {
        if ttl > 0 {
            let end = self.leases.entry(id).or_default();
            *end = (asked_at + secs(ttl.unsigned_abs())).max(*end);
        }
    }

    /// Takes over the schedule of a member that is level with the ledger.
    pub(crate) fn compare_schedule(&mut self, host: usize, synod: &Synod) {
        assert!(
            synod.delivered() <= self.end(),
            "agreement: m{host} has a snapshot of what nobody delivered"
        );
        if synod.delivered() == self.end() && self.schedule != *synod.schedule() {
            assert!(
                synod.schedule().newest().since >= self.schedule.newest().since,
                "agreement: m{host} has an old membership"
            );
            self.schedule = synod.schedule().clone();
        }
    }

    pub(crate) fn check_hash(&self, host: usize, markers: &[u64], hash: &Vec<u8>) {
        for marker in markers {
            assert_eq!(
                Some(hash),
                self.hashes.get(marker),
                "equal state: m{host} differs at marker {marker}"
            );
        }
    }
}
