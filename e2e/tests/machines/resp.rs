//! A Redis client that shows replies as they came, so that they can be compared.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use baxos_e2e::DEFAULT_TIMEOUT;
use baxos_redis::resp::{self, Kind, ReplyReader, ReplyScanner, Value};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

/// The most that one read takes.
const READ_BYTES: usize = 8 << 10;

/// The type's byte, the text (or a collection's length), and a collection's items.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Reply {
    pub(crate) kind: char,
    pub(crate) text: String,
    pub(crate) items: Vec<Reply>,
}

impl Reply {
    /// `OK`, `7`, `nil`, `ERR ...` or `[a b]`.
    pub(crate) fn show(&self) -> String {
        match self.kind {
            '_' => "nil".into(),
            '*' | '~' | '%' if self.text != "-1" => {
                let items: Vec<_> = self.items.iter().map(Self::show).collect();
                format!("[{}]", items.join(" "))
            }
            '*' => "nil".into(),
            _ => self.text.clone(),
        }
    }
}

impl From<Value> for Reply {
    fn from(value: Value) -> Self {
        let mut items = Vec::new();
        let (kind, text) = match value {
            Value::Null(Kind::Bulk) => (Kind::Bulk, "nil".to_owned()),
            Value::Null(Kind::Array) => (Kind::Array, "-1".to_owned()),
            Value::Null(kind) => (kind, String::new()),
            Value::Integer(integer) => (Kind::Integer, integer.to_string()),
            Value::String(kind @ (Kind::Bulk | Kind::Verbatim), bytes) => {
                (kind, bytes.escape_ascii().to_string())
            }
            Value::String(kind, text) => (kind, line_text(&text)),
            Value::Error(line) => (Kind::Error, line_text(&line[1..])),
            Value::List(kind, values) => {
                items.extend(values.into_iter().map(Self::from));
                let per_entry = if kind == Kind::Map { 2 } else { 1 };
                (kind, (items.len() / per_entry).to_string())
            }
        };
        let kind = char::from(kind as u8);
        Self { kind, text, items }
    }
}

fn line_text(line: &[u8]) -> String {
    String::from_utf8_lossy(line).trim_end().to_owned()
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(crate) struct Client {
    socket: Box<dyn Socket>,
    /// What has arrived of the replies that are not taken yet.
    input: Vec<u8>,
    scanner: ReplyScanner,
}

impl Client {
    fn new(socket: impl Socket + 'static) -> Self {
        Self {
            socket: Box::new(socket),
            input: Vec::new(),
            scanner: ReplyScanner::default(),
        }
    }

    pub(crate) async fn tcp(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self::new(socket))
    }

    pub(crate) async fn unix(path: &Path) -> Result<Self> {
        Ok(Self::new(UnixStream::connect(path).await?))
    }

    pub(crate) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.socket.write_all(bytes).await?)
    }

    /// Sends commands, whose words are parted by single spaces, in one write.
    pub(crate) async fn send(&mut self, commands: &[impl AsRef<str>]) -> Result<()> {
        let mut encoded = Vec::new();
        for command in commands {
            let words: Vec<_> = command.as_ref().split(' ').collect();
            resp::put_strings(&mut encoded, Kind::Array, &words);
        }
        self.send_bytes(&encoded).await
    }

    pub(crate) async fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Result<Vec<Reply>> {
        self.send(commands).await?;
        let mut replies = Vec::new();
        for _ in commands {
            replies.push(self.receive().await?);
        }
        Ok(replies)
    }

    pub(crate) async fn call(&mut self, command: &str) -> Result<String> {
        Ok(self.pipeline(&[command]).await?[0].show())
    }

    /// Runs each `COMMAND -> REPLY` in turn. A reply that ends in `...` need only start so.
    pub(crate) async fn expect(&mut self, script: &[&str]) -> Result<()> {
        for line in script {
            let (command, expected) = line.split_once(" -> ").context("a line has an arrow")?;
            let reply = self.call(command).await?;
            let holds = expected
                .strip_suffix("...")
                .map_or(reply == expected, |start| reply.starts_with(start));
            ensure!(holds, "{line:.200}, but got {reply:.200}");
        }
        Ok(())
    }

    pub(crate) async fn eval(&mut self, script: &str) -> Result<String> {
        let mut encoded = Vec::new();
        resp::put_strings(&mut encoded, Kind::Array, &["EVAL", script, "0"]);
        self.send_bytes(&encoded).await?;
        Ok(self.receive().await?.show())
    }

    pub(crate) async fn receive(&mut self) -> Result<Reply> {
        tokio::time::timeout(DEFAULT_TIMEOUT, self.read())
            .await
            .context("no reply")?
    }

    async fn read(&mut self) -> Result<Reply> {
        loop {
            if let Some(length) = self.scanner.reply_length(&self.input)? {
                let value = ReplyReader::new(&self.input[..length]).value()?;
                self.input.drain(..length);
                return Ok(value.into());
            }

            // Taking a reply moves all that lies behind it, so little is read ahead.
            self.input.reserve(READ_BYTES);
            let mut limited = (&mut self.socket).take(READ_BYTES as u64);
            let read_bytes = limited.read_buf(&mut self.input).await?;
            ensure!(read_bytes > 0, "the connection was closed");
        }
    }
}
