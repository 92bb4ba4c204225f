//! The program's exit codes, besides 0.

/// The command ran, and its answer is "no".
pub(crate) const NEGATIVE: u8 = 1;
/// The command failed. clap uses it for a bad command line.
pub(crate) const FAILED: u8 = 2;
