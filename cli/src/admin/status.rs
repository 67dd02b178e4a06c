//! `baxos status`.

use std::io::{self, Write};

use anyhow::{Context, ensure};
use baxos_proto::admin::{CompareRequest, Member, StatusResponse};
use futures::future::join_all;

use super::{Client, Cluster, failure};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Also have every member hash its state at one point of the log, and compare the hashes
    #[arg(long)]
    compare: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub(crate) async fn run(Options { compare, cluster }: Options) -> anyhow::Result<()> {
    let answers = cluster.ask_all().await?;
    let rank = |(_, status): &&(Client, StatusResponse)| {
        (
            !status.members.is_empty(),
            status.membership_since,
            status.ready,
        )
    };
    let (client, view) = answers.iter().max_by_key(rank).context("no endpoints")?;
    ensure!(
        !view.members.is_empty(),
        "{} is not ready: {}",
        view.name,
        view.unready_reason
    );

    let status_of = async |member: &Member| {
        let status = match answers
            .iter()
            .find(|(_, status)| status.member_id == member.id)
        {
            Some((_, status)) => status.clone(),
            None => cluster.ask(&member.address).await?.1,
        };
        ensure!(
            status.member_id == member.id,
            "it has lost its disk: remove it, and add it again"
        );
        Ok(status)
    };
    let statuses = join_all(view.members.iter().map(status_of)).await;
    let rows = view
        .members
        .iter()
        .zip(&statuses)
        .map(|(member, status)| row(member, status, view));
    let headings = [
        "NAME", "ID", "ADDRESS", "ROLE", "APPLIED", "DISK", "VERSION", "STATE",
    ]
    .map(String::from);
    let mut out = io::stdout();
    writeln!(
        out,
        "Cluster {:016x}: {}, {}",
        view.cluster_id, view.state_machine, view.mode
    )?;
    write_table(
        &mut out,
        &std::iter::once(headings).chain(rows).collect::<Vec<_>>(),
    )?;
    writeln!(out, "Cluster version: {}", view.cluster_version.max(1))?;
    for member in view
        .members
        .iter()
        .filter(|member| view.low_on_space.contains(&member.id))
    {
        writeln!(
            out,
            "Alarm: the volume of {} is nearly full, so writes that add data are refused.",
            member.name
        )?;
    }

    if compare {
        let compared = client
            .clone()
            .compare(CompareRequest {})
            .await
            .map_err(failure)?
            .into_inner();
        for digest in &compared.digests {
            let hash = if digest.hash.is_empty() {
                "no answer".to_owned()
            } else {
                format!("{:x}", digest.hash)
            };
            writeln!(out, "{}: {hash}", digest.name)?;
        }
        ensure!(
            compared
                .digests
                .iter()
                .all(|digest| !digest.hash.is_empty()),
            "not every member gave a hash"
        );
        ensure!(compared.equal, "the members hold different states");
        writeln!(out, "All members hold the same state.")?;
    }
    let is_well = |(member, status): &(&Member, &anyhow::Result<StatusResponse>)| {
        member.learner || status.as_ref().is_ok_and(|status| status.ready)
    };
    let unwell = view
        .members
        .iter()
        .zip(&statuses)
        .filter(|member| !is_well(member))
        .count();
    ensure!(unwell == 0, "not every voter is ready");
    Ok(())
}

fn row(
    member: &Member,
    status: &anyhow::Result<StatusResponse>,
    view: &StatusResponse,
) -> [String; 8] {
    let role = match (member.learner, member.id == view.proposer_id) {
        (true, _) => "learner",
        (false, true) => "voter, proposing",
        (false, false) => "voter",
    };
    let [applied, disk, version, state] = match status {
        Ok(status) => [
            status.applied.to_string(),
            format!("{:.1} MiB", status.disk_bytes as f64 / f64::from(1 << 20)),
            status.version.clone(),
            if status.ready {
                "ready".to_owned()
            } else {
                format!("not ready: {}", status.unready_reason)
            },
        ],
        Err(cause) => [
            "-".to_owned(),
            "-".to_owned(),
            "-".to_owned(),
            format!("{cause:#}"),
        ],
    };
    [
        member.name.clone(),
        format!("{:016x}", member.id),
        member.address.clone(),
        role.to_owned(),
        applied,
        disk,
        version,
        state,
    ]
}

fn write_table<const N: usize>(out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    for row in rows {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}
