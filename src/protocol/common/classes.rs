//! What the class in a key's [`Rule`](crate::Rule) asks of a protocol that has classes.

use crate::api::KeyClass;
use crate::txn::{Cx, Protocol};

/// Why a key has its class, if a rule gave it.
pub(crate) const BY_RULE: &str = "its rule says so";

pub(crate) fn declared_class<P: Protocol>(cx: &mut Cx<P>, key: &[u8]) -> Option<KeyClass> {
    cx.rules().current.find(key).and_then(|rule| rule.class)
}

/// Whether the key's rule says that adds to it commute, and so need no turn at its lock.
pub(crate) fn is_counter(class: Option<KeyClass>) -> bool {
    matches!(class, Some(KeyClass::Reconcile | KeyClass::Escrow))
}
