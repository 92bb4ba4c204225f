//! The Delta protocol (Waudby, section 5.2).
//!
//! It bets that an update reaches its second end within Δ. If so, an update that has been at this end for
//! Δ has been to the other one too, and may be followed. Rule 2 of the thesis allows a write at the
//! second end only if
//!
//! - the end has no tentative write, or its last is Δ old, which keeps two updates from crossing, and
//! - the updates that began before it at its first end have been here, which keeps it from overtaking.
//!
//! If two updates cross and one takes longer than Δ, both may commit, and the edge is half-corrupted.
//!
//! Δ is measured by the clock of the pointer's own shard: each tentative write leaves a *stamp*, which is
//! a key that expires after Δ.
//!
//! For the second condition, each end counts the updates that *start* there (ssn), and notes the last that
//! has come to *finish* there (fsn). The thesis asks for `fsn = ssn - 1`. After one abort no update would
//! ever meet that again, so here the numbers of updates that are gone are skipped.

use crate::Rule;
use crate::graph::Site;
use crate::pointer::Pointer;

/// What an update carries to its second end.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub ssn: u64,
    /// That of the last update before it which is still tentative.
    follows: Option<u64>,
}

/// At the first end. A new pointer counts on from a random number, since its other end may be older.
pub(crate) fn start(pointer: &mut Pointer, random: u64) -> Ticket {
    pointer.ssn = if pointer.ssn == 0 { random >> 16 } else { pointer.ssn } + 1;
    let last = pointer.provisional.iter().rfind(|update| update.label == 1);
    Ticket { ssn: pointer.ssn, follows: last.map(|update| update.ssn) }
}

/// Rule 2, at the second end.
pub(crate) fn finish(site: &mut Site, ticket: Ticket) -> Result<(), Rule> {
    if site.is_stamped && !site.pointer.is_quiet() {
        return Err(Rule::WithinDelta);
    }
    if ticket.follows.is_some_and(|ssn| ssn != site.pointer.fsn) {
        return Err(Rule::OutOfSequence);
    }
    site.pointer.fsn = ticket.ssn;
    Ok(())
}
