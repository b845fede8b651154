use kc3_exchange::*;

use crate::{Outcome, assert_found, assert_refused, facts, read};

fn with(text: impl AsRef<[u8]>, options: TableOptions) -> Outcome {
    read(text, None, |input, found| read_table(input, &options, found))
}

fn table(text: impl AsRef<[u8]>) -> Outcome {
    with(text, TableOptions::default())
}

const CLEAN: &str = "name,price,zip,note\nZoé,1234.5,01234,\"a, b\"\nBo,2,75001,\n";

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let expected = facts(
        r#"[{"Zoé", :price, 1234.5}, {"Zoé", :zip, "01234"}, {"Zoé", :note, "a, b"},
            {"Bo", :price, 2}, {"Bo", :zip, "75001"}]"#,
    );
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
        assert_eq!(
            table(&variant).unwrap().facts,
            expected,
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn what_is_ambiguous_or_broken_names_its_line_and_its_remedy() {
    for (text, parts) in [
        (&b"a,b\n\xc3\xa9,1\nZo\xe9,2\n"[..], ["line 3", "--encoding"]),
        (b"a;b\nx;7\n\ny;1,234\n", ["line 4", "--decimal"]),
        (b"a,b,c\nx,1.250,\"3,4\"\n", ["line 2", "--decimal"]),
        (b"a,b\nx,\"1\" \"2\"\n", ["line 2", "--quotes"]),
        (b"a;b\nx;1.5\ny;2,5\n", ["line 2", "--text"]),
        (b"a,b\n\"x\ny\",1\nz,\"2\nw,3\n", ["line 4", "never closed"]),
        (b"a,b\n\"x\ny\",1\nz,2,3\nw,3\n", ["line 4", "--delimiter"]),
        (b"a,b\n,1\ny,2\n", ["line 2", "--subject"]),
        (b"x,1\ny,2\n", ["line 1", "--header-line"]),
        (b"a,b\nx,y,z\nu,v,w\n", ["line 1", "--header-line"]),
        (b"PK\x03\x04", ["workbook", "CSV"]),
    ] {
        assert_refused(table(text), &parts);
    }
}

#[test]
fn a_certain_reading_needs_no_notice() {
    for (text, expected) in [
        ("id,a,b\nx,1.250,true\n", r#"[{"x", :a, 1.25}, {"x", :b, true}]"#),
        ("id;a\nx;1.250,5\n", r#"[{"x", :a, 1250.5}]"#),
        ("id,a\nx,１２．５\n", r#"[{"x", :a, 12.5}]"#),
        ("#,a\n1,Ada\n", r#"[{1, :a, "Ada"}]"#),
        ("id\ta\nx\t\"1\n2\"\"\"\n", r#"[{"x", :a, "1\n2\""}]"#),
    ] {
        assert_found(table(text), expected, &[]);
    }
}

#[test]
fn each_guess_and_each_loss_is_told() {
    for (text, expected, told) in [
        ("a,b\nx,(1.5)\ny,2-\n", r#"[{"x", :b, -1.5}, {"y", :b, -2}]"#, "read as -1.5"),
        ("a,b\nx,555 123 456\n", r#"[{"x", :b, 555123456}]"#, "--text"),
        ("a,b\nx,\"3,4\"\n", r#"[{"x", :b, 3.4}]"#, "--text"),
        ("a;b;c\nx;1.250;3,4\n", r#"[{"x", :b, 1250}, {"x", :c, 3.4}]"#, "--decimal"),
        ("a\tb\nx\t1.250\n", r#"[{"x", :b, 1.25}]"#, "--decimal"),
        (
            "a,b\nx,0.1234567890123456789\n",
            r#"[{"x", :b, 1234567890123456789/10000000000000000000}]"#,
            "ratio",
        ),
        (
            "a,b\nx,NA\ny,NA\nz,1\n",
            r#"[{"x", :b, "NA"}, {"y", :b, "NA"}, {"z", :b, 1}]"#,
            "2 in all",
        ),
        ("a,b\nx,+1\ny,-2\n", r#"[{"x", :b, "+1"}, {"y", :b, "-2"}]"#, "whole column"),
        ("a,b\nx,1e5\n", r#"[{"x", :b, "1e5"}]"#, "whole column"),
        ("a,b\n3.1,x\n3.10,y\n", r#"[{"3.1", :b, "x"}, {"3.10", :b, "y"}]"#, "subjects stay text"),
        ("a,b\nx,1\nx,2\n", r#"[{"x", :b, 1}, {"x", :b, 2}]"#, "comes again"),
        ("a,b,b\nx,1,1\n", r#"[{"x", :b, 1}]"#, "one predicate"),
        ("a,b,c\nx,14", r#"[{"x", :b, 14}]"#, "cut short"),
        ("a,b\n", "[]", "no rows"),
        ("# rain, 2020\nday,mm\nx,3\n", r#"[{"x", :mm, 3}]"#, "line 2 is the header"),
        ("# a, b\nc,d\ne,f\n", r#"[{"c", :b, "d"}, {"e", :b, "f"}]"#, "may be a comment"),
        ("n, m;o\nA, B;\nC, D;x\n", r#"[{"C, D", :o, "x"}]"#, "--delimiter"),
        ("a\tb\nx\t\"y\nz\t1\"\n", r#"[{"x", :b, "\"y"}, {"z", :b, "1\""}]"#, "--quotes on"),
        ("a\tb\nx\t\"Big\" news\n", r#"[{"x", :b, "\"Big\" news"}]"#, "--quotes on"),
        ("a,b\nx,\"y\nz,1\"\n", r#"[{"x", :b, "y\nz,1"}]"#, "--quotes off"),
    ] {
        assert_found(table(text), expected, &[told]);
    }
}

#[test]
fn an_older_encoding_is_found() {
    for (label, name, line_end) in [
        ("windows-1252", "Zoé Müller, São Paulo", "\r\n"),
        ("windows-1251", "Пётр Иванов из Москвы", "\r\n"),
        ("Shift_JIS", "東京都の山田さん", "\n"),
        ("macintosh", "Zoé Müller", "\r"),
    ] {
        let text = format!("id;name{line_end}1;{name}{line_end}");
        let (bytes, ..) = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(&text);
        assert_found(table(bytes), &format!("[{{1, :name, {name:?}}}]"), &[label, "--encoding"]);
    }
}

#[test]
fn a_repeat_is_told_however_late_and_a_notice_is_short() {
    let rows: String = (0..12_000).map(|n| format!("{n},{n}\n")).collect();
    let notices = table(format!("id,v\n{rows}5,{}\n", "x".repeat(100_000))).unwrap().notices;
    assert!(notices.contains("line 12002: the subject 5") && notices.len() < 500, "{notices}");
}

#[test]
fn a_row_of_countless_cells_is_refused() {
    let options = TableOptions { delimiter: Some(b','), ..Default::default() };
    assert_refused(with(format!("a,b\nx{}", ",".repeat(1 << 20)), options), &["line 2", "cells"]);
}

#[test]
fn flags_settle_it() {
    let options = TableOptions {
        decimal: Some(','),
        header_line: Some(1),
        text: vec!["2".into()],
        quotes: Some(false),
        ..Default::default()
    };
    let found = read(b"n;1;2\n\"Zo\xe9;1,234;5\n", Some("latin1"), |input, found| {
        read_table(input, &options, found)
    });
    assert_found(found, r#"[{"\"Zoé", :"1", 1.234}, {"\"Zoé", :"2", "5"}]"#, &[]);
    let tabs = TableOptions { expects_tabs: true, ..Default::default() };
    assert_found(with("a,b,c\td\n1,2,3\tx\n", tabs), r#"[{"1,2,3", :d, "x"}]"#, &[]);
}

#[test]
fn exported_cells_are_no_formulas_and_come_back() {
    let original = facts(r#"[{"=1+1", :"@p", "-x"}, {"=1+1", :"@p", "'+y"}, {"b", :n, -2.5}]"#);
    let predicates = original.iter().map(|fact| fact[1].clone()).collect();
    let mut out = Vec::new();
    write_table(&predicates, &mut original.iter().cloned(), ',', &mut out).unwrap();
    let expected = r#""subject","'@p","n"
"'=1+1","''+y",""
"'=1+1","'-x",""
"b","",-2.5
"#;
    assert_eq!(String::from_utf8_lossy(&out), expected);
    assert_eq!(table(out).unwrap().facts, original);
}

#[test]
fn only_numbers_are_written_bare() {
    let row =
        kc3_lang::read::read_data("", r#"["007", "x;=1", -1/4, -1/3, (F64) -inf, 7]"#).unwrap();
    let mut out = Vec::new();
    write_row(row.items().map(Some), ',', &mut out).unwrap();
    assert_eq!(out, b"\"007\",\"x;=1\",-0.25,\"'-1/3\",\"'-inf\",7\n");
}

#[test]
fn a_first_row_that_looks_like_data_is_told() {
    for text in [
        "Ada,1990\nBo,1991\n",
        "Ada,2024-01-02\nBo,2024-11-30\n",
        "Ada,true\nBo,false\n",
        "a@x.test,Ada\nb@x.test,Bo\n",
        "Ada,$5\nBo,$12.50\n",
        "A-17,Ada\nA-204,Bo\n",
        "Ada,London\nBo,Paris\nCy,London\n",
    ] {
        let notices = table(text).unwrap().notices;
        assert!(notices.contains("--header-line 0"), "{text}{notices}");
    }
    for text in ["name,2023,2024\nAda,5,7\n", "name,q1\nAda,5\n", "day,2024-01-02\nmon,x\n"] {
        assert_eq!(table(text).unwrap().notices, "", "{text}");
    }
    assert_refused(table("x,1\ny,2\n"), &["--header-line", "0 if none"]);
}

#[test]
fn a_table_may_have_no_header() {
    let options = TableOptions { header_line: Some(0), ..Default::default() };
    let expected = r#"[{"x", :column_2, 1}, {"y", :column_2, 2}, {"y", :column_3, "z"}]"#;
    assert_found(with("x,1,\ny,2,z\n", options), expected, &[]);
}
