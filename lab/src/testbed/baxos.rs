//! Baxos as the software of a testbed: a replica for each member, and Redis or the application
//! beside it.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baxos_crds::{
    cluster::{App, BaxosClusterSpec},
    sidecar,
};
use baxos_experiment::{counters, verdicts};
use baxos_proto::admin::{CompareRequest, Phase, admin_client::AdminClient};
use futures::{FutureExt, future::BoxFuture};
use k8s_openapi::{
    ByteString,
    api::core::v1::{EnvVar, Secret, SecretKeySelector},
};
use parking_lot::Mutex;
use tonic::transport::Channel;

use super::{Member, Observation, Program, Software};
use crate::harness::{self, Peer, ReplicaFlags, Sidecar, free_port};

/// What a manifest may refer to.
#[derive(Clone, Default)]
pub struct Environment {
    /// Where the application runs.
    pub directory: PathBuf,
    /// Those that came with the manifest.
    pub secrets: Vec<Secret>,
}

impl Environment {
    fn secret(&self, selector: &SecretKeySelector) -> Result<String> {
        let SecretKeySelector { name, key, .. } = selector;
        let is_named = |secret: &&Secret| secret.metadata.name.as_ref() == Some(name);
        let Some(secret) = self.secrets.iter().find(is_named) else {
            bail!("the Secret {name} is not among the manifests; add it with -f");
        };

        if let Some(plain) = secret.string_data.as_ref().and_then(|data| data.get(key)) {
            return Ok(plain.clone());
        }
        if let Some(ByteString(bytes)) = secret.data.as_ref().and_then(|data| data.get(key)) {
            return Ok(String::from_utf8_lossy(bytes).into_owned());
        }
        bail!("the Secret {name} has no key {key}")
    }

    /// The value of one of the application's variables, which may refer to `earlier` ones.
    fn value_of(&self, variable: &EnvVar, earlier: &[(String, String)]) -> Result<String> {
        let Some(source) = &variable.value_from else {
            let value = variable.value.as_deref().unwrap_or_default();
            return Ok(expand(value, earlier));
        };
        match &source.secret_key_ref {
            Some(selector) => self.secret(selector),
            None => bail!("baxos local knows only value and valueFrom.secretKeyRef"),
        }
    }

    /// An error starts with the field of `app` that is at fault.
    fn application(&self, app: &App) -> Result<Application> {
        ensure!(
            !app.command.is_empty(),
            "command: give one, since baxos local runs no image"
        );

        let mut variables = Vec::new();
        for (index, variable) in app.env.iter().enumerate() {
            let value = self
                .value_of(variable, &variables)
                .with_context(|| format!("env[{index}]"))?;
            variables.push((variable.name.clone(), value));
        }
        Ok(Application {
            words: app.command.iter().chain(&app.args).cloned().collect(),
            variables,
            directory: self.directory.clone(),
        })
    }
}

/// Replaces `$(NAME)` as Kubernetes does: `$$` is one dollar, and an unknown name stays as it is.
fn expand(text: &str, variables: &[(String, String)]) -> String {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('$') {
        expanded += before;
        if let Some(inside) = after.strip_prefix('(')
            && let Some((name, tail)) = inside.split_once(')')
            && let Some((_, value)) = variables.iter().rfind(|(known, _)| known == name)
        {
            expanded += value;
            rest = tail;
        } else {
            expanded.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        }
    }
    expanded + rest
}

/// The user's application, before it has an address.
struct Application {
    /// Not yet expanded, since they may refer to the address.
    words: Vec<String>,
    variables: Vec<(String, String)>,
    directory: PathBuf,
}

impl Application {
    fn program(&self, member_name: &str, address: &str) -> Program {
        let mut variables = self.variables.clone();
        variables.push((sidecar::APP_ADDRESS_VARIABLE.to_owned(), address.to_owned()));

        let expanded = |word: &String| expand(word, &variables).into();
        Program {
            name: format!("{member_name}-app"),
            words: self.words.iter().map(expanded).collect(),
            variables,
            directory: Some(self.directory.clone()),
        }
    }
}

/// The program beside a replica.
struct SidecarProgram {
    program: Program,
    /// What the replica is told of it.
    flags: Sidecar,
}

/// Runs the replicas that a `BaxosCluster` asks for.
pub struct Baxos {
    binary: PathBuf,
    spec: BaxosClusterSpec,
    /// For Redis clients.
    password: Option<String>,
    application: Option<Application>,
    /// By peer address.
    channels: Mutex<BTreeMap<SocketAddr, Channel>>,
}

impl Baxos {
    /// An error names the field that cannot be honoured outside Kubernetes.
    pub fn new(
        binary: PathBuf,
        spec: &BaxosClusterSpec,
        environment: &Environment,
    ) -> Result<Self> {
        let mut password = None;
        if let Some(redis) = &spec.state_machine.redis
            && let Some(selector) = &redis.password_secret
        {
            let secret = environment.secret(selector);
            password = Some(secret.context("spec.stateMachine.redis.passwordSecret")?);
        }

        let mut application = None;
        if let Some(app) = &spec.state_machine.app {
            let resolved = environment.application(app);
            let in_field = |cause| anyhow!("spec.stateMachine.app.{cause:#}");
            application = Some(resolved.map_err(in_field)?);
        }

        Ok(Self {
            binary,
            spec: spec.clone(),
            password,
            application,
            channels: Mutex::default(),
        })
    }

