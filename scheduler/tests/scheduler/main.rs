mod events;
mod script;

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use kc3_scheduler::{
    CallError, CallId, Deadlock, NameError, Pool, SendError, Sent, Signal, Step, block_on, offload,
};
use script::*;

const HOUR: Duration = Duration::from_secs(3600);

fn run_on(pool: &Pool<Script>, process: Script) -> Result<i64, Deadlock> {
    let unstarted = pool.prepare(process);
    let join = unstarted.actor().join();
    unstarted.start();
    pool.block_on(join).map(Option::unwrap)
}

fn run(process: Script) -> Result<i64, Deadlock> {
    run_on(&Pool::new(2), process)
}

fn settle(pool: &Pool<Script>) {
    assert_eq!(pool.block_on(std::future::pending::<()>()), Err(Deadlock));
}

fn tree(parent: Option<kc3_scheduler::ActorRef<Script>>, leaves: i64) -> Script {
    let (mut sum, mut left) = if leaves == 1 { (1, 0) } else { (0, 10) };
    script(move |turn| {
        if turn.turns() == 1 {
            for _ in 0..left {
                turn.spawn(tree(Some(turn.me().clone()), leaves / 10));
            }
        }
        while left > 0 {
            let Some(part) = receive(turn) else {
                return Step::Wait;
            };
            (sum, left) = (sum + part, left - 1);
        }
        let Some(parent) = &parent else {
            return Step::Done(sum);
        };
        assert_eq!(turn.send(parent, sum), Sent::Delivered);
        Step::Done(NORMAL)
    })
}

#[test]
fn a_tree_of_actors_sums_its_leaves_and_leaves_nothing() {
    let pool = Pool::new(3);
    assert_eq!(run_on(&pool, tree(None, 10_000)), Ok(10_000));
    settle(&pool);
    assert!(pool.actors().is_empty());
}

#[test]
fn senders_to_a_small_mailbox_wait_and_keep_their_order() {
    let pool = Pool::new(3);
    let mut expected = [0, 1000, 2000, 3000];
    let sink = pool.prepare(script(move |turn| {
        while let Some(number) = receive(turn) {
            assert!(turn.me().info().unwrap().mailbox_len <= 3);
            assert_eq!(number, expected[number as usize / 1000]);
            expected[number as usize / 1000] += 1;
        }
        if expected == [1000, 2000, 3000, 4000] { Step::Done(1) } else { Step::Wait }
    }));
    sink.set_mailbox_capacity(3);
    let join = sink.actor().join();
    let sink = sink.start();
    for first in [0, 1000, 2000, 3000] {
        pool.spawn(sender(sink.clone(), first..first + 1000));
    }
    assert_eq!(pool.block_on(join), Ok(Some(1)));
}

#[test]
fn a_full_mailbox_refuses_its_owner_and_outsiders() {
    let pool = Pool::new(1);
    let actor = pool.prepare(script(|turn| {
        assert_eq!(turn.send(&turn.me().clone(), 2), Sent::OwnMailboxFull);
        first_message(turn)
    }));
    actor.set_mailbox_capacity(1);
    assert_eq!(actor.actor().try_send(7), Ok(()));
    assert_eq!(actor.actor().try_send(8), Err(SendError::Full));
    let join = actor.actor().join();
    let actor = actor.start();
    assert_eq!(pool.block_on(join), Ok(Some(7)));
    assert_eq!(actor.try_send(9), Err(SendError::Gone));
}

#[test]
fn a_large_mailbox_has_room_for_each_message_taken_in_this_turn() {
    let pool = Pool::new(1);
    let actor = pool.prepare(script(|turn| {
        let me = turn.me().clone();
        (0..10).for_each(|number| assert_eq!(turn.send(&me, number), Sent::Delivered));
        (0..4).for_each(|number| assert_eq!(receive(turn), Some(number)));
        Step::Done((0..).take_while(|_| turn.send(&me, 0) == Sent::Delivered).count() as i64)
    }));
    actor.set_mailbox_capacity(300_000);
    let join = actor.actor().join();
    actor.start();
    assert_eq!(pool.block_on(join), Ok(Some(300_000 - 6)));
}

#[test]
fn skipped_messages_stay_in_order() {
    let outcome = run(script(|turn| {
        for number in 1..=3 {
            let _ = turn.send(&turn.me().clone(), number);
        }
        while turn.peek() != Some(&2) {
            turn.skip();
        }
        let order = [turn.take(), receive(turn), receive(turn)];
        Step::Done(order.iter().flatten().fold(0, |digits, digit| digits * 10 + digit))
    }));
    assert_eq!(outcome, Ok(213));
}

#[test]
fn spinners_and_chatter_starve_neither_timers_nor_new_actors() {
    let pool = Pool::new(1);
    pool.spawn(script(|_| Step::Yield));
    pool.spawn(script(|turn| {
        turn.inside_waker().wake();
        Step::Wait
    }));
    fn chain() -> Script {
        script(|turn| {
            turn.spawn(chain());
            Step::Done(NORMAL)
        })
    }
    let outcome = run_on(
        &pool,
        script(|turn| {
            if turn.turns() == 1 {
                turn.spawn(chain());
                turn.spawn(sender(turn.me().clone(), 5..6));
            }
            match turn.turns() {
                ..4 => Step::Yield,
                _ if turn.timed_out(Duration::from_millis(2)) => first_message(turn),
                _ => Step::Wait,
            }
        }),
    );
    assert_eq!(outcome, Ok(5));
}

