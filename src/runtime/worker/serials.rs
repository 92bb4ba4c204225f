//! Maps whose keys are numbers that the engine has counted out itself.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// Every call looks its transaction up several times. No client can choose these keys, so one
/// multiplication is hash enough.
pub(super) type BySerial<V> = HashMap<u64, V, BuildHasherDefault<Scatter>>;

#[derive(Default)]
pub(super) struct Scatter(u64);

impl Hasher for Scatter {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are numbers");
    }

    /// The table uses the lowest and the highest bits. Folding the product makes the lowest differ
    /// even if the transactions that stay open are every thousand and twenty-fourth.
    #[inline]
    fn write_u64(&mut self, serial: u64) {
        let product = u128::from(serial) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
