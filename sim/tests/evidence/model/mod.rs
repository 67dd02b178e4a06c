//! Every order of the steps of three real `Synod`s, within small bounds. `--nocapture` prints the
//! number of states.

mod member;
mod world;

use baxos_consensus::{Change, Entry, MemberId};
use stateright::{Checker, HasDiscoveries, Model};
use world::{Bounds, Sealed, World};

/// A search is ended after this many steps, and then fails as not exhaustive.
const MAX_STEPS: usize = 2_000_000;

fn check(what: &str, bounds: Bounds) {
    let checker = World::new(bounds)
        .checker()
        .finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.target_state_count(MAX_STEPS).spawn_dfs().join();
    println!(
        "{what}: {} states, {} steps",
        checker.unique_state_count(),
        checker.state_count()
    );
    checker.assert_properties();
    assert!(
        checker.state_count() < MAX_STEPS,
        "the search was cut short"
    );
}

fn commands(origins: &[usize]) -> Vec<Sealed> {
    let command = |&origin: &usize| Sealed {
        origin,
        entry: Entry::Command(vec![origin as u8].into()),
    };
    origins.iter().map(command).collect()
}

/// Members 0 and 1 each want their own batch as the first choice.
fn duel() -> Bounds {
    Bounds {
        batches: commands(&[0, 1]),
        contenders: vec![0, 1],
        choices: 1,
        ..Bounds::default()
    }
}

/// Members 0 and 1 only meet at member 2.
fn apart() -> Vec<(usize, usize)> {
    vec![(0, 1), (1, 0)]
}

#[test]
fn duelling_proposers_agree_when_votes_go_to_the_proposer() {
    check("a duel", duel());
}

#[test]
fn duelling_proposers_agree_when_votes_go_to_all() {
    let bounds = Bounds {
        open: true,
        cut: apart(),
        contenders: vec![0, 0, 1],
        ..duel()
    };
    check("an open duel", bounds);
}

/// Member 2 may deliver, and so forget its vote, while member 0 has not and can still be talked
/// round.
#[test]
fn duelling_proposers_agree_when_an_acceptor_has_forgotten_its_vote() {
    let bounds = Bounds {
        open: true,
        cut: vec![(0, 1)],
        ..duel()
    };
    check("a forgotten vote", bounds);
}

#[test]
fn duelling_proposers_agree_when_the_acceptor_between_them_crashes() {
    let bounds = Bounds {
        crashes: vec![2],
        contenders: vec![0, 0, 1],
        cut: apart(),
        ..duel()
    };
    check("an acceptor's crash", bounds);
}

#[test]
fn duelling_proposers_agree_when_one_crashes_and_tries_again() {
    let bounds = Bounds {
        crashes: vec![0],
        contenders: vec![0, 0, 1],
        cut: apart(),
        ..duel()
    };
    check("a proposer's crash", bounds);
}

#[test]
fn a_read_sees_every_choice_that_anyone_had_delivered() {
    let write = Bounds {
        batches: commands(&[0]),
        contenders: vec![0],
        ..duel()
    };
    let bounds = Bounds {
        readers: vec![1],
        ..write.clone()
    };
    check("a read", bounds);
    let bounds = Bounds {
        readers: vec![1],
        crashes: vec![2],
        open: true,
        cut: apart(),
        ..write
    };
    check("a read and a crash", bounds);
}

#[test]
fn duelling_proposers_agree_across_a_membership_change() {
    let promotion = Sealed {
        origin: 0,
        entry: Entry::Change(Box::new(Change::Promote(MemberId(2)))),
    };
    let batches = [vec![promotion], commands(&[1])].concat();
    let bounds = Bounds {
        learners: vec![2],
        batches,
        choices: 2,
        cut: vec![(1, 2), (2, 1)],
        ..duel()
    };
    check("a promotion", bounds);
}
