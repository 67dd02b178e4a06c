//! The state machine around a [`Program`]: unpacks batches, and runs each request id once.

use std::collections::HashMap;
use std::io::{self, Read};

use baxos_consensus::Time;
use baxos_engine::{Command, Digest, Image, MachineError, StateMachine};
use baxos_proto::app;
use baxos_proto::commands::{Outcome, ResultBatch, SubmitRequest};
use baxos_redis::records;
use bytes::Bytes;
use prost::Message;
use sha2::{Digest as _, Sha256};
use tonic::Code;

use super::program::Program;
use super::remembered::{Remembered, Request, fingerprint};

const FORMAT: u32 = 1;
/// The results of one [`Entry`] beyond this size are not sent.
const MAX_REPLY_BYTES: usize = 64 << 20;

/// One command in the log. This is a stored format. Its reply is a [`ResultBatch`].
#[derive(Message)]
struct Entry {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(message, repeated, tag = "2")]
    requests: Vec<SubmitRequest>,
}

/// Makes one command for the log.
pub(super) fn encode(requests: Vec<SubmitRequest>) -> Bytes {
    let entry = Entry {
        format: FORMAT,
        requests,
    };
    entry.encode_to_vec().into()
}

/// An image is this record, then the remembered requests, then the program's own image. This is a
/// stored format.
#[derive(Message)]
struct Header {
    #[prost(uint32, tag = "1")]
    format: u32,
    #[prost(uint64, tag = "2")]
    position: u64,
    #[prost(uint64, tag = "3")]
    requests: u64,
}

/// Where the outcome of a request comes from.
enum Source {
    /// The result at this index of the commands about to run.
    Run(usize),
    Known(Outcome),
}

/// What one call of `apply` hands to the program.
#[derive(Default)]
struct Work {
    commands: Vec<app::Command>,
    new_ids: Vec<NewId>,
    /// For each new id, the index of its command.
    indexes: HashMap<Bytes, usize>,
}

/// A request id whose result is to be remembered, once the program has given it.
struct NewId {
    /// Among the remembered.
    number: u64,
    /// Of its command in [`Work::commands`].
    index: usize,
}

impl Work {
    /// Where the outcome of a request comes from whose id was seen before.
    fn retry(&self, first: &Request, fingerprint: u64) -> Source {
        if first.fingerprint != fingerprint {
            let error = "this request id was used for another command; this one did not run";
            return Source::Known(failure(Code::InvalidArgument, error));
        }
        if let Some(&index) = self.indexes.get(&first.id) {
            return Source::Run(index);
        }

        Source::Known(match &first.result {
            Some(result) => success(result.clone()),
            None => failure(
                Code::AlreadyExists,
                "this request has run, but its result is no longer kept",
            ),
        })
    }
}

/// A program, made to run each request id once.
pub(super) struct Deduplicated<P> {
    program: P,
    /// How many requests the program has run.
    position: u64,
    remembered: Remembered,
}

impl<P: Program> Deduplicated<P> {
    pub(super) fn new(program: P) -> Self {
        Self {
            program,
            position: 0,
            remembered: Remembered::default(),
        }
    }

    /// Adds a request to the work, unless it is a retry.
    fn admit(&mut self, request: SubmitRequest, time_ms: u64, work: &mut Work) -> Source {
        let id = request.request_id;
        let data = request.command;
        let index = work.commands.len();

        if !id.is_empty() {
            let fingerprint = fingerprint(&data);
            if let Some(first) = self.remembered.find(&id) {
                return work.retry(first, fingerprint);
            }
            let number = self.remembered.add(&id, fingerprint);
            work.new_ids.push(NewId { number, index });
            work.indexes.insert(id, index);
        }

        work.commands.push(app::Command { data, time_ms });
        Source::Run(index)
    }
}

impl<P: Program> StateMachine for Deduplicated<P> {
    fn kind(&self) -> &'static str {
        P::KIND
    }

    fn apply(&mut self, commands: &[Command]) -> Result<Vec<Bytes>, MachineError> {
        let mut work = Work::default();
        let mut sources = Vec::with_capacity(commands.len());
        for command in commands {
            let entry = Entry::decode(command.bytes.clone()).map_err(io::Error::other)?;
            records::expect_format("a command in the log", entry.format, FORMAT)?;
            let admitted = entry
                .requests
                .into_iter()
                .map(|request| self.admit(request, command.time.unix_ms, &mut work));
            sources.push(admitted.collect::<Vec<_>>());
        }

        let results = self.program.apply(self.position, work.commands)?;
        self.position += results.len() as u64;
        for NewId { number, index } in work.new_ids {
            self.remembered.finish(number, &results[index]);
        }

        let replies = commands
            .iter()
            .zip(sources)
            .map(|(command, sources)| match command.wanted {
                true => reply(sources, &results),
                false => Bytes::new(),
            });
        Ok(replies.collect())
    }

    fn query(&mut self, queries: &[Bytes], _time: Time) -> Result<Vec<Bytes>, MachineError> {
        self.program.query(self.position, queries)
    }

    fn snapshot(&mut self) -> Result<Image, MachineError> {
        let program = self.program.snapshot(self.position)?;
        let requests = self.remembered.requests().clone();
        let header = Header {
            format: FORMAT,
            position: self.position,
            requests: requests.len() as u64,
        };
        Ok(Box::new(move |image| {
            records::write(image, &header)?;
            for request in &requests {
                records::write(image, request)?;
            }
            program(image)
        }))
    }

    fn restore(
        &mut self,
        image: Option<&mut dyn Read>,
        _position: u64,
    ) -> Result<(), MachineError> {
        self.position = 0;
        self.remembered = Remembered::default();
        let Some(image) = image else {
            return self.program.restore(0, &mut io::empty());
        };

        let header: Header = records::read(image)?;
        records::expect_format("the snapshot", header.format, FORMAT)?;
        for _ in 0..header.requests {
            let request: Request = records::read(image)?;
            let number = self.remembered.add(&request.id, request.fingerprint);
            if let Some(result) = request.result {
                self.remembered.finish(number, &result);
            }
        }
        self.position = header.position;
        self.program.restore(self.position, image)
    }

    fn digest(&mut self) -> Result<Digest, MachineError> {
        let image = self.snapshot()?;
        Ok(Box::new(move || {
            let mut hash = Sha256::new();
            image(&mut hash)?;
            Ok(hash.finalize().to_vec())
        }))
    }

    fn check(&mut self) -> Result<(), MachineError> {
        self.program.check(self.position)
    }
}

fn reply(sources: Vec<Source>, results: &[Bytes]) -> Bytes {
    let mut reply_bytes = 0;
    let outcomes = sources.into_iter().map(|source| {
        let outcome = match source {
            Source::Run(index) => success(results[index].clone()),
            Source::Known(outcome) => outcome,
        };
        reply_bytes += outcome.result.len();
        match reply_bytes {
            ..=MAX_REPLY_BYTES => outcome,
            _ => failure(
                Code::OutOfRange,
                "this request has run, but the results of its batch exceed 64 MiB",
            ),
        }
    });
    let outcomes = outcomes.collect();
    ResultBatch { outcomes }.encode_to_vec().into()
}

fn success(result: Bytes) -> Outcome {
    Outcome {
        result,
        ..Outcome::default()
    }
}

pub(super) fn failure(code: Code, error: impl Into<String>) -> Outcome {
    Outcome {
        result: Bytes::new(),
        code: code.into(),
        error: error.into(),
    }
}
