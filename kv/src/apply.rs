//! Running one write.

use std::mem;

use baxos_consensus::Time;
use baxos_engine::Command;
use baxos_proto::etcd::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, CompactionResponse, DeleteRangeRequest,
    DeleteRangeResponse, LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveResponse,
    LeaseRevokeResponse, PutRequest, PutResponse, RangeResponse, RequestOp, ResponseOp, TxnRequest,
    TxnResponse, alarm_request::AlarmAction, request_op::Request, response_op::Response,
};
use bytes::Bytes;
use prost::Message;

use crate::{
    Announce, Error, View, Write,
    check::require,
    command::{Envelope, encode_reply},
    history::{OVERHEAD_BYTES, Version},
    key::{Key, Span},
    leases::{Lease, MAX_TTL_SECONDS, MIN_TTL_SECONDS, MS_PER_SECOND, NO_LEASE},
    txn::{KeysRead, Plan, Step},
    view::{Alarm, Milestone, header},
};

/// Bounds how long one command holds up the others. Proposers repeat it while leases are overdue.
const MAX_EXPIRIES: usize = 1000;

/// Alarms do not count against the quota, so they have a limit of their own.
const MAX_ALARMS: usize = 64;

/// The alarm that the quota raises. All members are equally full, so it names none.
const QUOTA_ALARM: Alarm = Alarm {
    kind: AlarmType::Nospace,
    member_id: 0,
};

/// Runs a command, and returns its reply.
pub(crate) fn apply(state: &mut View, envelope: &Envelope, command: &Command) -> Bytes {
    let revision = state.revision() + 1;
    let mut writer = Writer {
        state,
        revision,
        time: command.time,
        wanted: command.wanted,
        quota_bytes: envelope.quota_bytes,
    };

    let reply = match &envelope.write {
        Some(Write::Alarm(request)) => writer.answer(|writer| writer.alarm(request)),
        Some(Write::Announce(request)) => writer.answer(|writer| writer.announce(request)),
        Some(_) if writer.alarmed(AlarmType::Corrupt) => encode_reply(Err::<(), _>(Error::Corrupt)),
        Some(Write::Put(request)) => writer.answer(|writer| writer.put(request)),
        Some(Write::DeleteRange(request)) => {
            writer.answer(|writer| Ok(writer.delete_range(request)))
        }
        Some(Write::Txn(request)) => writer.answer(|writer| writer.txn(request)),
        Some(Write::Compact(request)) => writer.answer(|writer| writer.compact(request.revision)),
        Some(Write::Grant(request)) => writer.answer(|writer| writer.grant(request)),
        Some(Write::Revoke(request)) => writer.answer(|writer| writer.revoke(request.id)),
        Some(Write::Renew(request)) => writer.answer(|writer| Ok(writer.renew(request.id))),
        Some(Write::Expire(_)) => writer.answer(Writer::expire),
        Some(Write::BeginImport(request)) => {
            writer.answer(|writer| writer.begin_import(request.source_revision))
        }
        None => encode_reply(Err::<(), _>(Error::Malformed)),
    };

    let second = command.time.uptime_ms / MS_PER_SECOND;
    let changed_keys = state.revision() >= revision;
    let last = state.milestones.back();
    if changed_keys && last.is_none_or(|last| last.second < second) {
        state.milestones.push_back(Milestone { second, revision });
    }
    reply
}

/// One command at work on the state.
struct Writer<'a> {
    state: &'a mut View,
    /// The one revision that all changes of a request take.
    revision: i64,
    time: Time,
    /// If no client of this member waits, what only the response would show is skipped.
    wanted: bool,
    quota_bytes: u64,
}

