//! `baxos snapshot`.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use baxos_engine::{Directory, Header, verify_snapshot};
use baxos_proto::admin::{Chunk, SnapshotRequest};
use tokio::time::timeout;

use super::{Cluster, Contact, failure};

/// Well within the 1 MiB that the admin API allows.
const CHUNK_BYTES: u64 = 256 << 10;
/// A transfer may take any time, so long as chunks keep coming.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);
/// Backups in a directory are named by this, the time, the cluster's id and the suffix, so they
/// sort by age.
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
        /// Put it in this data directory, whose replica is not running, and not in the replica at
        /// --endpoints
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
        } => save(&cluster, &path, SnapshotRequest { allow_stale }, keep).await,
        Action::Restore { path, data_dir } => restore(&cluster, path, data_dir).await,
    }
}

async fn save(
    cluster: &Cluster,
    path: &Path,
    request: SnapshotRequest,
    keep: Option<NonZeroUsize>,
) -> anyhow::Result<()> {
    let in_directory = path.is_dir();
    if !in_directory && path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        bail!("there is no directory {}", path.display());
    }
    if keep.is_some() && !in_directory {
        bail!("--keep needs a directory, and {} is none", path.display());
    }

    let contact = cluster.best().await?;
    let ending = format!("-{:016x}{SUFFIX}", contact.status.cluster_id);
    let mut file = path.to_owned();
    if in_directory {
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ");
        file.push(format!("{PREFIX}{time}{ending}"));
    }

    let header = download(&contact, request, &file).await?;
    report("Saved", &file, &header)?;
    if let Some(keep) = keep {
        prune(path, &ending, keep.get(), &file)?;
    }
    Ok(())
}

async fn restore(
    cluster: &Cluster,
    mut path: PathBuf,
    data_dir: Option<PathBuf>,
) -> anyhow::Result<()> {
    if path.is_dir() {
        let newest = backups(&path)?.pop();
        path = newest.with_context(|| format!("{} holds no backup", path.display()))?;
    }
    let mut file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let (header, _) = verify_snapshot(&mut file, &path)?;
    file.rewind()?;

    match data_dir {
        Some(data_dir) => {
            let directory = Directory::lock(&data_dir)?;
            baxos_engine::stage_backup(&directory, file, None)?;
        }
        None => upload(cluster, file).await?,
    }
    report("The new cluster will start from", &path, &header)
}

fn report(what: &str, path: &Path, header: &Header) -> anyhow::Result<()> {
    let path = path.display();
    let kind = &header.kind;
    let commands = header.checkpoint.position;
    let line = format!("{what} {path}: the {kind} state at command {commands}.");
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// The file gets its name only once it is whole, checked and synced, so a failure never spoils an
/// older backup.
async fn download(from: &Contact, request: SnapshotRequest, path: &Path) -> anyhow::Result<Header> {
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

    let hint = match from.status.has_majority || request.allow_stale {
        true => "",
        false => " (--allow-stale saves what it has)",
    };
    let refused = || format!("{} gave no snapshot{hint}", from.status.name);
    let response = from.admin().snapshot(request).await.map_err(failure);
    let mut chunks = response.with_context(refused)?.into_inner();
    loop {
        let next = timeout(CHUNK_TIMEOUT, chunks.message()).await;
        let Some(chunk) = next.context("the transfer stalled")?.map_err(failure)? else {
            break;
        };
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
    let mut client = cluster.ask(address).await?.admin();
    // A read that fails ends the stream early, and the replica refuses a backup that is cut short.
    let chunks = std::iter::from_fn(move || {
        let mut data = Vec::new();
        let read = Read::by_ref(&mut file)
            .take(CHUNK_BYTES)
            .read_to_end(&mut data)
            .ok()?;
        (read > 0).then(|| Chunk { data: data.into() })
    });
    let restored = client.restore(futures::stream::iter(chunks)).await;
    restored.map(drop).map_err(failure)
}

/// Oldest first.
fn backups(directory: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(directory).and_then(|entries| entries.collect::<io::Result<Vec<_>>>());
    let mut entries = entries.with_context(|| format!("cannot list {}", directory.display()))?;
    entries.retain(|entry| entry.file_name().to_str().and_then(time_in_name).is_some());
    entries.sort_by_key(fs::DirEntry::file_name);
    Ok(entries.iter().map(fs::DirEntry::path).collect())
}

/// When a backup was saved, if this is the name of one.
fn time_in_name(name: &str) -> Option<jiff::Timestamp> {
    let middle = name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX)?;
    let (time, _cluster_id) = middle.split_once('-')?;
    time.parse().ok()
}

/// Another cluster's backups stay: they may be all that is left of it. So does the one just made,
/// even if a wrong clock has named it as an old one.
fn prune(directory: &Path, ending: &str, keep: usize, just_made: &Path) -> anyhow::Result<()> {
    let mut older = backups(directory)?;
    older.retain(|path| path != just_made && path.to_string_lossy().ends_with(ending));
    for path in older.iter().rev().skip(keep - 1) {
        fs::remove_file(path).with_context(|| format!("cannot delete {}", path.display()))?;
    }
    Ok(())
}
