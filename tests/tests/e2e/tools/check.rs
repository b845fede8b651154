use super::piped;
use kc3_tests::{Folder, kc3s, root};

/// Each finding as `LINE level: message`.
fn findings(errors: &str) -> Vec<String> {
    let lines: Vec<&str> = errors.lines().collect();
    let finding = |pair: &[&str]| {
        Some(format!("{} {}", pair[1].split_once("--> ")?.1.split(':').nth(1)?, pair[0]))
    };
    lines.windows(2).filter_map(finding).collect()
}

#[test]
fn every_mistake_is_found_and_nothing_runs() {
    let source = r#"puts("ran")
defmodule Shop do
  defstruct [price: 0]
  def rate = 2
  def total = fn (items) {
    sum = 1 2
    List.lenght(items) + itmes
  }
  def tax = fn (n) { n + * }
  def twice = fn (%Shop{} = s) { s.prise + total(1, 2) }
end
Shop.total()
[1] |> List.map()
Shopp.total([])
%Shop{cost: 1}
f = fn (x, x) { x < 1 < 2 }
f(1)
g = fn (m) { m.a = 2; "\d" }
require Nowhere
rate = 1
Shop.rate
def late = fn () { later }
later = try(unknown)
break
count = fn () { tally = tally + 1 }
match count do
  1 -> 2 3
  4 -> 5 6
end
"#;
    let output = piped(&["check"], source);
    assert_eq!(output.stdout, "16 errors and 7 warnings in 1 file\n", "{}", output.stderr);
    assert_eq!(
        findings(&output.failure()),
        [
            "6 error: expected an operator or the end of the line, found `2`",
            "7 error: `List.lenght` is not defined",
            "7 error: `itmes` is not defined",
            "9 error: expected an expression, found `}`",
            "10 warning: %Shop{} has no field `prise`",
            "10 error: `total` takes 1 argument, not 2",
            "12 error: `Shop.total` takes 1 argument, not 0",
            "13 error: `List.map` takes 2 arguments, not 1",
            "14 error: there is no module Shopp",
            "15 error: %Shop{} has no field `cost`",
            "16 warning: `x` stands twice in this pattern, which does not ask for equal values",
            "16 warning: `a < b < c` means `(a < b) < c`",
            "17 error: `f` takes 2 arguments, not 1",
            "18 warning: this matches against `m.a`, and does not change it",
            "18 warning: `\\d` is no escape, and gives `d`",
            "19 error: cannot find the module Nowhere",
            "21 warning: the variable `rate` hides `Shop.rate` here",
            "22 error: `later` is not defined",
            "23 warning: `unknown` is not defined",
            "24 error: `break` outside a loop",
            "25 error: `tally` is not defined",
            "27 error: expected an operator or the end of the line, found `3`",
            "28 error: expected an operator or the end of the line, found `6`",
        ]
    );
    piped(&["check"], "def f = fn () { nothing }\ndef g = fn () { f() }\ntry(f())").failure();
    piped(&["check", "--defined", "Host", "--defined", "size"], "Host.double(size)").clean();
    assert_eq!(piped(&["check"], "1 < 2 < 3").status, Some(0));
    assert_eq!(piped(&["check", "--strict"], "1 < 2 < 3").status, Some(1));
}

