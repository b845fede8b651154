//! Short runs of the tests that kill real processes.

use crate::stress;
use std::io::Write;
use std::process::Command;

fn run_clean(arguments: &[&str], signs: &[&str]) {
    let (status, printed) = stress(&[arguments, &["--seed", "1", "--actors", "4"]].concat());
    assert!(status == 0 && signs.iter().all(|sign| printed.contains(sign)), "{printed}");
}

#[test]
fn crashes_lose_no_acknowledged_write() {
    run_clean(&["crash", "--seconds", "4"], &["kills", "simulated disk", "no violation"]);
}

#[test]
fn peers_converge() {
    run_clean(&["replication", "--seconds", "5", "--schedules", "20"], &["faults", "no violation"]);
}

#[test]
fn a_cluster_stays_strictly_serializable() {
    run_clean(
        &["cluster", "--seconds", "8", "--schedules", "5"],
        &["kills of the leader", "no violation"],
    );
}

#[test]
fn messages_between_nodes_keep_their_order_and_monitors_fire_once() {
    if Command::new("nats-server").arg("--version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "cannot test nodes without nats-server");
        std::io::stderr().write_all(b"skipped nodes: nats-server is not installed\n").unwrap();
        return;
    }
    run_clean(
        &["nodes", "--seconds", "15"],
        &["kills of a server", "kills of a node", "no violation"],
    );
}

#[test]
fn damaged_input_never_panics_a_decoder() {
    run_clean(&["fuzz", "--seconds", "3"], &["file inputs", "peer inputs", "cluster inputs"]);
}

#[test]
fn a_flush_that_does_nothing_is_found_where_the_system_shows_flushes() {
    let folder = tempfile::tempdir().unwrap();
    let [source, library] = ["idle.c", "idle.so"].map(|name| folder.path().join(name));
    std::fs::write(&source, "int fsync(int f) { return 0; } int fdatasync(int f) { return 0; }")
        .unwrap();
    let mut compile = std::process::Command::new("cc");
    assert!(
        compile
            .args(["-shared", "-fPIC", "-o"])
            .args([&library, &source])
            .status()
            .unwrap()
            .success()
    );
    let mut crash = std::process::Command::new(env!("CARGO_BIN_EXE_kc3-stress"));
    let output =
        crash.args(["crash", "--seconds", "0.2"]).env("LD_PRELOAD", library).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(
        printed.contains("before it was on the disk") || printed.contains("not checked"),
        "{printed}"
    );
}
