//! The command of the `echo` state machine: the response size in bytes and the service time in
//! microseconds, each as four little-endian bytes, then padding. This is a stored format.

use std::time::Duration;

use bytes::Bytes;

/// The size of the smallest command.
pub const MIN_REQUEST_BYTES: usize = 8;
/// A command that asks for a larger response is refused.
pub const MAX_RESPONSE_BYTES: usize = 1 << 20;
/// A command that asks for more is refused, since every member spends this time, also on replay.
pub const MAX_SERVICE_TIME: Duration = Duration::from_millis(100);

/// A command of `request_bytes`, or of [`MIN_REQUEST_BYTES`] if that is more.
pub fn command(request_bytes: usize, response_bytes: usize, service_time: Duration) -> Bytes {
    let response = u32::try_from(response_bytes).unwrap_or(u32::MAX);
    let service = u32::try_from(service_time.as_micros()).unwrap_or(u32::MAX);
    let mut command = [response.to_le_bytes(), service.to_le_bytes()].concat();
    command.resize(request_bytes.max(MIN_REQUEST_BYTES), 0);
    command.into()
}

/// The response size and the service time that a command asks for, if it is within the limits.
pub fn parse(command: &[u8]) -> Option<(usize, Duration)> {
    let (response, rest) = command.split_first_chunk()?;
    let response_bytes = u32::from_le_bytes(*response) as usize;
    let service_time = Duration::from_micros(u32::from_le_bytes(*rest.first_chunk()?).into());
    (response_bytes <= MAX_RESPONSE_BYTES && service_time <= MAX_SERVICE_TIME)
        .then_some((response_bytes, service_time))
}
