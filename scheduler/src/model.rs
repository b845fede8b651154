//! Model checks of the real pool under loom. A lost wake-up shows as a deadlock, either the
//! pool's own report or loom's.

#[allow(dead_code)]
#[path = "../tests/scheduler/script.rs"]
mod script;

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use crate::idle::Idle;
use crate::sync::{AtomicBool, Condvar, Mutex};
use crate::{CallError, CallId, Deadlock, EventSource, Pool, Step, block_on, promise};
use script::*;

/// Explores every schedule with this many preemptions; `LOOM_MAX_PREEMPTIONS` raises it.
fn check(preemptions: usize, scenario: fn()) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(preemptions);
    model.max_branches = 10_000;
    model.check(move || {
        let roomy = loom::thread::Builder::new().stack_size(1 << 15);
        roomy.spawn(scenario).unwrap().join().unwrap();
    });
}

fn run(threads: usize, process: Script) -> Result<Option<i64>, Deadlock> {
    let pool = Pool::new(threads);
    let unstarted = pool.prepare(process);
    let join = unstarted.actor().join();
    unstarted.start();
    pool.block_on(join)
}

#[test]
fn a_message_from_outside_finds_a_parking_actor_and_a_parking_worker() {
    check(2, || {
        let pool = Pool::new(1);
        let actor = pool.spawn(script(first_message));
        let join = actor.join();
        actor.try_send(7).unwrap();
        assert_eq!(pool.block_on(join), Ok(Some(7)));
    });
}

#[test]
fn a_kill_finds_a_parking_actor() {
    check(1, || {
        let pool = Pool::new(1);
        let actor = pool.spawn(script(first_message));
        let join = actor.join();
        actor.kill(9);
        assert_eq!(pool.block_on(join), Ok(Some(9)));
    });
}

#[test]
fn a_sender_that_waits_for_room_is_always_let_in() {
    check(1, || {
        let pool = Pool::new(2);
        let mut digits = 0;
        let sink = pool.prepare(script(move |turn| {
            while let Some(digit) = receive(turn) {
                digits = digits * 10 + digit;
            }
            if digits > 100 { Step::Done(digits) } else { Step::Wait }
        }));
        sink.set_mailbox_capacity(1);
        let join = sink.actor().join();
        pool.spawn(sender(sink.start(), 1..4));
        assert_eq!(pool.block_on(join), Ok(Some(123)));
    });
}

#[test]
fn a_monitor_that_races_the_exit_gets_its_message() {
    check(1, || {
        let pool = Pool::new(2);
        let other = pool.spawn(script(|_| Step::Done(NORMAL)));
        let watcher = pool.prepare(script(move |turn| {
            if turn.turns() == 1 {
                turn.monitor(&other);
            }
            first_message(turn)
        }));
        let join = watcher.actor().join();
        watcher.start();
        let message = pool.block_on(join).unwrap().unwrap();
        assert!(message == DOWN || message == DOWN + GONE);
    });
}

#[test]
fn a_reply_is_not_overtaken_by_the_exit_of_the_callee() {
    check(1, || {
        let caller = script(|turn| {
            if turn.turns() == 1 {
                let me = turn.me().clone();
                let callee = turn.spawn(script(move |turn| {
                    turn.reply(&me, CallId(1), 42);
                    Step::Done(3)
                }));
                turn.begin_call(&callee);
            }
            match turn.poll_reply(None) {
                Poll::Pending => Step::Wait,
                Poll::Ready(Ok(value) | Err(CallError::Exited(value))) => Step::Done(value),
                Poll::Ready(Err(CallError::Timeout)) => unreachable!(),
            }
        });
        assert_eq!(run(2, caller), Ok(Some(42)));
    });
}

#[test]
fn a_second_call_that_races_the_exit_of_its_callee_ends() {
    check(1, || {
        let pool = Pool::new(2);
        let callee = pool.spawn(script(|_| Step::Done(3)));
        let caller = pool.prepare(script(move |turn| {
            if turn.turns() == 1 {
                turn.begin_call(&callee);
                turn.begin_call(&callee);
            }
            if turn.poll_reply(None).is_ready() { Step::Done(NORMAL) } else { Step::Wait }
        }));
        let join = caller.actor().join();
        caller.start();
        assert_eq!(pool.block_on(join), Ok(Some(NORMAL)));
    });
}

/// A source of events that has none.
#[derive(Default)]
struct Silence(Mutex<bool>, Condvar);

impl EventSource for Silence {
    fn collect(&self, _: bool, _: &mut Vec<Waker>) {
        let mut is_interrupted = self.0.lock();
        while !std::mem::take(&mut *is_interrupted) {
            is_interrupted = self.1.wait(is_interrupted);
        }
    }

    fn interrupt(&self) {
        *self.0.lock() = true;
        self.1.notify_one();
    }
}

#[test]
fn work_and_the_close_both_reach_a_worker_that_waits_for_events() {
    check(3, || {
        let (idle, source): (&Idle, &Silence) =
            (Box::leak(Idle::new().into()), Box::leak(Box::default()));
        let (has_work, (done, is_done)) =
            (&*Box::leak(Box::new(AtomicBool::new(false))), promise());
        assert!(idle.call());
        let worker = loom::thread::spawn(move || {
            let mut done = Some(done);
            while !idle.is_closed() {
                if has_work.load(Relaxed) {
                    drop(done.take());
                }
                let wait = || source.collect(true, &mut Vec::new());
                idle.sleep(
                    || done.is_some() && has_work.load(Relaxed),
                    || false,
                    Some((source, wait)),
                );
            }
        });
        has_work.store(true, Relaxed);
        assert!(!idle.call());
        assert_eq!(block_on(is_done), None::<()>);
        idle.close();
        worker.join().unwrap();
    });
}

#[test]
fn a_real_deadlock_is_always_reported() {
    check(2, || assert_eq!(run(1, script(first_message)), Err(Deadlock)));
}
