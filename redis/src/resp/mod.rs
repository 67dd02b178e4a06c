//! RESP, the Redis protocol, in versions 2 and 3, without push messages and attributes.
//!
//! Every value starts with a line, its [`Header`]. There are three readers:
//!
//! | Reader | Reads | From |
//! |---|---|---|
//! | [`RequestParser`] | commands | a buffer that fills bit by bit |
//! | [`ReplyScanner`] | where a reply ends | the same |
//! | [`ReplyReader`] | replies, as a [`Value`] or as they came | a blocking stream, or a slice |
//!
//! None allocates for a length that was only announced, or goes back over a value that it has
//! finished.
//!
//! | Limit | In a request | In a reply |
//! |---|---|---|
//! | Line | 64 KiB | 4 MiB |
//! | String | 512 MiB; beyond [`MAX_REQUEST_BYTES`] in all, the command is skipped | 2³² − 1 bytes |
//! | Collection | 2³¹ − 1 items | 2³² − 1 items |
//! | Nesting | none | 32 levels in a [`Value`]; any when it is only scanned or relayed |

mod encode;
mod header;
mod reply;
mod request;

pub use encode::{OK, bulk, error, integer, null, null_array, put_bulk, put_header, put_strings};
pub use header::{Header, Kind, Malformed, parse_integer};
pub use reply::{ReplyReader, ReplyScanner, Value};
pub(crate) use request::weight;
pub use request::{MAX_BATCH_BYTES, MAX_REQUEST_BYTES, ProtocolError, Request, RequestParser};
