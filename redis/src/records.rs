//! Protobuf messages in a snapshot image, each after its length as eight little-endian bytes.
//!
//! This is a stored format. The images of the replica's `app` and `echo` state machines use it too.

use std::io::{self, Read, Write};

use bytes::Bytes;
use prost::Message;

/// Appends one record to an image.
pub fn write(image: &mut dyn Write, record: &impl Message) -> io::Result<()> {
    let bytes = record.encode_to_vec();
    image.write_all(&(bytes.len() as u64).to_le_bytes())?;
    image.write_all(&bytes)
}

/// Reads the next record, and no byte beyond it.
pub fn read<M: Message + Default>(image: &mut dyn Read) -> io::Result<M> {
    let mut length = [0; 8];
    image.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    // Growing as the bytes arrive keeps a wrong length from becoming an allocation.
    let mut bytes = Vec::new();
    if image.take(length).read_to_end(&mut bytes)? as u64 != length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    M::decode(Bytes::from(bytes)).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Fails if stored data has another format than the one that this release knows.
pub fn expect_format(what: &str, found: u32, known: u32) -> io::Result<()> {
    if found == known {
        return Ok(());
    }
    let problem = format!(
        "{what} has format {found}, but this release reads format {known}; upgrade this member"
    );
    Err(io::Error::new(io::ErrorKind::InvalidData, problem))
}
