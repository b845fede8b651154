//! `HTTP.serve`: what a request leaves behind, stopping, and the rules of the protocol.

use super::client::Link;
use crate::services::harness::*;
use rustix::process::Signal;
use std::io::Read;

fn start(home: &Home, script: &str) -> (Service, String) {
    let script = format!(
        "def server = Socket.listen(\"127.0.0.1\", 0)\ndef ready = fn () {{ puts(Socket.port(server)) }}\n{script}"
    );
    let mut service = home.start("kc3s", &["-e", &script]);
    let port = port(&mut service.stdout);
    (service, port)
}

fn serve(handler: &str, options: &str) -> (Service, String) {
    start(&Home::new(), &format!("HTTP.serve(server, {handler}, {options})\nready()\nActor.wait()"))
}

#[test]
fn a_request_leaves_no_lock_message_or_link_to_the_next() {
    let script = r#"def guard = Mutex.new()
        def keeper = Actor.spawn(fn () { Actor.sleep(:infinity) })
        HTTP.serve(server, fn (request) {
          match request.path do
            "/fail" -> Mutex.lock(guard); Actor.link(keeper); Actor.send(Actor.self(), :secret); 1 / 0
            "/linked" -> Actor.spawn_link(fn () { 1 / 0 }); Actor.sleep(:infinity)
            "/exit" -> Actor.exit(:normal)
            _ -> Mutex.lock(guard); inspect({Actor.alive?(keeper), receive do m -> m after 0 -> :none end})
          end
        })
        ready()
        Actor.wait()"#;
    let (_service, port) = start(&Home::new(), script);
    let mut link = Link::to(&port);
    for path in ["/fail", "/linked", "/exit"] {
        assert_eq!(link.get(path).status, 500);
        assert_eq!(link.get("/").body, "{true, :none}");
    }
}

#[test]
fn a_stop_answers_what_runs_closes_what_is_idle_and_only_then_closes_the_databases() {
    // The handler goes on only once the listener is closed, which shows that the stop has begun.
    let handler = r#"fn (request) {
        if request.path == "/" do return "idle" end
        puts(:running)
        if request.path == "/close" do Socket.close(server) end
        while ignore_errors(Socket.close(Socket.connect("127.0.0.1", Socket.port(server))); true) do Actor.sleep(5) end
        Facts.add_tags(db, :order, :is, :paid)
        "paid" }"#;
    for (ending, path) in [
        ("HTTP.serve(server, handler); ready(); Actor.wait()", "/signal"),
        ("Actor.spawn(ready); HTTP.run(server, handler)", "/signal"),
        ("ready(); HTTP.run(server, handler)", "/close"),
    ] {
        let home = Home::new();
        let (mut service, port) = start(
            &home,
            &format!("def db = Facts.open(\"shop.facts\")\ndef handler = {handler}\n{ending}"),
        );
        let [mut idle, mut busy] = [(); 2].map(|()| Link::to(&port));
        assert_eq!(idle.get("/").body, "idle");
        busy.send(format!("GET {path} HTTP/1.1\r\n\r\n"));
        assert_eq!(line(&mut service.stdout), ":running");
        if path == "/signal" {
            service.signal(Signal::TERM);
        }
        let reply = busy.reply();
        assert_eq!((&*reply.body, reply.header("connection")), ("paid", Some("close")), "{ending}");
        assert!(idle.is_closed() && busy.is_closed());
        drop(busy);
        service.child.wait().unwrap();
        assert!(home.output("kc3db", &["dump", "shop.facts"], "").contains(":paid"));
    }
}

#[test]
fn the_handler_can_tell_data_from_separators_and_knows_the_host() {
    let (_service, port) = serve(
        r#"fn (r) { inspect([r.path, r.raw_path, r.segments, r.raw_query, r.headers["host"], r.peer[0]]) }"#,
        "%{}",
    );
    let mut link = Link::to(&port);
    assert_eq!(
        link.get("/a%2Fb/<c>?x=%31").body,
        r#"["/a/b/<c>", "/a%2Fb/<c>", ["a/b", "<c>"], "x=%31", "localhost", "127.0.0.1"]"#
    );
    assert!(link.get("http://a.test/").body.contains(r#""a.test""#));
    assert_eq!(link.ask("GET /\nHost: second", "").status, 400);
}

#[test]
fn lengths_and_blank_lines_follow_the_rfcs() {
    let handler = r#"fn (r) { match r.path do
        "/reset" -> %{status: 205, body: "text"}
        "/rare" -> %{status: 299}
        "/stated" -> %{headers: %{"Content-Length" => "5"}}
        _ -> "hello#{r.body}" end }"#;
    let (_service, port) = serve(handler, "%{}");
    let mut link = Link::to(&port);
    assert!(link.get("/rare").head.starts_with("HTTP/1.1 299 \r\n"));
    for (request, length) in
        [("HEAD /stated", "5"), ("HEAD /", "5"), ("GET /stated", "0"), ("GET /reset", "0")]
    {
        assert_eq!(link.ask(request, "").header("content-length"), Some(length), "{request}");
    }
    assert_eq!(
        link.send("POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\n!\r\n").reply().body,
        "hello!"
    );
    let chunked = format!(
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n?\r\n0\r\nSignature: {}\r\n\r\n",
        "s".repeat(2000)
    );
    assert_eq!(link.send(chunked.repeat(2)).reply().body, "hello?");
    assert_eq!(link.reply().body, "hello?");
    let (_service, port) = serve(handler, "%{read_timeout: 1, idle_timeout: 300}");
    assert!(
        Link::to(&port).send("\r\n").is_closed(),
        "a blank line is no request, and gets no 408"
    );
}

#[test]
fn a_client_that_reads_slowly_gets_everything_and_one_that_stops_is_dropped() {
    const SIZE: usize = 40 << 20;
    let (_service, port) =
        serve(&format!("fn (_) {{ Str.duplicate(\"x\", {SIZE}) }}"), "%{idle_timeout: 1500}");
    let [mut steady, mut stalled] = [(); 2].map(|()| Link::to(&port));
    stalled.send("GET / HTTP/1.0\r\n\r\n").head();
    steady.send("GET / HTTP/1.0\r\n\r\n").head();
    // The pace is what is tested: too slow for the kernel to call the socket writable within the limit.
    const PIECES: usize = 200;
    let mut piece = [0; 16 << 10];
    for _ in 0..PIECES {
        steady.0.read_exact(&mut piece).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(40));
    }
    let rest =
        |link: &mut Link| std::io::copy(&mut link.0, &mut std::io::sink()).unwrap_or(0) as usize;
    assert_eq!(rest(&mut steady) + PIECES * piece.len(), SIZE);
    assert!(rest(&mut stalled) < SIZE);
}

#[test]
fn a_stopped_supervisor_leaves_no_connection_serving() {
    let script = r#"def top = Supervisor.start([%{name: :web, start: fn () { HTTP.run(server, fn (request) {
          if request.path == "/stop" do Supervisor.stop(top) end
          "answered" }) }}])
        ready()
        Actor.wait()"#;
    let (_service, port) = start(&Home::new(), script);
    let [mut idle, mut busy] = [(); 2].map(|()| Link::to(&port));
    assert_eq!(idle.get("/").body, "answered");
    let reply = busy.get("/stop");
    assert_eq!((&*reply.body, reply.header("connection")), ("answered", Some("close")));
    assert!(idle.is_closed());
}
