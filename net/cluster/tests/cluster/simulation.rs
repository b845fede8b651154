//! The cluster on a simulated clock, network and disks. `kc3-stress cluster` runs more of each.

use kc3_cluster::simulation::{DISK_FAULTS, simulate, simulate_disk_fault};

fn passed<T>(outcome: Result<T, String>) -> T {
    outcome.unwrap_or_else(|broken| panic!("{broken}"))
}

#[test]
fn a_cluster_keeps_its_promises_on_random_schedules() {
    let commits: u64 = (0..60).map(|seed| passed(simulate(seed)).commits).sum();
    assert!(commits > 500, "{commits}");
}

#[test]
fn a_schedule_replays_from_its_seed() {
    (1000..1010).for_each(|seed| assert_eq!(simulate(seed), simulate(seed), "seed {seed}"));
}

#[test]
fn a_member_outlives_a_fault_at_any_operation_of_its_disk() {
    let strikes = |operation: &u64| {
        passed(simulate_disk_fault(1, DISK_FAULTS[*operation as usize % 2], *operation))
    };
    let struck = (0..).take_while(strikes).count();
    assert!(struck > 60, "{struck}");
}
