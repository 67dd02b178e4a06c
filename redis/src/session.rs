//! What one client's connection remembers, and the commands that only concern that. No sockets.

use std::{mem, sync::Arc};

use bytes::Bytes;

use crate::argument::{NO_SUCH_DATABASE, NOT_AN_INTEGER, SYNTAX_ERROR, is_option, quote};
use crate::batch::{Call, Mark, Step};
use crate::blocking::BlockingPop;
use crate::quota::{Growth, OVER_QUOTA, Quota};
use crate::resp::{self, Kind, MAX_REQUEST_BYTES, OK, Request, parse_integer, weight};
use crate::shared::Shared;
use crate::table::{self, Handling, unsupported, wrong_arity};

const TOO_LARGE: &str = "ERR the command or transaction is larger than 2 MiB; it did not run";
const NOT_IN_TRANSACTION: &str = "ERR Command not allowed inside a transaction";
/// What `HELLO` reports until Redis has been reached: the oldest version that is supported.
const ASSUMED_VERSION: &str = "7.0.0";

/// Judges the password that a client gives.
pub trait Password: Send + Sync {
    /// Whether the attempt is right. The time that this takes must say nothing of the password.
    fn matches(&self, attempt: &[u8]) -> bool;
}

/// What all sessions of a member have in common.
pub struct Rules {
    /// Without one, every client is let in.
    pub password: Option<Box<dyn Password>>,
    /// Refuses writes that add data while Redis is full.
    pub quota: Quota,
    /// That of the member's state machine.
    pub shared: Arc<Shared>,
}

/// What to do about a request.
pub enum Action {
    /// Send this, after the replies to all earlier requests.
    Reply(Bytes),
    /// Reply, and hang up.
    Close(Bytes),
    /// Run a step that changes nothing, and so need not go through the log.
    Read(Step),
    /// Run a step through the log.
    Write(Step),
    /// Run a `WATCH` through the log. No later request may be taken until [`Session::watch`] has
    /// the result.
    Watch {
        /// Its reply is its position in the log, as an integer.
        step: Step,
        /// Each needs a [`Mark`] with that position.
        keys: Vec<Bytes>,
    },
    /// Try a pop until it finds something.
    Block(BlockingPop),
}

#[derive(Default)]
struct Transaction {
    calls: Vec<Call>,
    weight: usize,
    writes: bool,
    /// A command was refused, so `EXEC` will be.
    aborted: bool,
}

/// The state of one client's connection: its protocol version, name, open transaction and watched
/// keys.
pub struct Session {
    rules: Arc<Rules>,
    id: u64,
    authenticated: bool,
    resp3: bool,
    name: Bytes,
    transaction: Option<Transaction>,
    watched: Vec<Mark>,
    watched_weight: usize,
}

impl Session {
    /// `id` is what `CLIENT ID` gives.
    pub fn new(rules: Arc<Rules>, id: u64) -> Self {
        Self {
            authenticated: rules.password.is_none(),
            rules,
            id,
            resp3: false,
            name: Bytes::new(),
            transaction: None,
            watched: Vec::new(),
            watched_weight: 0,
        }
    }

    /// Decides what to do about the client's next request.
    pub fn handle(&mut self, request: Request) -> Action {
        let action = match request {
            Request::Command(words) => self.dispatch(words),
            Request::TooLarge => Err(TOO_LARGE.into()),
        };
        action.unwrap_or_else(|error| {
            if let Some(transaction) = &mut self.transaction {
                transaction.aborted = true;
            }
            Action::Reply(resp::error(error))
        })
    }

    /// Whether the client has given the password, or needs none.
    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    /// Records the outcome of an [`Action::Watch`].
    pub fn watch(&mut self, marks: Vec<Mark>) {
        self.watched.extend(marks);
    }

