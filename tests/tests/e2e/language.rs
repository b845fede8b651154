use kc3_tests::{Folder, eval, files, kc3s, transcript};

#[test]
fn transcripts() {
    for path in files("tests/transcripts", "ikc3") {
        // They show what some likely mistakes mean.
        transcript(
            &path.display().to_string(),
            "--no-warnings",
            &std::fs::read_to_string(&path).unwrap(),
        );
    }
}

#[test]
fn deep_recursion_works_and_endless_recursion_is_an_error() {
    let script = "
        def depth = fn (n) { if n == 0 do 0 else 1 + depth(n - 1) end }
        puts(depth(100000))
        puts(try(depth(-1))[1])
        def spin = fn (n) { match n do 0 -> :done; _ -> spin(n - 1) end }
        puts(spin(2100000))";
    assert_eq!(eval(script), "100000\npast the limit of 2000000 calls in progress\n:done\n");
}

#[test]
fn a_value_nested_a_million_deep() {
    let script = r##"
        nest = fn (wrap) { List.reduce(List.count(1000000), :core, wrap) }
        wrap = fn (n, inner) { match n mod 3 do 0 -> {inner, 1}; 1 -> [inner]; _ -> %{k: inner} end }
        {a, b} = {nest(wrap), nest(wrap)}
        puts("#{a == b} #{a < b} #{hash(a) == hash(b)} #{Str.size(inspect(a)) > 3000000}")
        {a, b} = {void, void}
        puts(:dropped)"##;
    assert_eq!(kc3s(&[], script).clean(), "true false true true\n:dropped\n");
}

#[test]
fn limits_are_errors_that_flags_move() {
    for (source, flag, value) in [
        ("f = fn (n) { if n do 1 + f(n - 1) else 0 end }; f(200)", "--max-calls", "100"),
        ("2 ** 200", "--max-integer-bits", "100"),
        ("1 << 200", "--max-integer-bits", "100"),
        ("List.count(1000)", "--max-bytes", "5000"),
        ("s = \"ab\"; while Str.size(s) < 9000 do s = s + s end", "--max-bytes", "5000"),
        ("[[[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]]]", "--max-nesting", "20"),
    ] {
        kc3s(&[], source).clean();
        let error = kc3s(&[flag, value], source).failure();
        assert!(error.contains("past the limit") && error.contains(flag), "{error}");
    }
    let nested = format!("{}1{}", "(".repeat(5000), ")".repeat(5000));
    assert!(kc3s(&[], &nested).failure().contains("1000 levels of nesting"));
    kc3s(&["--max-nesting", "6000"], &nested).clean();
}

#[test]
fn deep_patterns_and_functions_need_no_large_stack_of_the_process() {
    let pattern = format!("{}x{}", "{".repeat(20_000), "}".repeat(20_000));
    let functions = format!("{}1{}", "fn () { ".repeat(100), " }".repeat(100));
    let script = format!("f = fn ({pattern}) {{ x }}; f = {functions}; puts(1)");
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", r#"ulimit -s 1024; exec "$0" --max-nesting 100000"#])
        .arg(kc3_tests::binary("kc3s"));
    assert_eq!(kc3_tests::run(&mut shell, script.as_bytes()).clean(), "1\n");
}

#[test]
fn very_long_expressions_compile() {
    let items = |item: &str| vec![item; 40_000].join(", ");
    let script = format!(
        "x = 1\nputs({})\nputs(List.length([{}]))\nputs({{{}}}[39999])\nputs(Str.size(\"{}\"))",
        vec!["x"; 40_000].join(" + "),
        items("x"),
        items("x"),
        "#{x}".repeat(40_000)
    );
    assert_eq!(kc3s(&[], script).clean(), "40000\n40000\n1\n40000\n");
}

#[test]
fn modules_are_found_and_loaded_once() {
    let folder = Folder::default();
    folder
        .write("app/main.kc3", "require A.BigName\nrequire A.BigName\nrequire Far\nputs(A.BigName.n + Far.n)\nputs(try(secret)[2])")
        .write("app/a/big_name.kc3", "puts(:loading)\nsecret = 1\nrequire Helper\ndefmodule A.BigName do def n = Helper.n end")
        .write("app/lib/helper.kc3", "require A.BigName\ndefmodule Helper do def n = 40 end")
        .write("elsewhere/far.kc3", "defmodule Far do def n = 2 end");
    let mut command = kc3_tests::command("kc3s");
    let output = kc3_tests::run(
        command.arg("app/main.kc3").env("KC3_PATH", "elsewhere").current_dir(folder.path()),
        b"",
    );
    assert_eq!(output.clean(), ":loading\n42\n:unbound\n");
}

#[test]
fn a_loaded_file_shares_the_top_level_variables() {
    let folder = Folder::default();
    folder.write("part.kc3", "total = total + step\nfresh = 7");
    folder.write("main.kc3", "total = 1\nif true do\n step = 2\n load(\"part.kc3\")\n puts({total, fresh})\nend\nputs(total)");
    assert_eq!(folder.run("kc3s", &["main.kc3"]).clean(), "{3, 7}\n3\n");
}

#[test]
fn a_script_reads_the_same_however_it_was_saved() {
    let text = "# é\nx = \"\"\"\nsé\nb\n\"\"\"\nputs(inspect(x))\nputs(1 + 2)\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(unit).collect()
    };
    let variants: [Vec<u8>; 8] = [
        text.replace("= \"\"\"", "= \"\"\" \t").into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace(" + ", "\u{a0}+\u{a0}").into(),
        text.trim_end().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for variant in variants {
        assert_eq!(kc3s(&[], &variant).clean(), "\"sé\\nb\"\n3\n", "{variant:?}");
        assert!(kc3_tests::ikc3(&[], &variant).clean().contains("\"sé\\nb\"\n"), "{variant:?}");
    }
}
