//! A second record of how much of the log is synced, in a file of its own.
//!
//! The log's frames vouch for each other, so damage that takes the last of them looks like a torn
//! tail. The witness tells the two apart. It is written after each commit has been acknowledged and
//! synced in the background, so it may lag behind the log, and is never ahead of it.

use std::io::{self, Read};

use super::{Disk, frames::field};

pub(super) const WITNESS: &str = "synced";

const MAGIC: &[u8; 8] = b"BAXOSSYN";
// Where each field begins. The checksum covers all before it.
const SALT_AT: usize = MAGIC.len();
const SYNCED_AT: usize = SALT_AT + size_of::<u64>();
const CHECKSUM_AT: usize = SYNCED_AT + size_of::<u64>();
const WITNESS_BYTES: usize = CHECKSUM_AT + size_of::<u32>();

// This is a released format.
const _: () = assert!(WITNESS_BYTES == 28);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Witness {
    /// Of the log that it speaks of. Each new log has another.
    pub(super) salt: u64,
    pub(super) synced_bytes: u64,
}

impl Witness {
    pub(super) fn write(self, disk: &dyn Disk) -> io::Result<()> {
        let mut bytes = [
            MAGIC,
            &self.salt.to_le_bytes()[..],
            &self.synced_bytes.to_le_bytes(),
        ]
        .concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        disk.overwrite(WITNESS, &bytes)
    }

    /// A witness that is missing or torn says nothing.
    pub(super) fn read(disk: &dyn Disk) -> io::Result<Option<Self>> {
        let Some(file) = disk.read(WITNESS)? else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        file.take(WITNESS_BYTES as u64).read_to_end(&mut bytes)?;

        let Some((fields, checksum)) = bytes.split_at_checked(CHECKSUM_AT) else {
            return Ok(None);
        };
        let number = |at: usize| u64::from_le_bytes(field(fields, at));
        let is_intact =
            fields.starts_with(MAGIC) && crc32fast::hash(fields).to_le_bytes() == checksum;
        Ok(is_intact.then(|| Self {
            salt: number(SALT_AT),
            synced_bytes: number(SYNCED_AT),
        }))
    }
}
