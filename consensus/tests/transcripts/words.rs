//! The protocol's values as a transcript shows them. A try is `round.member`, and a batch
//! `origin/incarnation/sequence`.

use baxos_consensus::{BatchId, Change, Cut, Decision, Entry, MemberId, Message, Proposal, Try};

pub(crate) fn id(name: &str) -> MemberId {
    MemberId(name.as_bytes()[0].into())
}

pub(crate) fn name(id: MemberId) -> char {
    char::from(id.0 as u8)
}

fn ballot(ballot: Try) -> String {
    format!("{}.{}", ballot.round, name(ballot.member))
}

fn batch(id: BatchId) -> String {
    format!("{}/{}/{}", name(id.origin), id.incarnation, id.sequence)
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn cut(cut: &Cut) -> String {
    list(cut.tips().map(batch))
}

fn proposal(proposal: &Proposal) -> String {
    format!(
        "choice {} = {} in try {}",
        proposal.choice.0,
        cut(&proposal.cut),
        ballot(proposal.by)
    )
}

pub(crate) fn message(message: &Message) -> String {
    match message {
        Message::Batch(sent) => format!("Batch {}", batch(sent.id)),
        Message::Prepare { by, .. } => format!("Prepare {}", ballot(*by)),
        Message::Promise {
            to,
            delivered,
            accepted,
        } => {
            let accepted = list(accepted.iter().map(proposal));
            format!(
                "Promise {}, delivered {}, accepted {accepted}",
                ballot(*to),
                delivered.0
            )
        }
        Message::Propose(proposed) => format!("Propose {}", proposal(proposed)),
        Message::Accept(accepted) => format!("Accept {}", proposal(accepted)),
        Message::Reject { refused, promised } => format!(
            "Reject {}, promised {}",
            ballot(*refused),
            ballot(*promised)
        ),
        Message::Probe(_) => "Probe".to_owned(),
        Message::Highest(_, choice) => format!("Highest {}", choice.0),
        other => panic!("no transcript shows {other:?}"),
    }
}

pub(crate) fn decision(decision: &Decision) -> String {
    let entries = decision.batches.iter().flat_map(|batch| &batch.entries);
    let entries = entries.map(|entry| match entry {
        Entry::Command(command) => command.escape_ascii().to_string(),
        Entry::Change(change) => match **change {
            Change::Remove(member) => format!("remove {}", name(member)),
            ref other => panic!("no transcript shows {other:?}"),
        },
        other => panic!("no transcript shows {other:?}"),
    });
    format!("delivers choice {}: {}", decision.choice.0, list(entries))
}
