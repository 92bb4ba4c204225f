//! The server's modules import each other in no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// What follows `crate::` in the code of a file, or of a folder's files.
fn imports(path: &Path) -> BTreeSet<String> {
    if path.is_dir() {
        return path
            .read_dir()
            .unwrap()
            .flat_map(|entry| imports(&entry.unwrap().path()))
            .collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    let name = |rest: &str| rest.chars().take_while(|c| c.is_alphabetic() || *c == '_').collect();
    code.flat_map(|line| line.split("crate::").skip(1)).map(name).collect()
}

#[test]
fn imports_point_one_way() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let paths = source.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut modules: BTreeMap<String, _> = paths
        .map(|path| (path.file_stem().unwrap().to_str().unwrap().to_owned(), imports(&path)))
        .filter(|(name, _)| name != "lib" && name != "bin")
        .collect();
    assert!(modules["server"].contains("gate"));
    // An import through the crate's root would hide its module, so it is never counted as met.
    while let Some(lowest) = modules.iter().find(|(_, used)| used.is_empty()) {
        let lowest = lowest.0.clone();
        modules.remove(&lowest);
        modules.values_mut().for_each(|used| _ = used.remove(&lowest));
    }
    assert!(modules.is_empty(), "these are in a circle, or above one: {modules:?}");
}
