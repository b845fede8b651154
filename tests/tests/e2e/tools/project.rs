//! `kc3 new`, `run`, `repl` and `test`.

use crate::services::harness::{Home, line, port};
use crate::services::terminal::Terminal;
use kc3_tests::{Folder, binary, command, run};

#[test]
fn a_new_project_works_from_any_folder_below_it() {
    let folder = Folder::default();
    folder.run("kc3", &["new", "my-shop"]).clean();
    let below = |arguments: &[&str]| {
        run(command("kc3").args(arguments).current_dir(folder.path().join("my-shop/test")), b"")
            .clean()
    };
    assert_eq!(below(&["test"]), "1 passed, 0 failed\n");
    assert_eq!(below(&["run"]), "Hello, world!\n");
    assert_eq!(below(&["repl", "-e", "require MyShop; MyShop.greeting(1)"]), "\"Hello, 1!\"\n");
    below(&["check", "--strict", ".."]);
    below(&["fmt", "--check", ".."]);
    folder.write("s.kc3", "puts(List.next(args()))\n1 < 2 < 3");
    let strict = folder.run("kc3", &["run", "s.kc3", "--x"]);
    assert_eq!((strict.status, strict.stdout.as_str()), (Some(1), "[\"s.kc3\", \"--x\"]\n"));
    for (name, cause) in
        [("my-shop", "not empty"), ("list", "module List already"), ("1\"", "cannot name")]
    {
        assert!(folder.run("kc3", &["new", name]).failure().contains(cause));
    }
    assert!(folder.run("kc3", &["completions", "bash"]).clean().contains("profile"));
}

#[test]
fn a_new_app_has_a_login() {
    let home = Home::new();
    home.output("kc3", &["new", "site", "--web"], "");
    assert_eq!(home.output("kc3", &["test", "site/test"], ""), "3 passed, 0 failed\n");
    assert!(!home.path("site/db").exists());
    home.output("kc3", &["check", "--strict", "site"], "");
    home.output("kc3", &["fmt", "--check", "site"], "");
    let mut server = home.start("kc3_httpd", &["--strict", "-dC", "site", "127.0.0.1", "0"]);
    let notice = line(&mut server.stdout);
    let form = format!("name=admin&password={}", notice.split([' ', '.']).nth(5).unwrap());
    let url = format!("http://127.0.0.1:{}/login", port(&mut server.stdout));
    let script = format!(
        "r = HTTP.post({url:?}, {form:?}, %{{redirects: 0, headers: %{{\"content-type\" => \"application/x-www-form-urlencoded\"}}}})\nputs(r)"
    );
    let answer = home.output("kc3s", &[], &script);
    assert!(answer.contains("303") && answer.contains("session="), "{answer}");
}

#[test]
fn files_and_tests_are_kept_apart() {
    let folder = Folder::default();
    let first = r#"def secret = 1
def port = cow 0
def idle = fn () { Actor.sleep(:infinity) }
Supervisor.start([%{name: :shared, start: idle}])
Test.setup(fn () { Actor.send(Actor.self(), :ready); 7 })
def starts = fn (seven) {
  receive do :ready -> assert_equal(seven, 7) end
  Actor.spawn(fn () { Actor.link(:shared); idle() }, %{name: :helper})
  server = Socket.listen("127.0.0.1", port + 0)
  port <- Socket.port(server)
  Actor.spawn(fn () { HTTP.serve(server, fn (_) { "here" }) })
  assert_equal(HTTP.get("http://127.0.0.1:#{port + 0}/").body, "here")
  Supervisor.start([%{name: :child, start: idle, restart: :permanent}])
}
Test.add("starts", starts)
Test.add("starts again", starts)
Test.add("finds only the file's own", fn () {
  assert_equal({Actor.whereis(:helper), Actor.whereis(:child)}, {void, void})
  assert(Actor.whereis(:shared))
})
"#;
    folder
        .write("test/a.kc3", first)
        .write("test/b.kc3", "Test.add(:blind, fn () { refute(ignore_errors(secret)) })");
    assert_eq!(folder.run("kc3", &["test"]).clean(), "4 passed, 0 failed\n");
    assert_eq!(folder.run("kc3", &["test", "--only", "starts"]).clean(), "2 passed, 0 failed\n");
    assert!(folder.run("kc3", &["test", "--only", "nothing"]).failure().contains("no test has"));
    folder
        .write("test/0.kc3", "Test.add(:leaves, fn () { exit(0) })")
        .write("test/1.kc3", "1 < 2 < 3");
    let output = folder.run("kc3", &["test"]);
    assert!(output.stdout.ends_with("4 passed, 0 failed, 2 files did not finish\n"), "{output:?}");
    output.failure();
}

