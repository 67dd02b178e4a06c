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
    if let Some(member) = status.members.iter().find(|member| member.name == name) {
        return Ok(member.id);
    }
    let names: Vec<_> = status.members.iter().map(|member| &*member.name).collect();
    let names = names.join(", ");
    bail!("there is no member {name}; the members are {names}")
}

/// Asks the replica that is to be added for its id, and checks that it suits the cluster of `ours`.
async fn new_learner(
    cluster: &Cluster,
    ours: &StatusResponse,
    name: String,
    address: String,
) -> anyhow::Result<Member> {
    let answer = cluster.ask(&address).await;
    let new = answer.context("start the new replica first")?.status;

    ensure!(
        new.name == name,
        "the replica at {address} is named {}, not {name}",
        new.name
    );
    ensure!(
        new.state_machine == ours.state_machine,
        "{name} runs the {} state machine, and the cluster {}",
        new.state_machine,
        ours.state_machine
    );
    if new.phase() != Phase::Blank && new.cluster_id != ours.cluster_id {
        bail!("{name} belongs to another cluster; empty its data directory first");
    }

    Ok(Member {
        id: new.member_id,
        name,
        address,
        learner: true,
    })
}

/// Makes the change, and prints the membership that it leaves.
pub(crate) async fn run(Options { change, cluster }: Options) -> anyhow::Result<()> {
    let contact = cluster.best().await?;
    let status = &contact.status;
    ensure!(
        status.phase() != Phase::Blank,
        "{} has no cluster; give --endpoints a member that has",
        status.name
    );

    let mut admin = contact.admin();
    let changed = match change {
        Change::Add { member } => {
            let (name, address) = member;
            let member = Some(new_learner(&cluster, status, name, address).await?);
            admin.add_learner(AddLearnerRequest { member }).await
        }
        Change::Promote { name } => {
            let id = id_of(status, &name)?;
            admin.promote(PromoteRequest { id }).await
        }
        Change::Update { member } => {
            let (name, address) = member;
            let id = id_of(status, &name)?;
            let mut addresses = AddressesClient::new(contact.channel.clone());
            match addresses.update(UpdateRequest { id, address }).await {
                Err(refusal) if refusal.code() == Code::Unimplemented => {
                    bail!("a member can only be moved once every member has been upgraded")
                }
                updated => updated,
            }
        }
        Change::Remove { name } => {
            let id = id_of(status, &name)?;
            admin.remove(RemoveRequest { id }).await
        }
    };

    let mut out = io::stdout();
    for member in changed.map_err(failure)?.into_inner().members {
        let Member {
            id,
            name,
            address,
            learner,
        } = member;
        let role = if learner { "learner" } else { "voter" };
        writeln!(out, "{name} {role} {address} {id:016x}")?;
    }
    Ok(())
}
