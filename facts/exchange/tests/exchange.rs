use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kc3_exchange::json::{self, Layout};
use kc3_exchange::*;
use kc3_lang::read::read_data;
use kc3_lang::{Fault, FaultKind, Value};

#[derive(Default)]
struct Found(BTreeSet<Triple>);

impl Sink for Found {
    fn fact(&mut self, fact: Triple) -> Result<(), Fault> {
        self.0.insert(fact);
        Ok(())
    }

    fn notice(&mut self, _: String) {}
}

type Outcome = Result<BTreeSet<Triple>, String>;

fn read(bytes: &[u8], reader: impl Fn(&mut Input, &mut Found) -> Result<(), Fault>) -> Outcome {
    static FILES: AtomicUsize = AtomicUsize::new(0);
    let name = format!("{}-{}", std::process::id(), FILES.fetch_add(1, Relaxed));
    let mut input =
        Input { path: [env!("CARGO_TARGET_TMPDIR"), &name].iter().collect(), encoding: None };
    std::fs::write(&input.path, bytes).unwrap();
    let mut found = Found::default();
    let outcome = reader(&mut input, &mut found);
    std::fs::remove_file(&input.path).unwrap();
    outcome.map(|()| found.0).map_err(|fault| fault.render(false))
}

fn table(text: impl AsRef<[u8]>) -> Outcome {
    read(text.as_ref(), |input, found| read_table(input, &TableOptions::default(), found))
}

fn facts(source: &str) -> BTreeSet<Triple> {
    let list = read_data("facts", source).unwrap();
    list.items()
        .map(|fact| <&Triple>::try_from(fact.as_tuple().unwrap()).unwrap().clone())
        .collect()
}

const CLEAN: &str = "name,price,zip,note\nZoé,1234.5,01234,\"a, b\"\nBo,2,75001,\n";

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let expected = Ok(facts(
        r#"[{"Zoé", :price, 1234.5}, {"Zoé", :zip, "01234"}, {"Zoé", :note, "a, b"},
            {"Bo", :price, 2}, {"Bo", :zip, "75001"}]"#,
    ));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let variants: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        CLEAN.trim_end().into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        format!("Prices\n{CLEAN}").into(),
        format!("Prices, May\n\n{CLEAN}\n,,,\nEnd of list\n").into(),
        format!("{CLEAN}\u{feff}{CLEAN}").into(),
        "Prices;;;\n;;;\nname;price;zip;note\nZoé;1.234,50;01234;a, b\n;;;\nBo;2,00;75001;\n"
            .into(),
        "sep=;\nname;price;zip;note\nZoé;1 234,5;01234;a, b\nBo;2;75001\n".into(),
        "name\tprice\tzip\tnote\nZoé\t1,234.5\t01234\ta, b\nBo\t2\t75001\t\n".into(),
        ",name, price, zip, note,\n,Zoé , 1234.5, 01234, \"a, b\" ,\n,Bo, 2, 75001,,\n".into(),
    ];
    for variant in variants {
        assert_eq!(table(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn what_is_ambiguous_or_broken_names_its_line_and_its_remedy() {
    for (text, parts) in [
        (&b"a,b\nx,1\nZo\xe9,2\n"[..], ["line 3", "--encoding"]),
        (b"a;b\nx;7\n\ny;1,234\n", ["line 4", "--decimal"]),
        (b"a;b\nx;1.5\ny;2,5\n", ["line 2", "--text"]),
        (b"a,b\n\"x\ny\",1\nz,\"2\nw,3\n", ["line 4", "never closed"]),
        (b"a,b\n\"x\ny\",1\nz,2,3\nw,3\n", ["line 4", "--delimiter"]),
        (b"a,b\n,1\ny,2\n", ["line 2", "--subject"]),
        (b"x,1\ny,2\n", ["line 1", "--header-line"]),
        (b"a,b\nx,y,z\nu,v,w\n", ["line 1", "--header-line"]),
        (b"PK\x03\x04", ["workbook", "CSV"]),
    ] {
        let message = table(text).unwrap_err();
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    }
}

#[test]
fn debits_and_wide_digits_are_numbers() {
    let expected = facts(r#"[{"x", :b, -1.5}, {"y", :b, -2}, {"z", :b, 12.5}]"#);
    assert_eq!(table("a,b\nx,(1.5)\ny,2-\nz,１２．５\n"), Ok(expected));
}

#[test]
fn flags_settle_it() {
    let found = read(b"n;1;2\nZo\xe9;1,234;5\n", |input, found| {
        input.encoding = Some("latin1".into());
        let options = TableOptions {
            decimal: Some(','),
            header_line: Some(1),
            text: vec!["2".into()],
            ..Default::default()
        };
        read_table(input, &options, found)
    });
    assert_eq!(found, Ok(facts(r#"[{"Zoé", :"1", 1.234}, {"Zoé", :"2", "5"}]"#)));
}

#[test]
fn exported_cells_are_no_formulas_and_come_back() {
    let original = facts(r#"[{"=1+1", :"@p", "-x"}, {"=1+1", :"@p", "'+y"}, {"b", :n, -2.5}]"#);
    let predicates = original.iter().map(|fact| fact[1].clone()).collect();
    let mut out = Vec::new();
    write_table(&predicates, &mut original.iter().cloned(), b',', &mut out).unwrap();
    let expected = r#""subject","'@p","n"
"'=1+1","''+y",""
"'=1+1","'-x",""
"b","",-2.5
"#;
    assert_eq!(String::from_utf8_lossy(&out), expected);
    assert_eq!(table(out), Ok(original));
}

#[test]
fn json_lines_and_ntriples_keep_every_value() {
    let original = facts(
        r#"[{:a, :p, "x\n\"y"}, {"a", "p", :b}, {1, 2, 1/3}, {:"_:b", :"http://e.test/p", {"chat", :"@fr"}},
            {void, :q, [1, 2.5, %{"k" => true}]}, {:a, :q, %{"$kc3" => "1"}}, {:a, :q, "\xFF"},
            {:a, :q, 123456789012345678901234567890}, {:a, :q, [1 | 2]}, {:a, :q, %{k: 'c'}}, {:a, :q, 0.1}]"#,
    );
    let mut out = Vec::new();
    write_json_lines(&mut original.iter().cloned(), &mut out).unwrap();
    assert_eq!(
        read(&out, |input, found| read_json_lines(input, None, found)).as_ref(),
        Ok(&original)
    );
    out.clear();
    write_ntriples(&mut original.iter().cloned(), &mut out).unwrap();
    assert_eq!(read(&out, |input, found| read_ntriples(input, found)), Ok(original));
}

#[test]
fn json_records_are_subjects() {
    let lines =
        |text: &str| read(text.as_bytes(), |input, found| read_json_lines(input, None, found));
    assert_eq!(
        lines(
            "{\"n\": \"a\", \"b\": 1}\r\n\r\n{\"b\": null, \"c\": [2], \"n\": \"z\"}\n[1, \"p\", 2]"
        ),
        Ok(facts(r#"[{"a", :b, 1}, {"z", :c, [2]}, {1, :p, 2}]"#))
    );
    for document in
        ["[{\"id\": 1, \"a\": 2}]", "[\n {\"a\": 2,\n  \"id\": 1}\n]", "[[1, \"a\", 2]]"]
    {
        assert_eq!(lines(document), Ok(facts("[{1, :a, 2}]")));
    }
    assert!(lines("{\"id\": 1}\n{\"id\": }").unwrap_err().contains("line 2: bad JSON"));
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
