//! The log file's bytes, as docs/formats.md lays them out.
//!
//! Each frame says how much of the file was synced when it was written. That tells a torn tail from damage: a
//! bad frame is damage exactly if a later good one says that it had been synced.

use baxos_consensus::{MemberId, Record};

use super::{FORMAT, Flaw};

const MAGIC: &[u8; 8] = b"BAXOSLOG";
const FILE_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 20;
/// A frame is closed once it passes this size.
const FRAME_BYTES: usize = 1 << 20;

/// Turns records into the next bytes of one log file.
pub(super) struct Encoder {
    /// Secret, so that no client can store a value that passes for a frame.
    salt: u64,
    /// Where `pending` begins in the file.
    offset: u64,
    synced: u64,
    pending: Vec<u8>,
    /// Where in `pending` the open frame begins.
    open: Option<usize>,
}

fn header_checksum(salt: u64, offset: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&salt.to_le_bytes(), &offset.to_le_bytes(), fields].iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

impl Encoder {
    pub(super) fn new(member: MemberId, salt: u64) -> Self {
        let mut pending = [MAGIC, &FORMAT.to_le_bytes()[..], &member.0.to_le_bytes(), &salt.to_le_bytes()].concat();
        pending.extend(crc32fast::hash(&pending).to_le_bytes());
        Self { salt, offset: 0, synced: 0, pending, open: None }
    }

    pub(super) fn push(&mut self, record: &Record) {
        let start = self.open_frame();
        self.pending = postcard::to_extend(record, std::mem::take(&mut self.pending)).expect("records always encode");
        if self.pending.len() - start > FRAME_BYTES {
            self.close_frame();
        }
    }

    /// Adds an empty frame which says that everything before it is synced.
    pub(super) fn vouch(&mut self) {
        self.close_frame();
        self.synced = self.offset + self.pending.len() as u64;
        self.open_frame();
    }

    pub(super) fn pending_bytes(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn write_to(&mut self, file: &mut dyn std::io::Write) -> std::io::Result<()> {
        self.close_frame();
        file.write_all(&self.pending)?;
        self.offset += self.pending.len() as u64;
        self.pending.clear();
        self.pending.shrink_to(FRAME_BYTES);
        Ok(())
    }

    fn open_frame(&mut self) -> usize {
        *self.open.get_or_insert_with(|| {
            self.pending.extend([0; FRAME_HEADER_BYTES]);
            self.pending.len() - FRAME_HEADER_BYTES
        })
    }

    fn close_frame(&mut self) {
        let Some(start) = self.open.take() else { return };
        let (header, payload) = self.pending[start..].split_at_mut(FRAME_HEADER_BYTES);
        header[..4].copy_from_slice(&u32::try_from(payload.len()).expect("a batch is a few MiB").to_le_bytes());
        header[4..12].copy_from_slice(&self.synced.to_le_bytes());
        header[12..16].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = header_checksum(self.salt, self.offset + start as u64, &header[..16]);
        header[16..].copy_from_slice(&checksum.to_le_bytes());
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("the length was checked")
}

/// The synced offset and the rest of the file, if a frame's header is intact here.
fn frame_header(file: &[u8], salt: u64, offset: usize) -> Option<(u64, &[u8])> {
    let header = file.get(offset..offset + FRAME_HEADER_BYTES)?;
    let synced = u64::from_le_bytes(field(header, 4));
    let intact =
        synced <= offset as u64 && header_checksum(salt, offset as u64, &header[..16]).to_le_bytes() == header[16..];
    intact.then_some((synced, header))
}

fn frame(file: &[u8], salt: u64, offset: usize) -> Option<&[u8]> {
    let (_, header) = frame_header(file, salt, offset)?;
    let payload = file[offset + FRAME_HEADER_BYTES..].get(..u32::from_le_bytes(field(header, 0)) as usize)?;
    (crc32fast::hash(payload).to_le_bytes() == header[12..16]).then_some(payload)
}

/// The owner of a log and its records, without any torn tail.
pub(super) fn decode(file: &[u8]) -> Result<(MemberId, Vec<Record>), Flaw> {
    let header = file.get(..FILE_HEADER_BYTES).filter(|header| header.starts_with(MAGIC));
    let header = header.ok_or(Flaw::Damaged { offset: 0, what: "it does not begin as a log does" })?;
    if crc32fast::hash(&header[..28]).to_le_bytes() != header[28..] {
        return Err(Flaw::Damaged { offset: 0, what: "the header fails its checksum" });
    }
    Flaw::check_format(u32::from_le_bytes(field(header, 8)))?;
    let (member, salt) = (u64::from_le_bytes(field(header, 12)), u64::from_le_bytes(field(header, 20)));

    let (mut records, mut offset) = (Vec::new(), FILE_HEADER_BYTES);
    while let Some(mut payload) = frame(file, salt, offset) {
        let unreadable = |_| Flaw::Damaged { offset: offset as u64, what: "a record cannot be decoded" };
        let length = FRAME_HEADER_BYTES + payload.len();
        while !payload.is_empty() {
            let (record, rest) = postcard::take_from_bytes(payload).map_err(unreadable)?;
            records.push(record);
            payload = rest;
        }
        offset += length;
    }
    let mut later = (offset + 1..file.len()).filter_map(|at| frame_header(file, salt, at));
    if later.any(|(synced, _)| synced > offset as u64) {
        return Err(Flaw::Damaged { offset: offset as u64, what: "a synced record fails its checksum" });
    }
    Ok((MemberId(member), records))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A log with a frame for each record, of which the first few are synced, and the length of that part.
    fn log(synced: u64, unsynced: u64) -> (Vec<u8>, usize) {
        let (mut encoder, mut file, mut synced_bytes) = (Encoder::new(MemberId(7), 99), Vec::new(), FILE_HEADER_BYTES);
        for round in 0..synced + unsynced {
            encoder.push(&Record::Tried { round });
            encoder.write_to(&mut file).unwrap();
            if round < synced {
                synced_bytes = file.len();
                encoder.vouch();
                encoder.write_to(&mut file).unwrap();
            }
        }
        (file, synced_bytes)
    }

    fn rounds(file: &[u8]) -> Result<Vec<Record>, Flaw> {
        decode(file).map(|(_, records)| records)
    }

    proptest! {
        #[test]
        fn damage_to_a_synced_byte_is_an_error_at_or_before_it(at: prop::sample::Index, flip in 1u8..) {
            let (mut file, synced_bytes) = log(5, 3);
            let at = at.index(synced_bytes);
            file[at] ^= flip;
            let named = matches!(rounds(&file), Err(Flaw::Damaged { offset, .. }) if offset <= at as u64);
            prop_assert!(named);
        }

        #[test]
        fn a_tail_that_is_cut_zeroed_or_garbled_loses_nothing_synced(at: prop::sample::Index, length in 1..40usize, how in 0..3, junk: u8) {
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
            let in_order = records.iter().zip(0..).all(|(record, round)| *record == Record::Tried { round });
            prop_assert!(in_order);
        }

        #[test]
        fn junk_under_a_good_checksum_never_panics(payload: Vec<u8>) {
            let (mut encoder, mut file) = (Encoder::new(MemberId(7), 99), Vec::new());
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
        file[8] = 2;
        let checksum = crc32fast::hash(&file[..28]);
        file[28..32].copy_from_slice(&checksum.to_le_bytes());
        assert!(matches!(rounds(&file), Err(Flaw::Format(2))));
    }
}
