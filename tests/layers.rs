//! The engine's modules are layers, and imports point down only.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 12] = [
    "base", "api", "store", "shard", "log", "watch", "rules", "txn", "protocol", "runtime",
    "replica", "sim",
];

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        entries(path).iter().flat_map(|p| files(p)).collect()
    } else {
        vec![path.into()]
    }
}

/// The lines of `text` that reach above their layer. `file` is relative to `src`.
///
/// A path through the crate's root must name a layer first, since the root re-exports from all of
/// them. For the same reason `super` must not climb to the root.
fn upward<'a>(file: &Path, text: &'a str) -> Vec<&'a str> {
    let layer = LAYERS.iter().position(|layer| file.starts_with(layer)).unwrap();
    let mut depth = file.iter().count() - usize::from(file.ends_with("mod.rs"));
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    code.filter(|line| {
        // Only a file's last item is ever an inline module of tests.
        depth += usize::from(*line == "mod tests {");
        let names_a_lower_layer = |rest: &str| {
            let name = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next();
            LAYERS[..=layer].iter().any(|lower| Some(*lower) == name)
        };
        !line.split("crate::").skip(1).all(names_a_lower_layer)
            || line.contains(&"super::".repeat(depth))
            || line.contains("crate as ")
    })
    .collect()
}

#[test]
fn no_module_imports_one_above_it() {
    let below_the_tests = &LAYERS[..LAYERS.len() - 1];
    for file in below_the_tests.iter().flat_map(|layer| files(&source().join(layer))) {
        let text = fs::read_to_string(&file).unwrap();
        assert_eq!(upward(file.strip_prefix(source()).unwrap(), &text), [""; 0], "in {file:?}");
    }
}

#[test]
fn every_way_up_is_noticed() {
    let is_upward = |file: &str, line| !upward(Path::new(file), line).is_empty();
    assert!(is_upward("store/record.rs", "use crate::log::Log;"));
    assert!(is_upward("store/record.rs", "use crate::{Engine, base};"));
    assert!(is_upward("store/record.rs", "    let engine = crate::Engine::open(config);"));
    assert!(is_upward("store/record.rs", "use super::super::log;"));
    assert!(is_upward("store/mod.rs", "use super::log;"));
    assert!(!is_upward("store/record.rs", "use crate::base::Blob;"));
    assert!(!is_upward("store/record.rs", "use super::Store;"));
}

#[test]
fn the_source_folder_and_the_manual_show_the_layers() {
    let name = |path: PathBuf| path.file_name().unwrap().to_str().unwrap().to_owned();
    let mut others: Vec<_> = entries(&source()).into_iter().map(name).collect();
    others.retain(|name| !LAYERS.contains(&&**name));
    assert_eq!(others, ["lib.rs"]);

    let manual = fs::read_to_string(source().join("../docs/architecture.md")).unwrap();
    let rows = LAYERS.map(|layer| manual.find(&format!("| [`{layer}`](../src/{layer}/")).unwrap());
    assert!(rows.is_sorted_by(|lower, upper| lower > upper), "the table is not from the top down");
}
