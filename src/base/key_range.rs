//! Half-open ranges of keys.

use super::Blob;

/// The keys from `start` up to but not including `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyRange {
    pub start: Blob,
    pub end: End,
}

/// The upper bound of a range. It sorts as the bounds do: `Unbounded` last.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum End {
    Before(Blob),
    #[default]
    Unbounded,
}

impl End {
    pub(crate) fn is_after(&self, key: &[u8]) -> bool {
        match self {
            Self::Before(end) => key < &**end,
            Self::Unbounded => true,
        }
    }

    fn reaches(&self, key: &Blob) -> bool {
        match self {
            Self::Before(end) => key <= end,
            Self::Unbounded => true,
        }
    }
}

impl KeyRange {
    /// Reads a range as requests spell it, where an empty `end` means no upper bound.
    pub(crate) fn new(start: &Blob, end: &Blob) -> Self {
        let end = if end.is_empty() { End::Unbounded } else { End::Before(end.clone()) };
        Self { start: start.clone(), end }
    }

    pub(crate) fn only(key: &[u8]) -> Self {
        Self { start: key.into(), end: End::Before(successor(key)) }
    }

    pub(crate) fn prefix(prefix: &Blob) -> Self {
        let mut end = prefix.to_vec();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        end.last_mut().into_iter().for_each(|last| *last += 1);
        Self::new(prefix, &Blob::new(&end))
    }

    pub(crate) fn end_key(&self) -> Option<&Blob> {
        if let End::Before(end) = &self.end { Some(end) } else { None }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.start.heap_bytes() + self.end_key().map_or(0, Blob::heap_bytes)
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.is_after(key)
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.end.is_after(&self.start)
    }

    /// Whether the two ranges overlap or touch, so that their hull holds no other key.
    pub(crate) fn adjoins(&self, other: &Self) -> bool {
        self.end.reaches(&other.start) && other.end.reaches(&self.start)
    }

    /// Whether some key is in both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let start = (&self.start).max(&other.start);
        self.end.is_after(start) && other.end.is_after(start)
    }

    /// The smallest range that covers both.
    pub(crate) fn hull(&self, other: &Self) -> Self {
        Self {
            start: (&self.start).min(&other.start).clone(),
            end: (&self.end).max(&other.end).clone(),
        }
    }

    /// The part that a scan in the given direction covers before it comes to `key`.
    pub(crate) fn before(&self, key: &[u8], reverse: bool) -> Self {
        self.up_to(if reverse { successor(key) } else { key.into() }, reverse)
    }

    /// The part that a scan in the given direction has covered once it has passed `key`.
    pub(crate) fn through(&self, key: &[u8], reverse: bool) -> Self {
        self.up_to(if reverse { key.into() } else { successor(key) }, reverse)
    }

    fn up_to(&self, boundary: Blob, reverse: bool) -> Self {
        if reverse {
            Self { start: boundary, end: self.end.clone() }
        } else {
            Self { start: self.start.clone(), end: End::Before(boundary) }
        }
    }

    /// What is left for a scan that has `covered` the leading part, or `None` if nothing is.
    pub(crate) fn after(&self, covered: &Self, reverse: bool) -> Option<Self> {
        let rest = match &covered.end {
            _ if reverse => self.up_to(covered.start.clone(), false),
            End::Before(end) => self.up_to(end.clone(), true),
            End::Unbounded => return None,
        };
        (!rest.is_empty()).then_some(rest)
    }
}

/// The first key after `key`.
fn successor(key: &[u8]) -> Blob {
    Blob::new(&[key, &[0]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(start: &str, end: &str) -> KeyRange {
        KeyRange::new(&start.into(), &end.into())
    }

    #[test]
    fn a_scan_splits_its_range_without_gap_or_overlap() {
        let whole = range("a", "");
        assert_eq!(whole.before(b"m", false), range("a", "m"));
        assert_eq!(whole.through(b"m", false), range("a", "m\0"));
        assert_eq!(whole.after(&range("a", "m\0"), false), Some(range("m\0", "")));
        assert_eq!(whole.before(b"m", true), range("m\0", ""));
        assert_eq!(whole.through(b"m", true), range("m", ""));
        assert_eq!(whole.after(&range("m", ""), true), Some(range("a", "m")));
        assert_eq!(whole.after(&whole, false), None);
        assert_eq!(whole.after(&whole, true), None);
    }

    #[test]
    fn ranges_adjoin_only_without_a_key_between_them() {
        assert!(range("a", "b").adjoins(&range("b", "c")));
        assert!(range("c", "").adjoins(&range("a", "d")));
        assert!(!range("a", "b").adjoins(&range("b\0", "c")));
    }
}
