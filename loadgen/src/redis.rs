//! A pipeline of Redis commands, in RESP2.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    mix::redis_command,
    session::{Duty, Socket},
};

/// The workload's replies take about 1 kB.
const LARGEST_REPLY_BYTES: usize = 16 << 20;
const READ_BYTES: usize = 64 << 10;

pub(crate) async fn pipeline(
    socket: Box<dyn Socket>,
    password: Option<String>,
    duty: Duty,
) -> Result<()> {
    let Duty {
        mut mix,
        mut requests,
        events,
    } = duty;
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
        loop {
            buffer.reserve(READ_BYTES);
            ensure!(
                reader.read_buf(&mut buffer).await? > 0,
                "the connection was closed"
            );
            while let Some(length) = reply_length(&buffer)? {
                let failure = (buffer[0] == b'-')
                    .then(|| String::from_utf8_lossy(&buffer[1..length - 2]).into_owned());
                match (
                    unanswered
                        .lock()
                        .pop_front()
                        .context("a reply arrived for no command")?,
                    failure,
                ) {
                    (Some(number), failure) => events.outcome(number, failure.map_or(Ok(()), Err)),
                    (None, Some(refusal)) => bail!(refusal),
                    (None, None) => {}
                }
                buffer.advance(length);
            }
            ensure!(
                buffer.len() <= LARGEST_REPLY_BYTES,
                "a reply is larger than {LARGEST_REPLY_BYTES} bytes"
            );
        }
    };
    tokio::select! {
        ended = receive => ended,
        ended = send => ended,
    }
}

/// The length of the first reply, once all of it has arrived.
fn reply_length(buffer: &[u8]) -> Result<Option<usize>> {
    const STRANGER: &str = "the server does not speak Redis's protocol";
    let (mut position, mut values) = (0usize, 1usize);
    while values > 0 {
        let Some((kind, rest)) = buffer.get(position..).and_then(<[u8]>::split_first) else {
            return Ok(None);
        };
        ensure!(b"+-:$*".contains(kind), STRANGER);
        let Some(end) = rest.windows(2).position(|pair| pair == b"\r\n") else {
            return Ok(None);
        };
        (position, values) = (position + end + 3, values - 1);
        if matches!(kind, b'$' | b'*') && &rest[..end] != b"-1" {
            let size = str::from_utf8(&rest[..end])
                .ok()
                .and_then(|size| size.parse::<u32>().ok())
                .context(STRANGER)?;
            if *kind == b'$' {
                position += size as usize + 2
            } else {
                values += size as usize
            }
        }
    }
    Ok((position <= buffer.len()).then_some(position))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_whole_only_with_its_last_byte() {
        for reply in [
            &b":1\r\n"[..],
            b"-ERR no\r\n",
            b"*3\r\n$4\r\na\r\nb\r\n$-1\r\n*1\r\n$0\r\n\r\n",
        ] {
            assert!((0..reply.len()).all(|cut| reply_length(&reply[..cut]).unwrap().is_none()));
            assert_eq!(
                reply_length(&[reply, b"+OK\r\n"].concat()).unwrap(),
                Some(reply.len())
            );
        }
    }

    #[test]
    fn another_protocol_is_named_as_such() {
        assert!(
            reply_length(b"HTTP/1.1 400")
                .unwrap_err()
                .to_string()
                .contains("does not speak")
        );
    }
}