#[test]
fn programs_that_work_get_no_error() {
    for source in [
        "def name = macro (n) { \"#{n}\" }\nputs(name(a(b, c)))",
        "def bind = macro () { quote hidden = 1 }\ndef f = fn () { bind(); hidden }\nf()",
        "def make = fn () { macro (x) { 1 } }\nm = make()\nn = m\nn(nothing)",
        "def peek = fn () { hidden }\ncaller = fn (hidden) { peek() }\ntry(caller(1))",
        "def HTTPd.routes = []\nHTTPd.def_route(\"/\", fn (_) { %HTTP.Response{body: name} })\nHTTPd.route_and_render_request(%HTTP.Request{url: \"/\", params: %{name: \"a\"}})",
        "f = fn (a) { a }\ng = fn () { f(1); f = fn () { 0 } }\ng()\nn = 0\nwhile n < 2 do\n  if n > 0 do last end\n  last = n = n + 1\nend",
        "def each = List.do\neach([1], n, n + 1)",
        "defspecial_operator show = macro (x) { 1 }\nshow nothing",
        "op = %KC3.Op{sym: :<+>, precedence: 12, callable: fn (a, b) { a }}\ndefoperator op\n1 <+> 2",
        "eval(quote def made = fn () { 1 })\nmade()",
        "eval(Tag.from_str(\"def made = 1\"))\nmade",
        "m = %{a: 1}\nlet m do a end\nlet %{b: 1} do b end",
        "File.write_str(\"made.kc3\", \"made = 1\")\nload(\"made\" + \".kc3\")\nmade",
        "require Shop.Cart\nShop.Cart.total()\nshared = 1\nload(__DIR__ + \"part.kc3\")\nfrom_part",
        "defmodule A do\n  n = 1\n  def f = fn () { g() + n }\n  def g = fn () { 1 }\nend\ndef A.h = fn () { f() }\nA.h()",
        "def f = fn () { 1 }\nf()\ndef f = fn (a) { a }\nf(1)\nmax(1, 2)\nmax = fn (a) { a }\n1 = one\nKC3.one",
        "Facts.with_tags(Facts.database(), s = ?, ?, ?, fn (_) { s })\nEKC3.render(EKC3.parse_str(\"a\"))",
        "assert_raise(:unbound, fn () { nothing })\ntry(require Nowhere)\ncase = 1\nfor = case\nand = for",
    ] {
        let folder = Folder::default();
        folder
            .write("main.kc3", source)
            .write("lib/shop/cart.kc3", "defmodule Shop.Cart do\n  def total = fn () { 0 }\nend");
        if source.contains("part.kc3") {
            folder.write("part.kc3", "from_part = shared + Shop.Cart.total()");
        }
        let checked = folder.run("kc3", &["check"]);
        assert_eq!(checked.status, Some(0), "{source}\n{}", checked.stderr);
        let ran = folder.run("kc3s", &["main.kc3"]);
        assert_eq!(ran.status, Some(0), "{source}\n{}", ran.stderr);
    }
}

#[test]
fn an_app_reads_its_callers_variables() {
    let wiki = root().join("examples/wiki/app/controllers/session_controller.kc3");
    Folder::default().run("kc3", &["check", "--strict", wiki.to_str().unwrap()]).clean();
    let source = "def greet = fn () { name }\ndef page = fn (name) { greet() }";
    piped(&["check", "--dynamic-scope"], source).clean();
    assert_eq!(findings(&piped(&["check"], source).failure()), ["1 error: `name` is not defined"]);
}

#[test]
fn a_module_that_the_library_hides_is_a_warning() {
    let folder = Folder::default();
    folder.write("lib/map.kc3", "defmodule Map do\nend\n").write("main.kc3", "require Map\n");
    assert!(
        folder
            .run("kc3", &["check", "--strict", "main.kc3"])
            .failure()
            .contains("lib/map.kc3 is not read")
    );
}

#[test]
fn each_habit_of_elixir_in_the_docs_gets_a_hint_and_its_cure_runs() {
    let page = std::fs::read_to_string(root().join("docs/elixir.md")).unwrap().replace("\\|", "|");
    let rows = page
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.strip_suffix("` |")?.split_once("` | `"));
    let hints = [
        "`match`",
        "no `cond`",
        "List.map",
        "no `with`",
        "if ! x",
        "its own `end`",
        "no private",
        "def double = fn",
        "fn (x) {",
        "`require",
        "`require",
        "&&",
        "||",
        "`! x`",
        "List.has?",
        "joins strings",
        "joins lists",
        "x = x + 1",
        "List.range",
        "Map.put",
        "`Str`",
        "`List`",
        "Str.subst",
        "Str.has_str?",
        "File.read_all",
    ];
    let given = "{a, b, x, list, pair, s, m, path} = {true, true, 1, [1], {:ok, 1}, \"a\", %{}, __FILE__}\n";
    assert_eq!(rows.clone().count(), hints.len());
    for ((habit, cure), hint) in rows.zip(hints) {
        kc3s(&["--strict"], format!("{given}{cure}\n")).clean();
        let nested = format!("{given}f = fn () {{\n  {habit}\n}}\nf()\n");
        for errors in
            [kc3s(&[], format!("{given}{habit}\n")).failure(), piped(&["check"], nested).failure()]
        {
            assert!(
                errors.split_once("help:").is_some_and(|it| it.1.contains(hint)),
                "{habit}\n{errors}"
            );
        }
    }
}

