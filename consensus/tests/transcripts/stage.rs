//! Members, their disks, and the messages between them, moved one step at a time.

use std::collections::BTreeMap;

use baxos_consensus::{
    Change, Checkpoint, Choice, Entry, Member, MemberId, Membership, MembershipSchedule, Message,
    Output, Record, Scope, SyncId, Synod, Version,
};

use crate::words::{self, id, name};

const WINDOW: u64 = 2;

struct Actor {
    synod: Synod,
    founding: Checkpoint,
    log: Vec<Record>,
    synced_records: usize,
    is_hung: bool,
    /// The sync that a hung disk owes.
    owed: Option<SyncId>,
}

struct Envelope {
    from: MemberId,
    to: MemberId,
    message: Message,
}

#[derive(Default)]
pub(crate) struct Stage {
    actors: BTreeMap<MemberId, Actor>,
    in_flight: Vec<Envelope>,
    events: Vec<String>,
}

impl Stage {
    /// Takes one step, and says what happened.
    pub(crate) fn step(&mut self, step: &str) -> Vec<String> {
        let ids = |names: &[&str]| names.iter().map(|name| id(name)).collect::<Vec<_>>();
        match step.split(' ').collect::<Vec<_>>()[..] {
            ["start", ref names @ ..] => self.start(names),
            ["settle", ref names @ ..] => while self.deliver_first(&ids(names), &ids(names)) {},
            [from, "->", ref to @ ..] => while self.deliver_first(&[id(from)], &ids(to)) {},
            [from, "-x", ref to @ ..] => self
                .in_flight
                .retain(|sent| sent.from != id(from) || !ids(to).contains(&sent.to)),
            [member, ref action @ ..] => self.act(id(member), action),
            [] => unreachable!("a split has a first part"),
        }
        std::mem::take(&mut self.events)
    }

    fn start(&mut self, names: &[&str]) {
        let member = |&name: &&str| Member {
            id: id(name),
            name: name.into(),
            address: name.into(),
            learner: false,
        };
        let schedule =
            MembershipSchedule::new(Membership::found(names.iter().map(member)).unwrap(), WINDOW);

        for member in names.iter().map(|name| id(name)) {
            let founding = Checkpoint::first(schedule.clone(), Version::NEWEST);
            let synod = Synod::recover(member, founding.clone(), []);
            let actor = Actor {
                synod,
                founding,
                log: Vec::new(),
                synced_records: 0,
                is_hung: false,
                owed: None,
            };
            self.actors.insert(member, actor);
            self.drain(member);
        }
    }

    fn act(&mut self, member: MemberId, action: &[&str]) {
        let actor = self.actors.get_mut(&member).unwrap();
        match *action {
            ["seals", command] => self.seal(member, Entry::Command(command.to_owned().into())),
            ["removes", other] => {
                self.seal(member, Entry::Change(Box::new(Change::Remove(id(other)))))
            }
            ["contends"] => actor.synod.contend(),
            ["proposes"] => {
                let scope = Scope {
                    all_origins: true,
                    pipelined: true,
                    open: true,
                    fill_through: Choice(0),
                };
                let proposals: Vec<_> =
                    std::iter::from_fn(|| actor.synod.next_proposal(scope)).collect();
                if proposals.is_empty() {
                    self.events
                        .push(format!("{} may propose nothing", name(member)));
                }
                for proposal in proposals {
                    actor.synod.propose(proposal);
                }
            }
            ["reads"] => actor.synod.begin_read_round(),
            ["hangs"] => actor.is_hung = true,
            ["syncs"] => {
                actor.is_hung = false;
                actor.synced_records = actor.log.len();
                actor
                    .synod
                    .synced(actor.owed.take().expect("a sync is owed"));
            }
            ["crashes"] => {
                actor.log.truncate(actor.synced_records);
                actor.is_hung = false;
                actor.owed = None;
                actor.synod = Synod::recover(member, actor.founding.clone(), actor.log.clone());
            }
            _ => panic!("there is no step {action:?}"),
        }
        self.drain(member);
    }

    fn seal(&mut self, member: MemberId, entry: Entry) {
        let actor = self.actors.get_mut(&member).unwrap();
        let batch = actor.synod.seal(vec![entry], 0);
        self.broadcast(member, &Message::Batch(batch));
    }

    fn broadcast(&mut self, from: MemberId, message: &Message) {
        self.events.push(format!(
            "{} sends all: {}",
            name(from),
            words::message(message)
        ));
        let peers = self.actors.keys().filter(|&&to| to != from);
        self.in_flight.extend(peers.map(|&to| Envelope {
            from,
            to,
            message: message.clone(),
        }));
    }

    /// Says whether there was a message from one of these members to one of those.
    fn deliver_first(&mut self, senders: &[MemberId], receivers: &[MemberId]) -> bool {
        let first = self
            .in_flight
            .iter()
            .position(|sent| senders.contains(&sent.from) && receivers.contains(&sent.to));
        let Some(Envelope { from, to, message }) = first.map(|index| self.in_flight.remove(index))
        else {
            return false;
        };

        let actor = self.actors.get_mut(&to).unwrap();
        actor.synod.receive(from, message);
        self.drain(to);
        true
    }

    /// Does all the work that a member hands out.
    fn drain(&mut self, member: MemberId) {
        loop {
            let actor = self.actors.get_mut(&member).unwrap();
            let Some(output) = actor.synod.poll() else {
                return;
            };

            match output {
                Output::Write(record) => actor.log.push(record),
                Output::Sync(sync_id) if actor.is_hung => actor.owed = Some(sync_id),
                Output::Sync(sync_id) => {
                    actor.synced_records = actor.log.len();
                    actor.synod.synced(sync_id);
                }
                Output::Send(to, message) => {
                    self.events.push(format!(
                        "{} sends {}: {}",
                        name(member),
                        name(to),
                        words::message(&message)
                    ));
                    self.in_flight.push(Envelope {
                        from: member,
                        to,
                        message,
                    });
                }
                Output::Broadcast(message) => self.broadcast(member, &message),
                Output::Deliver(decision) => {
                    self.events
                        .push(format!("{} {}", name(member), words::decision(&decision)))
                }
                Output::Readable(_) => self
                    .events
                    .push(format!("{} serves the read", name(member))),
                Output::FetchSnapshot(_) => unreachable!("only pacing asks for snapshots"),
            }
        }
    }
}
