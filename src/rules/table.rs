//! The table of rules, in which the longest prefix wins.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::api::{Error, ErrorKind, KeyClass, Rule};
use crate::base::{Blob, Quoted};

const MOST_RULES: usize = 1024;
const PREFIX_BYTES: usize = 1024;

/// A key with any bound holds a decimal number, or is absent, which counts as 0.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    min: Option<i64>,
    max: Option<i64>,
}

impl Bounds {
    pub(crate) fn is_none(self) -> bool {
        self == Self::default()
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self { min: self.min.max(other.min), max: self.max.into_iter().chain(other.max).min() }
    }

    /// Says what is wrong with a number, if anything is.
    pub(crate) fn check(self, number: i128) -> Result<(), String> {
        match (self.min, self.max) {
            (Some(min), _) if number < min.into() => {
                Err(format!("{number} is below the minimum of {min}"))
            }
            (_, Some(max)) if number > max.into() => {
                Err(format!("{number} is above the maximum of {max}"))
            }
            _ if i64::try_from(number).is_err() => Err(format!("{number} does not fit 64 bits")),
            _ => Ok(()),
        }
    }

    /// Says what is wrong with a value, or with it once anything from `low` to `high` is added.
    pub(crate) fn check_value(
        self,
        value: Option<&Blob>,
        (low, high): (i128, i128),
    ) -> Result<(), String> {
        if self.is_none() && (low, high) == (0, 0) {
            return Ok(());
        }
        let number = i128::from(number(value)?);
        self.check(number + low).and_then(|()| self.check(number + high))
    }
}

pub(crate) fn number(value: Option<&Blob>) -> Result<i64, String> {
    let number = value.map_or(Some(0), |bytes| str::from_utf8(bytes).ok()?.parse().ok());
    number.ok_or_else(|| "the value is not a decimal 64-bit integer".into())
}

#[derive(Clone, Default)]
pub(crate) struct Table(BTreeMap<Blob, Rule>);

impl Table {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.0.values()
    }

    pub(crate) fn find(&self, mut key: &[u8]) -> Option<&Rule> {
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
        self.find(key).map_or_else(Bounds::default, |rule| Bounds { min: rule.min, max: rule.max })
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
