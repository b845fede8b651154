//! No failure goes unheard, and none that passes is taken as final.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::harness::*;

fn run(source: &str) -> kc3_tests::Output {
    Home::new().run("kc3s", &["-e", source], "")
}

#[test]
fn a_supervisor_that_gives_up_unwatched_ends_the_wait_with_status_1() {
    let said = run(r#"
        Supervisor.start([%{start: fn () { unwind_protect(Actor.sleep(:infinity), Err.puts("stopped")) }}])
        Supervisor.start([%{start: fn () { Actor.sleep(1); raise(:broken) }}])
        Actor.wait()"#)
    .failure();
    assert!(said.contains("stopped") && said.contains("nobody watches gave up"), "{said}");
}

#[test]
fn the_error_of_a_task_is_awaited_or_printed() {
    let failed = "fail = fn () { task = Task.async(fn () { raise(:on_fire) })
        while Actor.info(task) do Actor.sleep(1) end; task }\n";
    for (rest, count) in [("fail(); 0", 1), ("kept = fail()", 1), ("try(Task.await(fail()))", 0)] {
        let said = run(&format!("{failed}{rest}")).stderr;
        assert_eq!(said.matches("error: :on_fire").count(), count, "{rest}: {said}");
    }
}

#[test]
fn an_exit_during_tests_is_no_success() {
    let home = Home::new();
    for source in ["Test.add(:a, fn () { exit(0) })", "Test.add(:a, fn () { 1 }); exit(256)"] {
        std::fs::write(home.path("a.kc3"), source).unwrap();
        assert!(home.run("kc3s", &["--test", "a.kc3"], "").failure().contains("before its tests"));
    }
}

#[test]
fn a_full_standard_error_holds_up_only_its_writers() {
    let source = r#"
        line = Str.duplicate("x", 1000)
        List.do(List.count(700), _, Actor.spawn(fn () { Err.puts(line) }))
        List.do(List.count(200), _, Actor.spawn(fn () { raise(line) }))
        Actor.sleep(1)
        puts(File.exists?("."))
        Actor.wait()"#;
    let mut service = Home::new().start("kc3s", &["--threads", "1", "-e", source]);
    assert_eq!(line(&mut service.stdout), "true");
}

fn with_file_limit(home: &Home, flag: &str, source: &str) -> Service {
    let kc3s = kc3_tests::binary("kc3s").display().to_string();
    home.start("sh", &["-c", &format!("ulimit {flag}; exec \"$0\" -e \"$1\""), &kc3s, source])
}

#[test]
fn accept_outlasts_a_lack_of_descriptors() {
    let source = r#"
        server = Socket.listen("127.0.0.1", 0)
        puts(Socket.port(server))
        echo = fn (socket) { Actor.spawn(fn () { while text = Socket.read(socket) do Socket.write(socket, text) end }) }
        while true do echo(Socket.accept(server)) end"#;
    let home = Home::new();
    let mut service = with_file_limit(&home, "-n 30", source);
    let address = format!("127.0.0.1:{}", port(&mut service.stdout));
    let crowd: Vec<TcpStream> = (0..35).map(|_| TcpStream::connect(&address).unwrap()).collect();
    assert!(line(&mut service.stderr).contains("cannot accept"));
    drop(crowd);
    let (mut client, mut echo) = (TcpStream::connect(&address).unwrap(), [0; 2]);
    client.write_all(b"hi").and_then(|()| client.read_exact(&mut echo)).unwrap();
    assert_eq!(&echo, b"hi");
}

#[test]
fn a_child_process_gets_the_file_limit_that_this_one_started_with() {
    let source = r#"Socket.listen("127.0.0.1", 0); puts(system(["sh", "-c", "ulimit -Sn"])[1])"#;
    let home = Home::new();
    assert_eq!(line(&mut with_file_limit(&home, "-Sn 200", source).stdout), "200");
}

#[test]
fn an_error_in_a_clean_up_is_printed() {
    let said =
        run("actor = Actor.spawn(fn () { unwind_protect(Actor.exit(:done), raise(:untidy)) })
        Actor.monitor(actor)
        receive do {:down, _, reason} -> puts(reason) end");
    assert!(said.stderr.contains("error: :untidy"), "{said:?}");
}
