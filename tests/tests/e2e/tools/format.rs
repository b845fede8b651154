use super::piped;
use kc3_tests::Folder;
use std::os::unix::fs::PermissionsExt;

#[track_caller]
fn assert_layout(written: &str, wanted: &str) {
    assert_eq!(piped(&["fmt"], written).clean(), wanted);
    assert_eq!(piped(&["fmt"], wanted).clean(), wanted);
}

#[test]
fn there_is_one_layout() {
    for (written, wanted) in [
        ("", ""),
        ("\n\n#  top \n\n\n\nx=1+2*-y#why\n\n", "#  top\n\nx = 1 + 2 * -y  #why\n"),
        ("f( a ,b )[ 0 ].c ;{ 1,[a:1|t] }", "f(a, b)[0].c; {1, [a: 1 | t]}\n"),
        ("%{ \"a\"=>1 ,b:(U8)2 }\r\n!x", "%{\"a\" => 1, b: (U8) 2}\n! x\n"),
        ("def f=fn(x){x}\ng = fn () { }", "def f = fn (x) { x }\ng = fn () {}\n"),
        ("1/2 + 1 / 2 - - 1 + a-b+(F64) - inf", "1/2 + 1 / 2 - - 1 + a-b + (F64) - inf\n"),
        ("x=1\ny=(F64) - inf\nf(1,(F64) - inf)", "x = 1\ny = (F64) - inf\nf(1, (F64) - inf)\n"),
        ("if a do b\nelse c end", "if a do\n  b\nelse\n  c\nend\n"),
        ("if a &&\nb do\n\nc\n# last\n\nend", "if a &&\n    b do\n  c\n  # last\nend\n"),
        (
            "match x do\n1->a\n# two\n_ when b->\nc\nend",
            "match x do\n  1 -> a\n  # two\n  _ when b ->\n    c\nend\n",
        ),
        ("f(x,fn(y){\ny\n|>g()\n})", "f(x, fn (y) {\n  y\n    |> g()\n})\n"),
        ("fn{(0){1}\n(n){n}}", "fn {\n  (0) { 1 }\n  (n) { n }\n}\n"),
        ("load(path)\nx=a+-b", "load(path)\nx = a +-b\n"),
    ] {
        assert_layout(written, wanted);
    }
}

