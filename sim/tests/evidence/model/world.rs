//! Three members and all the messages that they have ever sent, as a model for stateright.
//!
//! A message stays in the network, so it may be delivered late, many times, or never. Members and
//! messages recur in a great many states, so a state holds their numbers, and each step of the real
//! code is run only once.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use baxos_consensus::{Choice, Cut, Entry, MemberId, Membership, MembershipSchedule, Message};
use parking_lot::Mutex;
use stateright::{Model, Property};

use super::member::{Effects, Envelope, Member};

/// Repeated messages could otherwise pile up answers behind a sync without end.
const MAX_HELD_BACK: usize = 2;

/// A batch of one entry.
#[derive(Clone)]
pub(super) struct Sealed {
    pub(super) origin: usize,
    pub(super) entry: Entry,
}

/// What may happen. Each contention, crash and read happens once at most, at any moment.
#[derive(Clone, Default)]
pub(super) struct Bounds {
    pub(super) learners: Vec<usize>,
    /// Everyone holds these from the start.
    pub(super) batches: Vec<Sealed>,
    pub(super) contenders: Vec<usize>,
    pub(super) crashes: Vec<usize>,
    pub(super) readers: Vec<usize>,
    /// Whether acceptors tell every member.
    pub(super) open: bool,
    /// Nothing is proposed beyond this.
    pub(super) choices: u64,
    /// Links from one member to another that lose everything.
    pub(super) cut: Vec<(usize, usize)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Contend,
    Crash,
    Read,
    Propose,
    Sync,
    Receive(u16),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    members: [u16; 3],
    /// Sorted.
    network: Vec<u16>,
    /// A bit for each of the steps that happen once.
    spent: u8,
    /// The first value that anyone delivered for each choice.
    decided: Vec<u16>,
    /// How many choices were decided when the read under way began.
    read_floor: Option<u8>,
    read_saw_a_write: bool,
    disagreed: bool,
    read_stale: bool,
}

/// Interns values: equal ones get the same number.
struct Numbered<T> {
    values: Vec<T>,
    numbers: HashMap<T, u16>,
}

impl<T: Clone + Eq + Hash> Numbered<T> {
    fn new() -> Self {
        Self {
            values: Vec::new(),
            numbers: HashMap::new(),
        }
    }

    fn number(&mut self, value: T) -> u16 {
        *self.numbers.entry(value).or_insert_with_key(|value| {
            self.values.push(value.clone());
            u16::try_from(self.values.len() - 1).expect("the model is small")
        })
    }
}

struct Transition {
    member: u16,
    sent: Vec<u16>,
    delivered: Vec<(Choice, u16)>,
    read_at: Option<Choice>,
}

struct Tables {
    members: Numbered<Member>,
    envelopes: Numbered<Envelope>,
    cuts: Numbered<Cut>,
    /// By member, and then by step. A step that changes nothing has no transition.
    transitions: Vec<Vec<Option<Option<Arc<Transition>>>>>,
}

pub(super) struct World {
    bounds: Bounds,
    schedule: MembershipSchedule,
    once: Vec<(usize, Step)>,
    tables: Mutex<Tables>,
}

impl World {
    pub(super) fn new(bounds: Bounds) -> Self {
        let member = |index: usize| {
            let name = index.to_string();
            baxos_consensus::Member {
                id: MemberId(index as u64),
                address: name.clone(),
                name,
                learner: false,
            }
        };
        let voters = (0..3).filter(|index| !bounds.learners.contains(index));
        let mut membership = Membership::found(voters.map(member)).unwrap();
        for &learner in &bounds.learners {
            let change = baxos_consensus::Change::AddLearner(member(learner));
            membership = membership.after(&change).unwrap();
        }
        let schedule = MembershipSchedule::new(membership, 1);
        let once = [
            (&bounds.contenders, Step::Contend),
            (&bounds.crashes, Step::Crash),
            (&bounds.readers, Step::Read),
        ];
        let once = once
            .iter()
            .flat_map(|(members, step)| members.iter().map(|&member| (member, *step)))
            .collect();

        let tables = Tables {
            members: Numbered::new(),
            envelopes: Numbered::new(),
            cuts: Numbered::new(),
            transitions: Vec::new(),
        };
        Self {
            bounds,
            schedule,
            once,
            tables: Mutex::new(tables),
        }
    }

    /// What a step does to a member, from the table if it has been taken before.
    fn transition(&self, tables: &mut Tables, number: u16, step: Step) -> Option<Arc<Transition>> {
        let column = match step {
            Step::Contend => 0,
            Step::Crash => 1,
            Step::Read => 2,
            Step::Propose => 3,
            Step::Sync => 4,
            Step::Receive(envelope) => 5 + usize::from(envelope),
        };

        let rows = tables.members.values.len();
        tables.transitions.resize_with(rows, Vec::new);
        let row = &mut tables.transitions[usize::from(number)];
        if row.len() <= column {
            row.resize(column + 1, None);
        }
        if let Some(known) = &row[column] {
            return known.clone();
        }

        let transition = self.run(tables, number, step).map(Arc::new);
        tables.transitions[usize::from(number)][column]
            .insert(transition)
            .clone()
    }

