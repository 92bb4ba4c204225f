//! The byte strings that keys and values are made of.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::expiry::{Date, Expiry, Packed};
use super::prefetch;

const INLINE_BYTES: usize = 22;
/// What an `Arc` has in front of its contents.
const COUNTS_BYTES: usize = 16;

/// An immutable byte string that is cheap to clone.
///
/// Short strings are held inline and cost no pointer chase. Making one always copies, so a stored
/// value never keeps a network buffer alive.
///
/// A value that was read from the store also knows its [time to live](Blob::ttl). Comparisons look
/// only at the bytes.
#[derive(Clone)]
pub struct Blob(Repr);

#[derive(Clone)]
enum Repr {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Shared { expiry: Packed, bytes: Arc<[u8]> },
}

impl Blob {
    /// Copies `source`.
    pub fn new(source: &[u8]) -> Self {
        if source.len() > INLINE_BYTES {
            return Self(Repr::Shared { expiry: Packed::default(), bytes: source.into() });
        }
        let mut bytes = [0; INLINE_BYTES];
        bytes[..source.len()].copy_from_slice(source);
        Self(Repr::Inline { len: source.len() as u8, bytes })
    }

    /// The time until the key that has this value expires, if it does. It is at least a millisecond.
    #[inline]
    pub fn ttl(&self) -> Option<Duration> {
        let ms = match self.expiry()? {
            Expiry::After(ms) => ms,
            Expiry::At(date) => date.0.saturating_sub(Date::now().0),
        };
        Some(Duration::from_millis(ms.max(1)))
    }

    #[inline]
    pub(crate) fn expiry(&self) -> Option<Expiry> {
        if let Repr::Shared { expiry, .. } = &self.0 { expiry.get() } else { None }
    }

    /// When a committed value expires.
    #[inline]
    pub(crate) fn expires(&self) -> Option<Date> {
        if let Some(Expiry::At(date)) = self.expiry() { Some(date) } else { None }
    }

    /// A short value moves to the heap to make room for an expiry, so the others pay nothing.
    pub(crate) fn with_expiry(self, expiry: Option<Expiry>) -> Self {
        let bytes = match self.0 {
            Repr::Inline { .. } if expiry.is_none() => return self,
            Repr::Inline { len, bytes } => bytes[..usize::from(len)].into(),
            Repr::Shared { bytes, .. } => bytes,
        };
        Self(Repr::Shared { expiry: Packed::new(expiry), bytes })
    }

    /// Starts to bring the counts and the first bytes of a long one into the cache.
    #[inline]
    pub(crate) fn prefetch(&self) {
        const LINE_BYTES: usize = 64;
        const MOST_BYTES: usize = 1024;
        if let Repr::Shared { bytes, .. } = &self.0 {
            let counts = bytes.as_ptr().wrapping_sub(COUNTS_BYTES);
            let offsets = (0..COUNTS_BYTES + bytes.len().min(MOST_BYTES)).step_by(LINE_BYTES);
            offsets.for_each(|offset| prefetch(counts.wrapping_add(offset)));
        }
    }

    /// The size of its allocation, with the counts in front and an allocator's usual rounding.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Repr::Inline { .. } => 0,
            Repr::Shared { bytes, .. } => COUNTS_BYTES + bytes.len() + bytes.len() / 8,
        }
    }
}

impl Default for Blob {
    #[inline]
    fn default() -> Self {
        Self(Repr::Inline { len: 0, bytes: [0; INLINE_BYTES] })
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Repr::Shared { bytes, .. } => bytes,
        }
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Blob {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl From<&[u8]> for Blob {
    fn from(bytes: &[u8]) -> Self {
        Self::new(bytes)
    }
}

impl From<&str> for Blob {
    fn from(text: &str) -> Self {
        Self::new(text.as_bytes())
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            // The unused bytes are zero, and a comparison of a fixed size needs no call.
            (Repr::Inline { len, bytes }, Repr::Inline { len: other_len, bytes: other }) => {
                (len, bytes) == (other_len, other)
            }
            _ => **self == **other,
        }
    }
}

impl Eq for Blob {}

impl PartialOrd for Blob {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Blob {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Quoted(self), f)
    }
}

/// Shows a user's bytes in a message: quoted, escaped and cut to a bounded length.
pub(crate) struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_BYTES: usize = 96;
        let shown = &self.0[..self.0.len().min(SHOWN_BYTES)];
        f.write_str("\"")?;
        for chunk in shown.utf8_chunks() {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
        }
        f.write_str(if shown.len() < self.0.len() { "\"..." } else { "\"" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_every_length_around_the_inline_limit() {
        for len in 0..2 * INLINE_BYTES {
            let bytes: Vec<u8> = (0..len as u8).collect();
            assert_eq!(&*Blob::new(&bytes), bytes);
        }
        assert_eq!(size_of::<Option<Blob>>(), 24);
    }

    #[test]
    fn an_expiry_changes_no_byte_and_can_be_taken_off() {
        for text in ["", "short", "a value that is too long to be held inline"] {
            for expiry in [Expiry::After(1), Expiry::At(Date(0)), Expiry::At(Date(1 << 53))] {
                let blob = Blob::from(text).with_expiry(Some(expiry));
                assert_eq!((&*blob, blob.expiry()), (text.as_bytes(), Some(expiry)));
                assert_eq!(blob.with_expiry(None).ttl(), None);
            }
        }
    }

    #[test]
    fn quoting_escapes_controls_and_cuts_long_keys() {
        assert_eq!(Quoted(b"a\n\x1b\"\xff").to_string(), r#""a\n\u{1b}\"\xff""#);
        assert_eq!(Quoted(&[b'k'; 500]).to_string(), format!("\"{}\"...", "k".repeat(96)));
    }
}
