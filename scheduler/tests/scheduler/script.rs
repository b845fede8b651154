//! A process made of a closure, with numbers for messages.

use std::task::Poll;

use kc3_scheduler::{ActorRef, Process, Signal, Step, Turn};

pub const NORMAL: i64 = 0;
pub const GONE: i64 = -1;
pub const PANICKED: i64 = -2;
pub const DOWN: i64 = 1_000_000;
pub const EXIT: i64 = 2_000_000;

type Code = Box<dyn FnMut(&mut Turn<'_, Script>) -> Step<i64> + Send>;

pub struct Script(Code);

/// Ends at once when it is killed.
pub fn script(mut code: impl FnMut(&mut Turn<'_, Script>) -> Step<i64> + Send + 'static) -> Script {
    stubborn(move |turn| match turn.take_signal() {
        Some(Signal::Kill(reason)) => Step::Done(reason),
        _ => code(turn),
    })
}

pub fn stubborn(code: impl FnMut(&mut Turn<'_, Script>) -> Step<i64> + Send + 'static) -> Script {
    Script(Box::new(code))
}

pub fn receive(turn: &mut Turn<'_, Script>) -> Option<i64> {
    turn.peek()?;
    turn.take()
}

/// Ends with its first message.
pub fn first_message(turn: &mut Turn<'_, Script>) -> Step<i64> {
    receive(turn).map_or(Step::Wait, Step::Done)
}

/// Sends the numbers in order, waiting for room, and ends normally.
pub fn sender(to: ActorRef<Script>, mut numbers: std::ops::Range<i64>) -> Script {
    script(move |turn| {
        while turn.poll_send() != Poll::Pending {
            let Some(number) = numbers.next() else {
                return Step::Done(NORMAL);
            };
            let _ = turn.send(&to, number);
        }
        Step::Wait
    })
}

impl Process for Script {
    type Message = i64;

    fn run(&mut self, turn: &mut Turn<'_, Self>) -> Step<i64> {
        (self.0)(turn)
    }

    fn panicked(&mut self, _: &str) -> Step<i64> {
        Step::Done(PANICKED)
    }

    fn unwatched(&mut self, _: &ActorRef<Self>, _: &i64) {}

    fn is_normal(reason: &i64) -> bool {
        *reason == NORMAL
    }

    fn gone_reason() -> i64 {
        GONE
    }

    fn down_message(_: &ActorRef<Self>, _: Option<i64>, reason: &i64) -> i64 {
        DOWN + reason
    }

    fn exit_message(_: &ActorRef<Self>, reason: &i64) -> i64 {
        EXIT + reason
    }
}
