//! `kc3_httpd` with small apps.

use super::client::Link;
use crate::services::harness::*;
use rustix::process::{Pid, Signal, kill_process};
use std::fs;
use std::os::unix::fs::PermissionsExt;

const ARGUMENTS: [&str; 4] = ["-dC", "site", "127.0.0.1", "0"];

fn site(files: &[(&str, &str)]) -> Home {
    let home = Home::new();
    for (name, text) in files {
        let path = home.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    home
}

fn start(home: &Home) -> (Service, Link) {
    let mut service = home.start("kc3_httpd", &ARGUMENTS);
    let link = Link::to(&port(&mut service.stdout));
    (service, link)
}

fn echo(expression: &str) -> String {
    format!("HTTPd.def_route(\"/\", fn (r) {{ %HTTP.Response{{body: inspect({expression})}} }})")
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn files_load_in_order_and_a_signal_calls_at_exit() {
    let order = [
        "app/lib/a/z.kc3",
        "app/lib/b.kc3",
        "app/models/a.kc3",
        "config/app.kc3",
        "config/at_exit.kc3",
        "config/db.kc3",
        "config/secret.kc3",
        "app/views/a.kc3",
        "app/controllers/a.kc3",
        "config/routes.kc3",
        "app/plugs/a.kc3",
        "config/unveil.kc3",
        "config/init.kc3",
    ];
    let hooks = "defmodule Config do\ndef unveil = fn () { puts(:unveil) }\ndef at_exit = fn () { puts({:bye, KC3.daemonize}) }\nend";
    let mut files: Vec<_> = order.iter().map(|name| (*name, hooks)).collect();
    files.extend([("app/lib/.hidden.kc3", "("), ("app/lib/a.kc3c", "("), ("db/app.facts", "")]);
    let home = site(&files);
    let mut service =
        home.start("kc3_httpd", &[&["--trace", "--copy", "--dump", "x"], &ARGUMENTS[..]].concat());
    assert_eq!(
        order.map(|_| line(&mut service.stderr)),
        order.map(|name| format!("loading {name}"))
    );
    assert_eq!(line(&mut service.stdout), ":unveil");
    assert!(line(&mut service.stdout).starts_with("KC3 HTTPd: listening on 127.0.0.1:"));
    service.signal(Signal::INT);
    assert_eq!(line(&mut service.stdout), "{:bye, false}");
    assert!(service.child.wait().unwrap().success());
}

#[test]
fn a_broken_file_or_a_busy_port_stops_the_start() {
    for (name, text, cause) in [
        ("app/views/v.kc3", "1\nnope()", "app/views/v.kc3:2:1"),
        ("config/mime.types", "types {\n text/a a\n text/b b;\n}", "config/mime.types:3:2"),
    ] {
        for arguments in [&ARGUMENTS[..], &["-C", "site", "127.0.0.1", "0"]] {
            let error = site(&[(name, text)]).run("kc3_httpd", arguments, "").failure();
            assert!(error.contains(cause), "{error}");
        }
    }
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert!(
        Home::new()
            .run("kc3_httpd", &["-d", "127.0.0.1", &port], "")
            .failure()
            .contains("cannot listen")
    );
}

#[test]
fn in_the_background_it_logs_to_files() {
    let home = site(&[("static/a.txt", "a")]);
    let said = home.output("kc3_httpd", &["-C", "site", "127.0.0.1", "0"], "");
    let port = port(&mut said.as_bytes());
    let pid = said.split("process ").nth(1).unwrap().split(',').next().unwrap().parse().unwrap();
    let mut link = Link::to(&port);
    let reply = link.get("/a.txt");
    kill_process(Pid::from_raw(pid).unwrap(), Signal::TERM).unwrap();
    assert!(reply.body == "a" && link.is_closed());
    let mut logs: Vec<_> =
        fs::read_dir(home.path("site/log")).unwrap().map(|it| it.unwrap().path()).collect();
    logs.sort();
    assert!(logs[0].to_str().unwrap().ends_with(".error.log"));
    assert!(fs::read_to_string(&logs[1]).unwrap().contains("\n200 127.0.0.1 GET /a.txt \"\" 0"));
}

#[test]
fn a_request_keeps_what_was_sent() {
    let fields =
        "[r.method, r.url, HTTP.Request.query(r), r.client_addr, r.headers, r.cookies, r.body]";
    let plug = "HTTPd.def_plug(fn (r) { %HTTP.Request{r | log_msg: \"plugged\"} })";
    let home = site(&[("config/routes.kc3", &echo(fields)), ("app/plugs/a.kc3", plug)]);
    let (mut service, mut link) = start(&home);
    let request = "POST /a+b%0A?q=%31\nx-real-IP: proxied\nCookie: a=%31; b=c=d\nUser-Agent: \"u\"\nContent-Type: application/x-www-form-urlencoded; charset=utf-8";
    assert_eq!(
        one_line(&link.ask(request, "k=1+2&_method=put&k=%3D").body),
        one_line(
            r#"[PUT, "/a b\n", %{"q" => "1"}, "proxied", [{"Host", "localhost"}, {"x-real-IP", "proxied"},
            {"Cookie", "a=%31; b=c=d"}, {"User-Agent", "\"u\""}, {"Content-Type", "application/x-www-form-urlencoded; charset=utf-8"},
            {"Content-Length", 23}], [{"a", "%31"}, {"b", "c=d"}], [{"k", "1 2"}, {"_method", "put"}, {"k", "="}]]"#
        )
    );
    for start in ["--- ", "200 "] {
        let logged = line(&mut service.stdout);
        assert!(
            logged.starts_with(&format!(r#"{start}proxied PUT /a b\n "\"u\"" "#))
                && logged.ends_with(" plugged"),
            "{logged}"
        );
    }
    assert!(link.ask("PUT /", "text").body.ends_with("\"text\"]"));
    assert!(link.get("/").body.ends_with("void]"));
}

#[test]
fn routes_pass_on_and_failures_are_pages() {
    let routes = r##"def HTTPd.routes = []
        def greet = fn () { "#{greeting}, #{request.url}" }
        HTTPd.def_plug(fn (r) { %HTTP.Request{r | params: %{greeting: "hello", cache_control: "no-store"}} })
        HTTPd.def_route("/a/", fn (_) { false })
        HTTPd.def_route("/a/", fn (_) { %HTTP.Response{code: 201, message: "Made", body: greet()} })
        HTTPd.def_route("/fails", fn (r) { raise(r.url) })
        HTTPd.def_route("/text", fn (_) { "no response" })
        HTTPd.def_route("/splits", fn (r) { HTTP.Response.set_cookie(%HTTP.Response{}, r.url) })
        HTTPd.def_route("/away", fn (r) { HTTPd.redirect_to(r.url) })"##;
    let home = site(&[("config/routes.kc3", routes)]);
    let (mut service, mut link) = start(&home);
    let reply = link.get("/a");
    assert!(
        reply.head.starts_with("HTTP/1.1 201 Made\r\n") && reply.body == "hello, /a",
        "{reply:?}"
    );
    let headers = ["server", "accept-ranges", "cache-control", "connection", "content-type"]
        .map(|name| reply.header(name).unwrap());
    assert_eq!(headers, ["kc3_httpd", "bytes", "no-store", "keep-alive", "text/html"]);
    assert_eq!(
        ["/fails%0Aforged", "/text", "/splits%0D%0AX:y"].map(|path| link.get(path).status),
        [500; 3]
    );
    assert!(
        line(&mut service.stderr).starts_with("error: /fails")
            && line(&mut service.stderr).starts_with(' ')
    );
    let reply = link.get("/away%0A");
    assert_eq!(
        (reply.status, reply.header("location"), reply.header("content-type")),
        (303, Some("/away%0A"), None)
    );
    let reply = link.get("/<x>");
    assert!(
        reply.status == 404
            && reply.body.contains("&quot;/&lt;x&gt;&quot;")
            && reply.body.contains("<h1>404 Not Found</h1>")
    );
    let reply = link.ask("PATCH /a", "");
    assert!(reply.status == 405 && reply.body.contains("&quot;PATCH&quot;"));
}

#[test]
fn uploads_are_files_until_the_request_ends() {
    let shown = "List.map(r.body, fn { ({k, (Str) ? = v}) { {k, v} } ({k, u}) { {k, u.filename, u.size, File.read_all(u.tmp_path), Str.size(u.tmp_path)} } })";
    let home = site(&[("config/routes.kc3", &echo(shown))]);
    let (_service, mut link) = start(&home);
    let port = link.0.get_ref().peer_addr().unwrap().port().to_string();
    let request = "POST /\nContent-Type: multipart/form-data; boundary=B";
    let part = |names: &str, text: &str| {
        format!("--B\r\nContent-Disposition: form-data; {names}\r\n\r\n{text}\r\n")
    };
    let file = |name: &str| part(&format!("name=\"f\"; filename=\"{name}\""), "a\r\n--");
    let form = part("name=\"t\"", "é") + &file("é.txt") + "--B--\r\n";
    assert_eq!(link.ask(request, &form).body, r#"[{"f", "é.txt", 5, "a\r\n--", 44}, {"t", "é"}]"#);
    for bad in [
        file("ok") + &file("../x") + "--B--",
        file(&"n".repeat(300)) + "--B--",
        file("cut"),
        "nonsense".into(),
    ] {
        assert_eq!(Link::to(&port).ask(request, &bad).status, 400, "{bad}");
    }
    assert_eq!(
        Link::to(&port).send("PUT / HTTP/1.1\r\nContent-Length: 67108865\r\n\r\n").reply().status,
        413
    );
    let folder = home.path("site/upload/tmp");
    assert_eq!(
        (
            folder.read_dir().unwrap().count(),
            folder.metadata().unwrap().permissions().mode() & 0o777
        ),
        (0, 0o700)
    );
    assert_eq!(link.ask(request, &form).status, 200);
}

#[test]
fn static_files_have_listings_ranges_and_conditions() {
    let long = "0123456789".repeat(100_000);
    let home = site(&[
        ("config/routes.kc3", "HTTPd.Static.def_route(\"/dir/\", \"./public\", 1)"),
        ("config/mime.types", "# ours\ntypes {\n  text/x-own  a txt;\n}\n"),
        ("public/a b.txt", "0123456789"),
        ("public/<i>.css", &long),
        ("public/sub/index.html", ""),
        ("public/.hidden", ""),
    ]);
    let (_service, mut link) = start(&home);
    let listing = link.get("/dir").body;
    let items: Vec<_> = listing.lines().filter(|line| line.starts_with("<li>")).collect();
    assert!(listing.contains("<title>Index of /dir</title>"), "{listing}");
    assert_eq!(
        items,
        [
            r#"<li>-r--r--r-- <a href="/dir/%3Ci%3E.css">&lt;i&gt;.css</a></li>"#,
            r#"<li>-r--r--r-- <a href="/dir/a%20b.txt">a b.txt</a></li>"#,
            r#"<li>dr-xr-xr-x <a href="/dir/sub/">sub</a>/</li>"#,
        ]
    );
    assert!(link.get("/dir/sub/").body.contains("href=\"/dir/sub/index.html\""));
    let reply = link.get("/dir/%3Ci%3E.css");
    assert!(reply.body == long && reply.header("content-type") == Some("application/octet-stream"));
    let whole = link.ask("HEAD /dir/a%20b.txt", "");
    assert_eq!(
        ["content-type", "content-length", "content-disposition"]
            .map(|it| whole.header(it).unwrap()),
        ["text/x-own", "10", "inline"]
    );
    let (now, past) = (whole.header("last-modified").unwrap(), "Sat, 01 Jan 2000 00:00:00 GMT");
    for (headers, status, body, range) in [
        ("Range: bytes=2-3".into(), 206, "23", Some("bytes 2-3/10")),
        ("Range: bytes=-3".into(), 206, "789", Some("bytes 7-9/10")),
        ("Range: bytes=8-99999999999999999999".into(), 206, "89", Some("bytes 8-9/10")),
        ("Range: bytes=3-2".into(), 416, "", Some("bytes */10")),
        ("Range: bytes=10-".into(), 416, "", Some("bytes */10")),
        ("Range: lines=1-2".into(), 200, "0123456789", None),
        (format!("Range: bytes=9-\nIf-Range: {now}"), 206, "9", Some("bytes 9-9/10")),
        (format!("Range: bytes=9-\nIf-Range: {past}"), 200, "0123456789", None),
        (format!("If-Modified-Since: {now}"), 304, "", None),
        (format!("If-Modified-Since: {now}\nIf-None-Match: \"x\""), 200, "0123456789", None),
        (format!("If-Unmodified-Since: {past}"), 412, "", None),
    ] {
        let reply = link.ask(&format!("GET /dir/a%20b.txt\n{headers}"), "");
        assert_eq!(
            (reply.status, &*reply.body, reply.header("content-range")),
            (status, body, range),
            "{headers}"
        );
    }
    for outside in [
        "/dir/../config/routes.kc3",
        "/dir/%2e%2E%2fconfig/routes.kc3",
        "/config/routes.kc3",
        "/dir/a%20b.txt/x",
    ] {
        assert_eq!(link.get(outside).status, 404, "{outside}");
    }
    assert_eq!(link.get("/dir/a%00").status, 400);
}

#[test]
fn the_default_of_a_field_carries_nothing_to_the_next_request() {
    let routes = r#"HTTPd.def_route("/set", fn (_) { r = %HTTP.Response{}; r.body <- "secret"; r })
        HTTPd.def_route("/", fn (_) { %HTTP.Response{} })"#;
    let home = site(&[("config/routes.kc3", routes)]);
    let (mut service, mut link) = start(&home);
    assert_eq!((link.get("/set").status, &*link.get("/").body), (500, ""));
    assert!(line(&mut service.stderr).contains("the default of a struct's field"));
}

#[test]
fn the_names_of_a_part_are_read_as_clients_write_them() {
    let shown = "match r.body[0] do {k, (Str) ? = v} -> {k, v}; {k, u} -> [k, u.filename] end";
    let home = site(&[("config/routes.kc3", &echo(shown))]);
    let (_service, mut link) = start(&home);
    for (names, expected) in [
        (&b"name=\"f\"; filename=\"caf\xe9\""[..], r#"["f", "caf\xE9"]"#),
        (b"name=\"\xe9\"", r#"{"\xE9", "x"}"#),
        (br#"name="f"; filename="a\""#, r#"["f", "a\\"]"#),
        (br#"filename="a\"; name="f""#, r#"["f", "a\\"]"#),
        (br#"name="f"; filename="a\"b\c;d""#, r#"["f", "a\"b\\c;d"]"#),
        (br#"name=f; filename=e; filename*=UTF-8''%C3%A9+"#, r#"["f", "é+"]"#),
        (br#"name="t; filename=y""#, r#"{"t; filename=y", "x"}"#),
        (br#"FileName = a b ; NAME="f""#, r#"["f", "a b"]"#),
        (br#"name="t"; filename="""#, r#"{"t", "x"}"#),
        (br#"name="f"; filename="a"#, "the multipart form is malformed\n"),
    ] {
        let form =
            [b"--B\r\nContent-Disposition: form-data; ", names, b"\r\n\r\nx\r\n--B--"].concat();
        let head = "POST / HTTP/1.1\r\nContent-Type: multipart/form-data; boundary=B";
        link.send(format!("{head}\r\nContent-Length: {}\r\n\r\n", form.len())).send(form);
        assert_eq!(link.reply().body, expected);
    }
}

#[test]
fn a_refused_head_is_logged_and_names_the_server() {
    let home = site(&[("static/a", "")]);
    let (mut service, mut link) = start(&home);
    let reply = link.send("PUT / HTTP/1.1\r\nContent-Length: 67108865\r\n\r\n").reply();
    assert_eq!((reply.status, reply.header("server")), (413, Some("kc3_httpd")));
    assert!(line(&mut service.stdout).starts_with("--- 127.0.0.1 - - "));
    let logged = line(&mut service.stdout);
    assert!(logged.starts_with("413 ") && logged.ends_with("the body is too large"), "{logged}");
}

#[test]
fn a_link_or_a_redirect_leads_to_the_name_that_it_was_made_of() {
    let routes = r#"HTTPd.def_route(:"/away", fn (r) { HTTPd.redirect_to(r.url) })
        HTTPd.Static.def_route("/s/", :static, 1)"#;
    let home = site(&[("config/routes.kc3", routes), ("static/R&D&copy\u{1}?", "")]);
    let (_service, mut link) = start(&home);
    assert_eq!(link.get("/away%01%7F").header("location"), Some("/away%01%7F"));
    let listing = link.get("/s/").body;
    assert!(listing.contains("href=\"/s/R&D%26copy%01%3F\""), "{listing}");
}

#[test]
fn it_has_the_flags_that_its_messages_name() {
    let deep = "def f = fn (n) { if n == 0 do 0 else 1 + f(n - 1) end }\nf(500)";
    for (flags, source, cause) in [
        (&["--max-calls", "100"][..], deep, "--max-calls raises it"),
        (&["--strict"], "fn () {\n1\nend\n}", "error: this `end` closes nothing"),
    ] {
        let home = site(&[("config/app.kc3", source)]);
        let error = home.run("kc3_httpd", &[flags, &ARGUMENTS].concat(), "").failure();
        assert!(error.contains(cause), "{error}");
    }
}
