//! The snapshot image. Every later release must open it.
//!
//! Every number is 8 bytes, little-endian. A list has a byte 1 before each item and a byte 0 after
//! the last.
//!
//! ```text
//! image    = "baxos-kv", format (1), revision, compaction point,
//!            lists of: alarms, URLs, milestones, leases, survivors, changes,
//!            CRC-32 of all that came before
//! alarm    = type, member
//! URL      = member, length, text
//! milestone = second, revision
//! lease    = id, TTL in seconds, time of the last renewal in milliseconds
//! survivor = change = mod revision, create revision, version (0 for a delete), lease, length, key, length, value
//! ```
//!
//! Survivors are the versions from before the compaction point that were current at it, by key.
//! Changes are all versions from that point on, as they were written. Equal states have equal
//! images, so the digest is the image's hash.

use std::io::{self, BufReader, BufWriter, Read, Write};

use baxos_proto::etcd::AlarmType;

use crate::{
    View,
    history::{History, MAX_REVISION, NEVER_COMPACTED, Version},
    key::{Key, Span},
    leases::{Lease, Leases, MAX_TTL_SECONDS, MIN_TTL_SECONDS, NO_LEASE},
    view::{Alarm, Milestone},
};

const MAGIC: [u8; 8] = *b"baxos-kv";
const FORMAT: i64 = 1;

/// No command is larger, so no key or value is.
const MAX_FIELD_BYTES: i64 = 2 << 20;

/// Fields are a few bytes each, so they are gathered before they reach the file.
const BUFFER_BYTES: usize = 64 << 10;

/// Keeps the checksum of what passes through.
struct Checksummed<T> {
    inner: T,
    sum: crc32fast::Hasher,
}

impl<T: Write> Write for Checksummed<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.sum.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T> Checksummed<T> {
    fn new(inner: T) -> Self {
        let sum = crc32fast::Hasher::new();
        Self { inner, sum }
    }
}

struct Encoder<W: Write>(BufWriter<Checksummed<W>>);

impl<W: Write> Encoder<W> {
    fn new(inner: W) -> Self {
        let checksummed = Checksummed::new(inner);
        Self(BufWriter::with_capacity(BUFFER_BYTES, checksummed))
    }

    fn numbers(&mut self, numbers: &[i64]) -> io::Result<()> {
        for number in numbers {
            self.0.write_all(&number.to_le_bytes())?;
        }
        Ok(())
    }

    fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        encode: impl Fn(&mut Self, T) -> io::Result<()>,
    ) -> io::Result<()> {
        for item in items {
            self.0.write_all(&[1])?;
            encode(self, item)?;
        }
        self.0.write_all(&[0])
    }

    fn field(&mut self, field: &[u8]) -> io::Result<()> {
        self.numbers(&[field.len() as i64])?;
        self.0.write_all(field)
    }

    fn version(&mut self, version: &Version) -> io::Result<()> {
        self.numbers(&[
            version.mod_revision,
            version.create_revision,
            version.count,
            version.lease,
        ])?;
        self.field(&version.key)?;
        self.field(&version.value)
    }

    fn history(&mut self, history: &History, up_to: i64) -> io::Result<()> {
        self.list(history.survivors(), |out, version| out.version(version))?;
        let changes = history
            .changes_from(0)
            .take_while(|change| change.revision() <= up_to);
        self.list(changes, |out, change| out.version(&change.version))
    }

    fn sum(&mut self) -> io::Result<u32> {
        self.0.flush()?;
        Ok(self.0.get_ref().sum.clone().finalize())
    }
}

pub(crate) fn write(view: &View, out: impl Write) -> io::Result<()> {
    let mut out = Encoder::new(out);
    out.numbers(&[
        i64::from_le_bytes(MAGIC),
        FORMAT,
        view.revision(),
        view.compacted(),
    ])?;

    out.list(&view.alarms, |out, alarm| {
        out.numbers(&[alarm.kind as i64, alarm.member_id.cast_signed()])
    })?;
    out.list(&view.client_urls, |out, (member, url)| {
        out.numbers(&[member.cast_signed()])?;
        out.field(url.as_bytes())
    })?;
    out.list(&view.milestones, |out, milestone| {
        out.numbers(&[milestone.second.cast_signed(), milestone.revision])
    })?;
    out.list(view.leases.iter(), |out, (id, lease)| {
        out.numbers(&[id, lease.ttl_seconds, lease.renewed_ms.cast_signed()])
    })?;
    out.history(&view.history, view.revision())?;

    let sum = out.sum()?;
    out.numbers(&[sum.into()])?;
    out.0.flush()
}

/// The CRC-32 of the history up to a revision, as an image would hold it.
pub(crate) fn checksum(history: &History, up_to: i64) -> u32 {
    let mut out = Encoder::new(io::sink());
    out.history(history, up_to)
        .and_then(|()| out.sum())
        .expect("a sink takes everything")
}

fn ensure(condition: bool, fault: &str) -> io::Result<()> {
    if condition {
        return Ok(());
    }
    Err(damaged(fault))
}

