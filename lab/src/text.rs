//! Files as people save them.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};

/// Far above any manifest or result, so that a wrong file is refused before it fills the memory.
const MAX_BYTES: u64 = 16 << 20;

/// How messages name a file.
pub(crate) fn name(path: &Path) -> String {
    if path == "-" {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    }
}

/// The text of a file, or of standard input for `-`.
pub(crate) fn read(path: &Path) -> Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == "-" {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut bytes = Vec::new();
        source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= MAX_BYTES,
            "it is larger than {} MiB",
            MAX_BYTES >> 20
        );
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {}", name(path)))
}

/// UTF-8, or UTF-16 with a byte-order mark, which is what PowerShell's `>` writes.
fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => decode_utf8(bytes)?,
    };
    ensure!(
        !text.contains('\0'),
        "it is not UTF-8 text: save the file as UTF-8"
    );

    // Files that were joined with `cat` have a mark at the start of each.
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace("\n\u{feff}", "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, []) = bytes.as_chunks() else {
        bail!("it ends within a UTF-16 character")
    };
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units).context("it is not valid UTF-16")
}

fn decode_utf8(bytes: &[u8]) -> Result<String> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(cause) => {
            let valid = &bytes[..cause.valid_up_to()];
            let line = valid.split(|byte| *byte == b'\n').count();
            bail!("line {line} is not UTF-8: save the file as UTF-8")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_do_not_reach_the_parser() {
        let saved = "\u{feff}a: é\r\n\u{feff}b: 1\r\n";
        let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [saved.as_bytes().to_vec(), little, big] {
            assert_eq!(decode(&bytes).unwrap(), "a: é\nb: 1\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert!(
            decode(b"a: 1\nb: caf\xe9\n")
                .unwrap_err()
                .to_string()
                .starts_with("line 2 is not UTF-8")
        );
    }
}
