//! Finding an open transaction by the name that its session has for it.

use std::collections::HashMap;

type Map<V> = HashMap<u64, V, ahash::RandomState>;

/// Serial numbers, by session and name. Autocommit transactions have no entry.
#[derive(Default)]
pub(super) struct Names(Map<Map<u64>>);

impl Names {
    pub(super) fn get(&self, session: u64, name: u64) -> Option<u64> {
        self.0.get(&session)?.get(&name).copied()
    }

    pub(super) fn insert(&mut self, session: u64, name: u64, serial: u64) {
        self.0.entry(session).or_default().insert(name, serial);
    }

    pub(super) fn remove(&mut self, session: u64, name: u64) {
        const KEPT_SLOTS: usize = 256;
        let Some(names) = self.0.get_mut(&session) else { return };
        names.remove(&name);
        if names.is_empty() {
            self.0.remove(&session);
        } else if names.capacity() > KEPT_SLOTS + 8 * names.len() {
            names.shrink_to(2 * names.len());
        }
    }

    /// Those of one session, oldest first.
    pub(super) fn of(&self, session: u64) -> Vec<u64> {
        let mut serials =
            Vec::from_iter(self.0.get(&session).into_iter().flat_map(Map::values).copied());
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
        assert!(names.0[&1].capacity() < 500);
        names.remove(2, 0);
        assert_eq!(names.0.len(), 1);
    }
}