    fn admin_channel(&self, member: &Member) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(&member.peer) {
            return Ok(channel.clone());
        }

        let channel = baxos_proto::channel(&member.peer.to_string(), None)?;
        channels.insert(member.peer, channel.clone());
        Ok(channel)
    }

    fn sidecar(&self, member: &Member, directory: &Path) -> Result<Option<SidecarProgram>> {
        if self.spec.state_machine.redis.is_some() {
            return self.redis(member, directory).map(Some);
        }
        let Some(application) = &self.application else {
            return Ok(None);
        };

        let address = format!("127.0.0.1:{}", free_port()?);
        Ok(Some(SidecarProgram {
            program: application.program(&member.identity.name, &address),
            flags: Sidecar::App { address },
        }))
    }

    fn redis(&self, member: &Member, directory: &Path) -> Result<SidecarProgram> {
        let name = &member.identity.name;
        // Relative to the work directory, in which both run, since a socket's path has some 100
        // bytes at most.
        let socket = format!("./{name}.sock");

        let mut password_file = None;
        if let Some(password) = &self.password {
            // A file each, since a member that has started may be reading its own.
            let file = PathBuf::from(format!("{name}.password"));
            fs::write(directory.join(&file), password)?;
            password_file = Some(file);
        }

        let words = sidecar::redis_command(&socket);
        Ok(SidecarProgram {
            program: Program {
                name: format!("{name}-redis"),
                words: words.into_iter().map(OsString::from).collect(),
                ..Program::default()
            },
            flags: Sidecar::Redis {
                socket: socket.into(),
                listen: member.endpoint.to_string(),
                password_file,
            },
        })
    }

    fn replica(&self, flags: &ReplicaFlags) -> Program {
        let mut words = vec![self.binary.clone().into()];
        words.extend(flags.args());
        words.extend(self.spec.replica_flags().into_iter().map(OsString::from));

        let mut variables = Vec::new();
        if let Some(tracing) = &self.spec.tracing {
            for (name, value) in tracing.variables() {
                variables.push((name.to_owned(), value));
            }
        }
        Program {
            name: flags.name.clone(),
            words,
            variables,
            directory: None,
        }
    }
}

/// The flags of a member that bootstraps a cluster with all of `members`.
fn replica_flags(member: &Member, members: &[Member], directory: &Path) -> ReplicaFlags {
    let name = &member.identity.name;
    let mut flags = ReplicaFlags::new(name, directory.join(name), member.client, member.peer);
    flags.metrics = Some(member.metrics);

    for (other, &route) in members.iter().zip(&member.routes) {
        let at = |address| Peer {
            name: other.identity.name.clone(),
            address,
        };
        flags.initial_cluster.push(at(other.peer));
        if route != other.peer {
            flags.dial_via.push(at(route));
        }
    }
    flags
}

impl Software for Baxos {
    fn name(&self) -> String {
        verdicts::system_name(&self.spec.consensus)
    }

    fn programs(
        &self,
        member: &Member,
        members: &[Member],
        directory: &Path,
    ) -> Result<Vec<Program>> {
        let mut flags = replica_flags(member, members, directory);
        let Some(sidecar) = self.sidecar(member, directory)? else {
            return Ok(vec![self.replica(&flags)]);
        };

        flags.sidecar = Some(sidecar.flags);
        Ok(vec![self.replica(&flags), sidecar.program])
    }

    fn observe<'a>(&'a self, member: &'a Member, _: u32) -> BoxFuture<'a, Result<Observation>> {
        async {
            let status = harness::status(self.admin_channel(member)?).await?;
            let counters = counters::from_status(&status);
            Ok(Observation {
                id: status.member_id,
                is_voter: status.phase() == Phase::Voter,
                proposer_id: status.proposer_id,
                unready: (!status.ready).then_some(status.unready_reason),
                counters,
            })
        }
        .boxed()
    }

    fn compare<'a>(&'a self, members: &'a [Member]) -> BoxFuture<'a, Result<bool>> {
        async {
            let mut admin = AdminClient::new(self.admin_channel(&members[0])?);
            let answer = match admin.compare(CompareRequest {}).await {
                Ok(response) => response.into_inner(),
                Err(refusal) => bail!(baxos_proto::describe(&refusal)),
            };

            verdicts::consistency(&answer).map_err(anyhow::Error::msg)
        }
        .boxed()
    }

    fn password(&self) -> Option<String> {
        let password = self.password.as_ref()?;
        Some(password.trim_end_matches(['\r', '\n']).to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_as_in_a_container() {
        let variables = [("A".to_owned(), "$(A)1".to_owned())];
        let expanded = expand("x$(A)y $$(A) $(B) $A $(A $", &variables);
        assert_eq!(expanded, "x$(A)1y $(A) $(B) $A $(A $");
    }
}
