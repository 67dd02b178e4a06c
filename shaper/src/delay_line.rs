//! Frames that wait for their time of departure.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

/// Four seconds of 250 Mbit/s. Beyond it frames are dropped, as by a full router.
const CAPACITY_BYTES: usize = 128 << 20;
/// What holding a frame costs besides its content.
const OVERHEAD_BYTES: usize = 96;
/// The offload header, then two Ethernet addresses.
const ETHER_TYPE_OFFSET: usize = 10 + 12;

const ETHER_TYPE_IPV4: u16 = 0x0800;
const ETHER_TYPE_IPV6: u16 = 0x86dd;
/// Where the destination address starts in each version's header.
const IPV4_DESTINATION_OFFSET: usize = 16;
const IPV6_DESTINATION_OFFSET: usize = 24;

/// Orders frames by time of departure, then by order of arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Departure {
    due: Instant,
    arrival: u64,
}

/// A queue of bounded size, from which each frame leaves at its own time.
#[derive(Default)]
pub(crate) struct DelayLine {
    frames: BTreeMap<Departure, Box<[u8]>>,
    /// How many frames were ever pushed.
    arrivals: u64,
    /// What the frames cost, with their overhead.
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
        let arrival = self.arrivals;
        self.frames.insert(Departure { due, arrival }, frame.into());
        true
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.frames.keys().next().map(|departure| departure.due)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<Box<[u8]>> {
        let first = self.frames.first_entry()?;
        if first.key().due > now {
            return None;
        }

        let frame = first.remove();
        self.bytes -= frame.len() + OVERHEAD_BYTES;
        Some(frame)
    }
}

/// Where a frame's IP packet is going, if that is one host. Anything else is the veth pair's own
/// chatter.
pub(crate) fn destination(frame: &[u8]) -> Option<IpAddr> {
    let (ether_type, packet) = frame.get(ETHER_TYPE_OFFSET..)?.split_first_chunk()?;
    let address = match u16::from_be_bytes(*ether_type) {
        ETHER_TYPE_IPV4 => {
            IpAddr::from(*packet.get(IPV4_DESTINATION_OFFSET..)?.first_chunk::<4>()?)
        }
        ETHER_TYPE_IPV6 => {
            IpAddr::from(*packet.get(IPV6_DESTINATION_OFFSET..)?.first_chunk::<16>()?)
        }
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
        let mut line = DelayLine::default();
        let now = Instant::now();
        let later = now + Duration::from_secs(1);
        for (due, frame) in [(later, b"c"), (now, b"b"), (now, b"a")] {
            assert!(line.push(due, frame));
        }

        let left: Vec<_> = std::iter::from_fn(|| line.pop_due(now)).collect();
        assert_eq!(left.concat(), b"ba");
        assert_eq!(line.next_due(), Some(later));
    }

    #[test]
    fn a_full_line_refuses_frames_until_some_have_left() {
        let mut line = DelayLine::default();
        let now = Instant::now();
        let frame = vec![0; CAPACITY_BYTES / 2];

        assert!(line.push(now, &frame));
        assert!(!line.push(now, &frame));
        line.pop_due(now);
        assert!(line.push(now, &frame));
    }

    #[test]
    fn a_frame_that_is_cut_short_has_no_destination() {
        let mut frame = vec![0; ETHER_TYPE_OFFSET];
        frame.extend(ETHER_TYPE_IPV4.to_be_bytes());
        frame.extend([0; IPV4_DESTINATION_OFFSET]);
        frame.extend([192, 0, 2, 7]);

        assert_eq!(destination(&frame), Some([192, 0, 2, 7].into()));
        assert!((0..frame.len()).all(|length| destination(&frame[..length]).is_none()));
    }
}
