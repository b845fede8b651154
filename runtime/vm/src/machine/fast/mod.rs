//! The dispatch loop: the common cases of the common instructions, without bounds checks.
//!
//! For each, `dispatch` calls a method of [`Cursor`] that does the instruction, or changes nothing and gives a
//! [`Detour`]. All of them are inlined, so the cursor stays in the processor's registers.

mod calls;
mod cursor;
mod data;
mod dispatch;
mod numbers;

pub(super) use data::as_pair;

use super::{Machine, Stop};
use cursor::{Cursor, Detour};

impl Machine<'_, '_> {
    /// Runs until the process cannot go on. `pc` is then the instruction that stopped it.
    #[inline(always)]
    pub(super) fn run(&mut self) -> Stop {
        loop {
            if let Some(tier) = self.interested_tier()
                && let Err(stop) = self.run_tier(tier)
            {
                return stop;
            }
            let is_shown = self.tiering.to_show > 0;
            if let Err(stop) = if is_shown { self.run_one() } else { self.run_fast() } {
                return stop;
            }
        }
    }

    /// Runs up to machine code, or up to and through an instruction that needs `step` or starts a routine.
    #[inline(never)]
    fn run_fast(&mut self) -> Result<(), Stop> {
        let mut cursor = Cursor::new(self, true);
        let detour = loop {
            if let Err(detour) = cursor.dispatch() {
                break detour;
            }
        };
        cursor.take(detour)
    }

    #[inline(never)]
    pub(super) fn run_one(&mut self) -> Result<(), Stop> {
        let mut cursor = Cursor::new(self, false);
        let start = cursor.pc;
        loop {
            if let Err(detour) = cursor.dispatch() {
                return cursor.take(detour);
            }
            // An instruction may free what it overwrites, and then start again.
            if cursor.pc != start || cursor.budget != cursor.machine.cx.budget {
                cursor.save();
                return Ok(());
            }
        }
    }
}

impl Cursor<'_, '_, '_> {
    #[inline(always)]
    fn take(mut self, detour: Detour) -> Result<(), Stop> {
        if detour != Detour::Stopped {
            self.save();
        }
        match detour {
            Detour::Slow => self.machine.step(),
            Detour::Yield => Err(Stop::Yield),
            Detour::Wait => Err(Stop::Wait),
            Detour::MachineCode => Ok(()),
            Detour::Stopped => self.machine.stopped.take().map_or(Ok(()), Err),
        }
    }
}
