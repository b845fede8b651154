//! The blocking pool: threads for work that would hold up a worker. They come and go with demand.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::limits::{BLOCKING_LINGER, BLOCKING_THREADS, COMPUTING_NICENESS, THREAD_STACK_BYTES};
use crate::{Promise, promise};

struct Jobs {
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

struct Crew {
    name: &'static str,
    niceness: i32,
    jobs: Mutex<Jobs>,
    bell: Condvar,
}

static BLOCKING: Crew = Crew::new("kc3-blocking", 0);
static COMPUTING: Crew = Crew::new("kc3-computing", COMPUTING_NICENESS);

/// The result of [`offload`] or [`compute`]. A panic in the work goes on in whoever polls this.
pub struct Job<T>(Promise<thread::Result<T>>);

/// Runs `work` on another thread. It runs to its end even if the job is dropped.
pub fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Job<T> {
    BLOCKING.submit(work)
}

/// The same for work that keeps a core busy. Its thread gives way to a worker on the same core.
pub fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Job<T> {
    COMPUTING.submit(work)
}

impl Crew {
    const fn new(name: &'static str, niceness: i32) -> Self {
        let jobs = Mutex::new(Jobs { queue: VecDeque::new(), threads: 0, idle: 0 });
        Self { name, niceness, jobs, bell: Condvar::new() }
    }

    fn submit<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Job<T> {
        let (resolver, promise) = promise();
        let mut jobs = self.jobs.lock();
        jobs.queue.push_back(Box::new(|| resolver.resolve(catch_unwind(AssertUnwindSafe(work)))));
        if jobs.queue.len() <= jobs.idle {
            self.bell.notify_one();
        } else if jobs.threads < BLOCKING_THREADS {
            let builder = thread::Builder::new().name(self.name.into());
            match builder.stack_size(THREAD_STACK_BYTES).spawn(|| self.serve()) {
                Ok(_) => jobs.threads += 1,
                Err(error) => assert!(jobs.threads > 0, "cannot start a thread: {error}"),
            }
        }
        Job(promise)
    }

    fn serve(&self) {
        // Elsewhere this would change the whole process. If it fails, only latency suffers.
        if cfg!(target_os = "linux") && self.niceness != 0 {
            let _ = rustix::process::nice(self.niceness);
        }
        let mut jobs = self.jobs.lock();
        loop {
            if let Some(job) = jobs.queue.pop_front() {
                MutexGuard::unlocked(&mut jobs, job);
                continue;
            }
            jobs.idle += 1;
            let lingered = self.bell.wait_for(&mut jobs, BLOCKING_LINGER).timed_out();
            jobs.idle -= 1;
            if lingered && jobs.queue.is_empty() {
                jobs.threads -= 1;
                return;
            }
        }
    }
}

impl<T> Future for Job<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        Pin::new(&mut self.0).poll(context).map(|outcome| {
            outcome
                .expect("a job is polled to its end only once")
                .unwrap_or_else(|p| resume_unwind(p))
        })
    }
}
