//! Imports go one way: between crates, and between the modules that a crate lists as its layers.

use kc3_tests::{files, root};
use std::collections::BTreeMap;
use std::fs::read_to_string;

const LAYERED: [&str; 7] = [
    "facts",
    "facts/sparql",
    "net/host",
    "runtime/vm",
    "runtime/native",
    "runtime/library",
    "runtime",
];

/// The rank of each module in `//! Layers: a < b, c < d`. Further lines start with `//! <`.
fn ranks(lib: &str) -> BTreeMap<String, usize> {
    let mut lines = lib.lines().skip_while(|line| !line.starts_with("//! Layers:"));
    let first = lines.next().expect("lib.rs names its layers")["//! Layers:".len()..].to_owned();
    let more = lines.take_while(|line| line.starts_with("//! <")).map(|line| &line[3..]);
    let text = more.fold(first, |text, line| text + line);
    let groups = text.split('<').enumerate();
    groups
        .flat_map(|(rank, group)| group.split(',').map(move |name| (name.trim().to_owned(), rank)))
        .collect()
}

/// The first name of each path from the crate's root, in a file that many modules deep.
fn imports(code: &str, depth: usize) -> Vec<String> {
    let lines = code.lines().take_while(|line| !line.starts_with("mod tests {"));
    let code: String = lines.filter(|line| !line.trim().starts_with("//")).collect();
    let is_name = |it: char| it.is_alphanumeric() || it == '_';
    let name = |text: &str| text.trim().chars().take_while(|&it| is_name(it)).collect::<String>();
    let mut names = Vec::new();
    for prefix in ["crate::".to_owned(), "super::".repeat(depth)] {
        for (at, _) in code.match_indices(&prefix) {
            let rest = &code[at + prefix.len()..];
            if !rest.starts_with('{') {
                names.push(name(rest));
                continue;
            }
            let mut open = 0;
            for (at, character) in rest.char_indices() {
                open += i32::from(character == '{') - i32::from(character == '}');
                match (open, character) {
                    (0, _) => break,
                    (1, '{' | ',') => names.push(name(&rest[at + 1..])),
                    _ => {}
                }
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

#[test]
fn no_module_imports_from_its_own_layer_or_a_higher_one() {
    let mut faults = Vec::new();
    for folder in LAYERED.map(|folder| format!("{folder}/src")) {
        let ranks = ranks(&read_to_string(root().join(&folder).join("lib.rs")).unwrap());
        for file in files(&folder, "rs") {
            let inside = file.strip_prefix(root().join(&folder)).unwrap().with_extension("");
            let path: Vec<_> = inside.iter().filter(|part| *part != "mod").collect();
            let module = path[0].to_str().unwrap();
            if module == "lib" || module == "bin" {
                continue;
            }
            let rank =
                ranks.get(module).unwrap_or_else(|| panic!("{folder}: {module} has no layer"));
            for used in imports(&read_to_string(&file).unwrap(), path.len()) {
                if used != module && ranks.get(&used).is_none_or(|other| other >= rank) {
                    faults.push(format!("{folder}/{} uses {used}", inside.display()));
                }
            }
        }
    }
    assert_eq!(faults, [""; 0]);
}

#[test]
fn each_crate_uses_only_those_listed_before_it_and_takes_its_versions_from_the_root() {
    let workspace = read_to_string(root().join("Cargo.toml")).unwrap();
    let members = workspace.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    let mut earlier = Vec::new();
    for member in members.split('"').skip(1).step_by(2) {
        let manifest = read_to_string(root().join(member).join("Cargo.toml")).unwrap();
        let sections = manifest.split("\n[").filter_map(|it| it.split_once("dependencies]\n"));
        for line in sections
            .flat_map(|(_, lines)| lines.lines())
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            assert!(line.contains("workspace = true"), "{member}: {line}");
            let name = line.split(['.', ' ']).next().unwrap().to_owned();
            assert!(!name.starts_with("kc3") || earlier.contains(&name), "{member} uses {name}");
        }
        earlier.push(manifest.split('"').nth(1).unwrap().to_owned());
    }
    assert!(earlier.len() > LAYERED.len());
}
