//! What one client's connection remembers, and the commands that only concern that. No sockets.

use std::{mem, sync::Arc};

use bytes::Bytes;

use super::batch::{Call, Mark, Step};
use super::password::Password;
use super::quota::{Growth, OVER_QUOTA, Quota};
use super::request::{MAX_REQUEST_BYTES, Request, weight};
use super::resp::{
    self, NO_SUCH_DATABASE, NOT_AN_INTEGER, OK, SYNTAX_ERROR, is, parse_integer, quote,
};
use super::shared::Shared;
use super::table::{self, Handling, Spec, unsupported, wrong_arity};

const TOO_LARGE: &str = "ERR the command or transaction is larger than 2 MiB; it did not run";

/// What all sessions of a member have in common.
pub(super) struct Rules {
    pub(super) password: Option<Password>,
    pub(super) quota: Quota,
    pub(super) shared: Arc<Shared>,
}

/// What to do about a request.
pub(super) enum Action {
    Reply(Bytes),
    /// Reply, and hang up.
    Close(Bytes),
    Read(Step),
    Write(Step),
    /// No later request may be taken until [`Session::watch`] has the result.
    Watch(Step),
    Block(Step, &'static Spec),
}

#[derive(Default)]
struct Transaction {
    calls: Vec<Call>,
    weight: usize,
    writes: bool,
    /// A command was refused, so `EXEC` will be.
    doomed: bool,
}

pub(super) struct Session {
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
    pub(super) fn new(rules: Arc<Rules>, id: u64) -> Self {
        let (authenticated, name, watched) = (rules.password.is_none(), Bytes::new(), Vec::new());
        Self {
            rules,
            id,
            authenticated,
            resp3: false,
            name,
            transaction: None,
            watched,
            watched_weight: 0,
        }
    }

    pub(super) fn take(&mut self, request: Request) -> Action {
        let action = match request {
            Request::Command(words) => self.dispatch(words),
            Request::TooLarge => Err(TOO_LARGE.into()),
        };
        action.unwrap_or_else(|error| {
            if let Some(transaction) = &mut self.transaction {
                transaction.doomed = true;
            }
            Action::Reply(resp::error(error))
        })
    }

    pub(super) fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    /// Records the outcome of an [`Action::Watch`].
    pub(super) fn watch(&mut self, marks: Vec<Mark>) {
        self.watched.extend(marks);
    }

    /// An error dooms an open transaction.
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
                return Err("ERR Command not allowed inside a transaction".into());
            }
            ("auth", arguments @ [_, ..]) => self.auth(arguments)?,
            ("hello", arguments) => self.hello(arguments)?,
            _ if !self.authenticated => return Err("NOAUTH Authentication required.".into()),
            ("client", [subcommand, arguments @ ..]) => self.client(subcommand, arguments)?,
            ("ping", []) if !queuing => "+PONG\r\n".into(),
            ("ping" | "echo", [text]) if !queuing => resp::bulk(text),
            ("select", [_]) | ("unwatch", []) if queuing => {
                return Err("ERR Command not allowed inside a transaction".into());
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
                (self.transaction, self.watched, self.watched_weight) = Default::default();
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
            Handling::Watch => Action::Watch(step),
            Handling::Blocking => Action::Block(step, spec),
            _ if spec.is_write() => Action::Write(step),
            _ => Action::Read(step),
        })
    }

    fn exec(&mut self) -> Result<Action, String> {
        let Transaction {
            calls,
            writes,
            doomed,
            ..
        } = self.transaction.take().ok_or("ERR EXEC without MULTI")?;
        let watched = mem::take(&mut self.watched);
        self.watched_weight = 0;
        if doomed {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        // Only the log can tell whether a watched key has expired.
        let logged = writes || !watched.is_empty();
        let step = Step {
            calls,
            resp3: self.resp3,
            transaction: true,
            watched,
        };
        // A transaction cannot take turns with itself.
        let mut growth = Growth::default();
        self.rules.quota.estimate(&step, &mut growth);
        if growth.keys() > 1 && growth.bytes > self.rules.quota.limit_bytes {
            return Err(
                "OOM the transaction could add more than the whole quota; it did not run".into(),
            );
        }
        Ok(if logged {
            Action::Write(step)
        } else {
            Action::Read(step)
        })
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
        let (mut options, mut name) = (arguments.get(1..).unwrap_or_default(), None);
        while let [option, rest @ ..] = options {
            options = match rest {
                [_, _, after @ ..] if is(option, "auth") => self.auth(&rest[..2]).map(|_| after)?,
                [given, after @ ..] if is(option, "setname") => {
                    name = Some(given);
                    after
                }
                _ => {
                    return Err(format!(
                        "ERR Syntax error in HELLO option '{}'",
                        quote(option)
                    ));
                }
            };
        }
        if !self.authenticated {
            return Err("NOAUTH HELLO needs an authenticated connection, or the option AUTH <user> <password>".into());
        }
        name.map(|name| self.set_name(name)).transpose()?;
        self.resp3 = resp3;

        let version = self
            .rules
            .shared
            .version
            .lock()
            .clone()
            .unwrap_or_else(|| "7.0.0".into());
        let fields = [
            ("server", resp::bulk(b"redis")),
            ("version", resp::bulk(version.as_bytes())),
            ("proto", resp::integer(if resp3 { 3 } else { 2 })),
            ("id", resp::integer(self.id)),
            ("mode", resp::bulk(b"standalone")),
            ("role", resp::bulk(b"master")),
            ("modules", "*0\r\n".into()),
        ];
        let mut reply = Vec::new();
        let (kind, length) = if resp3 {
            (b'%', fields.len())
        } else {
            (b'*', 2 * fields.len())
        };
        resp::put_header(&mut reply, kind, length);
        for (field, value) in fields {
            resp::put_bulk(&mut reply, field.as_bytes());
            reply.extend_from_slice(&value);
        }
        Ok(reply.into())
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
