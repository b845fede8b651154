//! Our server against curl, with TLS and HTTP/2; and our client against Python's server.

use crate::services::harness::*;
use rustix::process::Signal;
use std::time::Instant;

/// A home with the certificates `first.pem` and `second.pem` for 127.0.0.1, and their keys.
fn home_with_certificates(tool: &str) -> Option<Home> {
    let home = Home::new();
    if ["openssl", tool].iter().any(|tool| home.command(tool, &["-h"]).output().is_err()) {
        skip(&format!("TLS: it needs openssl and {tool}"));
        return None;
    }
    for name in ["first", "second"] {
        let make = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -out {name}.pem \
             -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        );
        home.output("openssl", &make.split_whitespace().collect::<Vec<_>>(), "");
    }
    Some(home)
}

#[test]
fn the_client_copes_with_good_and_bad_servers() {
    let Some(home) = home_with_certificates("python3") else { return };
    let mut servers =
        home.start("python3", &[&in_repository("tests/tests/e2e/web/counterpart.py")]);
    let tests = in_repository("tests/tests/e2e/web/counterpart.kc3");
    let mut command = home.command("kc3s", &["--strict", "--test", &tests]);
    command.envs(["FIRST", "SECOND", "SECURE"].map(|name| (name, port(&mut servers.stdout))));
    let output = kc3_tests::run(&mut command, b"").clean();
    assert!(output.ends_with("7 passed, 0 failed\n"), "{output}");
}

const SERVICE: &str = r##"
server = Socket.listen("127.0.0.1", 0)
meeting = Actor.spawn(fn () { receive do {:call, a, _} -> receive do {:call, b, _} -> Actor.reply(a, "met"); Actor.reply(b, "met") end end })
HTTP.serve(server, HTTP.router([
  {GET, "/", fn (r) { "#{r.scheme} #{r.headers["host"]} #{r.cookies["b"]}" }},
  {GET, "/meet", fn (_) { Actor.call(meeting, :wait, 60000) }},
  {GET, "/large", fn (_) { Str.duplicate("0123456789", 500000) }},
  {GET, "/events", fn (_) { HTTP.events(fn (out) { unwind_protect(do HTTP.send_event(out, "hi"); Actor.sleep(:infinity) end, puts(:left)) }) }},
  {GET, "/broken", fn (_) { %{body: fn (out) { HTTP.write(out, "half"); 1 / 0 }} }},
  {GET, "/socket", fn (r) { WebSocket.accept(r, fn (socket) { WebSocket.send(socket, "sealed") }) }},
  {POST, "/hash", fn (r) { SHA256.str_to_hex(HTTP.read_all(r)) }},
  {POST, "/form", fn (r) { form = HTTP.read_form(r); "#{form["name"]} #{form["file"].filename} #{File.size(form["file"].tmp_path)}" }}
]), %{tls: %{cert: "live.pem", key: "live.key"}, stream_body: true})
puts(Socket.port(server))
Actor.wait()"##;

fn install(home: &Home, name: &str) {
    for kind in ["pem", "key"] {
        std::fs::copy(home.path(format!("{name}.{kind}")), home.path(format!("live.{kind}")))
            .unwrap();
    }
}

fn start(home: &Home) -> (Service, String) {
    install(home, "first");
    let mut service = home.start("kc3s", &["-e", SERVICE]);
    let url = format!("https://127.0.0.1:{}", port(&mut service.stdout));
    (service, url)
}

#[test]
fn curl_is_served_over_tls_in_both_versions() {
    let Some(home) = home_with_certificates("curl") else { return };
    let (mut service, url) = start(&home);
    let large = "0123456789".repeat(500_000);
    std::fs::write(home.path("large"), &large).unwrap();
    std::fs::write(home.path("huge"), large.repeat(2)).unwrap();
    let hash = home.output("openssl", &["sha256", "-r", "large"], "");
    for (flag, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
        let arguments =
            |path: &str, more: &str| format!("-sSN --cacert first.pem {flag} {more} {url}{path}");
        let run = |path: &str, more: &str| {
            home.run("curl", &arguments(path, more).split_whitespace().collect::<Vec<_>>(), "")
        };
        let curl = |path: &str, more: &str| run(path, more).clean();
        assert_eq!(
            curl("/", "-b a=1;b=2 -w :%{http_version}"),
            format!("https {} 2:{version}", &url[8..])
        );
        assert!(curl("/large", "") == large && curl("/large", "--compressed") == large);
        assert!(curl("/large", "-I").to_lowercase().contains("content-length: 5000000"));
        assert_eq!(curl("/hash", "--data-binary @large"), hash[..64]);
        assert_eq!(curl("/hash", "-X POST -T - -w %{http_code} -o out"), "200");
        assert_eq!(run("/hash", "--data-binary @huge -w %{http_code} -o out").stdout, "413");
        assert_eq!(curl("/form", "-F name=Ada -F file=@large"), "Ada large 5000000");
        assert_ne!(run("/broken", "").status, Some(0), "{flag}");
        let mut listener =
            home.start("curl", &arguments("/events", "").split_whitespace().collect::<Vec<_>>());
        assert_eq!(line(&mut listener.stdout), "data: hi");
        drop(listener);
        assert_eq!(line(&mut service.stdout), ":left");
    }
    let meet = format!("{url}/meet");
    let together =
        ["-s", "--cacert", "first.pem", "-Z", "--http2", "-w", "%{num_connects}", &meet, &meet];
    let mut met: Vec<char> = home.output("curl", &together, "").chars().collect();
    met.sort();
    assert_eq!(String::from_iter(met), "01eemmtt", "two requests at once on one connection");
    let socket = format!(
        r#"WebSocket.connect("wss{}/socket", %{{ca_file: "first.pem"}}); receive do {{:text, _, text}} -> puts(text) end"#,
        &url[5..]
    );
    assert_eq!(home.output("kc3s", &["-e", &socket], ""), "sealed\n");
    let mut listener =
        home.start("curl", &["-sN", "--cacert", "first.pem", "--http2", &format!("{url}/events")]);
    assert_eq!(line(&mut listener.stdout), "data: hi");
    service.signal(Signal::TERM);
    assert!(listener.child.wait().unwrap().success() && service.child.wait().unwrap().success());
}

#[test]
fn a_new_certificate_is_taken_up_and_a_bad_one_is_not() {
    let Some(home) = home_with_certificates("curl") else { return };
    let (mut service, url) = start(&home);
    let shows =
        |name: &str| home.run("curl", &["-s", "--cacert", name, &url], "").status == Some(0);
    assert!(shows("first.pem") && !shows("second.pem"));
    install(&home, "second");
    let start = Instant::now();
    while !shows("second.pem") {
        assert!(start.elapsed() < kc3_tests::PATIENCE);
    }
    std::fs::copy(home.path("first.key"), home.path("live.key")).unwrap();
    let (url, ca) = (url.clone(), home.path("second.pem").display().to_string());
    let asking = format!(
        r#"while true do Socket.connect("127.0.0.1", "{}", %{{tls: true, ca_file: "{ca}"}}); Actor.sleep(50) end"#,
        &url[18..]
    );
    let _asking = home.start("kc3s", &["-e", &asking]);
    assert!(line(&mut service.stderr).contains("keeps its old certificate"));
    assert!(shows("second.pem"));
    assert!(
        home.run("kc3s", &["-e", SERVICE], "").failure().contains("cannot be used with the key")
    );
}