fn damaged(fault: &str) -> io::Error {
    let cause = format!("the key-value image is damaged: {fault}");
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

struct Decoder<R>(Checksummed<BufReader<R>>);

impl<R: Read> Decoder<R> {
    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        match self.0.inner.read_exact(bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(damaged("it ends too soon"))
            }
            outcome => outcome.map(|()| self.0.sum.update(bytes)),
        }
    }

    fn numbers<const N: usize>(&mut self) -> io::Result<[i64; N]> {
        let mut bytes = [[0; 8]; N];
        self.fill(bytes.as_flattened_mut())?;
        Ok(bytes.map(i64::from_le_bytes))
    }

    fn has_item(&mut self) -> io::Result<bool> {
        let mut mark = [0];
        self.fill(&mut mark)?;
        ensure(mark[0] <= 1, "a list is malformed")?;
        Ok(mark == [1])
    }

    fn field(&mut self) -> io::Result<Box<[u8]>> {
        let [length] = self.numbers()?;
        ensure(
            (0..=MAX_FIELD_BYTES).contains(&length),
            "a key or value is too long",
        )?;
        let mut field = vec![0; length as usize].into_boxed_slice();
        self.fill(&mut field)?;
        Ok(field)
    }

    fn version(&mut self) -> io::Result<Version> {
        let [mod_revision, create_revision, count, lease] = self.numbers()?;
        ensure(
            mod_revision > 0 && (0..=MAX_REVISION).contains(&count),
            "a version's numbers are out of range",
        )?;
        let mut version = Version::tombstone(Key::new(&self.field()?), mod_revision);
        version.create_revision = create_revision;
        version.count = count;
        version.lease = lease;
        version.value = self.field()?;
        Ok(version)
    }

    fn alarm(&mut self) -> io::Result<Alarm> {
        let [number, member_id] = self.numbers()?;
        let known = [AlarmType::Nospace, AlarmType::Corrupt];
        let Some(kind) = known.into_iter().find(|kind| *kind as i64 == number) else {
            return Err(damaged("an alarm is unknown"));
        };
        let member_id = member_id.cast_unsigned();
        Ok(Alarm { kind, member_id })
    }

    fn milestone(&mut self, newest_revision: i64) -> io::Result<Milestone> {
        let [second, revision] = self.numbers()?;
        let in_range = (1..=newest_revision).contains(&revision);
        ensure(in_range, "a milestone is out of range")?;
        let second = second.cast_unsigned();
        Ok(Milestone { second, revision })
    }

    fn leases(&mut self, leases: &mut Leases) -> io::Result<()> {
        while self.has_item()? {
            let [id, ttl_seconds, renewed_ms] = self.numbers()?;
            let in_range = (MIN_TTL_SECONDS..=MAX_TTL_SECONDS).contains(&ttl_seconds);
            ensure(id != NO_LEASE && in_range, "a lease is malformed")?;
            let lease = Lease {
                ttl_seconds,
                renewed_ms: renewed_ms.cast_unsigned(),
            };
            leases.set(id, lease);
        }
        Ok(())
    }

    fn history(&mut self, history: &mut History) -> io::Result<()> {
        while self.has_item()? {
            let version = self.version()?;
            let fits = version.is_live() && version.mod_revision < history.compacted();
            ensure(
                fits && history.get(&version.key).is_none(),
                "a version is out of place",
            )?;
            history.adopt(version);
        }

        let mut last = history.compacted();
        while self.has_item()? {
            let version = self.version()?;
            ensure(
                (last..=history.revision()).contains(&version.mod_revision),
                "a change is out of order",
            )?;
            last = version.mod_revision;
            history.record(version);
        }
        Ok(())
    }
}

pub(crate) fn read(image: impl Read) -> io::Result<View> {
    let buffered = BufReader::with_capacity(BUFFER_BYTES, image);
    let mut image = Decoder(Checksummed::new(buffered));

    let [magic, format] = image.numbers()?;
    ensure(magic.to_le_bytes() == MAGIC, "it does not start like one")?;
    if format != FORMAT {
        let cause = format!(
            "the key-value image has format {format}, and this release knows only {FORMAT}"
        );
        return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
    }
    let [revision, compacted] = image.numbers()?;
    let in_range =
        (1..=MAX_REVISION).contains(&revision) && (NEVER_COMPACTED..=revision).contains(&compacted);
    ensure(in_range, "its revision is out of range")?;

    let mut view = View::of(History::new(revision, compacted));
    while image.has_item()? {
        view.alarms.insert(image.alarm()?);
    }
    while image.has_item()? {
        let [member] = image.numbers()?;
        let url = String::from_utf8_lossy(&image.field()?).into_owned();
        view.client_urls.insert(member.cast_unsigned(), url);
    }
    while image.has_item()? {
        view.milestones.push_back(image.milestone(revision)?);
    }
    image.leases(&mut view.leases)?;
    image.history(&mut view.history)?;

    let computed = image.0.sum.clone().finalize();
    let [stored] = image.numbers()?;
    ensure(stored == i64::from(computed), "its checksum is wrong")?;

    // Which keys hang on a lease is not stored, since the keys say it.
    for version in view.history.scan(Span::EVERYTHING, revision) {
        if version.lease == NO_LEASE {
            continue;
        }
        let lease = view.leases.get(version.lease);
        ensure(lease.is_some(), "a key's lease is missing")?;
        view.leases.move_key(&version.key, NO_LEASE, version.lease);
    }
    Ok(view)
}