#[test]
fn a_request_passes_any_number_of_actors_that_message_each_other() {
    const PAIRS: usize = 1000;
    let (pool, chatter) = (Pool::new(1), std::sync::Arc::new(std::sync::atomic::AtomicI64::new(0)));
    let talker = |partner: Option<kc3_scheduler::ActorRef<Script>>| {
        let (chatter, mut partner) = (chatter.clone(), partner);
        move |turn: &mut kc3_scheduler::Turn<'_, Script>| {
            chatter.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            let partner = partner.get_or_insert_with(|| turn.me().clone());
            while receive(turn).is_some() {}
            let _ = turn.send(partner, 0);
            Step::Wait
        }
    };
    for _ in 0..PAIRS {
        pool.spawn(script(talker(Some(pool.spawn(script(talker(None)))))));
    }
    let (resolver, answer) = kc3_scheduler::promise();
    let mut resolver = Some(resolver);
    let mut before = 0;
    let connection = script(move |turn| {
        let now = chatter.load(std::sync::atomic::Ordering::Relaxed);
        let waker = turn.waker();
        if let Some(resolver) = resolver.take() {
            let mut resolver = Some(resolver);
            turn.spawn(script(move |turn| {
                turn.wake_nearby(|| resolver.take().unwrap().resolve(()));
                Step::Done(NORMAL)
            }));
            before = now;
        }
        if answer.poll_cloned(&waker).is_ready() { Step::Done(now - before) } else { Step::Wait }
    });
    let turns_of_others = run_on(&pool, connection).unwrap();
    assert!((0..10).contains(&turns_of_others), "{turns_of_others}");
}

#[test]
fn a_panic_reaches_monitors_and_links() {
    let watcher = |watch: fn(&mut kc3_scheduler::Turn<'_, Script>, &_)| {
        run(script(move |turn| {
            if turn.turns() == 1 {
                let child = turn.spawn(script(|_| std::panic::resume_unwind(Box::new("broken"))));
                watch(turn, &child);
            }
            first_message(turn)
        }))
    };
    assert_eq!(watcher(|turn, child| turn.monitor(child)), Ok(DOWN + PANICKED));
    assert_eq!(watcher(|turn, child| turn.link(child)), Ok(PANICKED));
    let trapping = watcher(|turn, child| {
        turn.trap_exits(true);
        turn.link(child);
    });
    assert_eq!(trapping, Ok(EXIT + PANICKED));
    let undone = watcher(|turn, child| {
        turn.link(child);
        turn.monitor(child);
        turn.unlink(child);
        turn.demonitor(child);
    });
    assert_eq!(undone, Err(Deadlock));
}

#[test]
fn a_first_kill_allows_clean_ups_and_a_second_does_not() {
    let pool = Pool::new(1);
    let witness = pool.spawn(script(first_message));
    let seen = witness.join();
    let actor = pool.spawn(stubborn(move |turn| {
        if let Some(Signal::Kill(reason)) = turn.take_signal() {
            let _ = turn.send(&witness, reason);
        }
        Step::Yield
    }));
    let join = actor.join();
    actor.kill(9);
    assert_eq!(pool.block_on(seen), Ok(Some(9)));
    assert!(!actor.is_alive() && actor.info().is_some());
    actor.kill(10);
    assert_eq!(pool.block_on(join), Ok(Some(9)));
}

#[test]
fn a_call_gets_a_reply_a_timeout_or_the_exit() {
    let call = |limit, answer: fn(&mut kc3_scheduler::Turn<'_, Script>, &_, _) -> Step<i64>| {
        run(script(move |turn| {
            if turn.turns() == 1 {
                let me = turn.me().clone();
                let callee = turn.spawn(script(move |turn| match receive(turn) {
                    Some(id) => answer(turn, &me, CallId(id as u64)),
                    None => Step::Wait,
                }));
                let id = turn.begin_call(&callee);
                let _ = turn.send(&callee, id.0 as i64);
            }
            match turn.poll_reply(Some(limit)) {
                Poll::Pending => Step::Wait,
                Poll::Ready(Ok(value)) => Step::Done(value),
                Poll::Ready(Err(CallError::Timeout)) => Step::Done(-100),
                Poll::Ready(Err(CallError::Exited(reason))) => Step::Done(EXIT + reason),
            }
        }))
    };
    let replied = call(HOUR, |turn, caller, id| {
        turn.reply(caller, CallId(id.0 + 1), 41);
        turn.reply(caller, id, 42);
        Step::Done(3)
    });
    assert_eq!(replied, Ok(42));
    assert_eq!(call(HOUR, |_, _, _| Step::Done(3)), Ok(EXIT + 3));
    assert_eq!(call(Duration::from_millis(1), |_, _, _| Step::Wait), Ok(-100));
}

