//! Imports point one way, so each part can be read without those that build on it.

use std::path::{Path, PathBuf};

/// Each module of the crate, and those that it may import.
const LAYERS: [(&str, &str); 18] = [
    ("clock", ""),
    ("metrics", ""),
    ("testing", ""),
    ("tls", ""),
    ("store", "clock tls"),
    ("cluster", "clock store tls"),
    ("sharding", "cluster metrics store"),
    // Nothing above this line knows of weather.
    ("weather", ""),
    ("formats", "weather"),
    ("type_catalog", "store weather"),
    ("station", "cluster metrics sharding store weather"),
    ("network", "sharding station store weather"),
    ("quality", "cluster metrics network sharding station store weather"),
    ("retention", "metrics network sharding station store weather"),
    ("streams", "clock cluster formats metrics network sharding station store tls type_catalog weather"),
    (
        "http",
        "cluster formats metrics network quality retention sharding station store streams tls type_catalog weather",
    ),
    ("node", "cluster http metrics quality retention sharding station store streams tls type_catalog"),
    ("cli", "cluster formats http node quality sharding store streams tls weather"),
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().filter(|ending| *ending == "rs").map(|_| path.to_owned()).into_iter().collect(),
    }
}

/// The modules that code names after `crate::`. Comments may link anywhere.
fn imports(source: &str) -> Vec<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_word =
        |text: &str| text.trim().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap().into();
    let named = |rest: &str| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(first_word).collect(),
        None => vec![first_word(rest)],
    };
    code.split("crate::").skip(1).flat_map(named).filter(|name: &String| !name.is_empty()).collect()
}

#[test]
fn a_module_imports_only_those_below_it() {
    assert_eq!(imports("use crate::{a, b::C};\n// crate::c\nlet _ = crate::d::e();"), ["a", "b", "d"]);
    let (root, mut faults) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    for file in sources(&root) {
        let top = file.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        if ["lib", "main"].contains(&top) {
            continue;
        }
        let (_, allowed) =
            LAYERS.iter().find(|(name, _)| *name == top).unwrap_or_else(|| panic!("add {top} to LAYERS"));
        let is_allowed = |name: &String| allowed.split(' ').chain([top, "testing"]).any(|it| it == name);
        let wrong = imports(&std::fs::read_to_string(&file).unwrap()).into_iter().filter(|name| !is_allowed(name));
        faults.extend(wrong.map(|name| format!("{} imports {name}", file.display())));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
