use kc3_tests::kc3s;

#[test]
fn each_mistake_names_its_cause_and_its_place() {
    let mistakes: [&[u8]; 24] = [
        b"puts(1)\nif true do\n  puts(2)\n",
        b"x = [1, 2\ny = 3",
        b"puts(\"open",
        b"x = 1 +",
        b"puts \"hello\"",
        "puts(“hello”)".as_bytes(),
        b"x = \"caf\xe9\"",
        b"x = 12abc",
        b"x = 'ab'",
        b"%{a 1}",
        b"break",
        b"def 1 = 2",
        b"total = 1\nputs(totl)",
        b"a = 2\nb = 1\na-b",
        b"List.revers([1])",
        b"Lst.reverse([1])",
        b"List.reverse([1], 2)",
        b"Str.size(42)",
        b"\"n = \" + 1",
        b"def half = fn (n) { n / 0 }\ndef outer = fn (l) { List.map(l, half) + [] }\nouter([1])",
        b"def one = fn (1) { :one }\none(2)",
        b"defmodule P do defstruct [x: 0] end\n%P{y: 1}",
        b"def m = macro (a, b) { a }\nm(1)",
        b"raise({:full, 3})",
    ];
    let report = |source: &&[u8]| {
        format!("{}\n\n{}", String::from_utf8_lossy(source).trim_end(), kc3s(&[], source).failure())
    };
    insta::assert_snapshot!(mistakes.iter().map(report).collect::<Vec<_>>().join("\n========\n"));
}

#[test]
fn a_syntax_error_in_the_middle_of_a_file_is_not_a_silent_stop() {
    let output = kc3s(&[], "puts(:before)\n)\nputs(:after)");
    assert_eq!(output.stdout, ":before\n");
    assert!(output.failure().contains("script.kc3:2:1"));
}
