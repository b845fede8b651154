//! The example services, the guide's, and the examples that `help` shows.

use super::browser::Browser;
use super::client::Link;
use crate::kc3db::eventually;
use crate::services::harness::*;
use kc3_tests::{kc3s, root};
use serde_json::{Value, json};
use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

fn start(home: &Home, script: &str, setting: &str) -> (Service, String) {
    let kc3s = kc3_tests::binary("kc3s").display().to_string();
    let mut service = home.start("env", &[setting, &kc3s, "--strict", script]);
    let port = port(&mut service.stdout);
    (service, port)
}

fn ask(port: &str, request: &str, body: Value) -> (u16, Value) {
    let reply =
        Link::to(port).ask(request, &if body.is_null() { String::new() } else { body.to_string() });
    (reply.status, serde_json::from_str(&reply.body).unwrap_or_default())
}

/// The next request to the hook, which is not answered yet.
fn next_delivery(hook: &TcpListener) -> (TcpStream, Value) {
    let mut link = BufReader::new(hook.accept().unwrap().0);
    let head: Vec<String> =
        std::iter::repeat_with(|| line(&mut link)).take_while(|it| !it.is_empty()).collect();
    let length =
        head.iter().find_map(|it| it.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let payload = serde_json::from_reader(link.by_ref().take(length.unwrap())).unwrap();
    (link.into_inner(), payload)
}

fn answer(mut link: TcpStream, status: u16) {
    write!(link, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
}

#[test]
fn the_api_and_its_queue_lose_nothing_to_a_kill() {
    let (home, hook) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let hook_setting = format!("HOOK=http://{}", hook.local_addr().unwrap());
    let start_queue = || start(&home, &in_repository("examples/job_queue.kc3"), &hook_setting);
    let (queue, queue_port) = start_queue();
    let queue_setting = format!("QUEUE=http://127.0.0.1:{queue_port}");
    let start_api = || start(&home, &in_repository("examples/notes_api.kc3"), &queue_setting);
    let ((api, port), ada) = (start_api(), json!({"name": "ada", "password": "secret"}));
    assert_eq!([(); 2].map(|()| ask(&port, "POST /users", ada.clone()).0), [201, 409]);
    assert_eq!(ask(&port, "POST /login", json!({"name": "ada", "password": "wrong"})).0, 401);
    assert_eq!(ask(&port, "POST /login", json!([1])).0, 400);
    let login = Link::to(&port).ask("POST /login", &ada.to_string());
    let cookie =
        format!("\nCookie: {}", login.header("set-cookie").unwrap().split(';').next().unwrap());
    for n in 1..=5 {
        assert_eq!(
            ask(&port, &format!("POST /notes{cookie}"), json!({"text": format!("note {n}")})).0,
            201
        );
    }
    drop(api);
    let (_api, port) = start_api();
    assert_eq!(ask(&port, &format!("GET /notes{cookie}x"), Value::Null).0, 401);
    let page = ask(&port, &format!("GET /notes?page=2&size=3{cookie}"), Value::Null).1;
    assert_eq!(
        (&page["total"], &page["notes"][1]["text"], &page["notes"][2]),
        (&json!(5), &json!("note 1"), &Value::Null)
    );

    let publish =
        format!("POST /notes/{}/publish{cookie}", page["notes"][0]["id"].as_str().unwrap());
    let job = format!("GET /jobs/{}", ask(&port, &publish, Value::Null).1["job"].as_str().unwrap());
    answer(next_delivery(&hook).0, 500);
    let unanswered = next_delivery(&hook);
    drop((queue, unanswered));
    assert_eq!(ask(&port, &publish, Value::Null).0, 502);
    let (_queue, queue_port) = start_queue();
    let (link, payload) = next_delivery(&hook);
    assert_eq!(payload["text"], "note 2");
    answer(link, 200);
    eventually(|| ask(&queue_port, &job, Value::Null).1 == json!({"state": "done", "attempts": 2}));
    let job = format!(
        "GET /jobs/{}",
        ask(&queue_port, "POST /jobs", json!(1)).1["job"].as_str().unwrap()
    );
    (0..5).for_each(|_| answer(next_delivery(&hook).0, 503));
    eventually(|| ask(&queue_port, &job, Value::Null).1["state"] == "failed");
}

#[test]
fn the_service_of_the_guide_runs() {
    let (home, guide) =
        (Home::new(), std::fs::read_to_string(root().join("docs/services.md")).unwrap());
    let script = guide.split_once("```kc3 links.kc3\n").unwrap().1.split_once("```").unwrap().0;
    std::fs::write(home.path("links.kc3"), script).unwrap();
    let (_service, port) = start(&home, "links.kc3", "PORT=0");
    assert_eq!(
        [json!("http://a/"), json!(1)].map(|url| ask(&port, "PUT /a", json!({"url": url})).0),
        [201, 400]
    );
    assert_eq!(Link::to(&port).get("/a").header("location"), Some("http://a/"));
}

#[test]
fn a_browser_chats_with_a_socket() {
    let home = Home::new();
    let Some(browser) = Browser::start(&home) else {
        return skip("the chat's page: it needs Chromium");
    };
    let (mut chat, socket_port) = start(&home, &in_repository("examples/chat.kc3"), "PORT=0");
    browser.visit(line(&mut chat.stdout).rsplit(' ').next().unwrap());
    let say = |text: &str| browser.fill("#line", &format!("{text}\n"));
    eventually(|| browser.text("#lines") == "What is your name?");
    say("Ada");
    eventually(|| browser.text("#lines").ends_with("* Ada has joined"));
    let mut bo = Link::to(&socket_port);
    bo.send("Bo\n<b>hello</b>\n");
    eventually(|| browser.text("#lines").ends_with("Bo: <b>hello</b>"));
    say("hei på deg");
    assert!(std::iter::repeat_with(|| line(&mut bo.0)).take(5).any(|it| it == "Ada: hei på deg"));
    browser.photograph("chat.png");
}

#[test]
fn the_examples_of_help_run_and_the_service_modules_have_one_for_each_function() {
    let read = |path: &str| std::fs::read_to_string(root().join(path)).unwrap();
    let (examples, mut shown) = (read("runtime/library/src/examples.txt"), Vec::new());
    for (names, code) in examples.split("## ").filter_map(|it| it.split_once('\n')) {
        let checked = |line: &str| match line.split_once(" #=> ") {
            Some((code, value)) => format!("assert_equal({code}, {value})\n"),
            None => format!("{line}\n"),
        };
        let output = kc3s(&["--strict"], code.lines().map(checked).collect::<String>());
        assert_eq!(output.status, Some(0), "{names}: {}", output.stderr);
        names.split(' ').for_each(|name| assert!(code.contains(name), "{name}"));
        shown.extend(names.split(' '));
    }
    let reference = read("docs/library.md");
    for module in ["CSV", "Date", "Log", "Regex", "Session", "Set", "UUID", "WebSocket"] {
        let section = reference
            .split_once(&format!("\n## {module}\n"))
            .unwrap()
            .1
            .split("\n## ")
            .next()
            .unwrap();
        for name in section.lines().filter_map(|it| it.strip_prefix("| `")?.split('(').next()) {
            assert!(
                shown.contains(&&*format!("{module}.{name}")),
                "{module}.{name} has no example"
            );
        }
    }
    assert!(kc3s(&[], "help(List.at)").clean().contains("List.at([1, 2, 3], -1) #=> 3"));
}