    /// An error aborts an open transaction.
    fn dispatch(&mut self, words: Vec<Bytes>) -> Result<Action, String> {
        let name = quote(&words[0]).to_ascii_lowercase();
        let queuing = self.transaction.is_some();
        let reply = match (name.as_str(), &words[1..]) {
            // A web page can make a browser send a request here, with commands in its body.
            ("post" | "host:", _) => return Ok(Action::Close(Bytes::new())),
            ("quit", _) => return Ok(Action::Close(OK)),
            ("reset", []) => {
                *self = Self::new(self.rules.clone(), self.id);
                "+RESET\r\n".into()
            }
            ("auth" | "hello" | "client", _) if queuing => {
                return Err(NOT_IN_TRANSACTION.into());
            }
            ("auth", arguments @ [_, ..]) => self.auth(arguments)?,
            ("hello", arguments) => self.hello(arguments)?,
            _ if !self.authenticated => return Err("NOAUTH Authentication required.".into()),
            ("client", [subcommand, arguments @ ..]) => self.client(subcommand, arguments)?,
            ("ping", []) if !queuing => "+PONG\r\n".into(),
            ("ping" | "echo", [text]) if !queuing => resp::bulk(text),
            ("select", [_]) | ("unwatch", []) if queuing => {
                return Err(NOT_IN_TRANSACTION.into());
            }
            ("select", [database]) => match parse_integer(database).ok_or(NOT_AN_INTEGER)? {
                0 => OK,
                _ => return Err(NO_SUCH_DATABASE.into()),
            },
            ("multi", []) if queuing => resp::error("ERR MULTI calls can not be nested"),
            ("multi", []) => {
                self.transaction = Some(Transaction::default());
                OK
            }
            ("exec", []) => return self.exec(),
            ("discard", []) if !queuing => resp::error("ERR DISCARD without MULTI"),
            ("discard" | "unwatch", []) => {
                self.transaction = None;
                self.watched = Vec::new();
                self.watched_weight = 0;
                OK
            }
            ("watch", [_, ..]) if queuing => resp::error("ERR WATCH inside MULTI is not allowed"),
            (
                "auth" | "client" | "discard" | "exec" | "multi" | "reset" | "select" | "unwatch",
                _,
            ) => {
                return Err(wrong_arity(&name));
            }
            _ => return self.forward(words),
        };
        Ok(Action::Reply(reply))
    }

    /// Handles a command that is meant for Redis.
    fn forward(&mut self, words: Vec<Bytes>) -> Result<Action, String> {
        let spec = table::look_up(&words)?;
        if spec.grows && self.rules.quota.room_bytes().is_none() {
            return Err(OVER_QUOTA.into());
        }

        if let Some(transaction) = &mut self.transaction {
            transaction.weight += weight(&words);
            if transaction.weight + self.watched_weight > MAX_REQUEST_BYTES {
                return Err(TOO_LARGE.into());
            }
            transaction.writes |= spec.is_write();
            transaction.calls.push(Call { words });
            return Ok(Action::Reply("+QUEUED\r\n".into()));
        }

        if spec.handling == Handling::Watch {
            // A mark takes more framing than an argument.
            let watched_weight = self.watched_weight + 2 * weight(&words);
            if watched_weight > MAX_REQUEST_BYTES {
                return Err(TOO_LARGE.into());
            }
            self.watched_weight = watched_weight;
        }

        let step = Step::single(words, self.resp3);
        Ok(match spec.handling {
            Handling::Watch => {
                let keys = step.calls[0].words[1..].to_vec();
                Action::Watch { step, keys }
            }
            Handling::Blocking => Action::Block(BlockingPop::new(step, spec)),
            _ if spec.is_write() => Action::Write(step),
            _ => Action::Read(step),
        })
    }

