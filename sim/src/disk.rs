//! A directory in memory that keeps no more than `Disk` promises.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::{ops::Range, path::PathBuf, sync::Arc};

use baxos_engine::{Disk, DiskFile};
use parking_lot::Mutex;
use rand::RngExt;

use crate::Random;

/// What a power loss makes of the bytes that were not synced.
#[derive(Clone, Copy, Debug)]
pub enum Tail {
    Lost,
    CutShort,
    /// The file keeps its length, with zeroes in some or all of the tail.
    Zeroed,
    Garbled,
}

#[derive(Default)]
struct Contents {
    bytes: Vec<u8>,
    synced: usize,
    /// A sync of these failed. As on Linux, they can still be read, and no later sync writes them.
    abandoned: Vec<Range<usize>>,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Default)]
struct State {
    names: BTreeMap<String, Inode>,
    durable_names: BTreeMap<String, Inode>,
    unsynced_names: Vec<(String, Option<Inode>)>,
    /// Every change fails once this many more have been made.
    fuse: Option<u32>,
    next_sync_fails: bool,
    free_bytes: Option<usize>,
}

impl State {
    fn change(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.fuse {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the disk has gone"))?;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.change()?;
        if std::mem::take(&mut self.next_sync_fails) { Err(io::Error::other("the sync failed")) } else { Ok(()) }
    }

    fn link(&mut self, name: &str, inode: Option<Inode>) {
        set(&mut self.names, name, inode.clone());
        self.unsynced_names.push((name.to_owned(), inode));
    }
}

fn set(names: &mut BTreeMap<String, Inode>, name: &str, inode: Option<Inode>) {
    match inode {
        Some(inode) => names.insert(name.to_owned(), inode),
        None => names.remove(name),
    };
}

#[derive(Clone)]
pub struct FakeDisk {
    path: PathBuf,
    state: Arc<Mutex<State>>,
}

impl FakeDisk {
    pub(crate) fn new(host: usize) -> Self {
        Self { path: format!("/m{host}").into(), state: Arc::default() }
    }

    /// Lets this many more changes through, and fails all others until the process has ended.
    pub(crate) fn fail_after(&self, changes: u32) {
        self.state.lock().fuse = Some(changes);
    }

    pub fn fail_next_sync(&self) {
        self.state.lock().next_sync_fails = true;
    }

    /// Leaves room for this many more bytes, or for any number.
    pub fn limit_space(&self, free_bytes: Option<usize>) {
        self.state.lock().free_bytes = free_bytes;
    }

    pub(crate) fn mend(&self) {
        let mut state = self.state.lock();
        (state.fuse, state.next_sync_fails, state.free_bytes) = (None, false, None);
    }

    /// Says whether the fuse had blown.
    pub(crate) fn replace_fuse(&self) -> bool {
        self.state.lock().fuse.take_if(|left| *left == 0).is_some()
    }

    pub(crate) fn contents(&self, name: &str) -> Option<Vec<u8>> {
        self.state.lock().names.get(name).map(|inode| inode.lock().bytes.clone())
    }

    pub fn synced_bytes(&self, name: &str) -> usize {
        self.state.lock().names.get(name).map_or(0, |inode| inode.lock().synced)
    }

    pub(crate) fn flip_bit(&self, name: &str, offset: usize) {
        self.state.lock().names[name].lock().bytes[offset] ^= 1 << (offset % 8);
    }

    /// Each unsynced change of a name is kept or lost by itself.
    pub(crate) fn lose_power(&self, tail: Tail, random: &mut Random) {
        let state = &mut *self.state.lock();
        for (name, inode) in state.unsynced_names.drain(..).filter(|_| random.random()) {
            set(&mut state.durable_names, &name, inode);
        }
        state.names = state.durable_names.clone();
        for inode in state.names.values() {
            let Contents { bytes, synced, abandoned } = &mut *inode.lock();
            abandoned.drain(..).for_each(|range| bytes[range].fill(0));
            let start = random.random_range(*synced..=bytes.len());
            let end = random.random_range(start..=bytes.len());
            match tail {
                Tail::Lost => bytes.truncate(*synced),
                Tail::CutShort => bytes.truncate(start),
                Tail::Zeroed if random.random() => bytes[*synced..].fill(0),
                Tail::Zeroed => bytes[start..end].fill(0),
                Tail::Garbled => bytes[start..end].fill_with(|| random.random()),
            }
            *synced = bytes.len();
        }
    }
}

impl Disk for FakeDisk {
    fn read(&self, name: &str) -> io::Result<Option<Box<dyn Read + Send>>> {
        Ok(self.contents(name).map(|bytes| Box::new(Cursor::new(bytes)) as _))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let (mut state, inode) = (self.state.lock(), Inode::default());
        state.change()?;
        state.link(name, Some(inode.clone()));
        Ok(Box::new(FakeFile { disk: self.state.clone(), inode }))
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
        let inode = self.state.lock().names.get(name).cloned().ok_or(ErrorKind::NotFound)?;
        FakeFile { disk: self.state.clone(), inode }.sync()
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
        let taken = match &mut disk.free_bytes {
            None => bytes.len(),
            Some(0) => return Err(ErrorKind::StorageFull.into()),
            Some(free) => {
                let taken = bytes.len().min(*free);
                *free -= taken;
                taken
            }
        };
        self.inode.lock().bytes.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for FakeFile {
    fn sync(&mut self) -> io::Result<()> {
        let (outcome, mut contents) = (self.disk.lock().sync(), self.inode.lock());
        let unsynced = contents.synced..contents.bytes.len();
        match outcome {
            Ok(()) => contents.synced = unsynced.end,
            Err(_) => contents.abandoned.push(unsynced),
        }
        outcome
    }
}