#[test]
fn a_failure_shows_where_the_values_differ() {
    let cases = [
        ("[%{born: 1815}], [%{born: 1816}]", "first at [0][:born]: 1815 against 1816"),
        ("{1, 2}, {1, 2, 3}", "first at [2]: nothing against 3"),
        ("%{}, %{\"k\" => 1}", "first at [\"k\"]: nothing against 1"),
        ("[\"héllo\"], [\"hèllo\"]", "first at [0], byte 2: \"héllo\" against \"hèllo\""),
    ];
    let tests =
        cases.map(|(values, _)| format!("Test.add(:case, fn () {{ assert_equal({values}) }})\n"));
    let output = Folder::default().write("t.kc3", tests.concat()).run("kc3", &["test", "t.kc3"]);
    assert!(cases.iter().all(|it| output.stdout.contains(it.1)), "{}", output.stdout);
    assert!(
        output.stdout.contains("right: {1, 2, 3}")
            && output.stdout.ends_with("0 passed, 4 failed\n")
    );
    output.failure();
}

#[test]
fn a_terminal_has_help_exit_and_the_last_result() {
    let home = Home::new();
    let mut terminal = Terminal::start(
        home.command("setsid", &["--ctty", binary("kc3").to_str().unwrap(), "repl"]),
    );
    terminal.press("6 * 7\r").await_end("42\nikc3>").press("it + 1\r").await_end("43\nikc3>");
    terminal.press("help\r").await_end("void\nikc3>");
    assert!(terminal.text().contains("Modules: "));
    terminal
        .press("it + 1\r")
        .await_end("44\nikc3>")
        .press("it = :mine\r")
        .await_end("\n:mine\nikc3>");
    terminal.press("5\r").await_end("\n5\nikc3>").press("[it]\r").await_end("[:mine]\nikc3>");
    terminal.quit_with("exit\r");
    assert!(home.run("ikc3", &[], "1\nit\n").failure().contains("`it` is not defined"));
}

#[test]
fn the_timeout_covers_each_test_and_the_top_level() {
    let folder = Folder::default();
    folder.write("test/a.kc3", "while true do sleep(1) end").write(
        "test/b.kc3",
        "Test.add(:spins, fn () { while true do 1 end })\nTest.add(:ends, fn () { 1 })",
    );
    let output = folder.run("kc3", &["test", "--timeout", "2000"]);
    let stdout = &output.stdout;
    assert!(
        stdout.contains("FAILED spins\nerror: the test passed its --timeout of 2000 ms"),
        "{stdout}"
    );
    assert!(stdout.ends_with("1 passed, 1 failed, 1 file did not finish\n"), "{stdout}");
    assert!(output.failure().contains("the top level of test/a.kc3 passed its --timeout"));
}

#[test]
fn the_timers_of_a_test_end_with_it() {
    let source = r#"def own = Actor.send_after(:w, :own, 600000)
def left = Actor.spawn(fn () { receive do {:keep, timer} -> receive do to -> Actor.send(to, timer) end end })
Test.add(:sets, fn () { Actor.send(left, {:keep, Actor.send_after(:w, :stale, 600000)}) })
Test.add(:finds, fn () {
  Actor.send(left, Actor.self())
  receive do timer -> refute(Actor.cancel(timer)) end
  assert(Actor.cancel(own))
})"#;
    let output = Folder::default().write("test/a.kc3", source).run("kc3", &["test"]);
    assert_eq!(output.clean(), "2 passed, 0 failed\n");
}

