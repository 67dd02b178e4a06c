//! A directory in memory that keeps no more than `Disk` promises.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::{ops::Range, path::PathBuf, sync::Arc};

use baxos_consensus::Version;
use baxos_engine::{Disk, DiskFile};
use parking_lot::Mutex;
use rand::RngExt;

use crate::Random;

/// The room on a disk without a limit: more than any run writes.
const UNLIMITED_BYTES: usize = 1 << 40;
/// Where a log and a snapshot state their format, after the magic.
const FORMAT_AT: usize = 8;
/// The witness's file.
const WITNESS: &str = "synced";

/// How a file has lost an end that was synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LostEnd {
    /// The file is shorter.
    Truncated,
    /// The file keeps its length.
    Zeroed,
}

/// What a power loss makes of the bytes that were not synced.
#[derive(Clone, Copy, Debug)]
pub enum Tail {
    /// None of them is left.
    Lost,
    /// Only their beginning is.
    CutShort,
    /// The file keeps its length, with zeroes in some or all of the tail.
    Zeroed,
    /// The file keeps its length, with random bytes in some of the tail.
    Garbled,
}

#[derive(Clone, Default)]
struct Contents {
    bytes: Vec<u8>,
    synced: usize,
    /// A sync of these failed. As on Linux, they can still be read, and no later sync writes them.
    abandoned: Vec<Range<usize>>,
    /// What it held when it was last synced, if it has been overwritten since.
    overwritten: Option<Vec<u8>>,
    is_rotten: bool,
}

impl Contents {
    fn lose_power(&mut self, tail: Tail, random: &mut Random) {
        let bytes = &mut self.bytes;

        // An overwrite may be torn: new bytes up to some point, and old ones after it.
        if let Some(old) = self.overwritten.take() {
            let kept = match tail {
                Tail::Lost => 0,
                _ => random.random_range(0..=bytes.len()),
            };
            *bytes = [&bytes[..kept], old.get(kept..).unwrap_or_default()].concat();
            self.synced = bytes.len();
        }
        for range in self.abandoned.drain(..) {
            bytes[range].fill(0);
        }

        let start = random.random_range(self.synced..=bytes.len());
        let end = random.random_range(start..=bytes.len());
        match tail {
            Tail::Lost => bytes.truncate(self.synced),
            Tail::CutShort => bytes.truncate(start),
            Tail::Zeroed if random.random() => bytes[self.synced..].fill(0),
            Tail::Zeroed => bytes[start..end].fill(0),
            Tail::Garbled => bytes[start..end].fill_with(|| random.random()),
        }
        self.synced = bytes.len();
    }
}

type Inode = Arc<Mutex<Contents>>;

struct NameChange {
    name: String,
    /// `None` removes the name.
    inode: Option<Inode>,
}

#[derive(Default)]
struct State {
    names: BTreeMap<String, Inode>,
    durable_names: BTreeMap<String, Inode>,
    unsynced_names: Vec<NameChange>,
    /// Every change fails once this many more have been made.
    changes_left: Option<u32>,
    next_sync_fails: bool,
    /// How much more can be written, whatever is removed meanwhile.
    free_bytes: Option<usize>,
    /// How much its files can take together.
    capacity: Option<usize>,
}

impl State {
    fn room(&self) -> usize {
        let sizes = self.names.values().map(|inode| inode.lock().bytes.len());
        let by_capacity = self.capacity.map(|all| all.saturating_sub(sizes.sum()));
        let limits = [by_capacity, self.free_bytes];
        limits
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(UNLIMITED_BYTES)
    }

    /// Counts one change towards the disk's death.
    fn change(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.changes_left {
            *left = left
                .checked_sub(1)
                .ok_or_else(|| io::Error::other("the disk has gone"))?;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.change()?;
        if std::mem::take(&mut self.next_sync_fails) {
            Err(io::Error::other("the sync failed"))
        } else {
            Ok(())
        }
    }

    fn link(&mut self, name: &str, inode: Option<Inode>) {
        set(&mut self.names, name, inode.clone());
        let name = name.to_owned();
        self.unsynced_names.push(NameChange { name, inode });
    }
}

fn set(names: &mut BTreeMap<String, Inode>, name: &str, inode: Option<Inode>) {
    match inode {
        Some(inode) => names.insert(name.to_owned(), inode),
        None => names.remove(name),
    };
}

/// A host's disk. Clones share its files.
#[derive(Clone)]
pub struct FakeDisk {
    path: PathBuf,
    state: Arc<Mutex<State>>,
}

impl FakeDisk {
    pub(crate) fn new(host: usize) -> Self {
        Self {
            path: format!("/m{host}").into(),
            state: Arc::default(),
        }
    }

    /// Lets this many more changes through, and fails all others until the process has ended.
    pub(crate) fn fail_after(&self, changes: u32) {
        self.state.lock().changes_left = Some(changes);
    }

    /// The bytes that this sync was for stay readable, and are lost with the power.
    pub fn fail_next_sync(&self) {
        self.state.lock().next_sync_fails = true;
    }

    /// Leaves room for this many more bytes, or for any number.
    pub fn limit_space(&self, free_bytes: Option<usize>) {
        self.state.lock().free_bytes = free_bytes;
    }

    /// Limits the files' total size. Unlike with `limit_space`, removing a file makes room.
    pub fn set_capacity(&self, bytes: usize) {
        self.state.lock().capacity = Some(bytes);
    }

