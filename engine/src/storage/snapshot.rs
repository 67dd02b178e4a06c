//! The snapshot file's bytes, as docs/formats.md lays them out. A backup is a copy of this file.

use std::io::{self, Read, Write};

use baxos_consensus::{Checkpoint, Choice, Cut, LogClock, MembershipSchedule, Version};
use serde::{Deserialize, Serialize};

use super::{FileError, frames::field};
use crate::Image;

const MAGIC: &[u8; 8] = b"BAXOSSNP";
/// The magic and the format, which a checksum follows.
const PREAMBLE_FIELD_BYTES: usize = MAGIC.len() + size_of::<u32>();
const PREAMBLE_BYTES: usize = PREAMBLE_FIELD_BYTES + size_of::<u32>();
/// A chunk's length and its checksum.
const CHUNK_HEADER_BYTES: u64 = 8;
/// No chunk is larger, so a damaged length cannot make a reader allocate more. It is part of the
/// format.
const CHUNK_BYTES: usize = 256 << 10;

/// What a snapshot says about itself, ahead of the state machine's image. This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// Drawn when the cluster was founded. A restore from a backup draws another.
    pub cluster_id: u64,
    /// See [`crate::StateMachine::kind`].
    pub kind: String,
    /// Milliseconds since the Unix epoch.
    pub(crate) taken_ms: u64,
    /// Without an image, the state is empty.
    pub(crate) has_image: bool,
    /// The protocol's state at the choice that the image shows.
    pub checkpoint: Checkpoint,
}

/// A [`Header`] in format 1.
#[derive(Serialize, Deserialize)]
struct HeaderV1 {
    cluster_id: u64,
    kind: String,
    taken_ms: u64,
    has_image: bool,
    choice: Choice,
    frontier: Cut,
    schedule: MembershipSchedule,
    position: u64,
    time_ms: u64,
}

impl Header {
    /// The format is the cluster's version, so that a member can go back to its old release until
    /// that rises.
    fn encode(&self) -> postcard::Result<Vec<u8>> {
        if self.checkpoint.version > Version::V1 {
            return postcard::to_stdvec(self);
        }

        let checkpoint = &self.checkpoint;
        postcard::to_stdvec(&HeaderV1 {
            cluster_id: self.cluster_id,
            kind: self.kind.clone(),
            taken_ms: self.taken_ms,
            has_image: self.has_image,
            choice: checkpoint.choice,
            frontier: checkpoint.frontier.clone(),
            schedule: checkpoint.schedule.clone(),
            position: checkpoint.position,
            time_ms: checkpoint.clock.uptime_ms(),
        })
    }

    fn decode(bytes: &[u8], format: Version) -> postcard::Result<Self> {
        if format > Version::V1 {
            return postcard::from_bytes(bytes);
        }

        let old: HeaderV1 = postcard::from_bytes(bytes)?;
        let checkpoint = Checkpoint {
            choice: old.choice,
            frontier: old.frontier,
            schedule: old.schedule,
            position: old.position,
            clock: LogClock::at(old.time_ms),
            version: format,
        };
        Ok(Self {
            cluster_id: old.cluster_id,
            kind: old.kind,
            taken_ms: old.taken_ms,
            has_image: old.has_image,
            checkpoint,
        })
    }
}

/// Each checksum continues the one before, so that no chunk can be lost, repeated or moved.
fn chain(previous: u32, parts: [&[u8]; 2]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(previous);
    for part in parts.iter() {
        hasher.update(part);
    }
    hasher.finalize()
}

/// Cuts what is written into checksummed chunks.
struct Writer<'a> {
    file: &'a mut dyn Write,
    chunk: Vec<u8>,
    checksum: u32,
    bytes: u64,
}

