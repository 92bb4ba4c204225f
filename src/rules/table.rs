//! The table of rules, in which the longest prefix wins.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Bound;

use super::bounds::{Bounds, Breach};
use crate::api::{Error, ErrorKind, KeyClass, Rule};
use crate::base::{Blob, Quoted};

const MOST_RULES: usize = 1024;
const PREFIX_BYTES: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Table(BTreeMap<Blob, Rule>);

impl Table {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.0.values()
    }

    /// The rule with the longest prefix of `key`.
    #[inline]
    pub(crate) fn find(&self, key: &[u8]) -> Option<&Rule> {
        if self.is_empty() { None } else { self.search(key) }
    }

    fn search(&self, mut key: &[u8]) -> Option<&Rule> {
        loop {
            let (prefix, rule) =
                self.0.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()?;
            let shared = prefix.iter().zip(key).take_while(|(a, b)| a == b).count();
            if shared == prefix.len() {
                return Some(rule);
            }
            // Any prefix of the key that sorts before this one is a prefix of what the two share.
            key = &key[..shared];
        }
    }

    pub(crate) fn bounds(&self, key: &[u8]) -> Bounds {
        self.find(key).map_or_else(Bounds::default, Bounds::of)
    }

    /// The error for a breach on `key`. `what` is the start of its sentence.
    pub(crate) fn refuse(&self, what: impl Display, key: &[u8], breach: Breach) -> Error {
        let refusal = breach.refusal(key, self.find(key));
        let rule = |prefix: &Blob| format!(" (the rule for the prefix {})", Quoted(prefix));
        let rule = refusal.prefix.as_ref().map(rule).unwrap_or_default();
        Error::refused(refusal, format!("{what}: {breach}{rule}"))
    }

    pub(crate) fn set(&mut self, rule: &Rule) -> Result<(), Error> {
        if let (Some(min), Some(max)) = (rule.min, rule.max)
            && min > max
        {
            return Err(Error::invalid(format!("the minimum {min} is above the maximum {max}")));
        }
        if rule.prefix.len() > PREFIX_BYTES {
            return Err(Error::invalid(format!(
                "a rule's prefix is over the limit of {PREFIX_BYTES} bytes"
            )));
        }
        self.0.insert(rule.prefix.clone(), rule.clone());
        if self.0.len() > MOST_RULES {
            return Err(Error::exhausted(format!("the limit of {MOST_RULES} rules is reached")));
        }
        Ok(())
    }

    pub(crate) fn delete(&mut self, prefix: &Blob) -> Result<(), Error> {
        let missing = || {
            Error::new(
                ErrorKind::NotFound,
                format!("there is no rule for the prefix {}", Quoted(prefix)),
            )
        };
        self.0.remove(prefix).map(drop).ok_or_else(missing)
    }

    /// See `docs/storage.md`.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for rule in self.rules() {
            bytes.extend((rule.prefix.len() as u16).to_le_bytes());
            bytes.extend_from_slice(&rule.prefix);
            bytes.push(rule.class.map_or(0, |class| class as u8));
            for bound in [rule.min, rule.max] {
                bytes.push(bound.is_some().into());
                bytes.extend(bound.unwrap_or(0).to_le_bytes());
            }
        }
        bytes
    }

    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        use KeyClass::*;
        let mut table = Self::default();
        while !bytes.is_empty() {
            let length = u16::from_le_bytes(bytes.split_off(..2)?.try_into().ok()?);
            let prefix = bytes.split_off(..usize::from(length))?.into();
            let classes =
                [None, Some(Optimistic), Some(Reconcile), Some(Pessimistic), Some(Escrow)];
            let class = *classes.get(usize::from(*bytes.split_off_first()?))?;
            let mut bound = || {
                let is_set = *bytes.split_off_first()? != 0;
                Some(is_set.then_some(i64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)))
            };
            table.set(&Rule { prefix, class, min: bound()?, max: bound()? }).ok()?;
        }
        Some(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_also_after_a_round_trip() {
        let mut table = Table::default();
        for (min, prefix) in (-2..).zip(["a", "ab", "abd", "b/x"]) {
            table
                .set(&Rule {
                    prefix: prefix.into(),
                    class: Some(KeyClass::Escrow),
                    min: Some(min),
                    max: None,
                })
                .unwrap();
        }
        let decoded = Table::decode(&table.encode()).unwrap();
        assert!(decoded.rules().eq(table.rules()));
        let found = ["a", "aa", "abc", "abdx", "abe", "ac", "b/y", "0"]
            .map(|key| decoded.find(key.as_bytes()).and_then(|rule| rule.min));
        assert_eq!(found, [Some(-2), Some(-2), Some(-1), Some(0), Some(-1), Some(-2), None, None]);
        assert!(Table::decode(&table.encode()[..5]).is_none());
    }
}
