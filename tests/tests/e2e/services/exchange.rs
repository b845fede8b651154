use super::harness::*;

const TABLE: &str = "name;height\nAda;1,65\n=Bo;2\n";

#[test]
fn each_format_comes_back_as_it_went() {
    let home = Home::new();
    let said = home.output("kc3db", &["import", "a.db", "-", "--format", "csv"], TABLE);
    assert_eq!(said, "imported 2 facts into a.db, 2 new\n");
    let dump = home.output("kc3db", &["dump", "a.db"], "");
    assert!(dump.contains(r#"add {"Ada", :height, (F64) 1.65}"#), "{dump}");
    for format in ["facts", "csv", "tsv", "jsonl", "nt"] {
        let (exported, copy) = (format!("out.{format}"), format!("{format}.db"));
        std::fs::write(
            home.path(&exported),
            home.output("kc3db", &["export", "a.db", "--format", format], ""),
        )
        .unwrap();
        home.output("kc3db", &["import", &copy, &exported], "");
        assert_eq!(home.output("kc3db", &["dump", &copy], ""), dump, "{format}");
    }
    let graph = home.output("kc3db", &["export", "a.db", "--format", "graphviz"], "");
    assert!(graph.contains(r#"  "\"=Bo\"" -> "2" [label=":height"];"#), "{graph}");
}

#[test]
fn an_import_that_fails_changes_nothing() {
    let home = Home::new();
    home.output("kc3db", &["import", "old.db", "-", "--format", "csv"], TABLE);
    std::fs::write(home.path("bad.jsonl"), "[1, \"p\", 2]\n[3, \"p\"\n").unwrap();
    for file in ["old.db", "new.db"] {
        let finished = home.run("kc3db", &["import", file, "bad.jsonl"], "");
        assert!(
            finished.status == Some(1) && finished.stderr.contains("bad.jsonl: line 2"),
            "{}",
            finished.stderr
        );
    }
    assert!(home.output("kc3db", &["check", "old.db"], "").contains("ok, 2 facts"));
    assert!(!home.path("new.db").exists());
}

#[test]
fn an_import_tells_what_it_shares_with_the_database_and_advises_only_its_own_flags() {
    let home = Home::new();
    let import = |flags: &[&str], text| {
        home.run("kc3db", &[&["import", "a.db", "-", "--format"], flags].concat(), text).stderr
    };
    for (flags, text, told) in [
        (&["nt"][..], "<a:s> <a:p> _:b .", "--fresh-blanks"),
        (&["csv", "--number-rows"], "a,b\nx,y", "has 1 already"),
    ] {
        assert_eq!(import(flags, text), "");
        assert!(import(flags, text).contains(told));
    }
    assert!(import(&["nt", "--text", "a"], "").contains("--text does nothing"));
    let deep = format!("{{\"id\": {}{}}}", "[".repeat(1100), "]".repeat(1100));
    let refusal = import(&["jsonl"], &deep);
    assert!(refusal.contains("nesting") && !refusal.contains("--max"), "{refusal}");
}

#[test]
fn an_import_tells_of_a_torn_end_of_a_database_file() {
    let home = Home::new();
    let script = "db = Facts.open(\"a.facts\"); List.do([1, 2], n, Facts.add_tags(db, n, :p, 0))";
    home.output("kc3s", &["-e", script], "");
    let bytes = std::fs::read(home.path("a.facts")).unwrap();
    let end = bytes.iter().rposition(|byte| *byte != 0).unwrap();
    std::fs::write(home.path("a.facts"), &bytes[..end]).unwrap();
    let finished = home.run("kc3db", &["import", "b.facts", "a.facts"], "");
    assert!(finished.stderr.contains("cut short"), "{finished:?}");
}
