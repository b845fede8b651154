//! Each warning is given once, keeps the program's meaning, and follows the flags.

use kc3_tests::Folder;

const POINT: &str = "defmodule P do defstruct [x: 0]\n def port = 80 end\n";

fn run(flags: &[&str], source: &str) -> kc3_tests::Output {
    let folder = Folder::default();
    folder.write("json.kc3", "defmodule JSON do end").write("a.kc3", format!("{POINT}{source}"));
    folder.run("kc3s", &[flags, &["a.kc3"]].concat())
}

#[test]
fn a_likely_mistake_is_told_once_and_keeps_its_meaning() {
    for (source, printed, told) in [
        ("List.do([[1], 2, 3], row, do [a] = row; puts(a) end)", "1\n1\n1", "2 does not match"),
        ("a = 1\n{a, 2} = List.to_tuple([5])\nputs(a)", "1", "{5} does not match"),
        ("match 1 do 2 -> 3 end\nputs(0)", "0", "1 does not match"),
        ("m = %{a: 1}\nm.a = 2\nputs(m.a)", "1", "Map.put"),
        ("f = fn (m) { m[:a] = 2; m }\nputs(f([a: 1]))", "[a: 1]", "Map.put"),
        ("puts(fn (x, {x}) { 0 }(1, {2}))", "0", "`x` stands twice"),
        ("puts(match [1, 2] do [x, x] -> 0 end)", "0", "`x` stands twice"),
        ("q = [[x = ?, :a, 1], [x = ?, :b, 2]]\nputs(0)", "0", "a second `x = ?`"),
        ("puts(50 * 2 ** 3)", "1000000", "a * (b ** c)"),
        ("puts(2 ** 3 ** 2)", "64", "a ** (b ** c)"),
        ("x = 3\nputs(-x ** 2)", "9", "-(a ** b)"),
        ("puts(3 < 2 < 1)", "true", "a < b && b < c"),
        (r#"puts("C:\data")"#, "C:data", r"`\\d`"),
        ("try(fn () { puts(1) })\nputs(0)", "0", "never called"),
        ("List.do([1], x, fn (x) { puts(x) })\nputs(0)", "0", "never called"),
        ("port = 1\nputs(P.port)", "1", "hides `P.port`"),
        ("defmodule M do\n def f = 1\n def f = 2\nend\nputs(M.f)", "2", "replaces the `f`"),
        ("puts(require JSON)", "JSON", "json.kc3 is not read"),
        ("List.do([1, 2], _, puts(%P{}.y))", "void\nvoid", "its fields are x"),
        ("puts(%P{}[:y])", "void", "its fields are x"),
        (
            "db = Facts.database()\nList.do([1, 2], n, Facts.add_tags(db, n, :p, [?]))\nputs(Facts.count(db))",
            "2",
            "stores a `?`",
        ),
    ] {
        let (shown, printed) = (run(&[], source), format!("{printed}\n"));
        assert_eq!(
            (shown.status, &shown.stdout),
            (Some(0), &printed),
            "{source}\n{}",
            shown.stderr
        );
        let is_told = shown.stderr.contains(told) && shown.stderr.contains("a.kc3:");
        assert!(
            is_told && shown.stderr.matches("warning:").count() == 1,
            "{source}\n{}",
            shown.stderr
        );
        assert!(run(&["--strict"], source).failure().contains(told), "{source}");
        assert_eq!(run(&["--no-warnings"], source).clean(), printed);
    }
}

#[test]
fn what_was_meant_gives_no_warning() {
    let source = r#"
        if {a, 2} = List.to_tuple([5]) do puts(:never) end
        List.do([[1], 2], [a], a)
        ignore_errors(raise(:x))
        found = match 1 do 2 -> 3 end
        fn (_x, _x) { 0 }
        puts([(50 * 2) ** 3, 2 ** 3 * 2, 1 < 2 == true, "\\d \#{ \"", %{a: 1}.b])
        db = Facts.database()
        Facts.with_transaction(db, fn () { Facts.add_tags(db, 1, :a, 2) })
        puts(Facts.count(db))
        puts(List.map([3, void], fn { (nil) { :none } (_) { :some } }))"#;
    let printed = "[1000000, 16, true, \"\\\\d \\#{ \\\"\", void]\n1\n[:some, :none]\n";
    assert_eq!(run(&["--strict"], source).clean(), printed);
}

#[test]
fn a_variable_matches_inside_tuples_and_lists_here_and_in_kc3db() {
    let folder = Folder::default();
    let query = "[[{:user, id = ?}, :tags, [? | rest = ?]], [id, :age, {age = ?, age}]]";
    let source = format!(
        r#"db = Facts.open("a.facts")
        List.do([{{{{:user, 1}}, :tags, [:a, :b]}}, {{{{:user, 2}}, :tags, [:a]}}, {{{{:team, 1}}, :tags, [:c]}},
                 {{1, :age, {{30, 30}}}}, {{2, :age, {{30, 31}}}}], {{s, p, o}}, Facts.add_tags(db, s, p, o))
        puts(Facts.collect_with(db, {query}, fn (_) {{ {{id, rest, age}} }}))
        puts(Facts.count(db, {{:user, ?}}, ?, ?))
        Facts.remove_tags(db, {{?, 2}}, :tags, ?)
        Facts.remove_tags(db, {{:team, 1}}, ?, ?)
        puts(Facts.count(db))"#
    );
    assert_eq!(folder.run("kc3s", &["--strict", "-e", &source]).clean(), "[{1, [:b], 30}]\n2\n3\n");
    let rows = folder.run("kc3db", &["query", "a.facts", query, "--format", "csv"]).clean();
    assert_eq!(rows, "id,rest,age\n1,\"[:b]\",30\n");
}

#[test]
fn a_transaction_calls_a_function_that_is_given_by_name() {
    let source = "def db = Facts.database()
        def atomically = fn (body) { Facts.with_transaction(db, body) }
        defmodule M do def fail = fn () { Facts.add_tags(db, 1, :a, 3); raise(:no) } end
        atomically(fn () { Facts.add_tags(db, 1, :a, 2) })
        puts({try(Facts.with_transaction(db, M.fail))[2], atomically(7), Facts.count(db)})";
    assert_eq!(run(&["--strict"], source).clean(), "{:no, 7, 1}\n");
}
