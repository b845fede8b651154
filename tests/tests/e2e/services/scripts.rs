use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;

use super::harness::*;

fn passes(home: &Home, file: &str) {
    let path = in_repository(&format!("tests/tests/e2e/services/kc3/{file}"));
    for threads in ["1", "3"] {
        let output = home.output("kc3s", &["--strict", "--threads", threads, "--test", &path], "");
        assert!(output.ends_with(" passed, 0 failed\n"), "{output}");
    }
}

#[test]
fn actors_and_supervisors() {
    passes(&Home::new(), "actors.kc3");
}

#[test]
fn supervision_and_fairness() {
    passes(&Home::new(), "supervision.kc3");
}

#[test]
fn numbers_times_and_text_at_their_edges() {
    passes(&Home::new(), "edges.kc3");
}

#[test]
fn sockets_and_http() {
    passes(&Home::new(), "sockets.kc3");
}

#[test]
fn routes_sessions_streams_and_websockets() {
    passes(&Home::new(), "web.kc3");
}

#[test]
fn guards_and_pipes() {
    let home = Home::new();
    passes(&home, "guards.kc3");
    let guards = in_repository("tests/tests/e2e/services/kc3/guards.kc3");
    home.output("kc3s", &["--dynamic-scope", "--test", &guards], "");
    let own =
        "defoperator pipe = %KC3.Op{sym: :\"|>\", callable: fn (a, b) { a - b }}\nputs(5 |> 2)";
    assert_eq!(home.output("kc3s", &["-e", own], ""), "3\n");
}

#[test]
fn restart_policies_and_bounded_tasks() {
    passes(&Home::new(), "policies.kc3");
}

#[test]
fn everyday_library() {
    passes(&Home::new(), "everyday.kc3");
}

#[test]
fn system_library() {
    passes(&Home::new(), "library.kc3");
}

#[test]
fn c_calls() {
    let home = Home::new();
    home.output(
        "cc",
        &[
            "-shared",
            "-fPIC",
            "-o",
            "sample.so",
            &in_repository("tests/tests/e2e/services/kc3/sample.c"),
        ],
        "",
    );
    passes(&home, "c.kc3");
}

#[test]
fn the_test_runner_shows_failures_and_goes_on() {
    let home = Home::new();
    std::fs::create_dir(home.path("tests")).unwrap();
    let tests = "Test.add(:sums, fn () { assert_equal(1 + 1, 3) })\nTest.add(:fine, fn () { 1 })";
    std::fs::write(home.path("tests/a.kc3"), tests).unwrap();
    let finished = home.run("kc3s", &["--test", "tests"], "");
    assert_eq!(finished.status, Some(1));
    for part in ["FAILED sums", "left: 2", "tests/a.kc3:1:", "1 passed, 1 failed"] {
        assert!(finished.stdout.contains(part), "{}", finished.stdout);
    }
}

#[test]
fn a_wait_for_the_outside_that_is_over_hides_no_deadlock() {
    let listen = r#"s = Socket.listen("127.0.0.1", 0)"#;
    let timed_out = format!(
        r#"{listen}; c = Socket.connect("127.0.0.1", Socket.port(s)); try(Socket.read(c, 1))"#
    );
    let closed =
        format!("{listen}; Actor.spawn(fn () {{ Socket.close(s) }}); try(Socket.accept(s))");
    for wait in [r#"File.exists?("a")"#, "7 ** 100000", &timed_out, &closed] {
        let script = format!("{wait}; receive do :never -> 1 end");
        assert!(Home::new().run("kc3s", &["-e", &script], "").failure().contains("deadlock"));
    }
}

#[test]
fn a_small_script_has_no_huge_pages_and_leaves_them_as_it_found_them() {
    let field = |text: &str, name| text.lines().find(|it| it.starts_with(name)).map(str::to_owned);
    let script = r#"puts(File.read_all("/proc/self/status") + File.read_all("/proc/self/smaps"))"#;
    let output = Home::new().output("kc3s", &["-e", script], "");
    let own = std::fs::read_to_string("/proc/self/status").unwrap();
    assert_eq!(field(&output, "THP_enabled"), field(&own, "THP_enabled"));
    // `nh` marks the part of the heap that was advised against them.
    let heap = output
        .split("\nSize:")
        .find(|it| it.trim_start().starts_with("32768 kB") && it.contains(" nh"));
    let has_huge_pages = std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists();
    assert!(
        heap.is_some_and(|it| field(it, "AnonHugePages").unwrap().ends_with(" 0 kB"))
            || !has_huge_pages
    );
}

#[test]
fn a_deadlock_says_where_each_actor_waits() {
    let script = "def keeper = fn (m) { Mutex.lock(m) }\nm = Mutex.new()\nMutex.lock(m)\n\
                  Actor.spawn(fn () { keeper(m); 1 }, %{name: :second})\nreceive do _ -> 1 end";
    let finished = Home::new().run("kc3s", &[], script);
    assert_eq!(finished.status, Some(1));
    for part in ["deadlock", "stdin:5", ":second", "Mutex.lock", "stdin:1"] {
        assert!(finished.stderr.contains(part), "{}", finished.stderr);
    }
}

