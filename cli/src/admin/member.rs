//! `baxos member`.

use std::io::{self, Write};

use anyhow::{Context, bail, ensure};
use baxos_proto::admin::addresses_client::AddressesClient;
use baxos_proto::admin::{
    AddLearnerRequest, Member, Phase, PromoteRequest, RemoveRequest, StatusResponse, UpdateRequest,
};
use tonic::Code;

use super::{Cluster, failure};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    change: Change,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Subcommand)]
enum Change {
    /// Add a running replica with an empty disk, as a learner
    Add {
        /// Its name, and the address at which its peers reach it
        #[arg(value_name = "NAME=HOST:PORT", value_parser = baxos_proto::named_address)]
        member: (String, String),
    },
    /// Let a learner that has caught up vote
    Promote {
        /// The learner's name
        name: String,
    },
    /// Give a member another address, before or after it has moved there with its disk
    Update {
        /// Its name, and the address at which its peers will reach it
        #[arg(value_name = "NAME=HOST:PORT", value_parser = baxos_proto::named_address)]
        member: (String, String),
    },
    /// Remove a member for good; its disk never votes again
    Remove {
        /// The member's name
        name: String,
    },
}

fn id_of(status: &StatusResponse, name: &str) -> anyhow::Result<u64> {
    let names = || {
        status
            .members
            .iter()
            .map(|member| &*member.name)
            .collect::<Vec<_>>()
            .join(", ")
    };
    let member = status.members.iter().find(|member| member.name == name);
    Ok(member
        .with_context(|| format!("there is no member {name}; the members are {}", names()))?
        .id)
}

pub(crate) async fn run(Options { change, cluster }: Options) -> anyhow::Result<()> {
    let (mut client, status) = cluster.best().await?;
    ensure!(
        status.phase() != Phase::Blank,
        "{} has no cluster; give --endpoints a member that has",
        status.name
    );
    let changed = match change {
        Change::Add {
            member: (name, address),
        } => {
            let (_, new) = cluster
                .ask(&address)
                .await
                .context("start the new replica first")?;
            ensure!(
                new.name == name,
                "the replica at {address} is named {}, not {name}",
                new.name
            );
            let (theirs, ours) = (&new.state_machine, &status.state_machine);
            ensure!(
                theirs == ours,
                "{name} runs the {theirs} state machine, and the cluster {ours}"
            );
            if new.phase() != Phase::Blank && new.cluster_id != status.cluster_id {
                bail!("{name} belongs to another cluster; empty its data directory first");
            }
            let member = Some(Member {
                id: new.member_id,
                name,
                address,
                learner: true,
            });
            client.add_learner(AddLearnerRequest { member }).await
        }
        Change::Promote { name } => {
            client
                .promote(PromoteRequest {
                    id: id_of(&status, &name)?,
                })
                .await
        }
        Change::Update {
            member: (name, address),
        } => {
            let request = UpdateRequest {
                id: id_of(&status, &name)?,
                address,
            };
            let updated = AddressesClient::new(cluster.channel_to(&status).await?)
                .update(request)
                .await;
            let is_too_old = updated
                .as_ref()
                .is_err_and(|refusal| refusal.code() == Code::Unimplemented);
            ensure!(
                !is_too_old,
                "a member can only be moved once every member has been upgraded"
            );
            updated
        }
        Change::Remove { name } => {
            client
                .remove(RemoveRequest {
                    id: id_of(&status, &name)?,
                })
                .await
        }
    };
    for member in changed.map_err(failure)?.into_inner().members {
        let role = if member.learner { "learner" } else { "voter" };
        writeln!(
            io::stdout(),
            "{} {role} {} {:016x}",
            member.name,
            member.address,
            member.id
        )?;
    }
    Ok(())
}
