//! What the scheduler asks of the code that it runs.

use crate::{ActorRef, Turn};

/// How a turn ended.
#[derive(Debug)]
pub enum Step<M> {
    /// There is more to do; others go first.
    Yield,
    /// Park until something that this turn asked for happens, or a [`Signal`] comes.
    Wait,
    /// The actor ends with this reason.
    Done(M),
}

/// A request from outside, which a process collects with [`Turn::take_signal`].
#[derive(Debug, PartialEq)]
pub enum Signal<M> {
    /// Run the clean-ups, then end with this reason.
    Kill(M),
    /// Abandon the current work and live on.
    Interrupt,
}

/// The private state and the code of an actor.
pub trait Process: Send + Sized + 'static {
    /// Messages, replies and exit reasons.
    type Message: Clone + Send + Sync + 'static;

    /// Works for a fraction of a millisecond at most. Starts with [`Turn::take_signal`].
    fn run(&mut self, turn: &mut Turn<'_, Self>) -> Step<Self::Message>;

    /// `run` panicked. Gives `Done` with a reason, or `Yield` to run clean-ups first.
    fn panicked(&mut self, cause: &str) -> Step<Self::Message>;

    /// The actor is to end, however that came about. While this gives false it gets no turn, nobody
    /// is told, and it is asked again when the turn's waker is woken.
    fn may_end(&mut self, _turn: &mut Turn<'_, Self>) -> bool {
        true
    }

    /// The actor is ending abnormally and no monitor, join or link that traps exits will learn why.
    fn unwatched(&mut self, me: &ActorRef<Self>, reason: &Self::Message);

    /// Whether linked actors survive an exit with this reason.
    fn is_normal(reason: &Self::Message) -> bool;

    /// The reason given for an actor that had ended before it was linked, monitored or called.
    fn gone_reason() -> Self::Message;

    /// What a monitor receives. `label` is what it gave to [`Turn::monitor_as`].
    fn down_message(
        actor: &ActorRef<Self>,
        label: Option<Self::Message>,
        reason: &Self::Message,
    ) -> Self::Message;

    /// What a linked actor that traps exits receives.
    fn exit_message(actor: &ActorRef<Self>, reason: &Self::Message) -> Self::Message;
}
