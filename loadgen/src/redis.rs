//! A pipeline of Redis commands, in RESP2.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail, ensure};
use baxos_redis::resp::{Kind, ReplyScanner};
use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    mix::redis_command,
    session::{Socket, WorkerContext},
};

/// The workload's replies take about 1 kB.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// Each read has at least this much room, so that many replies share a system call.
const READ_BYTES: usize = 64 << 10;

/// Sends the requests as they come and reports each reply, until the connection fails or the
/// requests end.
pub(crate) async fn pipeline(
    socket: Box<dyn Socket>,
    password: Option<String>,
    context: WorkerContext,
) -> Result<()> {
    let WorkerContext {
        mut mix,
        mut requests,
        events,
    } = context;
    let (mut reader, mut writer) = tokio::io::split(socket);
    // `None` stands for AUTH.
    let unanswered = Mutex::new(VecDeque::new());

    let send = async {
        let mut out = Vec::new();
        if let Some(password) = password {
            redis_command(&[b"AUTH", password.as_bytes()], &mut out);
            unanswered.lock().push_back(None);
        }
        while let Some(numbers) = requests.recv().await {
            unanswered.lock().extend(numbers.clone().map(Some));
            numbers.for_each(|number| mix.ycsb(number, &mut out));
            writer.write_all(&out).await?;
            writer.flush().await?;
            out.clear();
        }
        Ok(())
    };
    let receive = async {
        let mut buffer = BytesMut::new();
        let mut scanner = ReplyScanner::default();
        loop {
            buffer.reserve(READ_BYTES);
            let read_bytes = reader.read_buf(&mut buffer).await?;
            ensure!(read_bytes > 0, "the connection was closed");

            while let Some(length) = reply_length(&mut scanner, &buffer)? {
                let request = unanswered.lock().pop_front();
                let request = request.context("a reply arrived for no command")?;
                match (request, outcome(&buffer[..length])) {
                    (Some(number), outcome) => events.outcome(number, outcome),
                    (None, Err(refusal)) => bail!(refusal),
                    (None, Ok(())) => {}
                }
                buffer.advance(length);
            }
            ensure!(
                buffer.len() <= MAX_REPLY_BYTES,
                "a reply is larger than {MAX_REPLY_BYTES} bytes"
            );
        }
    };
    tokio::select! {
        ended = receive => ended,
        ended = send => ended,
    }
}

/// The length of the first reply, once all of it has arrived.
fn reply_length(scanner: &mut ReplyScanner, buffer: &[u8]) -> Result<Option<usize>> {
    match scanner.reply_length(buffer) {
        Ok(length) => Ok(length),
        Err(_) => bail!("the server does not speak Redis's protocol"),
    }
}

/// Fails with the text of a whole reply if that is an error.
fn outcome(reply: &[u8]) -> Result<(), String> {
    match reply.strip_prefix(&[Kind::Error as u8]) {
        Some(line) => {
            let text = line.strip_suffix(b"\r\n").unwrap_or(line);
            Err(String::from_utf8_lossy(text).into_owned())
        }
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_reply_is_a_failure() {
        assert_eq!(outcome(b"-ERR no\r\n"), Err("ERR no".to_owned()));
        assert_eq!(outcome(b"$-1\r\n"), Ok(()));
    }

    #[test]
    fn another_protocol_is_named_as_such() {
        let error = reply_length(&mut ReplyScanner::default(), b"HTTP/1.1 400").unwrap_err();
        assert!(error.to_string().contains("does not speak"));
    }
}