    fn run(&self, tables: &mut Tables, number: u16, step: Step) -> Option<Transition> {
        let mut member = tables.members.values[usize::from(number)].clone();
        let mut effects = Effects::default();
        match step {
            Step::Contend => member.synod.contend(),
            Step::Crash => member.crash(&self.schedule),
            Step::Read => member.read(),
            Step::Propose if member.synod.delivered().0 < self.bounds.choices => {
                member.propose(self.bounds.open)
            }
            Step::Propose => {}
            Step::Sync => member.sync(),
            Step::Receive(envelope) => {
                let Envelope { from, message, .. } =
                    tables.envelopes.values[usize::from(envelope)].clone();
                member.synod.receive(MemberId(from as u64), message);
            }
        }

        member.settle(&mut effects);
        if member.synod.held_back() > MAX_HELD_BACK {
            return None;
        }

        // A refusal only tells a proposer which round to try next, and many kinds of them would
        // swell the model.
        let arrives = |sent: &Envelope| {
            !matches!(sent.message, Message::Reject { .. })
                && !self.bounds.cut.contains(&(sent.from, sent.to))
        };
        let sent = effects.sent.into_iter().filter(arrives);
        let delivered = effects.delivered.into_iter();
        let transition = Transition {
            member: tables.members.number(member),
            sent: sent.map(|sent| tables.envelopes.number(sent)).collect(),
            delivered: delivered
                .map(|(at, cut)| (at, tables.cuts.number(cut)))
                .collect(),
            read_at: effects.read_at,
        };
        (transition.member != number || !transition.sent.is_empty()).then_some(transition)
    }

    /// Whether one of the batches, by its index, has been decided.
    fn has_ordered(&self, state: &State, batch: usize) -> bool {
        let tables = self.tables.lock();
        let origin = MemberId(self.bounds.batches[batch].origin as u64);
        state.decided.iter().any(|&cut| {
            tables.cuts.values[usize::from(cut)]
                .tips()
                .any(|tip| tip.origin == origin)
        })
    }
}

impl Model for World {
    type State = State;
    type Action = (usize, Step);

    fn init_states(&self) -> Vec<State> {
        let mut members = [0, 1, 2].map(|index| {
            Member::start(index, &self.schedule, self.bounds.crashes.contains(&index))
        });
        for Sealed { origin, entry } in &self.bounds.batches {
            let batch = members[*origin].seal(entry.clone());
            for member in &mut members {
                member
                    .synod
                    .receive(MemberId(*origin as u64), batch.clone());
                member.settle_on_disk(&mut Effects::default());
            }
        }
        vec![State {
            members: members.map(|member| self.tables.lock().members.number(member)),
            ..State::default()
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<(usize, Step)>) {
        let tables = &mut *self.tables.lock();
        for (bit, &action) in self.once.iter().enumerate() {
            if state.spent >> bit & 1 == 0 {
                actions.push(action);
            }
        }
        actions.extend((0..3).flat_map(|member| [(member, Step::Propose), (member, Step::Sync)]));
        for &envelope in &state.network {
            let receiver = tables.envelopes.values[usize::from(envelope)].to;
            actions.push((receiver, Step::Receive(envelope)));
        }

        // A step that changes nothing would only slow the search.
        actions.retain(|&(member, step)| {
            let Some(transition) = self.transition(tables, state.members[member], step) else {
                return false;
            };
            let is_new = |sent| state.network.binary_search(sent).is_err();
            transition.member != state.members[member] || transition.sent.iter().any(is_new)
        });
    }

    fn next_state(&self, last: &State, (member, step): (usize, Step)) -> Option<State> {
        let transition = self.transition(&mut self.tables.lock(), last.members[member], step)?;
        let mut state = last.clone();
        state.members[member] = transition.member;

        let unspent = |&(bit, it): &(usize, _)| it == &(member, step) && last.spent >> bit & 1 == 0;
        if let Some((bit, _)) = self.once.iter().enumerate().find(unspent) {
            state.spent |= 1 << bit;
        }
        for sent in &transition.sent {
            if let Err(at) = state.network.binary_search(sent) {
                state.network.insert(at, *sent);
            }
        }

        if step == Step::Read {
            state.read_floor = Some(state.decided.len() as u8);
        }
        for &(choice, cut) in &transition.delivered {
            match state.decided.get(choice.0 as usize - 1) {
                Some(&first) => state.disagreed |= first != cut,
                None => state.decided.push(cut),
            }
        }
        if let Some(at) = transition.read_at
            && let Some(floor) = state.read_floor.take()
        {
            state.read_stale |= at.0 < u64::from(floor);
            state.read_saw_a_write |= floor > 0;
        }
        Some(state)
    }

    /// The "sometimes" ones show that the bounds leave room for what the others are about.
    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("agreement", |_, state: &State| !state.disagreed),
            Property::always("linearizability", |_, state: &State| !state.read_stale),
            Property::sometimes("the first batch wins", |world: &Self, state| {
                world.has_ordered(state, 0)
            }),
            Property::sometimes("the last batch wins", |world: &Self, state| {
                world.has_ordered(state, world.bounds.batches.len() - 1)
            }),
            Property::sometimes("every choice is decided", |world: &Self, state: &State| {
                state.decided.len() as u64 == world.bounds.choices
            }),
            Property::sometimes(
                "a read ends after a write",
                |world: &Self, state: &State| {
                    world.bounds.readers.is_empty() || state.read_saw_a_write
                },
            ),
        ]
    }
}