#[test]
fn the_code_in_a_string_is_laid_out_and_its_text_is_not() {
    for (written, wanted) in [
        (r##""#{ 1+1 }""##, r##""#{1 + 1}""##),
        (
            r##"f( "a+b ,#{a+b}:#{ -c }#{d}->#{ ! e }+ " )"##,
            r##"f("a+b ,#{a + b}:#{-c}#{d}->#{! e}+ ")"##,
        ),
        (
            r##""#{f( "x  #{[1,2]}",\"y  #{a*b}\" )}""##,
            r##""#{f("x  #{[1, 2]}", \"y  #{a * b}\")}""##,
        ),
        (r##"["\#{ 1+1 }",:"#{ 1+1 }"]"##, r##"["\#{ 1+1 }", :"#{ 1+1 }"]"##),
        (r##"if"#{a}"do"#{ {1,2} }"[ 0 ]end"##, r##"if "#{a}" do "#{{1, 2}}"[0] end"##),
        (r##""#{ (F64) - inf } #{fn(x){x}}""##, r##""#{(F64) - inf} #{fn (x) { x }}""##),
        ("  s=\"\"\"\n a  # b \n  #{ 1+1 }\n\"\"\"", "s = \"\"\"\n a  # b \n  #{1 + 1}\n\"\"\""),
        ("\"a #{if b do\nc#why\nend} d\"", "\"a #{if b do\n  c  #why\nend} d\""),
    ] {
        assert_layout(written, &format!("{wanted}\n"));
    }
}

#[test]
fn a_last_comma_stays_only_at_the_end_of_a_line() {
    for (written, wanted) in [
        ("f(fn () {\n1\n},)", "f(fn () {\n  1\n})\n"),
        ("[{1, }, %{a: 1 ,},\",]\",',',]", "[{1}, %{a: 1}, \",]\", ',']\n"),
        ("[\n1,\n2, # last\n]", "[\n  1,\n  2,  # last\n]\n"),
        ("[\n1 # one\n,]", "[\n  1  # one\n]\n"),
    ] {
        assert_layout(written, wanted);
    }
}

#[test]
fn a_body_around_one_of_several_lines_has_lines_of_its_own() {
    let chain =
        "if a do\n  1\nelse\n  if b do\n    2\n  else\n    if c do\n      3\n    end\n  end\nend\n";
    for (written, wanted) in [
        ("if a do 1 else if b do 2 else if c do\n3\nend end end", chain),
        ("if a do 1\nelse if b do 2\nelse if c do 3\nend end end", chain),
        ("if a do 1 else if b do 2 end end", "if a do 1 else if b do 2 end end\n"),
        ("fn () { f(do\n1 end) }", "fn () {\n  f(do\n    1\n  end)\n}\n"),
        ("receive do x -> if x do\n1 end end", "receive do\n  x -> if x do\n    1\n  end\nend\n"),
    ] {
        assert_layout(written, wanted);
    }
}

#[test]
fn an_operator_of_a_required_or_a_loading_file_stays_one() {
    let folder = Folder::default();
    folder
        .write(
            "lib/ops.kc3",
            "defoperator %KC3.Op{sym: :+-, precedence: 12, callable: fn (a, b) { [a, b] }}\n",
        )
        .write("main.kc3", "require Ops\nputs(1+-2)\nload(\"part.kc3\")\n")
        .write("part.kc3", "puts(3+-4)\n");
    folder.run("kc3", &["fmt"]).clean();
    assert_eq!(std::fs::read_to_string(folder.path().join("part.kc3")).unwrap(), "puts(3 +- 4)\n");
    assert_eq!(folder.run("kc3", &["run"]).clean(), "[1, 2]\n[3, 4]\n");
}

#[test]
fn what_cannot_be_read_is_left_and_the_rest_is_formatted() {
    let folder = Folder::default();
    let deep = "[".repeat(100_000);
    let broken: [(&str, &[u8]); 3] = [
        ("half.kc3", b"x=fn(){\n"),
        ("binary.kc3", b"x=1\n\xff\x00"),
        ("deep.kc3", deep.as_bytes()),
    ];
    broken.iter().for_each(|(name, bytes)| _ = folder.write(name, bytes));
    let good = folder.write("real/good", "x=1").path().join("real/good");
    std::fs::set_permissions(&good, PermissionsExt::from_mode(0o750)).unwrap();
    std::os::unix::fs::symlink(&good, folder.path().join("link.kc3")).unwrap();

    let checked = folder.run("kc3", &["fmt", "--check", "link.kc3"]);
    assert_eq!((checked.status, checked.stdout.as_str()), (Some(1), "link.kc3\n"));
    assert_eq!(std::fs::read(&good).unwrap(), b"x=1");
    let errors = folder.run("kc3", &["fmt", "."]).failure();
    for (name, bytes) in broken {
        assert!(errors.contains(name), "{errors}");
        assert_eq!(std::fs::read(folder.path().join(name)).unwrap(), bytes);
    }
    assert_eq!(std::fs::read(&good).unwrap(), b"x = 1\n");
    assert_eq!(good.metadata().unwrap().permissions().mode() & 0o777, 0o750);
    folder.run("kc3", &["fmt", "--check", "link.kc3"]).clean();
}

#[test]
fn a_pipe_is_passed_over_and_a_hard_link_is_kept() {
    let folder = Folder::default();
    let path = |name: &str| folder.path().join(name);
    folder.write("a.kc3", "x=[1      ]");
    std::fs::hard_link(path("a.kc3"), path("twin")).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(path("p.kc3")).status().unwrap().success());
    assert_eq!(folder.run("kc3", &["check"]).clean(), "0 errors and 0 warnings in 1 file\n");
    folder.run("kc3", &["fmt"]).clean();
    assert_eq!(std::fs::read_to_string(path("twin")).unwrap(), "x = [1]\n");
}
