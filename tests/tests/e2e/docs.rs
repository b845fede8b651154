//! The examples in the docs, and the example programs that end by themselves.

use kc3_tests::{Folder, files, kc3s, root, transcript};

#[test]
fn the_examples_in_the_docs_run() {
    let mut count = 0;
    for path in files("docs", "md").into_iter().chain([root().join("README.md")]) {
        let (name, text) = (path.display().to_string(), std::fs::read_to_string(&path).unwrap());
        for block in text.split("\n```").skip(1).step_by(2) {
            match block.split_once('\n') {
                Some(("ikc3", session)) => transcript(&name, "--strict", session),
                Some(("kc3", script)) => {
                    let output = kc3s(&["--strict"], script);
                    assert_eq!(output.status, Some(0), "{name}:\n{script}\n{}", output.stderr);
                }
                _ => continue,
            }
            count += 1;
        }
    }
    assert!(count > 0, "no example was found");
}

#[test]
fn the_bank_keeps_its_total() {
    let bank = root().join("examples/bank.kc3");
    let printed =
        Folder::default().run("kc3s", &["--strict", bank.to_str().unwrap(), "200", "10"]).clean();
    assert!(printed.contains("The total held"), "{printed}");
    assert!(!printed.contains(" 0 rolled back"), "{printed}");
}
