use kc3_exchange::json::{self, Layout};
use kc3_exchange::*;
use kc3_lang::read::read_data;
use kc3_lang::{FaultKind, Value};

use crate::{Outcome, assert_found, assert_refused, read};

fn with(text: &str, subject: Subject, records: &[&str]) -> Outcome {
    let options =
        JsonOptions { subject, records: records.iter().map(|it| it.to_string()).collect() };
    read(text, None, |input, found| read_json(input, &options, found))
}

fn import(text: &str) -> Outcome {
    with(text, Subject::Usual, &[])
}

#[test]
fn records_and_facts_read_the_same_in_lines_and_in_arrays() {
    assert_found(
        import(
            "{\"n\": \"a\", \"b\": 1}\r\n\r\n{\"b\": null, \"c\": [2], \"n\": \"z\"}\n[1, \"p\", 2]",
        ),
        r#"[{"a", :b, 1}, {"z", :c, [2]}, {1, :p, 2}]"#,
        &[r#"the key "n""#],
    );
    for document in [
        "[{\"id\": 1, \"a\": \"]\\\"\"}]",
        "\u{feff}[\n {\"a\": \"]\\\"\",\n  \"id\": 1}\n]\n\u{1a}",
        "[[1, \"a\", \"]\\\"\"]][]",
        "{\n\"id\": 1,\n\"a\": \"]\\\"\"\n}",
    ] {
        assert_found(import(document), r#"[{1, :a, "]\""}]"#, &[]);
    }
}

#[test]
fn an_array_is_read_a_member_at_a_time() {
    let member = |id| format!("{{\"id\": {id}, \"v\": \"{}\"}}", "é".repeat(500));
    let text = format!("[{}]", (0..300).map(member).collect::<Vec<_>>().join(","));
    assert_eq!(import(&text).unwrap().facts.len(), 300);
}

#[test]
fn an_error_names_its_own_line() {
    for (text, parts) in [
        ("{\"id\": 1}\n{\"id\": }", ["line 2: bad JSON", "column 8"]),
        ("[\n{\"id\": 1},\n {\"id\": 3,}\n]", ["line 3", "column 11"]),
        ("[{\"id\": 1},\n{\"id\": 2,\n\"a\": x}]", ["line 3", "starts on line 2"]),
        ("{\"id\": \"a\n{\"id\": 2}\n", ["line 1", "end of the line"]),
        ("[1, \"p\", 2]\n[3, \"p\"\n", ["line 2", "not closed"]),
        ("[{\"id\": 1},\n]", ["line 2", "expected a value"]),
        ("{\"id\": 1}\n{\"a\": 1}", ["line 2", "--number-rows"]),
        ("{\"a\": {\"v\": 1}, \"b\": {\"v\": 2}}", ["line 1", "--subject"]),
        ("{\"a\": [{\"id\": 1}], \"b\": [{\"id\": 2}]}", ["line 1", "--records"]),
    ] {
        assert_refused(import(text), &parts);
    }
}

#[test]
fn the_records_inside_a_wrapper_are_found_or_named() {
    let text = r#"{"total": 1, "page": {"data": [{"id": 1, "v": 2}]}}"#;
    assert_found(import(text), "[{1, :v, 2}]", &["page.data", r#""total" is beside"#]);
    let pages = "{\"data\": [{\"id\": 1, \"v\": 2}]}\n{\"data\": [{\"id\": 2, \"v\": 3}]}";
    assert_refused(import(pages), &["--records"]);
    assert_found(with(pages, Subject::Usual, &["data"]), "[{1, :v, 2}, {2, :v, 3}]", &[]);
    assert_refused(with(pages, Subject::Usual, &["rows"]), &["\"rows\""]);
}

#[test]
fn nothing_is_lost_in_silence() {
    let numbered = with(r#"[{"v": 2}, {"v": 2}]"#, Subject::Numbered, &[]);
    assert_found(numbered, "[{1, :v, 2}, {2, :v, 2}]", &[]);
    for (text, expected, told) in [
        (r#"{"id": 1, "v": 1} {"id": 1.0, "v": 2}"#, "[{1, :v, 1}, {1, :v, 2}]", "comes again"),
        (r#"{"id": 1, "v": 1, "v": 2}"#, "[{1, :v, 2}]", "twice"),
        (r#"{"id": 1, "v": null}"#, "[]", "nothing but a subject"),
        (r#"[1, "v", 12345678901234567.89]"#, "[{1, :v, 1234567890123456789/100}]", "ratio"),
    ] {
        assert_found(import(text), expected, &[told]);
    }
    assert_found(import(r#"[1, "v", 0.10000000000000001]"#), "[{1, :v, 0.1}]", &[]);
}

#[test]
fn json_is_bounded_in_depth_and_cannot_imitate_a_number() {
    let nested =
        |depth| json::parse(format!("{}1.5{}", "[".repeat(depth), "]".repeat(depth)).as_bytes());
    assert!(json::write(&nested(1000).unwrap(), Layout::OneLine).is_ok());
    assert!(nested(1001).unwrap_err().is(FaultKind::Limit));
    let imitation = json::parse(br#"{"$serde_json::private::Number": "1", "": ""}"#).unwrap();
    assert_eq!(imitation.as_map().unwrap().get(&"".into()), Some(&Value::from("")));
}

#[test]
fn written_json_is_linear_in_size_and_has_each_key_once() {
    let record = read_data("", r#"%{id: 1, name: "x"}"#).unwrap();
    let text = json::write(&Value::list(vec![record; 1000]), Layout::Aligned).unwrap();
    assert!(text.len() < 26_000, "{}", text.len());
    let twice = read_data("", r#"%{"a" => 1, :a => 2}"#).unwrap();
    assert!(json::write(&twice, Layout::OneLine).unwrap_err().is(FaultKind::Type));
}

#[test]
fn three_things_that_may_be_no_fact_are_told() {
    for text in [
        r#"[{"id": 1}, null, {"id": 2}]"#,
        r#"[{"id": 1}, "x", {"id": 2}]"#,
        "[[1, 2], [3, 4], [5, 6]]",
        r#"[["name", "age", "city"], ["Ada", 36, "London"]]"#,
    ] {
        assert!(import(text).unwrap().notices.contains("is read as one fact"), "{text}");
    }
    let meant = r#"{"subject": 1, "predicate": 2, "object": 3} [{"$kc3": ":a"}, {"$kc3": "2"}, 3]"#;
    assert_found(import(meant), "[{1, 2, 3}, {:a, 2, 3}]", &[]);
}

#[test]
fn the_key_of_the_records_may_hold_a_dot() {
    let text = r#"{"@odata.value": {"a": [{"id": 1, "v": 2}]}}"#;
    assert_found(with(text, Subject::Usual, &["@odata", "value", "a"]), "[{1, :v, 2}]", &[]);
}
