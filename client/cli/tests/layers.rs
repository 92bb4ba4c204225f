//! The program's modules import only those below them.

use std::path::{Path, PathBuf};

/// From the bottom up. `main.rs` is above them all, so none may use what it defines.
const LAYERS: [&str; 20] = [
    "common", "commit", "entries", "keyboard", "listing", "timeout", "usage", "admin", "backup",
    "cluster", "range", "writes", "watch", "data", "exchange", "graph", "status", "shell", "top",
    "model",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

#[test]
fn no_module_imports_one_above_it() {
    let client = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut unplaced = sources(&client.join("cli"));
    for (height, module) in LAYERS.into_iter().enumerate() {
        let folder = if module == "common" { client.into() } else { client.join("cli") };
        for file in sources(&folder.join(module)) {
            for path in std::fs::read_to_string(&file).unwrap().split("crate::").skip(1) {
                let used = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                assert!(LAYERS[..=height].contains(&used), "{file:?} uses crate::{used}");
            }
            unplaced.retain(|other| *other != file);
        }
    }
    unplaced.retain(|file| !file.starts_with(client.join("cli/tests")));
    assert_eq!(unplaced, [client.join("cli/main.rs")]);
}
