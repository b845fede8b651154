use crate::stress;

const EXAMPLE: &str = include_str!("../../../examples/stress_stock.kc3");

fn run(source: &str) -> (i32, String, String) {
    let folder = tempfile::tempdir().unwrap();
    let [file, report] =
        ["own.kc3", "report.html"].map(|name| folder.path().join(name).display().to_string());
    std::fs::write(&file, source).unwrap();
    let (status, printed) =
        stress(&["run", &file, "--seconds", "0.3", "--seed", "1", "--report", &report]);
    (status, printed, std::fs::read_to_string(report).unwrap_or_default())
}

#[test]
fn the_workloads_show_no_violation() {
    for threads in ["1", "3"] {
        let (status, printed) =
            stress(&["transactions", "--seconds", "3", "--seed", "7", "--threads", threads]);
        assert!(
            status == 0 && printed.contains("list-append") && !printed.contains(": 0 committed"),
            "{printed}"
        );
    }
}

#[test]
fn a_workload_of_ones_own_runs_and_gets_a_report() {
    let (status, printed, report) = run(EXAMPLE);
    assert!(status == 0 && printed.contains("p99"), "{printed}");
    assert!(report.contains("No violation") && report.contains("<polyline"));
}

#[test]
fn a_broken_invariant_fails_and_its_text_stays_text() {
    let (status, printed, report) =
        run(&format!("{EXAMPLE}\ndef invariant = fn (db) {{ raise(\"<script>\") }}"));
    assert!(status == 1 && printed.contains("VIOLATION") && printed.contains("seed"), "{printed}");
    assert!(report.contains("&lt;script&gt;") && !report.contains("<script>"));
}

#[test]
fn a_file_without_the_three_functions_is_refused() {
    let (status, printed, _) = run("def setup = fn () { 1 }");
    assert!(status == 2 && printed.contains("does not define `operation`"), "{printed}");
}

#[test]
fn a_run_without_a_commit_fails() {
    let (status, printed, _) =
        run(&format!("{EXAMPLE}\ndef operation = fn (db, seed) {{ raise(:abort) }}"));
    assert!(status == 1 && printed.contains("nothing was committed"), "{printed}");
}

#[test]
fn a_run_with_an_operation_that_hangs_ends_and_fails() {
    let hangs = "def operation = fn (db, seed) { while true do Actor.sleep(100) end }";
    let (status, printed, _) = run(&format!("{EXAMPLE}\n{hangs}"));
    assert!(status == 1 && printed.contains("an operation did not end"), "{printed}");
}
