//! The snapshot image. Every later release must open it.
//!
//! Every number is 8 bytes, little-endian. A list has a byte 1 before each item and a byte 0 after the last.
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
//! Survivors are the versions from before the compaction point that were current at it, by key. Changes are all versions
//! from that point on, as they were written. Equal states have equal images, so the digest is the image's hash.

use std::io::{self, BufReader, BufWriter, Read, Write};

use baxos_proto::etcd::AlarmType;

use crate::{
    View,
    history::{History, MAX_REVISION, NEVER_COMPACTED, Version},
    key::{Key, Span},
    leases::{Lease, MAX_TTL_SECONDS, MIN_TTL_SECONDS, NO_LEASE},
    view::Milestone,
};

const MAGIC: [u8; 8] = *b"baxos-kv";
const FORMAT: i64 = 1;

/// No command is larger, so no key or value is.
const MAX_FIELD_BYTES: i64 = 2 << 20;

const BUFFER_BYTES: usize = 64 << 10;

/// Keeps the checksum of what passes through.
struct Summed<T> {
    inner: T,
    sum: crc32fast::Hasher,
}

impl<T: Write> Write for Summed<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.sum.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

struct Encoder<W: Write>(BufWriter<Summed<W>>);

impl<W: Write> Encoder<W> {
    fn new(inner: W) -> Self {
        Self(BufWriter::with_capacity(
            BUFFER_BYTES,
            Summed {
                inner,
                sum: crc32fast::Hasher::new(),
            },
        ))
    }

    fn numbers(&mut self, numbers: &[i64]) -> io::Result<()> {
        numbers
            .iter()
            .try_for_each(|number| self.0.write_all(&number.to_le_bytes()))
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
    out.list(&view.alarms, |out, (alarm, member)| {
        out.numbers(&[*alarm as i64, member.cast_signed()])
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
    Err(io::Error::new(
        io::ErrorKind::InvalidData,
        format!("the key-value image is damaged: {fault}"),
    ))
}

struct Decoder<R>(Summed<BufReader<R>>);

impl<R: Read> Decoder<R> {
    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        match self.0.inner.read_exact(bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                ensure(false, "it ends too soon")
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
        (version.create_revision, version.count, version.lease) = (create_revision, count, lease);
        version.value = self.field()?;
        Ok(version)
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
    let mut image = Decoder(Summed {
        inner: BufReader::with_capacity(BUFFER_BYTES, image),
        sum: <_>::default(),
    });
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
        let [number, member] = image.numbers()?;
        let alarm = [AlarmType::Nospace, AlarmType::Corrupt]
            .into_iter()
            .find(|alarm| *alarm as i64 == number);
        ensure(alarm.is_some(), "an alarm is unknown")?;
        view.alarms
            .extend(alarm.map(|alarm| (alarm, member.cast_unsigned())));
    }
    while image.has_item()? {
        let [member] = image.numbers()?;
        view.client_urls.insert(
            member.cast_unsigned(),
            String::from_utf8_lossy(&image.field()?).into_owned(),
        );
    }
    while image.has_item()? {
        let [second, first] = image.numbers()?;
        ensure(
            (1..=revision).contains(&first),
            "a milestone is out of range",
        )?;
        view.milestones.push_back(Milestone {
            second: second.cast_unsigned(),
            revision: first,
        });
    }
    while image.has_item()? {
        let [id, ttl_seconds, renewed_ms] = image.numbers()?;
        ensure(
            id != NO_LEASE && (MIN_TTL_SECONDS..=MAX_TTL_SECONDS).contains(&ttl_seconds),
            "a lease is malformed",
        )?;
        view.leases.set(
            id,
            Lease {
                ttl_seconds,
                renewed_ms: renewed_ms.cast_unsigned(),
            },
        );
    }
    image.history(&mut view.history)?;
    let sum = image.0.sum.clone().finalize();
    ensure(
        image.numbers()? == [i64::from(sum)],
        "its checksum is wrong",
    )?;

    for version in view
        .history
        .scan(Span::EVERYTHING, revision)
        .filter(|version| version.lease != NO_LEASE)
    {
        ensure(
            view.leases.get(version.lease).is_some(),
            "a key's lease is missing",
        )?;
        view.leases.move_key(&version.key, NO_LEASE, version.lease);
    }
    Ok(view)
}
