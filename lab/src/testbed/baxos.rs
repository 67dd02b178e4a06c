//! Baxos as the software of a testbed: a replica for each member, and Redis or the application beside it.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use baxos_crds::{
    cluster::{App, BaxosClusterSpec},
    results::Replica,
    sidecar,
};
use baxos_proto::admin::{CompareRequest, StatusRequest, admin_client::AdminClient};
use futures::{FutureExt, future::BoxFuture};
use k8s_openapi::api::core::v1::{Secret, SecretKeySelector};
use parking_lot::Mutex;
use tonic::transport::Channel;

use super::{Member, Observation, Program, Software, free_port};

/// What a manifest may refer to.
#[derive(Clone, Default)]
pub struct Surroundings {
    /// Where the application runs.
    pub directory: PathBuf,
    pub secrets: Vec<Secret>,
}

impl Surroundings {
    fn secret(&self, SecretKeySelector { name, key, .. }: &SecretKeySelector) -> Result<String> {
        let secret = self
            .secrets
            .iter()
            .find(|secret| secret.metadata.name.as_ref() == Some(name));
        let secret = secret.with_context(|| {
            format!("the Secret {name} is not among the manifests; add it with -f")
        })?;
        let plain = secret
            .string_data
            .as_ref()
            .and_then(|data| data.get(key))
            .cloned();
        let encoded =
            || Some(String::from_utf8_lossy(&secret.data.as_ref()?.get(key)?.0).into_owned());
        plain
            .or_else(encoded)
            .with_context(|| format!("the Secret {name} has no key {key}"))
    }

    /// The application's program, but for its address.
    fn application(&self, app: &App) -> Result<Program> {
        ensure!(
            !app.command.is_empty(),
            "command: give one, since baxos local runs no image"
        );
        let mut variables = Vec::new();
        for (index, variable) in app.env.iter().enumerate() {
            let value = match &variable.value_from {
                None => Ok(expand(
                    variable.value.as_deref().unwrap_or_default(),
                    &variables,
                )),
                Some(source) => match &source.secret_key_ref {
                    Some(reference) => self.secret(reference),
                    None => Err(anyhow!(
                        "baxos local knows only value and valueFrom.secretKeyRef"
                    )),
                },
            };
            variables.push((
                variable.name.clone(),
                value.with_context(|| format!("env[{index}]"))?,
            ));
        }
        Ok(Program {
            variables,
            directory: Some(self.directory.clone()),
            ..Program::default()
        })
    }
}

