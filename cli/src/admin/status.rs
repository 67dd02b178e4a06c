//! `baxos status`.

use std::io::{self, Write};

use anyhow::{Context, ensure};
use baxos_proto::admin::{CompareRequest, Member, StatusResponse};
use futures::future::join_all;

use super::{Cluster, Contact, failure};

const HEADINGS: [&str; 8] = [
    "NAME", "ID", "ADDRESS", "ROLE", "APPLIED", "DISK", "VERSION", "STATE",
];
const MEBIBYTE: f64 = (1 << 20) as f64;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Also have every member hash its state at one point of the log, and compare the hashes
    #[arg(long)]
    compare: bool,
    #[command(flatten)]
    cluster: Cluster,
}

/// A member, and what it says of itself or why it said nothing.
struct Report<'a> {
    member: &'a Member,
    status: anyhow::Result<StatusResponse>,
}

/// Prints the cluster as the endpoint with the newest membership sees it, and fails unless all
/// voters are ready.
pub(crate) async fn run(Options { compare, cluster }: Options) -> anyhow::Result<()> {
    let contacts = cluster.ask_all().await?;
    let rank = |Contact { status, .. }: &&Contact| {
        let has_cluster = !status.members.is_empty();
        (has_cluster, status.membership_since, status.ready)
    };
    let newest = contacts.iter().max_by_key(rank).context("no endpoints")?;
    let view = &newest.status;
    ensure!(
        !view.members.is_empty(),
        "{} is not ready: {}",
        view.name,
        view.unready_reason
    );

    let reports = view.members.iter().map(async |member| {
        let status = status_of(member, &cluster, &contacts).await;
        Report { member, status }
    });
    let reports = join_all(reports).await;
    write_cluster(&mut io::stdout(), view, &reports)?;

    if compare {
        compare_states(&mut io::stdout(), newest).await?;
    }
    for Report { member, status } in reports {
        let is_ready = status.is_ok_and(|status| status.ready);
        ensure!(member.learner || is_ready, "not every voter is ready");
    }
    Ok(())
}

/// Asks a member at its own address, unless it has answered as one of the endpoints.
async fn status_of(
    member: &Member,
    cluster: &Cluster,
    contacts: &[Contact],
) -> anyhow::Result<StatusResponse> {
    let mut known = contacts.iter().map(|contact| &contact.status);
    if let Some(status) = known.find(|status| status.member_id == member.id) {
        return Ok(status.clone());
    }

    let status = cluster.ask(&member.address).await?.status;
    ensure!(
        status.member_id == member.id,
        "it has lost its disk: remove it, and add it again"
    );
    Ok(status)
}

fn write_cluster(
    out: &mut impl Write,
    view: &StatusResponse,
    reports: &[Report<'_>],
) -> io::Result<()> {
    writeln!(
        out,
        "Cluster {:016x}: {}, {}",
        view.cluster_id, view.state_machine, view.mode
    )?;

    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(reports.iter().map(|report| row(report, view)));
    write_table(out, &rows)?;

    // A release that knows only version 1 reports zero.
    writeln!(out, "Cluster version: {}", view.cluster_version.max(1))?;
    for Member { id, name, .. } in &view.members {
        if view.low_on_space.contains(id) {
            writeln!(
                out,
                "Alarm: the volume of {name} is nearly full, so writes that add data are refused."
            )?;
        }
    }
    Ok(())
}

async fn compare_states(out: &mut impl Write, through: &Contact) -> anyhow::Result<()> {
    let response = through.admin().compare(CompareRequest {}).await;
    let compared = response.map_err(failure)?.into_inner();

    let mut all_answered = true;
    for digest in &compared.digests {
        if digest.hash.is_empty() {
            all_answered = false;
            writeln!(out, "{}: no answer", digest.name)?;
        } else {
            writeln!(out, "{}: {:x}", digest.name, digest.hash)?;
        }
    }

    ensure!(all_answered, "not every member gave a hash");
    ensure!(compared.equal, "the members hold different states");
    Ok(writeln!(out, "All members hold the same state.")?)
}

fn row(Report { member, status }: &Report<'_>, view: &StatusResponse) -> [String; HEADINGS.len()] {
    let role = match (member.learner, member.id == view.proposer_id) {
        (true, _) => "learner",
        (false, true) => "voter, proposing",
        (false, false) => "voter",
    };
    let [applied, disk, version, state] = match status {
        Ok(status) => [
            status.applied.to_string(),
            format!("{:.1} MiB", status.disk_bytes as f64 / MEBIBYTE),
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
