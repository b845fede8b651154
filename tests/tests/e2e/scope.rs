//! What programs for the C implementation need of the language: its scope, and its leniency.

use kc3_tests::{Folder, eval, kc3s};

fn dynamic(source: &str) -> String {
    kc3s(&["--dynamic-scope"], source).clean()
}

#[test]
fn a_free_name_is_the_variable_of_the_newest_call_that_has_it() {
    for (body, expected) in [
        ("x = 1; [show()]", "[1]"),
        ("x = 1; show()", "1"),
        ("x = [1]; y = x; x = y + [2]; List.length(x); [show()]", "[[1, 2]]"),
        ("x = 1; List.map([1, 2], fn (item) { show() + item })", "[2, 3]"),
        ("x = 1; List.map([7], fn (x) { show() })", "[7]"),
        ("x = 1; relay(5)", "1"),
        ("x = 1; hide(5)", "5"),
        ("x = 1; {hide(5), show()}", "{5, 1}"),
        ("x = 1; maybe(false) + maybe(true)", "3"),
        ("x = 1; {let(%{x: 2}, show()), show()}", "{2, 1}"),
        ("let %{x: 2} do relay(0) end", "2"),
        ("let %{x: 2} do x = 3; relay(0) end", "3"),
        ("{x, _} = {4, 5}; eval(quote show())", "4"),
        ("x = 1; change(); x", "1"),
        ("x = 6; made = fn () { x; relay(0) }; x = 7; made()", "6"),
        ("x = fn (n) { n * 2 }; call_it()", "8"),
        ("x = 2; add_to_it()", "3"),
    ] {
        let source = format!(
            "def show = fn () {{ x }}
             def relay = fn (n) {{ if n == 0 do show() else relay(n - 1) end }}
             def hide = fn (x) {{ relay(3) }}
             def maybe = fn (binds) {{ if binds do x = 2 end; show() }}
             def change = fn () {{ x = x + 1 }}
             def call_it = fn () {{ x(4) }}
             def add_to_it = fn () {{ if false do x = 0 end; x + 1 }}
             def main = fn () {{ {body} }}
             puts(main())"
        );
        assert_eq!(dynamic(&source).trim_end(), expected, "{body}");
    }
}

#[test]
fn the_order_of_definitions_does_not_matter() {
    let source = "def inner = fn () { 0 }
        def middle = fn () { inner() }
        def outer = fn (x) { middle() }
        closure = fn (x) { middle() }
        def early = fn (x) { late() }
        def late = fn () { x }
        def inner = fn () { x }
        def again = fn (_) { 0 }
        def again = fn (n) { if n == 0 do x else (fn (x) { again(0) })(n) end }
        x = 4
        puts([outer(1), closure(2), early(3), inner(), again(5)])";
    assert_eq!(dynamic(source), "[1, 2, 3, 4, 5]\n");
}

#[test]
fn a_global_comes_first_and_the_library_hides_nothing() {
    let source = "def shade = :global
        def show = fn () { {shade, list, f} }
        def main = fn (shade, list, f) { List.map([0], fn (_) { show() }) }
        def unused = fn () { never_bound }
        puts(main(1, 2, 3))
        puts(try(unused())[2])";
    assert_eq!(dynamic(source), "[{:global, 2, 3}]\n:unbound\n");
}

#[test]
fn templates_see_through_templates_and_functions() {
    let folder = Folder::default();
    folder.write("row.ekc3", "<%= title %>:<%= item %>/<%= mark %> ").write(
        "main.kc3",
        r#"def page = EKC3.parse_str("<% mark = 9 %><%= raw str(List.map(items, fn (item) { row() })) %>")
           def row = fn () { EKC3.render_file("row.ekc3") }
           def view = fn () { EKC3.render(page) }
           def main = fn (title) { items = [1, 2]; view() }
           puts(main("<t>"))"#,
    );
    let printed = folder.run("kc3s", &["--dynamic-scope", "main.kc3"]).clean();
    assert_eq!(printed, "&lt;t&gt;:1/9 &lt;t&gt;:2/9 \n");
}

#[test]
fn tail_calls_take_no_stack_and_deep_calls_still_find_the_name() {
    let loops = "def even = fn (n) { if n == 0 do {start, last} else odd(n - 1) end }
        def odd = fn (m) { last = m; even(m - 1) }
        def main = fn (start) { even(20000) }
        puts(main(:s))";
    assert_eq!(kc3s(&["--dynamic-scope", "--max-calls", "20"], loops).clean(), "{:s, 1}\n");
    let deep = "def sum = fn (n) { if n == 0 do 0 else sum(n - 1) + step end }
        def main = fn (step) { sum(200000) }
        puts([main(1), main(2)])";
    assert_eq!(dynamic(deep), "[200000, 400000]\n");
}

#[test]
fn without_the_flag_the_error_names_it() {
    let error = kc3s(&[], "def show = fn () { depth }\n(fn (depth) { show() })(1)").failure();
    assert!(
        error.contains("`depth` is not defined") && error.contains("--dynamic-scope"),
        "{error}"
    );
}

#[test]
fn a_spare_end_is_a_warning_once_or_an_error_or_nothing() {
    let source = "f = fn {\n  () {\n    1\n    end # why\n  }\n  end\n}\nputs(f())";
    let output = kc3s(&[], source);
    assert_eq!((output.status, &*output.stdout), (Some(0), "1\n"));
    assert_eq!(output.stderr.matches("warning: this `end` closes nothing").count(), 2);
    assert!(output.stderr.contains("script.kc3:4:5"), "{}", output.stderr);
    assert!(kc3s(&["--strict"], source).failure().starts_with("error: this `end`"));
    assert_eq!(kc3s(&["--no-warnings"], source).clean(), "1\n");
    kc3s(&[], "fn () { 1 end }").failure();
}

#[test]
fn the_other_spellings_of_the_c_implementation_are_read() {
    for (code, expected) in [
        ("let(%{n: 1}, n + 1) * 2", "4"),
        ("let(%{a: %{n: 1}}).a do n end", "1"),
        ("(U8[4]) {}", "(U8[]) {0, 0, 0, 0}"),
        ("((S32[2][1]) {{1}, {2}})[1][0]", "2"),
        ("try((U8[3]) {1})[2]", ":type"),
        ("try((U8[99999][99999][99999]) {})[2]", ":limit"),
        ("quote (U8[4]) {}", "(U8[4]) {}"),
        ("(fn () { k + j } [k: 5, j: 1])()", "6"),
        ("k = [1, :a]; eval(Tag.from_str(inspect(fn () { k })))()", "[1, :a]"),
        (
            r#"{Str.size(:abc), File.ext(:"a.b"), Sh.escape(:a), URL.eat(:"/a/b", 1)}"#,
            r#"{3, "b", "a", "/b"}"#,
        ),
    ] {
        assert_eq!(eval(&format!("puts({code})")).trim_end(), expected, "{code}");
    }
}

#[test]
fn a_template_follows_its_variables_and_new_definitions_from_one_rendering_to_the_next() {
    let source = r#"def t = EKC3.parse_str("<%= twice(x) %>")
        def x = 1
        def twice = fn (n) { n * 2 }
        show = fn (variables) { EKC3.render(t, variables) }
        before = [show(%{}), show(%{x: 2}), show(%{x: 3}), show(%{}), show(%{twice: fn (n) { n }})]
        with_macro = show(%{twice: macro (code) { inspect(code) }})
        def twice = macro (_) { 9 }
        puts(List.join(before + [with_macro, show(%{})], " "))"#;
    assert_eq!(eval(source), "2 4 6 2 1 x 9\n");
}
