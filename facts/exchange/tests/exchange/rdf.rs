use kc3_exchange::*;

use crate::{Outcome, assert_found, read};

fn triples(text: &str, blanks: Blanks) -> Outcome {
    read(text, None, |input, found| read_ntriples(input, blanks, found))
}

fn typed(text: &str, datatype: &str) -> String {
    format!("<a:s> <a:p> \"{text}\"^^<http://www.w3.org/2001/XMLSchema#{datatype}> .\n")
}

#[test]
fn numbers_come_back_with_their_values_and_datatypes() {
    for (text, datatype, value) in [
        ("12345678901234567.89", "decimal", "1234567890123456789/100"),
        ("-0.05", "decimal", "-1/20"),
        ("5.0", "decimal", "5/1"),
        ("0.1", "float", "(F32) 0.1"),
        ("-INF", "double", "(F64) -inf"),
        ("5", "integer", "5"),
        ("5", "int", "(S32) 5"),
        ("-5", "long", "(S64) -5"),
        ("5", "unsignedShort", "(U16) 5"),
        ("300", "byte", r#"{"300", :"http://www.w3.org/2001/XMLSchema#byte"}"#),
        ("1e5", "decimal", r#"{"1e5", :"http://www.w3.org/2001/XMLSchema#decimal"}"#),
    ] {
        let found = triples(&typed(text, datatype), Blanks::Kept).unwrap().facts;
        let expected = kc3_lang::read::read_data("", value).unwrap();
        assert_eq!(format!("{:?}", found.first().unwrap()[2]), format!("{expected:?}"));
        let mut out = Vec::new();
        write_ntriples(&mut found.into_iter(), &mut out).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), typed(text, datatype));
    }
}

#[test]
fn equal_numbers_are_counted_and_repeated_lines_are_not() {
    let one = r#"[{:"a:s", :"a:p", 1}]"#;
    assert_found(triples(&typed("1", "int").repeat(2), Blanks::Kept), one, &[]);
    let text = typed("1", "int") + &typed("1.0", "double") + &typed("01", "int");
    assert_found(triples(&text, Blanks::Kept), one, &["line 2", "2 in all"]);
}

#[test]
fn a_blank_node_that_the_database_has_is_told_or_renamed() {
    let text = "_:known <a:p> _:known .\n";
    let same = r#"[{:"_:known", :"a:p", :"_:known"}]"#;
    assert_found(triples(text, Blanks::Kept), same, &["--fresh-blanks"]);
    let fresh = || triples(text, Blanks::Fresh).unwrap().facts.pop_first().unwrap();
    let (first, second) = (fresh(), fresh());
    assert!(first[0] == first[2] && first[0] != second[0]);
}

#[test]
fn only_inf_is_infinite() {
    const XSD: &str = "http://www.w3.org/2001/XMLSchema#";
    for (text, datatype, is_kept) in [
        ("1e400", "double", true),
        ("1e50", "float", true),
        ("1e-400", "double", true),
        ("infinity", "double", true),
        ("-INF", "double", false),
        ("NaN", "float", false),
        ("0.0e-400", "double", false),
    ] {
        let line = format!("<a:s> <a:p> \"{text}\"^^<{XSD}{datatype}> .");
        let found = read(line, None, |input, found| read_ntriples(input, Blanks::Kept, found));
        let object = found.unwrap().facts.first().unwrap()[2].clone();
        assert_eq!(object.as_tuple().is_some(), is_kept, "{text}");
    }
}
