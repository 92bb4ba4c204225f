//! The reader of the server's TOML file.

#![no_main]
#![allow(dead_code)]

#[path = "../../server/src/bin/sennitdb-server/config_file.rs"]
mod config_file;
#[path = "../../server/src/bin/sennitdb-server/machine.rs"]
mod machine;
#[path = "../../server/src/bin/sennitdb-server/node.rs"]
mod node;
#[path = "../../server/src/bin/sennitdb-server/settings.rs"]
mod settings;

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(settings::survives(input)));
