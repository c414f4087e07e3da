//! The rules of the source tree that the compiler does not enforce.

use std::path::PathBuf;

use crate::support::{files_under, in_repository};

/// Each module, with the others that it may import.
const IMPORTS: [(&str, &str); 9] = [
    ("cli", "pipeline source target journal convert model config telemetry error"),
    ("pipeline", "source target journal convert model config telemetry error"),
    ("source", "convert model config telemetry error"),
    ("target", "convert model config telemetry error"),
    ("journal", "model error"),
    ("config", "model error"),
    ("telemetry", "model config error"),
    ("convert", "model error"),
    ("model", ""),
];

/// Each file at or below the path, with its text.
fn files(path: &str) -> Vec<(PathBuf, String)> {
    let paths = files_under(&in_repository(path));
    assert!(!paths.is_empty(), "{path} has no files");
    paths.into_iter().map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn imports_run_one_way() {
    for (module, allowed) in IMPORTS {
        for (path, text) in files(&format!("src/{module}")) {
            for rest in text.split("crate::").skip(1) {
                let used = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                assert!(used == module || allowed.split(' ').any(|name| name == used), "{path:?} imports `{used}`");
            }
        }
    }
}

#[test]
fn each_driver_and_each_replaceable_crate_stays_in_its_module() {
    let homes = [
        ("tiberius::", "src/source"),
        ("tokio_postgres::", "src/target"),
        ("sled::", "src/journal"),
        ("backoff::", "src/pipeline/retry.rs"),
    ];
    for (path, text) in files("src") {
        for (name, home) in homes.iter().filter(|(name, _)| text.contains(name)) {
            assert!(path.starts_with(in_repository(home)), "{path:?} uses {name}");
        }
    }
}
