//! What a member's name and address may be.

const MAX_NAME_BYTES: usize = 128;
/// The longest DNS name, and a port.
const MAX_ADDRESS_BYTES: usize = 260;

pub fn member_name(text: &str) -> Result<String, String> {
    let allowed = |character: char| character.is_ascii_alphanumeric() || "-_.".contains(character);
    if (1..=MAX_NAME_BYTES).contains(&text.len()) && text.chars().all(allowed) {
        Ok(text.to_owned())
    } else {
        Err(format!("a member's name is 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.', and {text:?} is not"))
    }
}

/// `HOST:PORT`. A scheme in front, as etcd's flags have it, is dropped.
pub fn member_address(text: &str) -> Result<String, String> {
    let bare = text.trim_start_matches("http://").trim_start_matches("https://");
    let authority = bare.parse::<http::uri::Authority>().ok().filter(|authority| !authority.host().is_empty());
    match authority.and_then(|authority| authority.port_u16()) {
        Some(1..) if bare.len() <= MAX_ADDRESS_BYTES && !bare.contains('@') => Ok(bare.to_owned()),
        _ => Err(format!("{text:?} is not an address of the form HOST:PORT")),
    }
}

/// `NAME=HOST:PORT`.
pub fn named_address(text: &str) -> Result<(String, String), String> {
    let (name, address) =
        text.trim().split_once('=').ok_or_else(|| format!("{text:?} is not of the form NAME=HOST:PORT"))?;
    Ok((member_name(name)?, member_address(address)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_of_every_kind_pass_and_a_missing_part_is_named() {
        assert_eq!(named_address("m0=[::1]:2380"), Ok(("m0".into(), "[::1]:2380".into())));
        assert_eq!(named_address(" m0=https://a.b:1"), Ok(("m0".into(), "a.b:1".into())));
        for (bad, complaint) in
            [("m0", "NAME=HOST:PORT"), ("=a:1", "name"), ("m0=a", "HOST:PORT"), ("m0=:1", "HOST:PORT")]
        {
            assert!(named_address(bad).unwrap_err().contains(complaint), "{bad}");
        }
    }
}
