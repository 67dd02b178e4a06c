//! `baxos snapshot`.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use baxos_engine::{Directory, Header, verify_snapshot};
use baxos_proto::admin::{Chunk, SnapshotRequest, StatusResponse};
use tokio::time::timeout;

use super::{Client, Cluster, failure};

const CHUNK_BYTES: u64 = 256 << 10;
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);
/// Backups in a directory are named by this, the time, the cluster's id and the suffix, so they sort by age.
const PREFIX: &str = "baxos-";
const SUFFIX: &str = ".snapshot";

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Save a backup that holds every write acknowledged so far
    Save {
        /// The file to write, or a directory in which to name it by the time
        path: PathBuf,
        /// Take what the member has even without a majority; its newest writes may be missing
        #[arg(long)]
        allow_stale: bool,
        /// In a directory, then delete all but this many of this cluster's newest backups
        #[arg(long, value_name = "COUNT")]
        keep: Option<NonZeroUsize>,
    },
    /// Give a backup to one empty replica, before its cluster is founded
    Restore {
        /// The backup, or a directory from which to take the newest
        path: PathBuf,
        /// Put it in this data directory, whose replica is not running, and not in the replica at --endpoints
        #[arg(long, value_name = "DIR")]
        data_dir: Option<PathBuf>,
    },
}

pub(crate) async fn run(Options { action, cluster }: Options) -> anyhow::Result<()> {
    match action {
        Action::Save {
            path,
            allow_stale,
            keep,
        } => {
            let in_directory = path.is_dir();
            if !in_directory && path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                bail!("there is no directory {}", path.display());
            }
            if keep.is_some() && !in_directory {
                bail!("--keep needs a directory, and {} is none", path.display());
            }
            let (mut client, status) = cluster.best().await?;
            let (time, ending) = (
                jiff::Timestamp::now(),
                format!("-{:016x}{SUFFIX}", status.cluster_id),
            );
            let name = format!("{PREFIX}{}{ending}", time.strftime("%Y%m%dT%H%M%S%.3fZ"));
            let file = if in_directory {
                path.join(name)
            } else {
                path.clone()
            };
            let header = save(&mut client, &status, &file, allow_stale).await?;
            report("Saved", &file, &header)?;
            keep.map_or(Ok(()), |keep| prune(&path, &ending, keep.get(), &file))
        }
        Action::Restore { path, data_dir } => {
            let newest = || {
                backups(&path)?
                    .pop()
                    .with_context(|| format!("{} holds no backup", path.display()))
            };
            let path = if path.is_dir() {
                newest()?
            } else {
                path.clone()
            };
            let mut file =
                File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let (header, _) = verify_snapshot(&mut file, &path)?;
            file.rewind()?;
            match data_dir {
                Some(directory) => drop(baxos_engine::stage_backup(
                    &Directory::lock(&directory)?,
                    file,
                    None,
                )?),
                None => upload(&cluster, file).await?,
            }
            report("The new cluster will start from", &path, &header)
        }
    }
}

fn report(what: &str, path: &Path, header: &Header) -> anyhow::Result<()> {
    let (kind, commands) = (&header.kind, header.checkpoint.position);
    Ok(writeln!(
        io::stdout(),
        "{what} {}: the {kind} state at command {commands}.",
        path.display()
    )?)
}

/// The file gets its name only once it is whole, checked and synced, so a failure never spoils an older backup.
async fn save(
    client: &mut Client,
    status: &StatusResponse,
    path: &Path,
    allow_stale: bool,
) -> anyhow::Result<Header> {
    let cannot_write = || format!("cannot write {}", path.display());
    let directory = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    ensure!(
        directory.is_dir(),
        "there is no directory {}",
        directory.display()
    );
    let mut file = tempfile::Builder::new()
        .prefix(".partial-")
        .tempfile_in(directory)
        .with_context(cannot_write)?;
    let hint = if status.has_majority || allow_stale {
        ""
    } else {
        " (--allow-stale saves what it has)"
    };
    let chunks = client
        .snapshot(SnapshotRequest { allow_stale })
        .await
        .map_err(failure);
    let mut chunks = chunks
        .with_context(|| format!("{} gave no snapshot{hint}", status.name))?
        .into_inner();
    while let Some(chunk) = timeout(CHUNK_TIMEOUT, chunks.message())
        .await
        .context("the transfer stalled")?
        .map_err(failure)?
    {
        file.write_all(&chunk.data).with_context(cannot_write)?;
    }
    file.as_file().sync_all().with_context(cannot_write)?;
    let (header, _) = verify_snapshot(file.reopen()?, Path::new("the snapshot that came"))?;
    file.persist(path)
        .map_err(|failure| failure.error)
        .with_context(cannot_write)?;
    File::open(directory)
        .and_then(|directory| directory.sync_all())
        .with_context(cannot_write)?;
    Ok(header)
}

async fn upload(cluster: &Cluster, mut file: File) -> anyhow::Result<()> {
    let [address] = &cluster.endpoints[..] else {
        bail!("a backup goes to one replica; give --endpoints just one")
    };
    let (mut client, _) = cluster.ask(address).await?;
    // A read that fails ends the stream early, and the replica refuses a backup that is cut short.
    let chunks = std::iter::from_fn(move || {
        let mut data = Vec::new();
        let read = Read::by_ref(&mut file)
            .take(CHUNK_BYTES)
            .read_to_end(&mut data)
            .ok()?;
        (read > 0).then(|| Chunk { data: data.into() })
    });
    client
        .restore(futures::stream::iter(chunks))
        .await
        .map(drop)
        .map_err(failure)
}

/// Oldest first.
fn backups(directory: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(directory).and_then(|entries| entries.collect::<io::Result<Vec<_>>>());
    let mut entries = entries.with_context(|| format!("cannot list {}", directory.display()))?;
    entries.retain(|entry| {
        let name = entry.file_name();
        let time = name
            .to_str()
            .and_then(|name| name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX));
        time.and_then(|rest| rest.split_once('-'))
            .is_some_and(|(time, _)| time.parse::<jiff::Timestamp>().is_ok())
    });
    entries.sort_by_key(fs::DirEntry::file_name);
    Ok(entries.iter().map(fs::DirEntry::path).collect())
}

/// Another cluster's backups stay: they may be all that is left of it. So does the one just made,
/// even if a wrong clock has named it as an old one.
fn prune(directory: &Path, ending: &str, keep: usize, just_made: &Path) -> anyhow::Result<()> {
    let older = backups(directory)?
        .into_iter()
        .filter(|path| path != just_made && path.to_string_lossy().ends_with(ending))
        .rev();
    older.skip(keep - 1).try_for_each(|path| {
        fs::remove_file(&path).with_context(|| format!("cannot delete {}", path.display()))
    })
}