impl Writer<'_> {
    /// Runs a write, and encodes its reply if anybody waits for it.
    fn answer<T: Message>(&mut self, run: impl FnOnce(&mut Self) -> Result<T, Error>) -> Bytes {
        let outcome = run(self);
        if self.wanted {
            encode_reply(outcome)
        } else {
            Bytes::new()
        }
    }

    fn alarmed(&self, kind: AlarmType) -> bool {
        // Every write asks, and the test for emptiness spares it the set-up of an iterator.
        let alarms = &self.state.alarms;
        !alarms.is_empty() && alarms.iter().any(|alarm| alarm.kind == kind)
    }

    /// Once one write is refused for want of space all are, so that small writes cannot starve
    /// large ones unnoticed.
    fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        if bytes == 0 {
            return Ok(());
        }
        if self.state.bytes() + bytes > self.quota_bytes {
            self.state.alarms.insert(QUOTA_ALARM);
        }
        require(!self.alarmed(AlarmType::Nospace), Error::NoSpace)
    }

    fn put(&mut self, request: &PutRequest) -> Result<PutResponse, Error> {
        self.reserve(self.put_cost(request))?;
        self.state.can_put(request)?;
        Ok(self.store(request))
    }

    /// What a put adds to the store.
    fn put_cost(&self, request: &PutRequest) -> u64 {
        let mut value_bytes = request.value.len();
        if request.ignore_value
            && let Some(old) = self.state.history.get(&request.key)
        {
            value_bytes = old.value.len();
        }
        OVERHEAD_BYTES + (request.key.len() + value_bytes) as u64
    }

    /// Makes a put that has passed its checks.
    fn store(&mut self, request: &PutRequest) -> PutResponse {
        let old = self.state.history.get(&request.key);
        let key = old.map_or_else(|| Key::new(&request.key), |old| old.key.clone());
        let old_lease = old.map_or(NO_LEASE, |old| old.lease);

        let mut version = Version::tombstone(key, self.revision);
        version.value = match old {
            Some(old) if request.ignore_value => old.value.clone(),
            _ => Box::from(&*request.value),
        };
        version.create_revision = old.map_or(self.revision, |old| old.create_revision);
        version.count = old.map_or(1, |old| old.count + 1);
        version.lease = if request.ignore_lease {
            old_lease
        } else {
            request.lease
        };
        let prev_kv = old
            .filter(|_| request.prev_kv && self.wanted)
            .map(Version::key_value);

        self.state
            .leases
            .move_key(&version.key, old_lease, version.lease);
        self.state.history.record(version);
        PutResponse {
            header: self.state.header(),
            prev_kv,
        }
    }

    fn delete_range(&mut self, request: &DeleteRangeRequest) -> DeleteRangeResponse {
        let span = Span::new(&request.key, &request.range_end);
        let found = self.state.history.scan(span, self.state.revision());
        let deleted: Vec<_> = found.cloned().collect();
        for version in &deleted {
            self.delete(version.key.clone(), version.lease);
        }

        let mut prev_kvs = Vec::new();
        if request.prev_kv && self.wanted {
            prev_kvs.extend(deleted.iter().map(Version::key_value));
        }
        DeleteRangeResponse {
            header: self.state.header(),
            deleted: deleted.len() as i64,
            prev_kvs,
        }
    }

    fn delete(&mut self, key: Key, lease: i64) {
        self.state.leases.move_key(&key, lease, NO_LEASE);
        let tombstone = Version::tombstone(key, self.revision);
        self.state.history.record(tombstone);
    }

    fn txn(&mut self, request: &TxnRequest) -> Result<TxnResponse, Error> {
        self.reserve(self.txn_cost(request))?;
        let plan = self.state.plan(request)?;
        let mut keys = KeysRead::default();
        let response = self.run_plan(&plan, &mut keys);
        // The writes stand even so: the other members, which read nothing, have made them.
        keys.check()?;
        Ok(TxnResponse {
            header: self.state.header(),
            ..response
        })
    }

    /// That of the dearer branch.
    fn txn_cost(&self, request: &TxnRequest) -> u64 {
        let cost = |operation: &RequestOp| match &operation.request {
            Some(Request::RequestPut(put)) => self.put_cost(put),
            Some(Request::RequestTxn(nested)) => self.txn_cost(nested),
            _ => 0,
        };
        u64::max(
            request.success.iter().map(cost).sum(),
            request.failure.iter().map(cost).sum(),
        )
    }

    fn run_plan(&mut self, plan: &Plan<'_>, keys: &mut KeysRead) -> TxnResponse {
        let mut responses = Vec::with_capacity(plan.steps.len());
        for step in &plan.steps {
            let response = Some(self.run_step(step, keys));
            responses.push(ResponseOp { response });
        }
        TxnResponse {
            header: header(0),
            succeeded: plan.succeeded,
            responses,
        }
    }

    fn run_step(&mut self, step: &Step<'_>, keys: &mut KeysRead) -> Response {
        match step {
            Step::Range(_) if !self.wanted || keys.check().is_err() => {
                Response::ResponseRange(RangeResponse::default())
            }
            Step::Range(range) => {
                let revision = self.state.history.readable(range.revision);
                let revision = revision.expect("the plan checked it");
                Response::ResponseRange(keys.count(self.state.range_at(range, revision)))
            }
            Step::Put(put) => Response::ResponsePut(self.store(put)),
            Step::Delete(delete) => Response::ResponseDeleteRange(self.delete_range(delete)),
            Step::Txn(nested) => Response::ResponseTxn(self.run_plan(nested, keys)),
        }
    }

    fn compact(&mut self, revision: i64) -> Result<CompactionResponse, Error> {
        let bytes_before = self.state.bytes();
        self.state.history.compact(revision)?;

        // The milestone of the second in which the compaction point lies stays.
        let milestones = &mut self.state.milestones;
        while let Some(next) = milestones.get(1)
            && next.revision <= revision
        {
            milestones.pop_front();
        }
        if self.state.bytes() < bytes_before {
            self.state.alarms.remove(&QUOTA_ALARM);
        }
        Ok(CompactionResponse {
            header: self.state.header(),
        })
    }

    fn grant(&mut self, request: &LeaseGrantRequest) -> Result<LeaseGrantResponse, Error> {
        let id = request.id;
        self.reserve(OVERHEAD_BYTES)?;
        require(id != NO_LEASE, Error::LeaseNotFound)?;
        require(request.ttl <= MAX_TTL_SECONDS, Error::TtlTooLarge)?;
        require(self.state.leases.get(id).is_none(), Error::LeaseExists)?;

        let ttl = request.ttl.max(MIN_TTL_SECONDS);
        let lease = Lease {
            ttl_seconds: ttl,
            renewed_ms: self.time.uptime_ms,
        };
        self.state.leases.set(id, lease);
        Ok(LeaseGrantResponse {
            header: self.state.header(),
            id,
            ttl,
            error: String::new(),
        })
    }

    /// A lease that is overdue but has not been ended still has its keys, so it can be renewed.
    fn renew(&mut self, id: i64) -> LeaseKeepAliveResponse {
        let lease = self.state.leases.get(id);
        if let Some(mut lease) = lease {
            lease.renewed_ms = self.time.uptime_ms;
            self.state.leases.set(id, lease);
        }
        LeaseKeepAliveResponse {
            header: self.state.header(),
            id,
            ttl: lease.map_or(0, |lease| lease.ttl_seconds),
        }
    }

    fn revoke(&mut self, id: i64) -> Result<LeaseRevokeResponse, Error> {
        self.state.leases.remove(id).ok_or(Error::LeaseNotFound)?;
        let keys: Vec<_> = self.state.leases.keys(id).cloned().collect();
        for key in keys {
            self.delete(key, id);
        }
        Ok(LeaseRevokeResponse {
            header: self.state.header(),
        })
    }

    fn expire(&mut self) -> Result<(), Error> {
        for _ in 0..MAX_EXPIRIES {
            let Some(id) = self.state.leases.overdue(self.time) else {
                break;
            };
            // Each lease ends in a revision of its own, as if it were revoked.
            self.revision = self.state.revision() + 1;
            self.revoke(id)?;
        }
        Ok(())
    }

    fn announce(&mut self, request: &Announce) -> Result<(), Error> {
        let urls = &mut self.state.client_urls;
        let known = mem::take(urls).into_iter();
        urls.extend(known.filter(|(member, _)| request.members.contains(member)));
        urls.insert(request.member_id, request.client_url.clone());
        Ok(())
    }

    fn begin_import(&mut self, source_revision: i64) -> Result<(), Error> {
        let history = &mut self.state.history;
        let first_key = history.scan(Span::EVERYTHING, history.revision()).next();
        require(first_key.is_none(), Error::NotEmpty)?;
        history.skip_past(source_revision)
    }

    fn alarm(&mut self, request: &AlarmRequest) -> Result<AlarmResponse, Error> {
        let alarms = &mut self.state.alarms;
        let alarm = Alarm {
            kind: request.alarm(),
            member_id: request.member_id,
        };
        let affected = match request.action() {
            AlarmAction::Get => return Ok(self.state.alarms(request.alarm())),
            AlarmAction::Activate if request.alarm() == AlarmType::None => false,
            AlarmAction::Activate => {
                let fits = alarms.len() < MAX_ALARMS || alarms.contains(&alarm);
                require(fits, Error::TooManyAlarms)?;
                alarms.insert(alarm);
                true
            }
            AlarmAction::Deactivate => alarms.remove(&alarm).is_some(),
        };

        let alarm = affected.then_some(AlarmMember {
            member_id: request.member_id,
            alarm: request.alarm,
        });
        Ok(AlarmResponse {
            header: self.state.header(),
            alarms: alarm.into_iter().collect(),
        })
    }
}
