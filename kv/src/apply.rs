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
    leases::{Lease, MAX_TTL_SECONDS, MIN_TTL_SECONDS, NO_LEASE},
    txn::{KeysRead, Plan, Step},
    view::{Milestone, header},
};

/// Bounds how long one command holds up the others. Proposers repeat it while leases are overdue.
const MAX_EXPIRIES: usize = 1000;

/// Alarms do not count against the quota, so they have a limit of their own.
const MAX_ALARMS: usize = 64;

/// The alarm that the quota raises. All members are equally full, so it names none.
const FULL: (AlarmType, u64) = (AlarmType::Nospace, 0);

/// Runs a command, and returns its reply.
pub(crate) fn apply(state: &mut View, envelope: &Envelope, command: &Command) -> Bytes {
    let revision = state.revision() + 1;
    let (time, wanted) = (command.time, command.wanted);
    let mut writer = Writer {
        state,
        revision,
        time,
        wanted,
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
    let second = time.uptime_ms / 1000;
    if state.revision() >= revision
        && state
            .milestones
            .back()
            .is_none_or(|last| last.second < second)
    {
        state.milestones.push_back(Milestone { second, revision });
    }
    reply
}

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
    fn answer<T: Message>(&mut self, run: impl FnOnce(&mut Self) -> Result<T, Error>) -> Bytes {
        let outcome = run(self);
        if self.wanted {
            encode_reply(outcome)
        } else {
            Bytes::new()
        }
    }

    fn alarmed(&self, kind: AlarmType) -> bool {
        !self.state.alarms.is_empty() && self.state.alarms.iter().any(|(alarm, _)| *alarm == kind)
    }

    /// Once one write is refused for want of space all are, so that small writes cannot starve large ones unnoticed.
    fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        if bytes > 0 && self.state.bytes() + bytes > self.quota_bytes {
            self.state.alarms.insert(FULL);
        }
        require(
            bytes == 0 || !self.alarmed(AlarmType::Nospace),
            Error::NoSpace,
        )
    }

    fn put(&mut self, request: &PutRequest) -> Result<PutResponse, Error> {
        self.reserve(self.put_cost(request))?;
        self.state.can_put(request)?;
        Ok(self.store(request))
    }

    fn put_cost(&self, request: &PutRequest) -> u64 {
        let kept = request
            .ignore_value
            .then(|| self.state.history.get(&request.key))
            .flatten();
        OVERHEAD_BYTES
            + (request.key.len() + kept.map_or(request.value.len(), |old| old.value.len())) as u64
    }

    fn store(&mut self, request: &PutRequest) -> PutResponse {
        let old = self.state.history.get(&request.key);
        let key = old.map_or_else(|| Key::new(&request.key), |old| old.key.clone());
        let old_lease = old.map_or(NO_LEASE, |old| old.lease);
        let mut version = Version::tombstone(key, self.revision);
        version.value = old
            .filter(|_| request.ignore_value)
            .map_or(&*request.value, |old| &old.value)
            .into();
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
        let doomed: Vec<_> = self
            .state
            .history
            .scan(span, self.state.revision())
            .cloned()
            .collect();
        doomed
            .iter()
            .for_each(|version| self.delete(version.key.clone(), version.lease));
        let prev_kvs = doomed
            .iter()
            .filter(|_| request.prev_kv && self.wanted)
            .map(Version::key_value)
            .collect();
        DeleteRangeResponse {
            header: self.state.header(),
            deleted: doomed.len() as i64,
            prev_kvs,
        }
    }

    fn delete(&mut self, key: Key, lease: i64) {
        self.state.leases.move_key(&key, lease, NO_LEASE);
        self.state
            .history
            .record(Version::tombstone(key, self.revision));
    }

    fn txn(&mut self, request: &TxnRequest) -> Result<TxnResponse, Error> {
        self.reserve(self.txn_cost(request))?;
        let plan = self.state.plan(request)?;
        let mut keys = KeysRead::default();
        let response = self.follow(&plan, &mut keys);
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

    fn follow(&mut self, plan: &Plan<'_>, keys: &mut KeysRead) -> TxnResponse {
        let responses = plan.steps.iter().map(|step| match step {
            Step::Range(_) if !self.wanted || keys.check().is_err() => {
                Response::ResponseRange(RangeResponse::default())
            }
            Step::Range(range) => {
                let revision = self
                    .state
                    .history
                    .readable(range.revision)
                    .expect("the plan checked it");
                Response::ResponseRange(keys.count(self.state.range_at(range, revision)))
            }
            Step::Put(put) => Response::ResponsePut(self.store(put)),
            Step::Delete(delete) => Response::ResponseDeleteRange(self.delete_range(delete)),
            Step::Txn(nested) => Response::ResponseTxn(self.follow(nested, keys)),
        });
        let responses = responses
            .map(|response| ResponseOp {
                response: Some(response),
            })
            .collect();
        TxnResponse {
            header: header(0),
            succeeded: plan.succeeded,
            responses,
        }
    }

    fn compact(&mut self, revision: i64) -> Result<CompactionResponse, Error> {
        let bytes_before = self.state.bytes();
        self.state.history.compact(revision)?;
        while self
            .state
            .milestones
            .get(1)
            .is_some_and(|next| next.revision <= revision)
        {
            self.state.milestones.pop_front();
        }
        if self.state.bytes() < bytes_before {
            self.state.alarms.remove(&FULL);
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
        self.state.leases.set(
            id,
            Lease {
                ttl_seconds: ttl,
                renewed_ms: self.time.uptime_ms,
            },
        );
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
        if let Some(lease) = lease {
            self.state.leases.set(
                id,
                Lease {
                    renewed_ms: self.time.uptime_ms,
                    ..lease
                },
            );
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
        keys.into_iter().for_each(|key| self.delete(key, id));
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
        let urls = mem::take(&mut self.state.client_urls);
        self.state.client_urls = urls
            .into_iter()
            .filter(|(member, _)| request.members.contains(member))
            .collect();
        self.state
            .client_urls
            .insert(request.member_id, request.client_url.clone());
        Ok(())
    }

    fn begin_import(&mut self, source_revision: i64) -> Result<(), Error> {
        let history = &mut self.state.history;
        require(
            history
                .scan(Span::EVERYTHING, history.revision())
                .next()
                .is_none(),
            Error::NotEmpty,
        )?;
        history.succeed(source_revision)
    }

    fn alarm(&mut self, request: &AlarmRequest) -> Result<AlarmResponse, Error> {
        let (alarms, alarm) = (&mut self.state.alarms, (request.alarm(), request.member_id));
        let affected = match request.action() {
            AlarmAction::Get => return Ok(self.state.alarms(request.alarm())),
            AlarmAction::Activate if request.alarm() == AlarmType::None => false,
            AlarmAction::Activate => {
                require(
                    alarms.len() < MAX_ALARMS || alarms.contains(&alarm),
                    Error::TooManyAlarms,
                )?;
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
