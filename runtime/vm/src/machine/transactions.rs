//! What the machine needs of transactions: it opens no database, but it unwinds through them.

use super::{Process, Stop};
use crate::world::World;
use kc3_scheduler::Turn;
use std::any::Any;

/// The open transactions of one actor. Each `with_transaction` in progress is a level, from 0.
pub trait Transactions: Any + Send {
    fn is_open(&self) -> bool;

    fn innermost_level(&self) -> usize;

    /// Makes them all irrevocable, before an effect outside the actor. It may give `Wait`.
    fn secure(&mut self, turn: &mut Turn<'_, Process>) -> Result<(), Stop>;

    /// The call that was waiting will not be made again.
    fn abandon_wait(&mut self);

    /// Drops all that an actor holds at its end. False if a commit of it can still be made.
    fn let_go(&mut self) -> bool;

    /// Whether no commit of this actor, which is ending, can still be made. If one can, the actor
    /// is woken when that is decided.
    fn may_end(&mut self, turn: &mut Turn<'_, Process>) -> bool;

    /// Undoes `level` and those inside it. With `reruns`, that level is about to start again.
    fn roll_back(&mut self, level: usize, reruns: bool, world: &World);
}