    fn exec(&mut self) -> Result<Action, String> {
        let transaction = self.transaction.take().ok_or("ERR EXEC without MULTI")?;
        let watched = mem::take(&mut self.watched);
        self.watched_weight = 0;
        if transaction.aborted {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        let step = Step {
            calls: transaction.calls,
            resp3: self.resp3,
            transaction: true,
            watched,
        };

        // A transaction cannot take turns with itself.
        let mut growth = Growth::default();
        self.rules.quota.estimate(&step, &mut growth);
        if growth.keys() > 1 && growth.bytes() > self.rules.quota.limit_bytes {
            let error = "OOM the transaction could add more than the whole quota; it did not run";
            return Err(error.into());
        }

        // Only the log can tell whether a watched key has expired.
        if transaction.writes || !step.watched.is_empty() {
            return Ok(Action::Write(step));
        }
        Ok(Action::Read(step))
    }

    fn auth(&mut self, arguments: &[Bytes]) -> Result<Bytes, String> {
        let accepted = match (&self.rules.password, arguments) {
            (None, [_]) => {
                return Err("ERR AUTH <password> called without any password configured".into());
            }
            (None, [user, _]) => user == "default",
            (Some(password), [attempt]) => password.matches(attempt),
            (Some(password), [user, attempt]) => user == "default" && password.matches(attempt),
            _ => return Err(SYNTAX_ERROR.into()),
        };
        if !accepted {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        self.authenticated = true;
        Ok(OK)
    }

    fn hello(&mut self, arguments: &[Bytes]) -> Result<Bytes, String> {
        let resp3 = match arguments.first().map(|version| parse_integer(version)) {
            None => self.resp3,
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => {
                return Err("ERR Protocol version is not an integer or out of range".into());
            }
        };

        let mut options = arguments.get(1..).unwrap_or_default();
        let mut name = None;
        while let [option, rest @ ..] = options {
            options = match rest {
                [_, _, after @ ..] if is_option(option, "auth") => {
                    self.auth(&rest[..2])?;
                    after
                }
                [given, after @ ..] if is_option(option, "setname") => {
                    name = Some(given);
                    after
                }
                _ => {
                    let option = quote(option);
                    return Err(format!("ERR Syntax error in HELLO option '{option}'"));
                }
            };
        }

        if !self.authenticated {
            return Err("NOAUTH HELLO needs an authenticated connection, or the option AUTH <user> <password>".into());
        }
        if let Some(name) = name {
            self.set_name(name)?;
        }
        self.resp3 = resp3;
        Ok(self.hello_reply())
    }

    fn hello_reply(&self) -> Bytes {
        let version = self.rules.shared.version.lock().clone();
        let version = version.as_deref().unwrap_or(ASSUMED_VERSION);
        let fields = [
            ("server", resp::bulk(b"redis")),
            ("version", resp::bulk(version.as_bytes())),
            ("proto", resp::integer(if self.resp3 { 3 } else { 2 })),
            ("id", resp::integer(self.id)),
            ("mode", resp::bulk(b"standalone")),
            ("role", resp::bulk(b"master")),
            ("modules", "*0\r\n".into()),
        ];

        let mut reply = Vec::new();
        if self.resp3 {
            resp::put_header(&mut reply, Kind::Map, fields.len());
        } else {
            resp::put_header(&mut reply, Kind::Array, 2 * fields.len());
        }
        for (field, value) in fields {
            resp::put_bulk(&mut reply, field.as_bytes());
            reply.extend_from_slice(&value);
        }
        reply.into()
    }

    fn client(&mut self, subcommand: &[u8], arguments: &[Bytes]) -> Result<Bytes, String> {
        match (quote(subcommand).to_ascii_lowercase().as_str(), arguments) {
            ("id", []) => Ok(resp::integer(self.id)),
            ("getname", []) if self.name.is_empty() => Ok(resp::null(self.resp3)),
            ("getname", []) => Ok(resp::bulk(&self.name)),
            ("setname", [name]) => self.set_name(name),
            ("setinfo", [_, _]) => Ok(OK),
            (known @ ("id" | "getname" | "setname" | "setinfo"), _) => {
                Err(wrong_arity(&format!("client|{known}")))
            }
            _ => Err(unsupported(&[b"CLIENT ", subcommand].concat())),
        }
    }

    fn set_name(&mut self, name: &[u8]) -> Result<Bytes, String> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(
                "ERR Client names cannot contain spaces, newlines or special characters.".into(),
            );
        }
        self.name = Bytes::copy_from_slice(name);
        Ok(OK)
    }
}