/// Replaces `$(NAME)` as Kubernetes does: `$$` is one dollar, and an unknown name stays as it is.
fn expand(text: &str, variables: &[(String, String)]) -> String {
    let (mut done, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('$') {
        let known = after
            .strip_prefix('(')
            .and_then(|inside| inside.split_once(')'))
            .and_then(|(name, tail)| {
                variables
                    .iter()
                    .rfind(|(known, _)| known == name)
                    .map(|(_, value)| (value.as_str(), tail))
            });
        let (value, tail) = known.unwrap_or(("$", after.strip_prefix('$').unwrap_or(after)));
        (done, rest) = (done + before + value, tail);
    }
    done + rest
}

pub struct Baxos {
    binary: PathBuf,
    spec: BaxosClusterSpec,
    password: Option<String>,
    application: Option<Program>,
    channels: Mutex<BTreeMap<SocketAddr, Channel>>,
}

impl Baxos {
    /// An error names the field that cannot be honoured outside Kubernetes.
    pub fn new(
        binary: PathBuf,
        spec: &BaxosClusterSpec,
        surroundings: &Surroundings,
    ) -> Result<Self> {
        let machine = &spec.state_machine;
        let password = machine
            .redis
            .as_ref()
            .and_then(|redis| redis.password_secret.as_ref());
        let password = password
            .map(|reference| surroundings.secret(reference))
            .transpose();
        let application = machine
            .app
            .as_ref()
            .map(|app| surroundings.application(app))
            .transpose();
        Ok(Self {
            binary,
            spec: spec.clone(),
            password: password.context("spec.stateMachine.redis.passwordSecret")?,
            application: application.map_err(|cause| anyhow!("spec.stateMachine.app.{cause:#}"))?,
            channels: Mutex::default(),
        })
    }

    fn admin(&self, member: &Member) -> Result<AdminClient<Channel>> {
        let fresh = || baxos_proto::channel(&member.peer.to_string(), None);
        let mut channels = self.channels.lock();
        let channel = channels.get(&member.peer).cloned().map_or_else(fresh, Ok)?;
        channels.insert(member.peer, channel.clone());
        Ok(AdminClient::new(channel))
    }

    /// The program beside a replica, if there is one. It adds to the replica's flags.
    fn sidecar(
        &self,
        member: &Member,
        directory: &Path,
        flags: &mut Vec<String>,
    ) -> Result<Option<Program>> {
        let name = &member.identity.name;
        if self.spec.state_machine.redis.is_some() {
            // Relative to the scratch directory, in which both run, since a socket's path has some 100 bytes at most.
            let socket = format!("./{name}.sock");
            flags.extend([
                format!("--redis={socket}"),
                format!("--listen-redis={}", member.endpoint),
            ]);
            if let Some(password) = &self.password {
                // A file each, since a member that has started may be reading its own.
                fs::write(directory.join(format!("{name}.password")), password)?;
                flags.push(format!("--redis-password-file={name}.password"));
            }
            let words = sidecar::redis_command(&socket)
                .into_iter()
                .map(OsString::from)
                .collect();
            return Ok(Some(Program {
                name: format!("{name}-redis"),
                words,
                ..Program::default()
            }));
        }
        let (Some(app), Some(mut program)) =
            (&self.spec.state_machine.app, self.application.clone())
        else {
            return Ok(None);
        };
        let address = format!("127.0.0.1:{}", free_port()?);
        flags.push(format!("--app={address}"));
        program
            .variables
            .push((sidecar::APP_ADDRESS_VARIABLE.to_owned(), address));
        program.words = app
            .command
            .iter()
            .chain(&app.args)
            .map(|word| expand(word, &program.variables).into())
            .collect();
        Ok(Some(Program {
            name: format!("{name}-app"),
            ..program
        }))
    }
}

impl Software for Baxos {
    fn name(&self) -> String {
        format!("{:?}", self.spec.consensus.mode)
    }

    fn programs(
        &self,
        member: &Member,
        members: &[Member],
        directory: &Path,
    ) -> Result<Vec<Program>> {
        let name = member.identity.name.clone();
        let entry = |member: &Member, address| format!("{}={address}", member.identity.name);
        let founders: Vec<_> = members
            .iter()
            .map(|member| entry(member, member.peer))
            .collect();
        let detours = members
            .iter()
            .zip(&member.routes)
            .filter(|(other, route)| other.peer != **route);
        let detours: Vec<_> = detours.map(|(other, route)| entry(other, *route)).collect();
        let mut flags = vec![
            "replica".to_owned(),
            format!("--name={name}"),
            format!("--listen-client={}", member.client),
            format!("--listen-peer={}", member.peer),
            format!("--listen-metrics={}", member.metrics),
            format!("--initial-cluster={}", founders.join(",")),
        ];
        flags.extend((!detours.is_empty()).then(|| format!("--dial-via={}", detours.join(","))));
        flags.extend(self.spec.replica_flags());
        let sidecar = self.sidecar(member, directory, &mut flags)?;

        let words = [self.binary.clone().into()]
            .into_iter()
            .chain(flags.into_iter().map(OsString::from));
        let words = words
            .chain(["--data-dir".into(), directory.join(&name).into()])
            .collect();
        let tracing = self
            .spec
            .tracing
            .iter()
            .flat_map(|tracing| tracing.variables());
        let variables = tracing
            .map(|(name, value)| (name.to_owned(), value))
            .collect();
        Ok([Program {
            name,
            words,
            variables,
            directory: None,
        }]
        .into_iter()
        .chain(sidecar)
        .collect())
    }

    fn observe<'a>(&'a self, member: &'a Member, _: u32) -> BoxFuture<'a, Result<Observation>> {
        async {
            let status = self.admin(member)?.status(StatusRequest {}).await;
            let status = status
                .map_err(|status| anyhow!(baxos_proto::describe(&status)))?
                .into_inner();
            let counters = Replica {
                choices_won: status.choices_won,
                sent_bytes: status.peers.iter().map(|peer| peer.sent_bytes).sum(),
                received_bytes: status.peers.iter().map(|peer| peer.received_bytes).sum(),
                cpu_micros: status.cpu_micros,
                memory_bytes: status.memory_bytes,
                ..Replica::default()
            };
            let unready = (!status.ready).then_some(status.unready_reason);
            Ok(Observation {
                id: status.member_id,
                proposer_id: status.proposer_id,
                unready,
                counters,
            })
        }
        .boxed()
    }

    fn compare<'a>(&'a self, members: &'a [Member]) -> BoxFuture<'a, Result<bool>> {
        async {
            let answer = self.admin(&members[0])?.compare(CompareRequest {}).await;
            let answer = answer
                .map_err(|status| anyhow!(baxos_proto::describe(&status)))?
                .into_inner();
            match answer.digests.iter().find(|digest| digest.hash.is_empty()) {
                Some(silent) => Err(anyhow!("{} did not answer", silent.name)),
                None => Ok(answer.equal),
            }
        }
        .boxed()
    }

    fn password(&self) -> Option<String> {
        self.password
            .as_ref()
            .map(|password| password.trim_end_matches(['\r', '\n']).to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_as_in_a_container() {
        let variables = [("A".to_owned(), "$(A)1".to_owned())];
        assert_eq!(
            expand("x$(A)y $$(A) $(B) $A $(A $", &variables),
            "x$(A)1y $(A) $(B) $A $(A $"
        );
    }
}
