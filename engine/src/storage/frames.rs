//! The log file's bytes, as docs/formats.md lays them out.
//!
//! Each frame says how much of the file was synced when it was written. That tells a torn tail from
//! damage: a bad frame is damage exactly if a later good one, or the witness, says that it had been
//! synced.

use std::io::{ErrorKind, Read};

use baxos_consensus::{MemberId, Record, Version};

use super::{FileError, witness::Witness};

const MAGIC: &[u8; 8] = b"BAXOSLOG";

// Where each field of the file's header begins. The checksum covers all before it.
const FORMAT_AT: usize = MAGIC.len();
const MEMBER_AT: usize = FORMAT_AT + size_of::<u32>();
const SALT_AT: usize = MEMBER_AT + size_of::<u64>();
const FILE_CHECKSUM_AT: usize = SALT_AT + size_of::<u64>();
const FILE_HEADER_BYTES: usize = FILE_CHECKSUM_AT + size_of::<u32>();

// The same for a frame's header, which begins with the payload's length.
const SYNCED_AT: usize = size_of::<u32>();
const PAYLOAD_CHECKSUM_AT: usize = SYNCED_AT + size_of::<u64>();
const HEADER_CHECKSUM_AT: usize = PAYLOAD_CHECKSUM_AT + size_of::<u32>();
const FRAME_HEADER_BYTES: usize = HEADER_CHECKSUM_AT + size_of::<u32>();

// These are released formats.
const _: () = assert!(FILE_HEADER_BYTES == 32 && FRAME_HEADER_BYTES == 20);

/// A frame is closed once it passes this size, since a reader holds a whole one in memory.
const MAX_FRAME_BYTES: usize = 1 << 20;

/// Turns records into the next bytes of one log file.
pub(super) struct Encoder {
    /// Secret, so that no client can store a value that passes for a frame.
    salt: u64,
    /// Where `pending` begins in the file.
    offset: u64,
    /// How much of the file is known to be fsynced.
    synced: u64,
    pending: Vec<u8>,
    /// Where in `pending` the open frame begins.
    open: Option<usize>,
}

/// The offset rejects a frame that has moved, and the salt one that is left from an older file.
fn header_checksum(salt: u64, offset: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&salt.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize()
}

impl Encoder {
    pub(super) fn new(member: MemberId, salt: u64, format: Version) -> Self {
        let mut pending = [
            MAGIC,
            &format.0.to_le_bytes()[..],
            &member.0.to_le_bytes(),
            &salt.to_le_bytes(),
        ]
        .concat();
        pending.extend(crc32fast::hash(&pending).to_le_bytes());
        Self {
            salt,
            offset: 0,
            synced: 0,
            pending,
            open: None,
        }
    }

    pub(super) fn push(&mut self, record: &Record) {
        let start = self.open_frame();
        self.pending = postcard::to_extend(record, std::mem::take(&mut self.pending))
            .expect("records always encode");
        if self.pending.len() - start > MAX_FRAME_BYTES {
            self.close_frame();
        }
    }

    /// Adds an empty frame which says that everything before it is synced.
    pub(super) fn mark_synced(&mut self) {
        self.close_frame();
        self.synced = self.offset + self.pending.len() as u64;
        self.open_frame();
    }

    /// What the last `mark_synced` said.
    pub(super) fn witness(&self) -> Witness {
        assert!(
            self.synced <= self.offset,
            "the witness is never ahead of the log"
        );
        Witness {
            salt: self.salt,
            synced_bytes: self.synced,
        }
    }

    pub(super) fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn write_to(&mut self, file: &mut dyn std::io::Write) -> std::io::Result<()> {
        self.close_frame();
        file.write_all(&self.pending)?;
        self.offset += self.pending.len() as u64;
        self.pending.clear();
        self.pending.shrink_to(MAX_FRAME_BYTES);
        Ok(())
    }

    fn open_frame(&mut self) -> usize {
        *self.open.get_or_insert_with(|| {
            self.pending.extend([0; FRAME_HEADER_BYTES]);
            self.pending.len() - FRAME_HEADER_BYTES
        })
    }

    fn close_frame(&mut self) {
        let Some(start) = self.open.take() else {
            return;
        };
        let (header, payload) = self.pending[start..].split_at_mut(FRAME_HEADER_BYTES);
        let length = u32::try_from(payload.len()).expect("a batch is a few MiB");
        set_field(header, 0, length.to_le_bytes());
        set_field(header, SYNCED_AT, self.synced.to_le_bytes());
        let payload_checksum = crc32fast::hash(payload);
        set_field(header, PAYLOAD_CHECKSUM_AT, payload_checksum.to_le_bytes());

        let offset = self.offset + start as u64;
        let checksum = header_checksum(self.salt, offset, &header[..HEADER_CHECKSUM_AT]);
        set_field(header, HEADER_CHECKSUM_AT, checksum.to_le_bytes());
    }
}