#[test]
fn what_a_file_brings_in_must_be_there_and_be_readable() {
    let folder = Folder::default();
    folder
        .write("lib/shop.kc3", "require Cart\n")
        .write("lib/cart.kc3", "\nx = 1 2\n")
        .write("main.kc3", "\n\nrequire Shop\n")
        .write("lost.kc3", "load(\"nope.kc3\")\n");
    let check = |arguments: &[&str]| folder.run("kc3", &[&["check"], arguments].concat());
    let found = findings(&check(&["main.kc3"]).failure()).concat();
    assert!(
        found.starts_with("3 error: in ") && found.contains("cart.kc3:2:7: expected"),
        "{found}"
    );
    assert_eq!(check(&["main.kc3", "lib"]).stdout, "1 error and 0 warnings in 3 files\n");
    folder.write("tried.kc3", "try(require Cart)\ntry(load(\"nope.kc3\"))\n");
    assert_eq!(check(&["tried.kc3"]).stdout, "0 errors and 1 warning in 1 file\n");
    assert_eq!(
        findings(&check(&["lost.kc3"]).stderr),
        ["1 warning: cannot find the file nope.kc3"]
    );
}

#[test]
fn the_top_level_cannot_use_a_def_below() {
    let source = "f()\nA.x\ndef g = fn () { f() }\ndef f = fn () { 1 }\ndef A.x = f()\nA.x";
    assert_eq!(
        findings(&piped(&["check"], source).failure()),
        ["1 error: `f` is not defined yet", "2 error: `A.x` is not defined yet"]
    );
}

#[test]
fn a_use_above_its_def_is_an_error_where_a_run_fails() {
    for (body, wanted) in [
        ("def a = b\ndef b = 1", Some("2 error: `b` is not defined yet")),
        ("A.f()\ndef f = fn () { 1 }", Some("2 error: `A.f` is not defined yet")),
        ("def a = b.c; def b = %{c: 1}", Some("2 error: `b` is not defined yet")),
        ("def a = a + 1", Some("2 error: `a` is not defined yet")),
        ("if true do\nputs(b)\ndef b = 1\nend", Some("3 error: `b` is not defined yet")),
        ("defmodule B do\n[b]\ndef b = 1\nend", Some("3 error: `b` is not defined yet")),
        ("def a = %A{}\ndefstruct [b: 1]", Some("2 error: `%A{}` is not defined yet")),
        ("def a = fn () { [b, %A{}] }\ndef b = 1\ndefstruct [c: 1]\na()", None),
        ("def b = 1\ndef b = b + 1", None),
        ("b = 1\ndef a = b\ndef b = 2", None),
        ("def a = max(1, 2)\ndef max = 3", None),
        ("def a = do def b = 1; b end", None),
        ("def set = fn () { def b = 1 }\nset()\ndef a = b\ndef b = 2", None),
        ("n = 0\nwhile n < 2 do\nif n > 0 do b end\ndef b = 1\nn = n + 1\nend", None),
        ("List.do([0, 1], n, do\nif n > 0 do b end\ndef b = 1\nend)", None),
    ] {
        let source = format!("defmodule A do\n{body}\nend\n");
        let mut found = findings(&piped(&["check"], &source).stderr);
        found.retain(|finding| finding.contains(" error: "));
        assert_eq!(found, Vec::from_iter(wanted), "{source}");
        assert_eq!(kc3s(&[], &source).status, Some(wanted.is_some().into()), "{source}");
    }
    piped(&["check", "--strict"], "if ! ignore_errors(b) do\n  def b = 1\nend").clean();
}

#[test]
fn a_test_file_must_bring_in_what_it_uses() {
    let folder = Folder::default();
    folder
        .write("lib/shop.kc3", "defmodule Shop do\n  def total = 1\nend\ndef Till.sum = 1\n")
        .write("test/helper.kc3", "def help_me = fn () { 1 }\n");
    for (top, used, hint) in [
        ("", "Shop.total", Some("write `require Shop` first")),
        ("", "help_me()", Some("must be required or loaded first")),
        ("require Till", "1", Some("it is looked for")),
        ("require Shop", "Shop.total", None),
        ("load(\"test/helper.kc3\")", "help_me()", None),
        ("load(List.first([\"lib/shop.kc3\"]))", "Shop.total", None),
    ] {
        folder.write("test/a.kc3", format!("{top}\nTest.add(:a, fn () {{ {used} }})\n"));
        let [checked, tested] = ["check", "test"].map(|tool| folder.run("kc3", &[tool]));
        let status = Some(hint.is_some().into());
        assert_eq!([checked.status, tested.status], [status; 2], "{checked:?}\n{tested:?}");
        assert!(checked.stderr.contains(hint.unwrap_or_default()), "{checked:?}");
    }
    // A script may be given both files.
    folder.write("main.kc3", "Shop.total\n");
    let checked = folder.run("kc3", &["check", "main.kc3"]);
    assert_eq!(checked.stdout, "0 errors and 1 warning in 1 file\n");
}
