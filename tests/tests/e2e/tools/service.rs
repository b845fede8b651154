//! `kc3 top`, `kc3 profile` and `--metrics`.

use crate::services::harness::{Home, Service, line, port};
use crate::services::terminal::Terminal;
use kc3_tests::{Folder, binary, command, run};
use rustix::process::Signal;
use std::io::{Read, Write};

const SERVICE: &str = r#"def idle = fn () { Actor.sleep(:infinity) }
def inner = fn (n) { while n > 0 do n = n - 1 end }
def spin = fn () { while true do inner(100000); Actor.sleep(1) end }
def stock = Facts.database()
copy = Facts.database()
List.each(List.count(3), fn (n) { Facts.add_tags(stock, n, :is, :here) })
door = Socket.listen("127.0.0.1", 0)
Facts.serve(stock, door)
Facts.connect(copy, "127.0.0.1", Socket.port(door))
Facts.sync(copy, 60000)
List.each(List.count(2000), fn (_) { Actor.spawn(idle) })
Supervisor.start([
  %{name: :spinner, start: spin},
  %{name: :branch, start: fn () { Supervisor.start([%{name: :leaf, start: idle}]); idle() }}
])
List.each(List.count(77), fn (n) { Actor.send(:leaf, n) })
puts("ready")
Actor.wait()
"#;

fn start(home: &Home, flags: &[&str], source: &str) -> (Service, String) {
    std::fs::write(home.path("service.kc3"), source).unwrap();
    let mut service = home.start("kc3s", &[flags, &["--threads", "2", "service.kc3"]].concat());
    let port = port(&mut service.stderr).replace("/metrics", "");
    (service, port)
}

/// Whether some line has these texts, in order.
fn has_row(screen: &str, cells: &[&str]) -> bool {
    screen.lines().any(|line| {
        cells.iter().try_fold(line, |rest, cell| Some(rest.split_once(cell)?.1)).is_some()
    })
}

#[test]
fn top_shows_actors_stacks_trees_databases_and_peers() {
    let home = Home::new();
    let (mut service, port) = start(&home, &["--server", "127.0.0.1", "0"], SERVICE);
    assert_eq!(line(&mut service.stdout), "ready");
    let kc3 = binary("kc3");
    let mut top = Terminal::open(
        home.command("setsid", &["--ctty", kc3.to_str().unwrap(), "top", "127.0.0.1", &port]),
    );
    top.await_screen("the busiest", |it| {
        has_row(it, &[">", ":spinner"]) && it.contains(" in spin at service.kc3:3")
    });
    top.press("2").await_screen("the fullest", |it| {
        has_row(it, &[">", ":leaf", "waiting", " 77 ", "idle at"])
    });
    top.press("\t").await_screen("the tree", |it| {
        let indent = |name| {
            Some(
                it.lines()
                    .find(|line| line.contains(name))?
                    .find(char::is_numeric)?
                    .saturating_sub(1),
            )
        };
        [":spinner", ":branch", ":leaf"].map(indent) == [Some(2), Some(2), Some(6)]
            && it.contains(" in Supervisor.supervise")
    });
    top.press("j").await_screen("a child's stack", |it| it.contains(" in Supervisor.run_child"));
    top.press("4").await_screen("databases", |it| {
        has_row(it, &["stock", " 3 "]) && has_row(it, &["copy", " 3 "])
    });
    top.press("5").await_screen("peers", |it| has_row(it, &["copy", "127.0.0.1:", "connected"]));
    top.quit_with("q");
    assert!(
        home.run("kc3", &["top", "127.0.0.1", &port], "").failure().contains("needs a terminal")
    );

    let printed = home.output("kc3", &["profile", "--seconds", "2", "127.0.0.1", &port], "");
    assert!(printed.lines().nth(2).is_some_and(|line| line.ends_with("  inner")), "{printed}");
}

