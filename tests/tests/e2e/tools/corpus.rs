//! What `fmt` and `check` promise, tried on all the KC3 that is at hand.

use kc3_tests::{Folder, binary, command, files, root, run};
use std::fs::{read, read_to_string};
use std::path::PathBuf;

fn own_files() -> Vec<PathBuf> {
    ["examples", "runtime", "stress", "tests"].into_iter().flat_map(|it| files(it, "kc3")).collect()
}

/// Formats copies, and checks all that can be seen from outside. Gives what `fmt` has refused.
fn format_all(folder: &Folder, texts: &[(String, Vec<u8>)]) -> String {
    texts.iter().for_each(|(name, text)| _ = folder.write(name, text));
    let refusals = folder.run("kc3", &["fmt"]).stderr;
    assert!(!refusals.contains("panicked") && !refusals.contains("its meaning"), "{refusals}");
    assert_eq!(folder.run("kc3", &["fmt", "--check"]).stdout, "", "a second run changes these");
    // Only a last comma may go.
    let letters = |text: &[u8]| {
        let letters: String = String::from_utf8_lossy(text).split_whitespace().collect();
        letters.replace(",)", ")").replace(",]", "]").replace(",}", "}")
    };
    for (name, old) in texts {
        let new = read(folder.path().join(name)).unwrap();
        assert!(letters(old) == letters(&new), "{name} has lost or gained something");
        assert!(
            *old == new || !refusals.contains(&format!(" {name}:")),
            "{name} was refused, and changed"
        );
    }
    refusals
}

#[test]
fn the_layout_does_not_depend_on_the_blanks_that_a_file_had() {
    let (mut random, mut texts) = (fastrand::Rng::with_seed(20), Vec::new());
    for (number, path) in own_files().iter().enumerate() {
        let text = read_to_string(path).unwrap();
        // Blanks inside a string are its own.
        let may_be_in_string =
            text.contains("\"\"\"") || text.lines().any(|it| it.matches('"').count() % 2 == 1);
        let mut blanks = || [" ", "\t"][random.usize(..2)].repeat(random.usize(..6));
        let shake = |line: &str| format!("{}{}{}\r\n", blanks(), line.trim(), blanks());
        let shaken =
            if may_be_in_string { text.clone() } else { text.lines().map(shake).collect() };
        texts.extend([
            (format!("{number}/a.kc3"), text.into()),
            (format!("{number}/b.kc3"), shaken.into()),
        ]);
    }
    let folder = Folder::default();
    assert_eq!(format_all(&folder, &texts), "");
    for [a, b] in texts.as_chunks::<2>().0 {
        let [a, b] = [a, b].map(|it| read_to_string(folder.path().join(&it.0)).unwrap());
        assert_eq!(a, b);
    }
}

#[test]
fn half_typed_and_damaged_files_lose_nothing_and_crash_nothing() {
    let (mut random, paths) = (fastrand::Rng::with_seed(20), own_files());
    let damaged = (0..400).map(|number| {
        let mut text = read(&paths[random.usize(..paths.len())]).unwrap();
        text.truncate(if random.bool() { random.usize(1..text.len()) } else { 3000 });
        for _ in 0..random.usize(..3) {
            let pieces = [
                " ", "\n", "#é\n", "(", ")", "}", "\"", " do ", " end ", ";", "-", "->", " fn ",
                "", ",", "#{",
            ];
            let at = random.usize(..=text.len());
            text.splice(
                at..text.len().min(at + random.usize(..2)),
                pieces[random.usize(..pieces.len())].bytes(),
            );
        }
        (format!("{number}/a.kc3"), text)
    });
    let folder = Folder::default();
    assert!(format_all(&folder, &Vec::from_iter(damaged)).contains("never closed"));
    folder.run("kc3", &["check"]).failure();
}

#[test]
fn the_conformance_cases_keep_their_meaning_and_get_no_false_error() {
    let (cases, folder) = ("../shared/conformance", Folder::default());
    if !root().join(cases).is_dir() {
        return eprintln!("skipped: there are no conformance cases beside the checkout");
    }
    let (library, mut texts) = (root().join(cases).join("lib"), Vec::new());
    let paths = [files(cases, "kc3"), files(cases, "transcript")].concat();
    for (number, path) in paths.iter().filter(|path| !path.starts_with(&library)).enumerate() {
        let mut text = read(path).unwrap();
        let name = format!("{number}/{}.kc3", path.file_stem().unwrap().to_str().unwrap());
        if path.extension().is_some_and(|it| it == "transcript") {
            let lines = text.split_inclusive(|&byte| byte == b'\n');
            text =
                lines.filter_map(|line| line.strip_prefix(b"ikc3> ")).collect::<Vec<_>>().concat();
        } else {
            folder.write(
                &name.replace(".kc3", ".out.expected"),
                read(path.with_extension("out.expected")).unwrap(),
            );
        }
        let alone = Folder::default();
        alone.write("case.kc3", &text);
        let on_case = |program: &str, arguments: &[&str]| {
            run(
                command(program)
                    .args(arguments)
                    .env("KC3_PATH", &library)
                    .current_dir(alone.path()),
                b"",
            )
        };
        let checked = on_case("kc3", &["check", "case.kc3"]);
        let fails = || on_case("ikc3", &["--load", "case.kc3", "--quit"]).status != Some(0);
        assert!(checked.status == Some(0) || fails(), "{}\n{}", path.display(), checked.stderr);
        texts.push((name, text));
    }
    assert_eq!(format_all(&folder, &texts), "");
    let formatted = texts.iter().map(|it| folder.path().join(&it.0));
    let mut runner = std::process::Command::new(root().join(cases).join("run"));
    runner
        .arg("--ikc3")
        .arg(binary("ikc3"))
        .args(formatted.filter(|it| it.with_extension("out.expected").exists()));
    let ran = run(&mut runner, b"");
    assert_eq!(ran.status, Some(0), "{}{}", ran.stdout, ran.stderr);
}
