mod faults;
mod transactions;

use std::process::Command;

/// The exit status, and all that it printed.
fn stress(arguments: &[&str]) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_kc3-stress")).args(arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

#[test]
fn the_benchmarks_agree_with_their_peers_or_skip_them() {
    let (status, printed) = stress(&[
        "bench", "--runs", "1", "--scale", "0.002", "trees", "programs", "actors", "facts", "nodes",
    ]);
    assert!(status < 2 && printed.contains("transfer"), "{printed}");
}
