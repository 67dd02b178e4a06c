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

/// How the system and hyper report that the other side has hung up.
const HANG_UPS: [&str; 3] = ["broken pipe", "connection reset", "closed"];

/// The server's message, or the root cause if the server was never reached.
pub fn describe(status: &Status) -> String {
    let causes = std::iter::successors(status.source(), |&cause| cause.source());
    if let Some(root) = causes.last() {
        return with_meaning(root.to_string());
    }

    let text = match (status.message(), status.code()) {
        ("", Code::Unimplemented) => {
            "this port does not serve that API; by default 2379 is for clients, and 2380 for peers"
        }
        ("", code) => code.description(),
        (message, _) => message,
    };
    text.to_owned()
}

/// Why a new connection was of no use. A server that refuses a handshake hangs up, and its alert is
/// often lost.
pub fn explain(cause: String) -> String {
    let lower_case = cause.to_lowercase();
    if HANG_UPS.iter().any(|sign| lower_case.contains(sign)) {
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
