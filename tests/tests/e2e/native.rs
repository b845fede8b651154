//! What the compiler to machine code promises, with the settings that users have.
#![cfg(all(target_os = "linux", target_arch = "x86_64"))]

use kc3_tests::{Folder, Output, command, run};

/// `warm` calls a function until the profiler's map shows code for that name.
const HELPERS: &str = r##"
def perf_map = "/tmp/perf-#{List.first(Str.split(File.read_all("/proc/self/stat"), " "))}.map"
def compiled? = fn (name) { Str.has_str?(ignore_errors(File.read_all(perf_map)) || "", " #{name} at ") }
def warm = fn (name, work) { while ! compiled?(name) do work() end }
def mappings = fn (rights) {
  List.filter(Str.split(File.read_all("/proc/self/maps"), "\n"), fn (line) { Str.has_str?(line, rights) })
}
def sum = fn (n) { total = 0; while n > 0 do total = total + n; n = n - 1 end; total }
"##;

fn run_with(mode: &str, flags: &[&str], source: &str) -> Output {
    let folder = Folder::default();
    folder.write("script.kc3", format!("{HELPERS}{source}\nignore_errors(File.unlink(perf_map))"));
    let mut kc3s = command("kc3s");
    kc3s.env("KC3_NATIVE", mode).env("KC3_PERF_MAP", "1").current_dir(folder.path());
    run(kc3s.args(flags).arg("script.kc3"), b"")
}

fn prints(flags: &[&str], source: &str, expected: &str) {
    for mode in ["on", "always"] {
        assert_eq!(run_with(mode, flags, source).clean(), expected, "{mode}");
    }
}

#[test]
fn the_variable_chooses_the_tier_and_a_wrong_value_is_refused() {
    let source = "sum(3); puts(compiled?(:sum))";
    for (mode, expected) in [("always", "true\n"), ("on", "false\n"), ("off", "false\n")] {
        assert_eq!(run_with(mode, &[], source).clean(), expected, "{mode}");
    }
    let refused = run_with("yes", &[], source);
    assert!(refused.status != Some(0) && refused.stdout.is_empty(), "{refused:?}");
    assert!(refused.stderr.contains("KC3_NATIVE is \"yes\"; it may be on, off or always"));
}

#[test]
fn hot_code_is_compiled_and_no_page_is_writable_and_executable() {
    prints(&[], "warm(:sum, fn () { sum(100000) }); puts(mappings(\" rwx\"))", "[]\n");
}

#[test]
fn an_integer_goes_on_as_a_big_one() {
    let source =
        "def double = fn (n, times) { while times > 0 do n = n * 2; times = times - 1 end; n }
        warm(:double, fn () { List.each(List.count(1000), fn (n) { double(n, 40) }) })
        puts(double(3, 100) == 3 * (2 ** 100))";
    prints(&[], source, "true\n");
}

#[test]
fn a_running_loop_is_preempted_sees_a_def_and_is_killed() {
    let source = "def goes_on? = fn () { true }
        def spin = fn () { turns = 0; while goes_on?() do turns = turns + 1 end; :stopped }
        def endless = fn (n) { while true do n = (n + 1) mod 7 end }
        task = Task.async(spin)
        warm(:spin, fn () { Actor.sleep(1) })
        def goes_on? = fn () { false }
        puts(Task.await(task))
        actor = Actor.spawn(fn () { endless(0) }, %{monitor: true})
        warm(:endless, fn () { Actor.sleep(1) })
        Actor.kill(actor)
        receive do {:down, _, reason} -> puts(reason) end";
    prints(&["--threads", "1"], source, ":stopped\n:killed\n");
}

#[test]
fn recursion_goes_as_deep_as_in_the_interpreter() {
    let source = |warm: &str| {
        format!(
            "def depth = fn (n) {{ if n == 0 do 0 else 1 + depth(n - 1) end }}
            {warm}
            List.each([999990, 999996, 999997, 999998, 999999, 1000000], fn (n) {{ puts(try(depth(n))) }})"
        )
    };
    let flags = ["--max-calls", "1000000"];
    let expected = run_with("off", &flags, &source("")).clean();
    assert!(expected.starts_with("{:ok, 999990}") && expected.contains(":limit"), "{expected}");
    prints(&flags, &source("warm(:depth, fn () { depth(10000) })"), &expected);
}

#[test]
fn replaced_code_is_freed() {
    let source = "def redefine = fn (times) {
          List.each(List.count(times), fn (n) { eval(quote def step = fn (x) { x + unquote(n) }); step(1) })
          List.length(Str.split(File.read_all(perf_map), \" step at \"))
        }
        def pages = fn () {
          List.sum(List.map(mappings(\" r-xp 00000000 00:00 \"), fn (line) {
            [start, stop] = List.map(Str.split(List.first(Str.split(line, \" \")), \"-\"), fn (it) { Str.to_integer(it, 16) })
            (stop - start) / 4096
          }))
        }
        {made, held} = {redefine(300), pages()}
        puts({redefine(500) - made >= 500, pages() - held < 50})";
    assert_eq!(run_with("always", &[], source).clean(), "{true, true}\n");
}

#[test]
fn code_that_has_seen_only_shared_objects_does_not_keep_others_alive() {
    let source = r#"def walk = fn (job, next, n) { {_, id} = job; if n == 0 do 0 else id + walk(next(), next, n - 1) end }
        shared = {[1], 1}
        k = 0; while k < 30000 || ! compiled?(:walk) do walk(shared, fn () { shared }, 20); k = k + 1 end
        peak = fn () { (U64) Str.split_words(Str.split(File.read_all("/proc/self/status"), "VmHWM:")[1])[0] }
        before = peak()
        puts({walk(shared, fn () { {List.count(2000), 1} }, 2000), peak() - before < 50000})"#;
    prints(&[], source, "{2000, true}\n");
}
