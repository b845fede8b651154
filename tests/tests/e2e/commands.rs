use kc3_tests::{Folder, ikc3, kc3s};

#[test]
fn ikc3_goes_on_after_errors_and_keeps_what_was_assigned() {
    let output =
        ikc3(&[], "if true do a = 1; 1 / 0 end\nf = fn () {\n  ]\n  puts(:inside)\n}\na + 1\n");
    assert_eq!(output.stdout, "2\n");
    let errors = output.failure();
    assert!(errors.contains("division by zero") && errors.contains("stdin:3:3"), "{errors}");
}

#[test]
fn a_script_gets_its_arguments_and_sets_its_status() {
    let folder = Folder::default();
    folder.write("s.kc3", "#!/usr/bin/env kc3s\nputs(List.next(args()))\nexit(3)");
    let output = folder.run("kc3s", &["s.kc3", "--threads", "x"]);
    assert_eq!(
        (output.status, output.stdout.as_str()),
        (Some(3), "[\"s.kc3\", \"--threads\", \"x\"]\n")
    );
}

#[test]
fn files_then_expressions_then_standard_input() {
    let folder = Folder::default();
    folder.write("a.kc3", "x = 1").write("b.kc3", "x = x + 1");
    assert_eq!(
        folder.run("ikc3", &["-l", "a.kc3", "--load", "b.kc3", "-e", "-x"]).clean(),
        "1\n2\n-2\n"
    );
    assert_eq!(ikc3(&["--quit"], "1").clean(), "");
    assert!(folder.run("kc3s", &["missing.kc3"]).failure().contains("cannot read missing.kc3"));
}

#[test]
fn a_script_ends_without_waiting_for_its_actors() {
    assert_eq!(
        kc3s(&[], "Actor.spawn(fn () { while true do void end })\nputs(:done)").clean(),
        ":done\n"
    );
}