#[test]
fn a_call_ends_with_its_own_callee_and_not_with_an_earlier_one() {
    let pool = Pool::new(1);
    let (first, second) = (pool.spawn(script(first_message)), pool.spawn(script(first_message)));
    let caller = script(move |turn| {
        if turn.turns() == 1 {
            turn.begin_call(&first);
            turn.begin_call(&second);
            turn.monitor(&first);
            let _ = turn.send(&first, 1);
        } else if receive(turn).is_some() {
            assert_eq!(turn.poll_reply(None), Poll::Pending);
            turn.begin_call(&second);
            let _ = turn.send(&second, 2);
        }
        match turn.poll_reply(None) {
            Poll::Ready(Err(CallError::Exited(reason))) => Step::Done(reason),
            _ if turn.peek().is_some() => Step::Yield,
            _ => Step::Wait,
        }
    });
    assert_eq!(run_on(&pool, caller), Ok(2));
}

#[test]
fn a_callee_keeps_no_caller_that_has_ended() {
    let pool = Pool::new(1);
    let server = pool.spawn(script(first_message));
    let caller = pool.prepare(script(move |turn| {
        turn.begin_call(&server);
        Step::Done(NORMAL)
    }));
    let (header, join) = (std::sync::Arc::downgrade(caller.actor()), caller.actor().join());
    drop(caller);
    assert_eq!(pool.block_on(join), Ok(Some(NORMAL)));
    settle(&pool);
    assert!(header.upgrade().is_none());
}

#[test]
fn a_first_turn_here_needs_no_thread_and_the_later_ones_get_one() {
    let (here, is_sized) =
        (std::thread::current().id(), std::sync::Arc::new(std::sync::Once::new()));
    let sizing = is_sized.clone();
    let pool = Pool::sized_later(move || {
        sizing.call_once(|| {});
        2
    });
    let actor = pool.prepare(script(move |turn| {
        assert_eq!(std::thread::current().id() == here, turn.turns() == 1);
        first_message(turn)
    }));
    let (address, join) = (actor.actor().clone(), actor.actor().join());
    pool.start_here(actor);
    assert!(!is_sized.is_completed());
    address.try_send(7).unwrap();
    assert_eq!((pool.block_on(join), pool.threads()), (Ok(Some(7)), 2));
}

#[test]
fn only_a_live_timer_or_job_keeps_a_deadlock_away() {
    let with_timer = |delay, cancel: bool| {
        run(script(move |turn| {
            if turn.turns() == 1 {
                let timer = turn.pool().send_after(turn.me().clone(), 4, delay);
                assert!(!cancel || timer.cancel());
            }
            first_message(turn)
        }))
    };
    assert_eq!(with_timer(Duration::from_millis(5), false), Ok(4));
    assert_eq!(with_timer(HOUR, true), Err(Deadlock));

    let mut job = offload(|| (1..=1_000_000).sum::<i64>());
    let outcome = run(script(move |turn| {
        match Pin::new(&mut job).poll(&mut Context::from_waker(&turn.waker())) {
            Poll::Ready(sum) => Step::Done(sum),
            Poll::Pending => Step::Wait,
        }
    }));
    assert_eq!(outcome, Ok(500_000_500_000));
}

#[test]
fn a_name_lasts_as_long_as_its_actor() {
    let pool = Pool::new(1);
    let [first, second] = [(); 2].map(|()| pool.spawn(script(first_message)));
    assert_eq!(pool.register("a", &first), Ok(()));
    assert_eq!(pool.register("a", &second), Err(NameError::Taken));
    assert_eq!(pool.register("b", &first), Err(NameError::AlreadyNamed("a".into())));
    assert_eq!(pool.whereis("a").unwrap().id(), first.id());
    first.notify(NORMAL);
    settle(&pool);
    assert!(pool.whereis("a").is_none());
    assert_eq!(pool.register("a", &first), Err(NameError::Gone));
    assert_eq!(pool.register("a", &second), Ok(()));
}

#[test]
fn running_and_parked_actors_can_be_inspected() {
    let pool = Pool::new(1);
    let parked = pool.spawn(script(first_message));
    settle(&pool);
    assert_eq!(block_on(parked.inspect(|_, turns| turns)), Some(1));
    let spinner = pool.spawn(script(|_| Step::Yield));
    assert!(block_on(spinner.inspect(|_, turns| turns)).is_some());
    let join = parked.join();
    drop(pool);
    assert_eq!(block_on(join), None);
}

#[test]
fn others_run_while_turns_do_not_end() {
    let (pool, stuck) = (Pool::new(1), std::sync::Arc::new(std::sync::Barrier::new(3)));
    let meet = || {
        let stuck = stuck.clone();
        script(move |_| {
            stuck.wait();
            Step::Done(NORMAL)
        })
    };
    pool.spawn(meet());
    pool.spawn(meet());
    assert_eq!(run_on(&pool, meet()), Ok(NORMAL));
    settle(&pool);
}
