//! What a member's name and a server's address may be.

use std::{fmt, str::FromStr};

use rustls::pki_types::ServerName;

/// Names travel in every hello and membership, so they are bounded, though well above a pod's name.
const MAX_NAME_BYTES: usize = 128;

/// `HOST:PORT`, with an IPv6 host in brackets. It may be written as a URL, as etcd's flags have it.
#[derive(Clone)]
pub struct Address {
    /// A DNS name or an IP address, without brackets.
    pub host: ServerName<'static>,
    /// Never zero.
    pub port: u16,
}

/// Text that is no [`Address`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0:?} is not an address of the form HOST:PORT")]
pub struct BadAddress(pub(crate) String);

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        parse_address(text).ok_or_else(|| BadAddress(text.to_owned()))
    }
}

fn parse_address(text: &str) -> Option<Address> {
    let without_scheme = text.split_once("://").map_or(text, |(_, rest)| rest);
    let bare = without_scheme.trim().trim_end_matches('/');
    let (host, port) = bare.rsplit_once(':')?;

    let host = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?,
        None if host.contains(':') => return None,
        None => host,
    };
    Some(Address {
        host: ServerName::try_from(host.to_owned()).ok()?,
        port: port.parse().ok().filter(|&port| port != 0)?,
    })
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.to_str() {
            host if host.contains(':') => write!(formatter, "[{host}]:{}", self.port),
            host => write!(formatter, "{host}:{}", self.port),
        }
    }
}

/// Checks a member's name, which must be safe to print, and to list in `--initial-cluster`.
pub fn member_name(text: &str) -> Result<String, String> {
    let allowed = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
    if (1..=MAX_NAME_BYTES).contains(&text.len()) && text.chars().all(allowed) {
        Ok(text.to_owned())
    } else {
        Err(format!(
            "a member's name is 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.', and {text:?} is not"
        ))
    }
}

/// An [`Address`] as a membership holds it.
pub fn member_address(text: &str) -> Result<String, String> {
    text.parse::<Address>()
        .map(|address| address.to_string())
        .map_err(|error| error.to_string())
}

/// Checks `NAME=HOST:PORT`, and returns the name and the address.
pub fn named_address(text: &str) -> Result<(String, String), String> {
    let (name, address) = text
        .trim()
        .split_once('=')
        .ok_or_else(|| format!("{text:?} is not of the form NAME=HOST:PORT"))?;
    Ok((member_name(name)?, member_address(address)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_of_every_kind_pass_also_as_urls() {
        for (written, held) in [
            ("[::1]:2380", "[::1]:2380"),
            (" 10.0.0.1:2 ", "10.0.0.1:2"),
            ("https://a.b:1/", "a.b:1"),
        ] {
            assert_eq!(member_address(written).as_deref(), Ok(held));
        }
        assert_eq!(
            named_address(" m0=http://a:1"),
            Ok(("m0".into(), "a:1".into()))
        );
    }

    #[test]
    fn a_missing_or_malformed_part_is_named() {
        for bad in [
            "a", ":1", "a:0", "a:65536", "::1:2380", "me@a:1", "a:1/path", "a b:1",
        ] {
            assert!(
                member_address(bad).unwrap_err().contains("HOST:PORT"),
                "{bad}"
            );
        }
        assert!(named_address("m0").unwrap_err().contains("NAME=HOST:PORT"));
        assert!(named_address("=a:1").unwrap_err().contains("name"));
    }
}