#[test]
fn tests_that_a_file_runs_itself_are_treated_as_any_others() {
    let folder = Folder::default();
    let source = r#"def starts = fn () { Actor.spawn(fn () { Actor.sleep(:infinity) }, %{name: :helper}) }
Test.add(:one, fn () { puts(1); starts() })
Test.add(:two, fn () { puts(2); starts() })
assert(Test.run())
puts("between")
Test.add(:three, fn () { puts(3) })"#;
    folder.write("test/a.kc3", source);
    let test = |arguments: &[&str]| folder.run("kc3", &[&["test"], arguments].concat());
    assert_eq!(test(&["--only", "two"]).clean(), "2\nbetween\n1 passed, 0 failed\n");
    assert_eq!(test(&["--only", "three"]).clean(), "between\n3\n1 passed, 0 failed\n");
    assert_eq!(test(&[]).clean(), "1\n2\nbetween\n3\n3 passed, 0 failed\n");

    folder.write(
        "b.kc3",
        "Test.add(:a, fn () { 1 })\nTest.add(:b, fn () { assert(false) })\nassert(Test.run())",
    );
    let output = test(&["b.kc3"]);
    assert!(output.stdout.ends_with("1 passed, 1 failed, 1 file did not finish\n"), "{output:?}");
    assert_eq!((output.status, output.stdout.matches(" passed, ").count()), (Some(1), 1));

    // A test's time is not the top level's.
    folder.write("c.kc3", "Test.add(:spins, fn () { while true do 1 end })\nrefute(Test.run())");
    let output = test(&["--timeout", "2000", "c.kc3"]);
    assert!(output.stdout.ends_with("0 passed, 1 failed\n"), "{output:?}");

    // What a test runs in turn is its own affair.
    folder.write("d.kc3", "Test.add(:outer, fn () { Test.add(:inner, fn () { 1 / 0 }); refute(Test.run()) })\nTest.run()");
    assert!(test(&["d.kc3"]).clean().ends_with("0 passed, 1 failed\n1 passed, 0 failed\n"));

    // That is not so for a run that only begins while a test runs.
    let overlapping = "other = Task.async(fn () { receive do first -> Test.add(:b, fn () { 1 / 0 }); Actor.send(first, :go); Test.run() end })
        Test.add(:a, fn () { Actor.send(other, Actor.self()); receive do :go -> void end; while Actor.alive?(other) && ignore_errors(Actor.info(other).state) == :running do Actor.sleep(1) end })
        Test.run(); Task.await(other)";
    let output = folder.write("e.kc3", overlapping).run("kc3", &["test", "e.kc3"]);
    assert!(
        output.stdout.ends_with("\n1 passed, 1 failed\n") && output.status == Some(1),
        "{output:?}"
    );
}

#[test]
fn the_tools_take_the_limits() {
    let folder = Folder::default();
    let deep = format!("Test.add(:deep, fn () {{ {}{} }})\n", "[".repeat(1100), "]".repeat(1100));
    folder.write("test/a.kc3", deep);
    for tool in ["check", "fmt", "test"] {
        assert!(folder.run("kc3", &[tool]).failure().contains("--max-nesting"));
        folder.run("kc3", &[tool, "--max-nesting", "5000"]).clean();
    }
    folder.write("b.kc3", "Test.add(:big, fn () { assert_raise(:limit, fn () { 1 << 5000 }) })");
    folder.run("kc3", &["test", "--threads", "1", "--max-integer-bits", "1000", "b.kc3"]).clean();
}

#[test]
fn common_slips_get_their_cure() {
    let folder = Folder::default();
    folder.write("lib/shop.kc3", "defmodule Shop do\nend\n").write("test/a.kc3", "Shop.total()");
    let slips: [(&[&str], &str); 5] = [
        (&["run", "test/a.kc3"], "`require Shop`"),
        (&["test"], "`require Shop`"),
        (&["run", "-e", "File.read(\"x\")"], "File.read_all(path)"),
        (&["run", "--node", ":x", "--nats", "127.0.0.1:0", "--quit"], "`--node x`"),
        (&["profile", "127.0.0.1:0"], "HOST PORT: `127.0.0.1 0`"),
    ];
    for (arguments, cure) in slips {
        let output = folder.run("kc3", arguments);
        assert!(output.status != Some(0) && output.stderr.contains(cure), "{output:?}");
    }
}
