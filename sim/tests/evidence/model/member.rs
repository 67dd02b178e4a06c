//! One real `Synod` with a log, as a value, and the steps that it can take.

use baxos_consensus::{
    Checkpoint, Choice, Cut, Entry, MemberId, MembershipSchedule, Message, Output, ReadRound,
    Record, Scope, SyncId, Synod, Version,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Envelope {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) message: Message,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Member {
    pub(super) synod: Synod,
    /// Only a member that may crash has a log. The others' syncs are done at once.
    log: Option<Log>,
    read: Option<ReadRound>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Log {
    records: Vec<Record>,
    synced: usize,
    /// The newest sync that was asked for.
    syncing: Option<PendingSync>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct PendingSync {
    id: SyncId,
    /// How many records it covers.
    records: usize,
}

/// What the world sees of a step.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) sent: Vec<Envelope>,
    pub(super) delivered: Vec<(Choice, Cut)>,
    /// A read may be served from the state after this choice.
    pub(super) read_at: Option<Choice>,
}

fn founding(schedule: &MembershipSchedule) -> Checkpoint {
    Checkpoint::first(schedule.clone(), Version::NEWEST)
}

impl Member {
    pub(super) fn start(index: usize, schedule: &MembershipSchedule, may_crash: bool) -> Self {
        let synod = Synod::recover(MemberId(index as u64), founding(schedule), []);
        let mut member = Self {
            synod,
            log: may_crash.then(Log::default),
            read: None,
        };
        member.settle_on_disk(&mut Effects::default());
        member
    }

    pub(super) fn seal(&mut self, entry: Entry) -> Message {
        Message::Batch(self.synod.seal(vec![entry], 0))
    }

    /// Proposes its own batch, or what the promises demand.
    pub(super) fn propose(&mut self, open: bool) {
        let scope = Scope {
            all_origins: false,
            pipelined: true,
            open,
            fill_through: Choice(0),
        };
        if let Some(proposal) = self.synod.next_proposal(scope) {
            self.synod.propose(proposal);
        }
    }

    pub(super) fn read(&mut self) {
        self.read = Some(self.synod.next_read_round());
        self.synod.begin_read_round();
    }

    pub(super) fn sync(&mut self) {
        let Some(log) = &mut self.log else { return };
        if let Some(sync) = log.syncing.take() {
            log.synced = sync.records;
            self.synod.synced(sync.id);
        }
    }

    /// Loses all that is not synced, and starts again. It crashes no more after that.
    pub(super) fn crash(&mut self, schedule: &MembershipSchedule) {
        let Some(mut log) = self.log.take() else {
            return;
        };
        log.records.truncate(log.synced);
        self.synod = Synod::recover(self.synod.me(), founding(schedule), log.records);
        self.read = None;
    }

    pub(super) fn settle_on_disk(&mut self, effects: &mut Effects) {
        self.settle(effects);
        self.sync();
        self.settle(effects);
    }

    /// Does all the work that the last step has caused.
    pub(super) fn settle(&mut self, effects: &mut Effects) {
        let from = self.synod.me().0 as usize;
        while let Some(output) = self.synod.poll() {
            match (output, &mut self.log) {
                (Output::Send(to, message), _) => effects.sent.push(Envelope {
                    from,
                    to: to.0 as usize,
                    message,
                }),
                (Output::Broadcast(message), _) => {
                    let everyone = self.synod.schedule().everyone();
                    let peers = everyone
                        .map(|peer| peer.id.0 as usize)
                        .filter(|&to| to != from);
                    effects.sent.extend(peers.map(|to| Envelope {
                        from,
                        to,
                        message: message.clone(),
                    }));
                }
                (Output::Write(record), Some(log)) => log.records.push(record),
                (Output::Sync(sync_id), Some(log)) => {
                    log.syncing = Some(PendingSync {
                        id: sync_id,
                        records: log.records.len(),
                    })
                }
                (Output::Sync(sync_id), None) => self.synod.synced(sync_id),
                (Output::Deliver(decision), _) => effects
                    .delivered
                    .push((decision.choice, decision.cut.clone())),
                (Output::Readable(round), _) if self.read.is_some_and(|read| read <= round) => {
                    effects.read_at = Some(self.synod.delivered());
                }
                (Output::Write(_) | Output::Readable(_) | Output::FetchSnapshot(_), _) => {}
            }
        }
    }
}