#[test]
fn only_an_error_that_nobody_watches_is_logged() {
    let script = "Actor.spawn(fn () { raise(:watched) }, %{monitor: true})\nActor.spawn(fn () { Actor.spawn_link(fn () { raise(:alone) }); receive do _ -> 1 end })\n\
                  Actor.spawn(fn () { Actor.exit(:quiet) })\nreceive do :never -> 1 end";
    let stderr = Home::new().run("kc3s", &[], script).stderr;
    assert!(
        stderr.contains("error: :alone")
            && !stderr.contains(":watched")
            && !stderr.contains(":quiet"),
        "{stderr}"
    );
}

#[test]
fn slow_work_leaves_the_only_worker_free() {
    // Each task can end only after the main actor has run again.
    let script = r#"system(["mkfifo", "pipe"])
        tasks = List.map([
          fn () { File.read_all("pipe") },
          fn () { system(["sh", "-c", "until [ -e done ]; do sleep 0.01; done"]) },
          fn () { while true do puts(Str.duplicate("x", 1000)) end }], Task.async)
        Actor.sleep(200)
        File.write_str("pipe", "through")
        File.write_str("done", "")
        Err.puts(inspect([Task.await(tasks[0]), Task.await(tasks[1])]))"#;
    let home = Home::new();
    let mut service = home.start("kc3s", &["--threads", "1", "-e", script]);
    assert_eq!(line(&mut service.stderr), r#"["through", {0, ""}]"#);
}

#[test]
fn standard_input_is_read_by_lines() {
    let script = "puts([IO.read_line(), IO.gets(), IO.read_all(), IO.read_line()])";
    let output = Home::new().output("kc3s", &["-e", script], "one\r\n\nrest\nof it");
    assert_eq!(output, "[\"one\", \"\\n\", \"rest\\nof it\", void]\n");
}

#[test]
fn a_closed_pipe_ends_a_script_quietly() {
    let home = Home::new();
    let mut service = home.start("kc3s", &["-e", "while true do puts(1) end"]);
    service.stdout = Box::new(std::io::empty());
    assert_eq!(service.child.wait().unwrap().code(), Some(141));
    assert_eq!(std::io::read_to_string(&mut service.stderr).unwrap(), "");
}

#[test]
fn a_signal_stops_supervisors_in_order_before_the_databases_close() {
    let script = r#"db = Facts.open("log.facts")
        child = fn (name) { %{name: name, start: fn () {
          unwind_protect(Actor.sleep(:infinity), do Facts.add_tags(db, name, :did, :stop); puts(name) end)
        }} }
        Supervisor.start([child(:a), child(:b)])
        Supervisor.start([%{start: fn () { Supervisor.start([child(:c)]) }}])
        me = Actor.self()
        Actor.spawn(fn () {
          while Actor.info(me).function != "Supervisor.await_signal_or_failure" do Actor.sleep(1) end
          puts(:ready)
        })
        Actor.wait()
        puts(:after)"#;
    for signal in [Signal::TERM, Signal::INT] {
        let home = Home::new();
        let mut service = home.start("kc3s", &["-e", script]);
        assert_eq!(line(&mut service.stdout), ":ready");
        service.signal(signal);
        assert_eq!(std::io::read_to_string(&mut service.stdout).unwrap(), ":c\n:b\n:a\n:after\n");
        assert!(service.child.wait().unwrap().success());
        assert!(home.output("kc3db", &["check", "log.facts"], "").contains("ok, 3 facts"));
    }
}

#[test]
fn the_chat_example_relays_lines() {
    let home = Home::new();
    let mut service = home.start("kc3s", &["--strict", &in_repository("examples/chat.kc3")]);
    let address = format!("127.0.0.1:{}", port(&mut service.stdout));
    let [mut ada, mut bo] = ["Ada", "Bo"].map(|name| {
        let mut member = BufReader::new(TcpStream::connect(&address).unwrap());
        writeln!(member.get_mut(), "{name}").unwrap();
        assert_eq!(
            [line(&mut member), line(&mut member)],
            ["What is your name?".into(), format!("* {name} has joined")]
        );
        member
    });
    writeln!(bo.get_mut(), "hello").unwrap();
    assert_eq!(line(&mut bo), "Bo: hello");
    drop(bo);
    assert_eq!([(); 3].map(|()| line(&mut ada)), ["* Bo has joined", "Bo: hello", "* Bo has left"]);
}

#[test]
fn the_http_example_keeps_facts() {
    let home = Home::new();
    let mut service = home.start("kc3s", &["--strict", &in_repository("examples/http_facts.kc3")]);
    let address = format!("127.0.0.1:{}", port(&mut service.stdout));
    let ask = |request: &str, body: &str| {
        let (mut stream, mut response) = (TcpStream::connect(&address).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len())
            .unwrap();
        stream.read_to_string(&mut response).unwrap();
        format!("{} {}", &response[9..12], response.split_once("\r\n\r\n").unwrap().1.trim())
    };
    assert_eq!(ask("PUT /france/capital", "Paris"), "204 ");
    assert_eq!(
        [ask("POST /france/visits", ""), ask("POST /france/visits", "")],
        ["200 1", "200 2"]
    );
    assert_eq!(ask("GET /france", ""), "200 {\"capital\": \"Paris\",\n \"visits\": 2}");
    assert_eq!(ask("DELETE /france/capital", ""), "204 ");
    assert_eq!(ask("GET /france/capital", ""), "404 No such fact.");
}