    /// The files as they are at this instant, as a volume snapshot would have them.
    pub fn copy(&self) -> Self {
        let mut names = BTreeMap::new();
        for (name, inode) in &self.state.lock().names {
            names.insert(name.clone(), Arc::new(Mutex::new(inode.lock().clone())));
        }
        let state = State {
            durable_names: names.clone(),
            names,
            ..State::default()
        };
        Self {
            path: self.path.clone(),
            state: Arc::new(Mutex::new(state)),
        }
    }

    /// The format that a log or a snapshot states.
    pub fn format(&self, name: &str) -> Version {
        Version(self.state.lock().names[name].lock().bytes[FORMAT_AT].into())
    }

    /// Whether a file with a flipped bit could still be read, now or after a power loss.
    pub fn has_rot(&self) -> bool {
        let state = self.state.lock();
        let mut inodes = state.names.values().chain(state.durable_names.values());
        inodes.any(|inode| inode.lock().is_rotten)
    }

    pub(crate) fn clear_faults(&self) {
        let mut state = self.state.lock();
        state.changes_left = None;
        state.next_sync_fails = false;
        state.free_bytes = None;
    }

    /// Makes a disk that has died work again, and says whether it had.
    pub(crate) fn revive(&self) -> bool {
        self.state
            .lock()
            .changes_left
            .take_if(|left| *left == 0)
            .is_some()
    }

    fn inode(&self, name: &str) -> Option<Inode> {
        self.state.lock().names.get(name).cloned()
    }

    pub(crate) fn contents(&self, name: &str) -> Option<Vec<u8>> {
        self.inode(name).map(|inode| inode.lock().bytes.clone())
    }

    /// How much of a file would outlive a power loss; 0 if it is missing.
    pub fn synced_bytes(&self, name: &str) -> usize {
        self.inode(name).map_or(0, |inode| inode.lock().synced)
    }

    pub(crate) fn flip_bit(&self, name: &str, offset: usize) {
        let inode = self.state.lock().names[name].clone();
        let mut contents = inode.lock();
        contents.bytes[offset] ^= 1 << (offset % 8);
        contents.is_rotten = true;
    }

    pub(crate) fn lose_end(&self, name: &str, offset: usize, how: LostEnd) {
        let inode = self.state.lock().names[name].clone();
        let mut contents = inode.lock();
        let length = match how {
            LostEnd::Truncated => offset,
            LostEnd::Zeroed => contents.bytes.len(),
        };
        // The first lost byte may have been a zero.
        let first = !contents.bytes[offset];
        contents.bytes.truncate(offset);
        contents.bytes.push(first);
        contents.bytes.resize(length, 0);
        contents.synced = contents.synced.min(length);
        contents.abandoned.clear();
    }

    /// Each unsynced change of a name is kept or lost by itself.
    pub(crate) fn lose_power(&self, tail: Tail, random: &mut Random) {
        let state = &mut *self.state.lock();
        for change in state.unsynced_names.drain(..) {
            if random.random() {
                set(&mut state.durable_names, &change.name, change.inode);
            }
        }

        state.names = state.durable_names.clone();
        for inode in state.names.values() {
            inode.lock().lose_power(tail, random);
        }
    }
}

impl Disk for FakeDisk {
    fn read(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        let bytes = self.contents(name);
        Ok(bytes.map(|bytes| Box::new(Cursor::new(bytes)) as _))
    }

    fn read_uncached(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        self.read(name)
    }

    fn overwrite(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        state.change()?;
        if !state.names.contains_key(name) {
            state.link(name, Some(Inode::default()));
        }
        let mut contents = state.names[name].lock();
        let old = std::mem::replace(&mut contents.bytes, bytes.to_vec());
        contents.overwritten.get_or_insert(old);
        Ok(())
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        let inode = self.inode(name);
        Ok(inode.map_or(0, |inode| inode.lock().bytes.len() as u64))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.state.lock().room() as u64)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.state.lock();
        let inode = Inode::default();
        state.change()?;
        state.link(name, Some(inode.clone()));
        Ok(Box::new(FakeFile {
            disk: self.state.clone(),
            inode,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state.lock();
        state.change()?;
        let inode = state.names.get(from).cloned().ok_or(ErrorKind::NotFound)?;
        state.link(to, Some(inode));
        state.link(from, None);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state.lock();
        state.change()?;
        state.link(name, None);
        Ok(())
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let inode = self.inode(name).ok_or(ErrorKind::NotFound)?;
        // Only the witness is overwritten. It is synced so often that it would use up the faults
        // meant for the log.
        if name == WITNESS {
            let state = self.state.lock();
            if state.next_sync_fails || state.changes_left == Some(0) {
                return Err(io::Error::other("the sync failed"));
            }
            let mut contents = inode.lock();
            contents.overwritten = None;
            contents.synced = contents.bytes.len();
            return Ok(());
        }
        FakeFile {
            disk: self.state.clone(),
            inode,
        }
        .sync()
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.sync()?;
        state.durable_names = state.names.clone();
        state.unsynced_names.clear();
        Ok(())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

struct FakeFile {
    disk: Arc<Mutex<State>>,
    inode: Inode,
}

impl Write for FakeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut disk = self.disk.lock();
        disk.change()?;
        let taken = match disk.room() {
            0 => return Err(ErrorKind::StorageFull.into()),
            room => bytes.len().min(room),
        };
        disk.free_bytes = disk.free_bytes.map(|free| free - taken);
        self.inode.lock().bytes.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for FakeFile {
    fn sync(&mut self) -> io::Result<()> {
        let outcome = self.disk.lock().sync();
        let mut contents = self.inode.lock();
        let unsynced = contents.synced..contents.bytes.len();
        match outcome {
            Ok(()) => contents.synced = unsynced.end,
            Err(_) => contents.abandoned.push(unsynced),
        }
        outcome
    }
}
