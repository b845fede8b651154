//! `kc3db serve --http`, as programs and a browser see it.

use super::browser::Browser;
use super::client::{Link, Reply};
use crate::kc3db::eventually;
use crate::services::harness::*;
use kc3_tests::{binary, root};
use serde_json::{Value, json};
use std::io::BufRead;

struct Store {
    service: Service,
    port: String,
}

impl Store {
    fn start(home: &Home, flags: &str) -> Self {
        let words = format!("serve --http 127.0.0.1:0 {flags}");
        let mut service = home.start("kc3db", &words.split_whitespace().collect::<Vec<_>>());
        let url =
            std::iter::repeat_with(|| line(&mut service.stdout)).find(|it| it.contains("http"));
        Self { port: url.unwrap().rsplit(':').next().unwrap().into(), service }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn ask(&self, request: &str, body: &str) -> Reply {
        Link::to(&self.port).ask(request, body)
    }

    fn post(&self, route: &str, body: Value) -> (u16, Value) {
        let reply = self.ask(&format!("POST {route}"), &body.to_string());
        (reply.status, serde_json::from_str(&reply.body).unwrap())
    }

    fn rows(&self, query: &str) -> Value {
        self.post("/query", json!({"query": query})).1["rows"].take()
    }

    fn fill(&self, count: usize) {
        let facts: Value = (0..count).map(|n| json!([n, "n", format!("{n:0100}")])).collect();
        assert_eq!(self.post("/transact", json!({"add": facts})).0, 200);
    }
}

#[test]
fn the_examples_of_the_docs_run() {
    let home = Home::new();
    if !home
        .command("sh", &["-c", "curl -V && python3 -c 'import rdflib'"])
        .output()
        .unwrap()
        .status
        .success()
    {
        return skip("the hosted store's examples: they need curl and Python's rdflib");
    }
    let (store, page) = (
        Store::start(&home, "a.facts"),
        std::fs::read_to_string(root().join("docs/hosting.md")).unwrap(),
    );
    let path = format!(
        "{}:{}",
        binary("kc3db").parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let run = |program: &str, code: &str| {
        kc3_tests::run(
            home.command(program, &["-c", code]).env("STORE", store.url()).env("PATH", &path),
            b"",
        )
        .clean()
    };
    for (kind, text) in page.split("\n```").skip(1).step_by(2).filter_map(|it| it.split_once('\n'))
    {
        match kind {
            "python" => drop(run("python3", text)),
            "console" => text.split("$ ").skip(1).for_each(|step| {
                let (command, expected) = step.split_once('\n').unwrap();
                assert_eq!(run("sh", command).trim_end(), expected.trim_end(), "{command}");
            }),
            _ => {}
        }
    }
    assert_eq!(store.rows("[[?, :age, age = ?]]"), json!([[37]]));
}

#[test]
fn a_transaction_is_whole_and_outlives_a_kill() {
    let home = Home::new();
    let store = Store::start(&home, "a.facts --sync interval");
    assert_eq!(
        store
            .post(
                "/transact",
                json!({"add": [[1, "a", 1], [1, "b", null], [2, "a", {"$kc3": "1/3"}]]})
            )
            .0,
        200
    );
    let (status, refusal) =
        store.post("/transact", json!({"remove": [[1, null, null]], "require": [[3, "a", null]]}));
    assert_eq!((status, &refusal["fact"]), (409, &json!([3, "a", null])));
    for (wrong, cause) in
        [(json!({"add": [[3, "a", 1], [1, 2]]}), "add[1]"), (json!({"ad": []}), "\"ad\"")]
    {
        let (status, refusal) = store.post("/transact", wrong);
        assert!(status == 400 && refusal["message"].as_str().unwrap().contains(cause), "{refusal}");
    }
    assert_eq!(store.post("/transact", json!({"remove": [[null, "a", 1]]})).0, 200);
    drop(store);
    let all = Store::start(&home, "a.facts").rows("%{where: [[s = ?, p = ?, o = ?]], order: [s]}");
    assert_eq!(all, json!([[1, "b", null], [2, "a", {"$kc3": "1/3"}]]));
}

#[test]
fn a_wrong_or_endless_query_is_refused_and_the_server_lives_on() {
    let home = Home::new();
    let (store, small) = (
        Store::start(&home, "a.facts --query-timeout 2"),
        Store::start(&home, "b.facts --query-memory 1M"),
    );
    store.fill(3000);
    small.fill(3000);
    let (status, wrong) = store.post("/query", json!({"query": "[[s = ?, :n,\n exit(1)]]"}));
    assert_eq!((status, &wrong["line"], &wrong["column"]), (400, &json!(2), &json!(2)));
    let product = "where: [[a = ?, :n, ?], [b = ?, :n, ?], [c = ?, :n, ?]]";
    assert_eq!(
        small.post("/query", json!({"query": format!("%{{{product}}}")})).1["error"],
        "limit"
    );
    assert_eq!(
        store.post("/query", json!({"query": format!("%{{{product}, find: [{{:sum, a}}]}}")})).1["error"],
        "timeout"
    );
    let sparql =
        |text: &str| store.ask("POST /sparql\nContent-Type: application/sparql-query", text);
    assert_eq!(
        sparql(
            "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i FILTER(STRLEN(CONCAT(?c, ?f, ?i)) = 1) }"
        )
        .status,
        400
    );
    assert!(
        sparql("SELECT * { SERVICE <http://127.0.0.1:1/> { ?a ?b ?c } }").body.contains("SERVICE")
    );
    assert_eq!(store.ask("POST /query\nContent-Length: 99999999", "").status, 413);
    assert_eq!(store.rows("%{where: [[a = ?, :n, ?]], find: [{:count, a}]}"), json!([[3000]]));
}

#[test]
fn only_tokens_or_this_machine_are_let_in() {
    let home = Home::new();
    let open = Store::start(&home, "a.facts");
    assert_eq!(open.ask("GET /export\nOrigin: http://localhost:1", "").status, 403);
    assert_eq!(open.ask("GET /export\nOrigin: http://localhost", "").status, 200);
    assert_eq!(
        Link::to(&open.port)
            .send("GET /export HTTP/1.1\r\nHost: localhost.example\r\n\r\n")
            .reply()
            .status,
        403
    );
    assert!(
        home.run("kc3db", &["serve", "b.facts", "--http", "0.0.0.0:0"], "")
            .failure()
            .contains("no token")
    );
    ["w", "r"]
        .iter()
        .for_each(|name| std::fs::write(home.path(name), format!("{name}-token\n")).unwrap());
    let store = Store::start(&home, "b.facts --token-file w --read-token-file r");
    let update = "POST /sparql\nContent-Type: application/sparql-update";
    for (request, body, statuses) in [
        ("GET /health", "", [200; 3]),
        ("GET /", "", [200; 3]),
        ("GET /metrics", "", [401, 200, 200]),
        ("GET /backup", "", [401, 200, 200]),
        ("POST /transact", "{}", [401, 403, 200]),
        ("POST /import?format=jsonl", "[1, \"a\", 2]", [401, 403, 200]),
        (update, "CLEAR ALL", [401, 403, 200]),
    ] {
        let status = |token| {
            store.ask(&format!("{request}\nAuthorization: Bearer {token}-token"), body).status
        };
        assert_eq!(["x", "r", "w"].map(status), statuses, "{request}");
    }
}

#[test]
fn changes_reach_a_reader_and_one_that_stalls_is_dropped() {
    let home = Home::new();
    let store = Store::start(&home, "a.facts");
    let listen = |query: &str| {
        let mut link = Link::to(&store.port);
        link.send(format!("GET /changes{query} HTTP/1.0\r\n\r\n")).head();
        link.0.lines().map(Result::unwrap).filter(|it| !it.is_empty() && !it.starts_with(':'))
    };
    let (mut some, mut stalled) = (listen("?subject=Ada&predicate=age"), listen(""));
    store.post("/transact", json!({"add": [["Bo", "age", 1]]}));
    store.post(
        "/transact",
        json!({"add": [["Ada", "age", 1], ["Ada", "city", 1], ["Ada", "age", 2]]}),
    );
    store.post("/transact", json!({"remove": [["Ada", null, 1]]}));
    assert_eq!(
        some.next().unwrap(),
        r#"data: {"added": [["Ada", "age", 1], ["Ada", "age", 2]], "removed": []}"#
    );
    assert_eq!(some.next().unwrap(), r#"data: {"added": [], "removed": [["Ada", "age", 1]]}"#);
    (0..12).for_each(|n| {
        drop(store.post("/transact", json!({"add": [[n, "text", "x".repeat(4 << 20)]]})))
    });
    assert!(stalled.any(|line| line == "event: overflow"));
    assert_eq!(stalled.count(), 1);
}

#[test]
fn the_commands_take_a_url() {
    let home = Home::new();
    let mut store = Store::start(&home, "a.facts");
    let (url, kc3db) = (store.url(), |words: &[&str]| home.output("kc3db", words, ""));
    store.fill(5000);
    std::fs::write(home.path("t.csv"), "code;id\n007;Ada\n").unwrap();
    std::fs::write(home.path("t.ttl"), "@prefix : <a:> . :s :p [ :q 1.5 ] .").unwrap();
    home.output("gzip", &["t.ttl"], "");
    assert!(kc3db(&["import", &url, "t.csv", "--subject", "id"]).starts_with("imported 1 fact "));
    assert!(kc3db(&["import", &url, "t.ttl.gz"]).starts_with("imported 2 facts"));
    assert!(
        home.run("kc3db", &["import", &url, "t.csv", "--format", "nt"], "")
            .failure()
            .contains("line 1")
    );
    kc3db(&["backup", &url, "copy.facts"]);
    assert!(kc3db(&["stats", &url]).contains("5003"));
    for words in [
        &["export", "--format", "turtle"][..],
        &["query", "%{where: [[\"Ada\", p = ?, o = ?]]}"],
        &["query", "--explain", "[[s = ?, :code, ?]]"],
        &["query", "--sparql", "SELECT ?v { <a:s> <a:p>/<a:q> ?v }"],
    ] {
        let [there, here] =
            [&*url, "copy.facts"].map(|place| kc3db(&[&[words[0], place], &words[1..]].concat()));
        assert!(there == here && here.lines().count() > 2, "{words:?}: {here}");
    }
    store.service.signal(rustix::process::Signal::TERM);
    assert!(store.service.child.wait().unwrap().success());
}

#[test]
fn any_member_of_a_cluster_serves_until_the_majority_is_lost() {
    let home = Home::new();
    let free = [(); 3]
        .map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|it| it.local_addr().unwrap());
    let members: String = (1..).zip(free).map(|(id, at)| format!(" --member {id}={at}")).collect();
    let [a, b, c] = [1, 2, 3].map(|id| Store::start(&home, &format!("m{id} --id {id}{members}")));
    eventually(|| [&a, &b, &c].iter().all(|it| it.ask("GET /health", "").status == 200));
    eventually(|| a.post("/transact", json!({"add": [[1, "a", 2]]})).0 == 200);
    eventually(|| b.ask("POST /import?format=jsonl", "[1, \"a\", 3]").status == 200);
    assert_eq!(c.rows("%{where: [[1, :a, o = ?]], order: [o]}"), json!([[2], [3]]));
    drop((a, b));
    eventually(|| c.ask("GET /health", "").status == 503);
    assert_eq!(c.post("/transact", json!({"add": [[1, "a", 4]]})).0, 503);
}

#[test]
fn an_import_is_read_in_the_charset_of_its_type() {
    let home = Home::new();
    let store = Store::start(&home, "a.facts");
    let request = "POST /import\nContent-Type: text/csv; Charset=\"windows-1252\"";
    assert_eq!(store.ask(request, "a,b\nx,é\n").status, 200);
    assert_eq!(store.rows("[[?, :b, o = ?]]"), json!([["Ã©"]]));
}

#[test]
fn the_page_shows_facts_as_text() {
    let home = Home::new();
    let Some(browser) = Browser::start(&home) else {
        return skip("the store's page: it needs Chromium");
    };
    let (store, html) = (Store::start(&home, "a.facts"), "<img src=x onerror=alert(1)>");
    let facts = json!([
        ["Ada", "knows", "Grace"],
        ["Ada", "knows", "Alan"],
        ["Grace", "knows", "Edsger"],
        ["Alan", "knows", "Edsger"],
        ["Ada", "city", "London"],
        ["Alan", "city", "London"],
        ["Grace", "city", "New York"],
        ["Ada", "wrote", html]
    ]);
    store.post("/transact", json!({"add": facts}));
    browser.visit(&store.url());
    browser.fill("#query", "%{where: [[who = ?, :wrote, text = ?]]}");
    browser.click("#run");
    eventually(|| browser.text("#result").replace('\n', " ") == format!("who text Ada {html}"));
    browser.click("#result button");
    eventually(|| browser.text("#subject").contains(html) && browser.text("#live") == "live");
    store.post("/transact", json!({"add": [["Edsger", "city", "<b>Nuenen</b>"]]}));
    assert!(browser.text("#changes li").contains("<b>Nuenen</b>"));
    browser.photograph("store-table.png");
    browser.fill("#query", "[[subject = ?, predicate = ?, object = ?]]");
    browser.click("#run");
    browser.click("#as-graph");
    eventually(|| {
        browser.text("#result").contains("<b>Nuenen</b>") && browser.text("#size") == "9 facts"
    });
    browser.photograph("store-graph.png");
    browser.click("#as-table");
    browser.click("option[value=sparql]");
    browser.fill("#query", "SELECT ?text { ?who kc3:wrote ?text }");
    browser.click("#run");
    eventually(|| browser.text("#result") == format!("text\n\"{html}\""));
    browser.fill("#query", "SELECT <b>");
    browser.click("#run");
    eventually(|| browser.text("#error").contains("sparql:1:"));
}
