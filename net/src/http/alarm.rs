//! A deadline that moves with every request, on a timer that is seldom set.

use kc3_scheduler::{Sleep, sleep};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

/// That long from now. A century stands for anything longer.
pub(super) fn after(time: Duration) -> Instant {
    Instant::now() + time.min(Duration::from_secs(100 * 365 * 86_400))
}

#[derive(Default)]
pub(super) struct Alarm(Option<(Instant, Sleep)>);

impl Alarm {
    /// A timer that rings too early is kept, and set again when it has rung.
    pub fn poll(&mut self, context: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        loop {
            match &mut self.0 {
                Some((set_for, timer)) if *set_for <= deadline => {
                    std::task::ready!(Pin::new(timer).poll(context));
                    if Instant::now() >= deadline {
                        return Poll::Ready(());
                    }
                }
                _ => {}
            }
            self.0 = Some((deadline, sleep(deadline.saturating_duration_since(Instant::now()))));
        }
    }
}
