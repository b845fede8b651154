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
        puts(double(3, 100) == 3 * 2 ** 100)";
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
fn a_part_that_a_pattern_leaves_out_is_freed_at_once() {
    let source = "def second = fn (pair, f) { {_, n} = pair; f(); n }
        shared = {[1], 1}
        List.each([1, 2, 3], fn (_) { second(shared, fn () { 0 }) })
        failed_task = fn () {
          before = Actor.list()
          task = Task.async(fn () { raise(:unheard) })
          while Actor.list() != before do Actor.sleep(1) end
          task
        }
        second({failed_task(), 2}, fn () { Actor.sleep(0); Err.puts(:later) })";
    let said = run_with("always", &[], source).stderr;
    assert!(said.contains(":unheard") && said.ends_with(":later\n"), "{said}");
}
