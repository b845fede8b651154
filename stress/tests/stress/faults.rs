//! Short runs of the tests that kill real processes.

use crate::stress;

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
    run_clean(&["cluster", "--seconds", "8"], &["kills of the leader", "no violation"]);
}
