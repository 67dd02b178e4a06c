//! A Redis client that shows replies as they came, so that they can be compared.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use baxos_e2e::PATIENCE;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};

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
                format!(
                    "[{}]",
                    self.items
                        .iter()
                        .map(Self::show)
                        .collect::<Vec<_>>()
                        .join(" ")
                )
            }
            '*' => "nil".into(),
            _ => self.text.clone(),
        }
    }
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub(crate) struct Client(BufReader<Box<dyn Socket>>);

impl Client {
    pub(crate) async fn tcp(address: &str) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(Box::new(socket))))
    }

    pub(crate) async fn unix(path: &Path) -> Result<Self> {
        Ok(Self(BufReader::new(Box::new(
            UnixStream::connect(path).await?,
        ))))
    }

    pub(crate) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes).await?)
    }

    /// Sends commands, whose words are parted by single spaces, in one write.
    pub(crate) async fn send(&mut self, commands: &[impl AsRef<str>]) -> Result<()> {
        let encoded: String = commands
            .iter()
            .map(|command| encode(command.as_ref().split(' ')))
            .collect();
        self.send_bytes(encoded.as_bytes()).await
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
        self.send_bytes(encode(["EVAL", script, "0"].into_iter()).as_bytes())
            .await?;
        Ok(self.receive().await?.show())
    }

    pub(crate) async fn receive(&mut self) -> Result<Reply> {
        tokio::time::timeout(PATIENCE, self.read())
            .await
            .context("no reply")?
    }

    async fn read(&mut self) -> Result<Reply> {
        let mut line = String::new();
        ensure!(
            self.0.read_line(&mut line).await? > 0,
            "the connection was closed"
        );
        let (kind, text) = (
            char::from(line.as_bytes()[0]),
            line[1..].trim_end().to_owned(),
        );
        let mut reply = Reply {
            kind,
            text,
            items: Vec::new(),
        };
        match (kind, reply.text.parse::<usize>()) {
            ('$' | '=', Ok(length)) => {
                let mut body = vec![0; length + 2];
                self.0.read_exact(&mut body).await?;
                reply.text = body[..length].escape_ascii().to_string();
            }
            ('$', Err(_)) => reply.text = "nil".into(),
            ('*' | '~' | '%', Ok(length)) => {
                for _ in 0..length * if kind == '%' { 2 } else { 1 } {
                    reply.items.push(Box::pin(self.read()).await?);
                }
            }
            ('*' | '+' | '-' | ':' | '_' | ',' | '#', _) => {}
            _ => bail!("not a reply: {line:?}"),
        }
        Ok(reply)
    }
}

fn encode<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let words: Vec<_> = words
        .map(|word| format!("${}\r\n{word}\r\n", word.len()))
        .collect();
    format!("*{}\r\n{}", words.len(), words.concat())
}
