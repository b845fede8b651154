//! Model checks of the real pool under loom. A lost wake-up shows as a deadlock, either the
//! pool's own report or loom's.

#[allow(dead_code)]
#[path = "../tests/scheduler/script.rs"]
mod script;

use std::task::Poll;

use crate::{CallError, CallId, Deadlock, Pool, Step};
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
fn a_real_deadlock_is_always_reported() {
    check(2, || assert_eq!(run(1, script(first_message)), Err(Deadlock)));
}
