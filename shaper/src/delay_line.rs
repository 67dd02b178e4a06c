//! Frames that wait for their time of departure.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

/// Four seconds of 250 Mbit/s. Beyond it frames are dropped, as by a full router.
const CAPACITY_BYTES: usize = 128 << 20;
/// What holding a frame costs besides its content.
const OVERHEAD_BYTES: usize = 96;
/// The offload header, then two Ethernet addresses.
const ETHER_TYPE_OFFSET: usize = 10 + 12;

#[derive(Default)]
pub(crate) struct DelayLine {
    /// By time of departure, then by order of arrival.
    frames: BTreeMap<(Instant, u64), Box<[u8]>>,
    arrivals: u64,
    bytes: usize,
}

impl DelayLine {
    /// False if there is no room for the frame.
    pub(crate) fn push(&mut self, due: Instant, frame: &[u8]) -> bool {
        let bytes = self.bytes + frame.len() + OVERHEAD_BYTES;
        if bytes > CAPACITY_BYTES {
            return false;
        }
        self.bytes = bytes;
        self.arrivals += 1;
        self.frames.insert((due, self.arrivals), frame.into());
        true
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.frames.first_key_value().map(|((due, _), _)| *due)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<Box<[u8]>> {
        let frame = self
            .frames
            .first_entry()
            .filter(|first| first.key().0 <= now)?
            .remove();
        self.bytes -= frame.len() + OVERHEAD_BYTES;
        Some(frame)
    }
}

/// Where a frame's IP packet is going, if that is one host. Anything else is the veth pair's own chatter.
pub(crate) fn destination(frame: &[u8]) -> Option<IpAddr> {
    let (ether_type, packet) = frame.get(ETHER_TYPE_OFFSET..)?.split_first_chunk()?;
    let address = match u16::from_be_bytes(*ether_type) {
        0x0800 => IpAddr::from(*packet.get(16..)?.first_chunk::<4>()?),
        0x86dd => IpAddr::from(*packet.get(24..)?.first_chunk::<16>()?),
        _ => return None,
    };
    (!address.is_multicast()).then_some(address)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn frames_leave_when_due_and_ties_keep_their_order() {
        let (mut line, now) = (DelayLine::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        for (due, frame) in [(later, b"c"), (now, b"b"), (now, b"a")] {
            assert!(line.push(due, frame));
        }
        assert_eq!(
            Vec::from_iter(std::iter::from_fn(|| line.pop_due(now))).concat(),
            b"ba"
        );
        assert_eq!(line.next_due(), Some(later));
    }

    #[test]
    fn a_full_line_refuses_frames_until_some_have_left() {
        let (mut line, now, frame) = (
            DelayLine::default(),
            Instant::now(),
            vec![0; CAPACITY_BYTES / 2],
        );
        assert!(line.push(now, &frame) && !line.push(now, &frame));
        line.pop_due(now);
        assert!(line.push(now, &frame));
    }

    #[test]
    fn a_frame_that_is_cut_short_has_no_destination() {
        let frame = [
            &[0; ETHER_TYPE_OFFSET][..],
            &[8, 0],
            &[0; 16],
            &[192, 0, 2, 7],
        ]
        .concat();
        assert_eq!(destination(&frame), Some([192, 0, 2, 7].into()));
        assert!((0..frame.len()).all(|length| destination(&frame[..length]).is_none()));
    }
}
