use std::io::Read;

use baxos_consensus::Time;
use baxos_engine::{Command, Image, MachineError, StateMachine};
use baxos_proto::app;
use baxos_proto::commands::{Outcome, ResultBatch, SubmitRequest};
use bytes::Bytes;
use prost::Message;
use tonic::Code;

use super::machine::{Deduplicated, encode};
use super::program::Program;
use super::remembered::{MAX_IDS, MAX_RESULT_BYTES, Remembered};

/// Its state, and each result, is all commands so far.
#[derive(Default)]
struct Journal(Vec<u8>);

impl Program for Journal {
    const KIND: &'static str = "journal";

    fn apply(
        &mut self,
        position: u64,
        commands: Vec<app::Command>,
    ) -> Result<Vec<Bytes>, MachineError> {
        assert_eq!(position, self.0.len() as u64);
        let results = commands.iter().map(|command| {
            self.0.extend(&command.data);
            self.0.clone().into()
        });
        Ok(results.collect())
    }

    fn query(&mut self, _: u64, queries: &[Bytes]) -> Result<Vec<Bytes>, MachineError> {
        Ok(vec![self.0.clone().into(); queries.len()])
    }

    fn snapshot(&mut self, _: u64) -> Result<Image, MachineError> {
        let state = self.0.clone();
        Ok(Box::new(move |image| image.write_all(&state)))
    }

    fn restore(&mut self, _: u64, image: &mut dyn Read) -> Result<(), MachineError> {
        self.0.clear();
        image.read_to_end(&mut self.0)?;
        Ok(())
    }
}

fn entry(requests: &[(&'static str, &'static str)]) -> Bytes {
    let request = |&(id, command): &(&'static str, &'static str)| SubmitRequest {
        command: command.into(),
        request_id: id.into(),
    };
    encode(requests.iter().map(request).collect())
}

fn apply(machine: &mut Deduplicated<Journal>, bytes: Bytes) -> Vec<Outcome> {
    let command = Command {
        bytes,
        position: 1,
        time: Time::at(0),
        wanted: true,
    };
    let mut replies = machine.apply(&[command]).unwrap();
    ResultBatch::decode(replies.remove(0)).unwrap().outcomes
}

fn results(
    machine: &mut Deduplicated<Journal>,
    requests: &[(&'static str, &'static str)],
) -> Vec<Bytes> {
    apply(machine, entry(requests))
        .into_iter()
        .map(|outcome| outcome.result)
        .collect()
}

#[test]
fn a_retry_gets_the_first_result_in_the_same_batch_or_a_later_one() {
    let mut machine = Deduplicated::new(Journal::default());
    assert_eq!(
        results(
            &mut machine,
            &[("1", "a"), ("", "b"), ("1", "a"), ("", "b")]
        ),
        ["a", "ab", "a", "abb"]
    );
    assert_eq!(
        results(&mut machine, &[("2", "c"), ("1", "a")]),
        ["abbc", "a"]
    );
}

#[test]
fn an_id_cannot_be_reused_for_another_command() {
    let mut machine = Deduplicated::new(Journal::default());
    let outcomes = apply(&mut machine, entry(&[("1", "a"), ("1", "b"), ("2", "c")]));
    assert_eq!(Code::from(outcomes[1].code), Code::InvalidArgument);
    assert_eq!(outcomes[2].result, "ac");
}

#[test]
fn a_snapshot_carries_the_ids_and_ignores_later_commands() {
    let mut first = Deduplicated::new(Journal::default());
    results(&mut first, &[("1", "a")]);
    let frozen = first.snapshot().unwrap();
    let mut image = Vec::new();
    results(&mut first, &[("2", "b")]);
    frozen(&mut image).unwrap();

    let mut second = Deduplicated::new(Journal::default());
    results(&mut second, &[("2", "x")]);
    second.restore(Some(&mut image.as_slice()), 1).unwrap();
    assert_ne!(
        first.digest().unwrap()().unwrap(),
        second.digest().unwrap()().unwrap()
    );
    assert_eq!(results(&mut second, &[("1", "a"), ("2", "b")]), ["a", "ab"]);
    assert_eq!(
        first.digest().unwrap()().unwrap(),
        second.digest().unwrap()().unwrap()
    );
}

#[test]
fn the_first_formats_still_open() {
    let image = b"\x06\0\0\0\0\0\0\0\x08\x01\x10\x01\x18\x01\
                  \x0f\0\0\0\0\0\0\0\x0a\x011\x11\xca\x97\x81\x12\xca\x1b\xbd\xca\x1a\x01a\
                  a";
    let mut machine = Deduplicated::new(Journal::default());
    machine.restore(Some(&mut image.as_slice()), 1).unwrap();
    let outcomes = apply(
        &mut machine,
        Bytes::from_static(b"\x08\x01\x12\x06\x0a\x01a\x12\x011\x12\x03\x0a\x01b"),
    );
    assert_eq!([&outcomes[0].result, &outcomes[1].result], ["a", "ab"]);
}

#[test]
fn a_later_format_stops_the_machine() {
    let command = Command {
        bytes: Bytes::from_static(b"\x08\x02"),
        position: 1,
        time: Time::at(0),
        wanted: false,
    };
    let error = Deduplicated::new(Journal::default())
        .apply(&[command])
        .unwrap_err();
    assert!(error.0.contains("upgrade this member"), "{error}");
}

#[test]
fn the_oldest_id_is_forgotten_at_the_limit() {
    let mut remembered = Remembered::default();
    let numbers: Vec<_> = (0..=MAX_IDS)
        .map(|id| remembered.add(&id.to_le_bytes(), 0))
        .collect();
    numbers
        .into_iter()
        .for_each(|number| remembered.finish(number, &number.to_le_bytes()));
    assert_eq!(remembered.find(&0usize.to_le_bytes()), None);
    let kept = remembered.find(&1usize.to_le_bytes()).unwrap();
    assert_eq!(kept.result.as_deref(), Some(&1u64.to_le_bytes()[..]));
}

#[test]
fn large_results_are_dropped_before_their_ids() {
    let mut remembered = Remembered::default();
    let result = vec![0; MAX_RESULT_BYTES / 2];
    for id in [b"1", b"2", b"3"] {
        let number = remembered.add(id, 0);
        remembered.finish(number, &result);
    }
    let kept = [b"1", b"2", b"3"].map(|id| remembered.find(id).unwrap().result.is_some());
    assert_eq!(kept, [false, true, true]);
}
