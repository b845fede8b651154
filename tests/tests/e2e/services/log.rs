//! `Log`, as the reader of standard error sees it.

use super::harness::*;
use kc3_tests::kc3s;
use serde_json::{Value, json};

const FORGERY: &str = r#""x\n2020-01-01T00:00:00.000Z error [1] forged\x1B[2J\xFF""#;

fn logged(format: &str) -> Vec<String> {
    let script = format!(
        r#"Log.configure(%{{format: :{format}}})
           Actor.register(:main, Actor.self())
           Log.debug("left out")
           Log.info("paid", %{{amount: 1.5, by: "Ada L", level: :gold, at: Time.from_unix(0), tags: [:a]}})
           Log.error({FORGERY}, %{{{FORGERY} => {FORGERY}}})
           s = Supervisor.start([%{{name: :w, restart: :temporary, start: fn () {{ raise({FORGERY}) }}}}])
           while Supervisor.children(s) != [] do Actor.sleep(1) end
           Log.configure(%{{level: :none}})
           Log.error("left out")"#
    );
    let output = kc3s(&[], script);
    assert!(output.status == Some(0) && !output.stderr.contains('\x1b'), "{output:?}");
    output.stderr.lines().map(str::to_owned).collect()
}

#[test]
fn text_cannot_forge_a_line() {
    let lines = logged("text");
    let entries: Vec<&str> =
        lines.iter().filter(|it| !it.starts_with(' ')).map(|it| &it[25..]).collect();
    let [paid, forged, report] = entries[..] else { panic!("{lines:#?}") };
    assert_eq!(
        paid,
        r#"info [main] paid amount=1.5 by="Ada L" field.level=gold at=1970-01-01T00:00:00Z tags="[:a]""#
    );
    assert!(forged.starts_with(r"error [main] x\n2020"), "{forged}");
    assert!(report.starts_with("error [runtime] supervisor: the child :w ended"), "{report}");
}

#[test]
fn each_line_is_json_also_for_the_runtimes_reports() {
    let mut entries: Vec<Value> =
        logged("json").iter().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert!(entries[0].as_object_mut().unwrap().remove("time").is_some());
    let paid = json!({"level": "info", "actor": "main", "message": "paid", "amount": 1.5, "by": "Ada L",
        "field.level": "gold", "at": "1970-01-01T00:00:00Z", "tags": ["a"]});
    assert_eq!((&entries[0], entries.len(), &entries[2]["actor"]), (&paid, 3, &json!("runtime")));
}

#[test]
fn a_reader_that_takes_nothing_holds_up_nobody() {
    let script =
        r#"List.each(List.count(3000), fn (_) { Log.info(Str.duplicate("x", 200)) }); puts(:done)"#;
    let home = Home::new();
    let mut service = home.start("kc3s", &["--threads", "1", "-e", script]);
    assert_eq!(line(&mut service.stdout), ":done");
    assert_eq!(std::io::BufRead::lines(&mut service.stderr).count(), 3000);
}
