//! Keys, and ranges of them.

use std::{borrow::Borrow, cmp::Ordering, ops::Deref, sync::Arc};

/// What fits beside a tag and a length in the three words that a shared key takes anyway.
const INLINE_BYTES: usize = 22;

/// A key that is cheap to clone. It is always a copy, so it never keeps a request's buffer alive.
#[derive(Clone, Debug)]
pub(crate) enum Key {
    /// Searching and copying a tree node of these follows no pointer.
    Inline(u8, [u8; INLINE_BYTES]),
    Shared(Arc<[u8]>),
}

impl Key {
    pub(crate) fn new(key: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES];
        match inline.get_mut(..key.len()) {
            Some(used) => {
                used.copy_from_slice(key);
                Self::Inline(key.len() as u8, inline)
            }
            None => Self::Shared(key.into()),
        }
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Key {}

/// A range as requests spell it: an empty `end` means `start` alone, and one zero byte means no
/// end.
#[derive(Clone, Copy)]
pub(crate) struct Span<'a> {
    pub(crate) start: &'a [u8],
    pub(crate) end: &'a [u8],
}

impl<'a> Span<'a> {
    pub(crate) const EVERYTHING: Span<'static> = Span {
        start: &[],
        end: &[0],
    };

    pub(crate) fn new(start: &'a [u8], end: &'a [u8]) -> Self {
        Self { start, end }
    }

    pub(crate) fn contains(self, key: &[u8]) -> bool {
        match self.end {
            [] => key == self.start,
            [0] => key >= self.start,
            end => key >= self.start && key < end,
        }
    }

    /// A prefix that every key in the range has.
    pub(crate) fn common_prefix(self) -> &'a [u8] {
        let pairs = self.start.iter().zip(self.end);
        let shared = pairs.take_while(|(start, end)| start == end).count();
        match (self.end, self.start.get(shared)) {
            ([], _) => self.start,
            ([0], _) => &[],
            // The way that clients spell "every key with this prefix".
            (end, Some(&byte)) if byte < u8::MAX && end[shared..] == [byte + 1] => {
                &self.start[..=shared]
            }
            _ => &self.start[..shared],
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select};

    use super::*;

    fn short_key() -> impl Strategy<Value = Vec<u8>> {
        vec(select(&[0, 1, 2, 255][..]), 0..4)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4096))]

        #[test]
        fn every_key_in_a_range_starts_with_its_common_prefix(start in short_key(), end in short_key(), key in short_key()) {
            let span = Span::new(&start, &end);
            prop_assert!(!span.contains(&key) || key.starts_with(span.common_prefix()));
        }
    }

    #[test]
    fn the_common_prefix_of_a_prefix_range_is_the_prefix() {
        assert_eq!(Span::new(b"/pods/", b"/pods0").common_prefix(), b"/pods/");
    }

    #[test]
    fn keys_sort_by_their_bytes_however_they_are_held() {
        assert!(Key::new(&[1; INLINE_BYTES]) < Key::new(&[1; INLINE_BYTES + 1]));
        assert!(Key::new(&[1; INLINE_BYTES + 1]) < Key::new(&[2]));
    }
}
