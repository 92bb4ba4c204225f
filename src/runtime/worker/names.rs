//! Finding an open transaction by the name that its session has for it.

use std::collections::HashMap;

use super::serials::BySerial;

/// Clients choose the names.
type ByName = HashMap<u64, u64, ahash::RandomState>;

/// Serial numbers, by session and name. Autocommit transactions have no entry.
#[derive(Default)]
pub(super) struct Names {
    sessions: BySerial<ByName>,
    /// The last map that emptied. A session with one transaction at a time would make one for each.
    spare: Option<ByName>,
}

impl Names {
    pub(super) fn get(&self, session: u64, name: u64) -> Option<u64> {
        self.sessions.get(&session)?.get(&name).copied()
    }

    pub(super) fn insert(&mut self, session: u64, name: u64, serial: u64) {
        let new = || self.spare.take().unwrap_or_default();
        self.sessions.entry(session).or_insert_with(new).insert(name, serial);
    }

    pub(super) fn remove(&mut self, session: u64, name: u64) {
        const KEPT_SLOTS: usize = 256;
        let Some(names) = self.sessions.get_mut(&session) else { return };
        names.remove(&name);
        if names.is_empty() {
            self.spare = self.sessions.remove(&session).filter(|it| it.capacity() <= KEPT_SLOTS);
        } else if names.capacity() > KEPT_SLOTS + 8 * names.len() {
            names.shrink_to(2 * names.len());
        }
    }

    /// Those of one session, oldest first.
    pub(super) fn of(&self, session: u64) -> Vec<u64> {
        let mut serials = Vec::from_iter(
            self.sessions.get(&session).into_iter().flat_map(ByName::values).copied(),
        );
        serials.sort_unstable();
        serials
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sessions_keep_their_names_apart_and_give_back_their_room() {
        let mut names = Names::default();
        (0..10_000).for_each(|name| names.insert(1, name, 20_000 - name));
        names.insert(2, 0, 5);
        (2..10_000).for_each(|name| names.remove(1, name));
        assert_eq!(
            (names.of(1), names.get(2, 0), names.get(2, 1)),
            (vec![19_999, 20_000], Some(5), None)
        );
        assert!(names.sessions[&1].capacity() < 500);
        names.remove(2, 0);
        assert_eq!(names.sessions.len(), 1);
    }
}
