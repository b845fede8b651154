use std::collections::BTreeSet;

use kc3_exchange::*;
use kc3_lang::read::{Reader, read_data};
use kc3_lang::value::Code;
use kc3_lang::{Source, Sym, Value};

use crate::{facts, read};

fn awkward_facts() -> BTreeSet<Triple> {
    let mut all = facts(
        r#"[{:a, :p, "x\n\"y"}, {"a", "p", :b}, {1, 2, 1/3}, {:"_:b", :"http://e.test/p", {"chat", :"@fr"}},
            {void, :q, [1, 2.5, %{"k" => true}]}, {:a, :q, %{"$kc3" => "1"}}, {:a, :q, "\xFF"},
            {:a, :q, 123456789012345678901234567890}, {:a, :q, [1 | 2]}, {:a, :q, %{k: 'c'}}, {:a, :q, 0.1},
            {:a, :r, (F32) 0.1}, {:a, :r, (F64) nan}, {:a, :r, (F32) -inf}, {:a, :r, -6/4}, {:a, :r, 1 +i -2},
            {:a, :r, (F128) 0.1}, {:a, :r, 5.0e-324}, {:a, :r, (U8[]) {{1}, {2}}}, {:"", :"\xFF", :"a\nb"},
            {:a, :r, {"x", :"http://www.w3.org/2001/XMLSchema#int"}}, {:a, :r, %Time{tv_sec: 1}}]"#,
    );
    let code = |text: &str| Reader::new(Source::new("", text)).first_expression().unwrap();
    let nested = |depth| (0..depth).fold(Value::from(0), |inner, _| Value::list([inner]));
    let others = [
        code(r#""a#{b}""#),
        code("%{a: 1}"),
        code("if a do\n b\n c\n end"),
        code(r#"(Encoded) "x""#),
        Code::ident(Some(Sym::new("KC3")), Sym::new("a"), None),
        nested(999),
        nested(1000),
    ];
    all.extend(others.map(|value| [value.clone(), value.clone(), value]));
    all
}

#[test]
fn json_lines_keep_every_value() {
    let mut out = Vec::new();
    write_json_lines(&mut awkward_facts().into_iter(), &mut out).unwrap();
    let found = read(out, None, |input, found| read_json(input, &Default::default(), found));
    assert_eq!(found.unwrap().facts, awkward_facts());
}

#[test]
fn ntriples_keep_every_value() {
    let mut out = Vec::new();
    write_ntriples(&mut awkward_facts().into_iter(), &mut out).unwrap();
    let found = read(out, None, |input, found| read_ntriples(input, Blanks::Kept, found));
    assert_eq!(found.unwrap().facts, awkward_facts());
}

#[test]
fn a_dump_keeps_every_value_and_has_a_line_for_each_fact() {
    let mut out = Vec::new();
    write_dump(&mut awkward_facts().into_iter(), &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    let found = text.lines().skip(2).map(|line| read_data("", &line["add ".len()..]).unwrap());
    assert!(found.eq(awkward_facts().into_iter().map(Value::tuple)));
}