impl Writer<'_> {
    fn end_chunk(&mut self) -> io::Result<()> {
        let length = (self.chunk.len() as u32).to_le_bytes();
        self.checksum = chain(self.checksum, [&length, &self.chunk]);
        self.file
            .write_all(&[length, self.checksum.to_le_bytes()].concat())?;
        self.file.write_all(&self.chunk)?;
        self.bytes += CHUNK_HEADER_BYTES + self.chunk.len() as u64;
        self.chunk.clear();
        Ok(())
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend(&bytes[..taken]);
        if self.chunk.len() == CHUNK_BYTES {
            self.end_chunk()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a whole snapshot, and returns its size.
pub(super) fn write(
    file: &mut dyn Write,
    header: &Header,
    image: Option<Image>,
) -> io::Result<u64> {
    assert_eq!(
        header.has_image,
        image.is_some(),
        "the header must say whether an image follows"
    );
    let mut preamble = [MAGIC, &header.checkpoint.version.0.to_le_bytes()[..]].concat();
    let checksum = crc32fast::hash(&preamble);
    preamble.extend(checksum.to_le_bytes());
    file.write_all(&preamble)?;

    let chunk = header.encode().map_err(io::Error::other)?;
    if chunk.len() > CHUNK_BYTES {
        return Err(io::Error::other(
            "the membership is too large for a snapshot's header",
        ));
    }
    let mut writer = Writer {
        file,
        chunk,
        checksum,
        bytes: preamble.len() as u64,
    };
    writer.end_chunk()?;

    if let Some(image) = image {
        image(&mut writer)?;
    }
    if !writer.chunk.is_empty() {
        writer.end_chunk()?;
    }

    // An empty chunk marks the end.
    writer.end_chunk()?;
    Ok(writer.bytes)
}

/// Yields the image, a checked chunk at a time. Whatever follows the snapshot in the file is left
/// unread.
pub(crate) struct Reader<R> {
    file: R,
    chunk: io::Cursor<Vec<u8>>,
    checksum: u32,
    offset: u64,
    ended: bool,
}

impl<R: Read> Reader<R> {
    pub(crate) fn open(file: R) -> Result<(Header, Self), FileError> {
        let mut reader = Self {
            file,
            chunk: io::Cursor::default(),
            checksum: 0,
            offset: 0,
            ended: false,
        };

        let preamble: [u8; PREAMBLE_BYTES] = reader.take_array()?;
        let (fields, checksum) = preamble.split_at(PREAMBLE_FIELD_BYTES);
        reader.checksum = crc32fast::hash(fields);
        if !fields.starts_with(MAGIC) || checksum != reader.checksum.to_le_bytes() {
            return Err(reader.damaged("it does not begin as a snapshot does"));
        }
        let format = FileError::check_format(u32::from_le_bytes(field(fields, MAGIC.len())))?;
        reader.offset = PREAMBLE_BYTES as u64;

        reader.next_chunk()?;
        let chunk = std::mem::take(&mut reader.chunk).into_inner();
        match Header::decode(&chunk, format) {
            Ok(header) => Ok((header, reader)),
            Err(_) => Err(reader.damaged("its header cannot be decoded")),
        }
    }

    /// Checks the rest, and returns the snapshot's size.
    pub(crate) fn finish(mut self) -> Result<u64, FileError> {
        while !self.ended {
            self.next_chunk()?;
        }
        Ok(self.offset)
    }

    fn damaged(&self, what: &'static str) -> FileError {
        FileError::Damaged {
            offset: self.offset,
            what,
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), FileError> {
        self.file
            .read_exact(buffer)
            .map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
                _ => FileError::Unreadable(error),
            })
    }

    fn take_array<const N: usize>(&mut self) -> Result<[u8; N], FileError> {
        let mut array = [0; N];
        self.fill(&mut array).map(|()| array)
    }

    fn next_chunk(&mut self) -> Result<(), FileError> {
        let length = self.take_array()?;
        let checksum = self.take_array()?;
        let mut chunk = std::mem::take(&mut self.chunk).into_inner();
        chunk.resize((u32::from_le_bytes(length) as usize).min(CHUNK_BYTES), 0);
        self.fill(&mut chunk)?;
        self.checksum = chain(self.checksum, [&length, &chunk]);
        if self.checksum.to_le_bytes() != checksum {
            return Err(self.damaged("a chunk fails its checksum"));
        }

        self.offset += CHUNK_HEADER_BYTES + chunk.len() as u64;
        self.ended = chunk.is_empty();
        self.chunk = io::Cursor::new(chunk);
        Ok(())
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.ended && self.chunk.position() == self.chunk.get_ref().len() as u64 {
            self.next_chunk().map_err(io::Error::other)?;
        }
        self.chunk.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use baxos_consensus::Membership;
    use proptest::prelude::*;

    use super::*;

    fn snapshot(image: Vec<u8>) -> Vec<u8> {
        let schedule = MembershipSchedule::new(Membership::default(), 8);
        let checkpoint = Checkpoint::first(schedule, Version::NEWEST);
        let header = Header {
            cluster_id: 3,
            kind: "kv".into(),
            taken_ms: 2,
            has_image: true,
            checkpoint,
        };
        let mut file = Vec::new();
        let size = write(
            &mut file,
            &header,
            Some(Box::new(move |out| out.write_all(&image))),
        )
        .unwrap();
        assert_eq!(size, file.len() as u64);
        file
    }

    fn image(file: &[u8]) -> io::Result<Vec<u8>> {
        let mut image = Vec::new();
        let (_, mut reader) = Reader::open(file).map_err(io::Error::other)?;
        reader.read_to_end(&mut image)?;
        Ok(image)
    }

    #[test]
    fn an_image_of_any_size_comes_back_whatever_follows_it() {
        for size in [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1] {
            let original: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
            let padded = [snapshot(original.clone()), vec![0; 544]].concat();
            assert!(image(&padded).unwrap() == original);
        }
    }

    proptest! {
        #[test]
        fn any_changed_byte_or_lost_tail_is_an_error(
            original: Vec<u8>, at: prop::sample::Index, flip in 1u8..,
        ) {
            let mut file = snapshot(original);
            let at = at.index(file.len());
            prop_assert!(image(&file[..at]).is_err());
            file[at] ^= flip;
            prop_assert!(image(&file).is_err());
        }

        #[test]
        fn junk_after_a_good_preamble_is_an_error(junk: Vec<u8>) {
            let preamble = &snapshot(Vec::new())[..PREAMBLE_BYTES];
            prop_assert!(image(&[preamble, &junk].concat()).is_err());
        }
    }
}