fn set_field<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}

/// The `N` bytes from `at` on, which the caller has made sure are there.
pub(super) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N]
        .try_into()
        .expect("the length was checked")
}

/// What an intact frame header says.
struct FrameHeader {
    payload_bytes: usize,
    synced: u64,
    payload_checksum: u32,
}

impl FrameHeader {
    /// Reads the header at the start of `bytes`, which lie at `offset` in the file.
    fn decode(bytes: &[u8], salt: u64, offset: u64) -> Option<Self> {
        let header = bytes.get(..FRAME_HEADER_BYTES)?;
        let synced = u64::from_le_bytes(field(header, SYNCED_AT));
        let (fields, checksum) = header.split_at(HEADER_CHECKSUM_AT);
        if synced > offset || header_checksum(salt, offset, fields).to_le_bytes() != checksum {
            return None;
        }

        Some(Self {
            payload_bytes: u32::from_le_bytes(field(header, 0)) as usize,
            synced,
            payload_checksum: u32::from_le_bytes(field(header, PAYLOAD_CHECKSUM_AT)),
        })
    }
}

/// Walks through the intact frames of a log.
struct Frames<R> {
    file: R,
    member: MemberId,
    format: Version,
    salt: u64,
    /// Where the last intact frame ends.
    offset: u64,
    payload: Vec<u8>,
}

/// Says whether the file had enough left.
fn fill(file: &mut impl Read, buffer: &mut [u8]) -> Result<bool, FileError> {
    match file.read_exact(buffer) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        outcome => outcome.map(|()| true).map_err(FileError::Unreadable),
    }
}

impl<R: Read> Frames<R> {
    fn open(mut file: R) -> Result<Self, FileError> {
        let mut header = [0; FILE_HEADER_BYTES];
        if !fill(&mut file, &mut header)? || !header.starts_with(MAGIC) {
            return Err(FileError::Damaged {
                offset: 0,
                what: "it does not begin as a log does",
            });
        }
        let (fields, checksum) = header.split_at(FILE_CHECKSUM_AT);
        if crc32fast::hash(fields).to_le_bytes() != checksum {
            return Err(FileError::Damaged {
                offset: 0,
                what: "the header fails its checksum",
            });
        }

        Ok(Self {
            file,
            format: FileError::check_format(u32::from_le_bytes(field(&header, FORMAT_AT)))?,
            member: MemberId(u64::from_le_bytes(field(&header, MEMBER_AT))),
            salt: u64::from_le_bytes(field(&header, SALT_AT)),
            offset: FILE_HEADER_BYTES as u64,
            payload: Vec::new(),
        })
    }

    /// The next frame's payload, or nothing if no intact frame follows.
    fn next(&mut self) -> Result<Option<&[u8]>, FileError> {
        let mut header = [0; FRAME_HEADER_BYTES];
        if !fill(&mut self.file, &mut header)? {
            return Ok(None);
        }
        let Some(header) = FrameHeader::decode(&header, self.salt, self.offset) else {
            return Ok(None);
        };

        self.payload.clear();
        let mut rest = self.file.by_ref().take(header.payload_bytes as u64);
        rest.read_to_end(&mut self.payload)
            .map_err(FileError::Unreadable)?;
        if self.payload.len() < header.payload_bytes
            || crc32fast::hash(&self.payload) != header.payload_checksum
        {
            return Ok(None);
        }

        self.offset += (FRAME_HEADER_BYTES + header.payload_bytes) as u64;
        Ok(Some(&self.payload))
    }

    /// How far this log must reach. A witness of another log says nothing about it.
    fn witnessed(&self, witness: Option<Witness>) -> u64 {
        witness
            .filter(|witness| witness.salt == self.salt)
            .map_or(0, |witness| witness.synced_bytes)
    }

    fn damaged(&self) -> FileError {
        FileError::Damaged {
            offset: self.offset,
            what: "a synced record is missing or fails its checksum",
        }
    }
}

/// What a log holds.
#[derive(Debug)]
pub(super) struct Contents {
    pub(super) member: MemberId,
    pub(super) format: Version,
    pub(super) records: Vec<Record>,
    /// The size of the torn tail, which is left out.
    pub(super) torn_bytes: u64,
}

