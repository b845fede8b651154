//! Ends a run in which something hangs.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Runs `work`. If that takes longer than `patience`, the process ends as after a violation.
pub fn watched<T>(what: &str, patience: Duration, work: impl FnOnce() -> T) -> T {
    let (done, is_done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            if is_done.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                println!("\nVIOLATION: {what} did not end in {patience:?}\nFAILED");
                std::process::exit(1);
            }
        });
        let outcome = work();
        drop(done);
        outcome
    })
}
