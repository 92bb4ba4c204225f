//! The reader of checkpoint files.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| sennitdb_engine::fuzz::checkpoint(input));