#[test]
fn a_profile_names_the_hot_function_in_both_tiers() {
    let folder = Folder::default();
    let source = r#"def _"<hot>" = fn (n) { while n > 0 do n = n - 1 end }
def outer = fn () { _"<hot>"(200000); :done }
start = Time.monotonic(:millisecond)
while Time.monotonic(:millisecond) - start < 1500 do outer() end
exit(3)"#;
    folder.write("hot.kc3", source);
    for tier in ["off", "always"] {
        let mut profile = command("kc3");
        profile
            .args(["profile", "-o", tier, "hot.kc3"])
            .env("KC3_NATIVE", tier)
            .current_dir(folder.path());
        let output = run(&mut profile, b"");
        assert_eq!(output.status, Some(3), "{output:?}");
        assert!(
            output.stdout.lines().nth(2).is_some_and(|it| it.ends_with("  <hot>")),
            "{output:?}"
        );
        let graph = std::fs::read_to_string(folder.path().join(tier)).unwrap();
        assert!(graph.contains("<title>&lt;hot&gt; (") && graph.contains("<title>outer ("));
    }
}

fn get(port: &str, path: &str) -> String {
    let (mut link, mut page) =
        (std::net::TcpStream::connect(format!("127.0.0.1:{port}")).unwrap(), String::new());
    write!(link, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    link.read_to_string(&mut page).unwrap();
    page
}

#[test]
fn metrics_count_actors_requests_conflicts_and_facts() {
    let conflict = r#"Facts.with_transaction(stock, do
  Facts.add_tags(stock, :won, :is, :here)
  if Facts.conflicts() == 0 do while true do Facts.first_with_tags(stock, :raced, :at, ?, inspect) end end
end)
HTTPd.server("127.0.0.1", 0)"#;
    let racer = "Actor.spawn(fn () { \n\
        while ! Facts.has?(stock, :won, ?, ?) do Facts.replace_tags(stock, :raced, :at, Time.monotonic()) end\n})\n";
    let home = Home::new();
    let source = SERVICE.replace("Actor.wait()", &format!("{racer}{conflict}"));
    let (mut service, metrics) = start(&home, &["--metrics", "127.0.0.1:0"], &source);
    assert_eq!(line(&mut service.stdout), "ready");
    assert!(get(&port(&mut service.stdout), "/nothing").starts_with("HTTP/1.1 404"));
    let page = get(&metrics, "/metrics");
    let value = |name: &str| {
        page.lines().find_map(|it| it.strip_prefix(name)?.strip_prefix(' ')?.parse::<u64>().ok())
    };
    assert!(
        value("kc3_actors") > Some(2000) && value("kc3_run_queue_actors{worker=\"1\"}").is_some(),
        "{page}"
    );
    let names = [
        "kc3_mailbox_longest",
        "kc3_http_requests_total{status=\"4xx\"}",
        "kc3_facts{database=\"stock\"}",
        "kc3_peers{database=\"copy\"}",
    ];
    assert_eq!(names.map(value), [77, 1, 5, 1].map(Some), "{page}");
    assert!(value("kc3_conflicts_total") >= Some(1), "{page}");
}

#[test]
fn top_says_when_the_service_is_silent_and_when_it_is_gone() {
    let home = Home::new();
    let (service, port) = start(&home, &["--server", "127.0.0.1", "0"], "Actor.wait()");
    let kc3 = binary("kc3");
    let mut top = Terminal::open(
        home.command("setsid", &["--ctty", kc3.to_str().unwrap(), "top", "127.0.0.1", &port]),
    );
    top.await_screen("figures", |it| it.contains("Mailboxes"));
    service.signal(Signal::STOP);
    top.await_screen("a sign", |it| it.contains("stale: no answer for"));
    service.signal(Signal::CONT);
    top.await_screen("no sign", |it| !it.contains("stale"));
    drop(service);
    top.await_screen("the error", |it| it.contains("error: 127.0.0.1:") && !it.contains("q: quit"));
    assert!(top.raw.find("\x1b[?1049l").is_some_and(|left| top.raw[left..].contains("error")));
}

#[test]
fn a_database_inside_a_value_is_named_by_the_way_to_it() {
    let source = "def app = %{db: Facts.database()}\npair = {Facts.database(), Facts.database()}\n\
        puts(:ready)\nActor.wait()";
    let home = Home::new();
    let (mut service, metrics) = start(&home, &["--metrics", "127.0.0.1:0"], source);
    line(&mut service.stdout);
    let page = get(&metrics, "/metrics");
    for name in ["app.db", "pair", "pair#2"] {
        assert!(page.contains(&format!("kc3_facts{{database=\"{name}\"}}")), "{page}");
    }
}