/// Reads a whole log. A torn tail is left out, and damage before it is an error.
pub(super) fn decode(file: &[u8], witness: Option<Witness>) -> Result<Contents, FileError> {
    let mut frames = Frames::open(file)?;
    let mut records = Vec::new();
    loop {
        let offset = frames.offset;
        let Some(mut payload) = frames.next()? else {
            break;
        };
        while !payload.is_empty() {
            let unreadable = |_| FileError::Damaged {
                offset,
                what: "a record cannot be decoded",
            };
            let (record, rest) = postcard::take_from_bytes(payload).map_err(unreadable)?;
            records.push(record);
            payload = rest;
        }
    }

    // The intact frames end here. Whether that is a torn tail depends on whether it was synced.
    let offset = frames.offset;
    let header_at = |at: u64| FrameHeader::decode(&file[at as usize..], frames.salt, at);
    let mut later = (offset + 1..file.len() as u64).filter_map(header_at);
    if offset < frames.witnessed(witness) || later.any(|header| header.synced > offset) {
        return Err(frames.damaged());
    }

    Ok(Contents {
        member: frames.member,
        format: frames.format,
        records,
        torn_bytes: file.len() as u64 - offset,
    })
}

/// Checks a log that is being written, as far as the witness says that it is synced.
pub(super) fn verify(file: impl Read, witness: Option<Witness>) -> Result<(), FileError> {
    let mut frames = Frames::open(file)?;
    while frames.offset < frames.witnessed(witness) {
        if frames.next()?.is_none() {
            return Err(frames.damaged());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A log with a frame for each record, of which the first few are synced, and the length of
    /// that part.
    fn log(synced: u64, unsynced: u64) -> (Vec<u8>, usize) {
        let mut encoder = Encoder::new(MemberId(7), 99, Version::V1);
        let mut file = Vec::new();
        let mut synced_bytes = FILE_HEADER_BYTES;
        for round in 0..synced + unsynced {
            encoder.push(&Record::Tried { round });
            encoder.write_to(&mut file).unwrap();
            if round < synced {
                synced_bytes = file.len();
                encoder.mark_synced();
                encoder.write_to(&mut file).unwrap();
            }
        }
        (file, synced_bytes)
    }

    fn rounds(file: &[u8]) -> Result<Vec<Record>, FileError> {
        decode(file, None).map(|contents| contents.records)
    }

    proptest! {
        #[test]
        fn damage_to_a_synced_byte_is_an_error_at_or_before_it(
            at: prop::sample::Index, flip in 1u8..,
        ) {
            let (mut file, synced_bytes) = log(5, 3);
            let at = at.index(synced_bytes);
            file[at] ^= flip;
            let named = match rounds(&file) {
                Err(FileError::Damaged { offset, .. }) => offset <= at as u64,
                _ => false,
            };
            prop_assert!(named);
        }

        #[test]
        fn a_tail_that_is_cut_zeroed_or_garbled_loses_nothing_synced(
            at: prop::sample::Index, length in 1..40usize, how in 0..3, junk: u8,
        ) {
            let (mut file, synced_bytes) = log(5, 3);
            let at = synced_bytes + at.index(file.len() - synced_bytes);
            let end = file.len().min(at + length);
            match how {
                0 => file.truncate(at),
                1 => file[at..end].fill(0),
                _ => file[at..end].fill(junk),
            }
            let records = rounds(&file).unwrap();
            prop_assert!(records.len() >= 5);
            for (record, round) in records.into_iter().zip(0..) {
                prop_assert_eq!(record, Record::Tried { round });
            }
        }

        #[test]
        fn the_witness_tells_a_lost_end_from_a_torn_tail(at: prop::sample::Index, zeroed: bool) {
            let (mut file, synced_bytes) = log(5, 3);
            let at = at.index(file.len());
            let length = file.len();
            let synced_end = &file[at.min(synced_bytes)..synced_bytes];
            let is_lost = synced_end.iter().any(|&byte| byte != 0 || !zeroed);
            file.truncate(at);
            file.resize(if zeroed { length } else { at }, 0);

            let witness = Some(Witness { salt: 99, synced_bytes: synced_bytes as u64 });
            prop_assert_eq!(decode(&file, witness).is_err(), is_lost);
            prop_assert_eq!(verify(&file[..], witness).is_err(), is_lost);
        }

        #[test]
        fn junk_under_a_good_checksum_never_panics(payload: Vec<u8>) {
            let mut encoder = Encoder::new(MemberId(7), 99, Version::V1);
            let mut file = Vec::new();
            encoder.open_frame();
            encoder.pending.extend(&payload);
            encoder.write_to(&mut file).unwrap();
            prop_assert!(rounds(&file).map_or(true, |records| records.len() <= payload.len()));
            prop_assert!(rounds(&payload).is_err());
        }
    }

    #[test]
    fn a_newer_format_is_told_from_damage() {
        let (mut file, _) = log(1, 0);
        file[FORMAT_AT] = 99;
        let checksum = crc32fast::hash(&file[..FILE_CHECKSUM_AT]);
        file[FILE_CHECKSUM_AT..FILE_HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
        assert!(matches!(rounds(&file), Err(FileError::Format(99))));
    }
}
