//! Seeded simulations. Schedule `n` of a run has the seed of the run plus `n`, and replays alone.

use super::Recorder;
use crate::summary::Summary;
use kc3_cluster::simulation::{DISK_FAULTS, simulate, simulate_disk_fault};
use std::time::Instant;

/// `None` if there are no schedules to run.
fn schedules(
    count: u64,
    seed: u64,
    run: impl Fn(u64, &Recorder) -> Result<(), String>,
) -> Option<Summary> {
    let recorder = Recorder::new("simulated schedules");
    for schedule in (0..count).take_while(|_| recorder.is_clean()) {
        let began = Instant::now();
        let outcome = run(seed.wrapping_add(schedule), &recorder);
        recorder.operation(outcome.map_err(|broken| recorder.violation(broken)).is_ok(), 0, began);
    }
    (count > 0).then(|| recorder.finish())
}

pub fn peer_schedules(count: u64, seed: u64) -> Option<Summary> {
    schedules(count, seed, |seed, _| kc3_facts::simulation::simulate_peers(seed))
}

pub fn cluster_schedules(count: u64, seed: u64) -> Option<Summary> {
    schedules(count, seed, |seed, recorder| {
        simulate(seed).map(|outcome| recorder.faults("of all kinds", outcome.faults))
    })
}

pub fn cluster_disk_faults() -> Summary {
    let recorder = Recorder::new("a fault at each operation of a member's disk");
    for (member, fault) in (1..=3).flat_map(|member| DISK_FAULTS.map(|fault| (member, fault))) {
        for operation in (0..).take_while(|_| recorder.is_clean()) {
            let began = Instant::now();
            match simulate_disk_fault(member, fault, operation) {
                Ok(true) => recorder.operation(true, 0, began),
                Ok(false) => break,
                Err(broken) => recorder.violation(broken),
            }
        }
    }
    recorder.finish()
}
