//! Why a call failed, in words that say what to change.

use std::error::Error;

use tonic::{Code, Status};

/// How HTTP/2 and TLS report the usual mistakes, and what each means.
const MEANINGS: [(&str, &str); 5] = [
    (
        "frame with invalid size",
        "it does not speak gRPC without TLS",
    ),
    ("InvalidContentType", "it does not speak TLS"),
    (
        "UnknownIssuer",
        "its certificate is not from the authority that we trust",
    ),
    (
        "UnknownCA",
        "it does not trust the authority of our certificate",
    ),
    (
        "CertificateRequired",
        "it demands a certificate of its clients",
    ),
];

/// The server's message, or the root cause if the server was never reached.
pub fn describe(status: &Status) -> String {
    match (
        std::iter::successors(status.source(), |&cause| cause.source()).last(),
        status.message(),
        status.code(),
    ) {
        (Some(root), ..) => with_meaning(root.to_string()),
        (None, "", Code::Unimplemented) => {
            "this port does not serve that API; by default 2379 is for clients, and 2380 for peers"
                .to_owned()
        }
        (None, "", code) => code.description().to_owned(),
        (None, message, _) => message.to_owned(),
    }
}

/// Why a new connection was of no use. A server that refuses a handshake hangs up, and its alert is often lost.
pub fn explain(cause: String) -> String {
    if ["broken pipe", "connection reset", "closed"]
        .iter()
        .any(|sign| cause.to_lowercase().contains(sign))
    {
        return format!(
            "it hung up, as a server does that wants TLS or another certificate ({cause})"
        );
    }
    with_meaning(cause)
}

fn with_meaning(cause: String) -> String {
    match MEANINGS.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, meaning)) => format!("{meaning} ({cause})"),
        None => cause,
    }
}
