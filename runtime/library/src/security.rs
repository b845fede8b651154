//! `securelevel`, and OpenBSD's other means of giving up rights.

use crate::module::Module;
use kc3_lang::{Fault, FaultKind};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// From this level on, no other code is run: no C library is opened and no program started.
pub(crate) const NO_OTHER_CODE: usize = 1;
pub(crate) const NO_DEFINITIONS: usize = 2;
const HIGHEST: usize = 3;

static LEVEL: AtomicUsize = AtomicUsize::new(0);

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::effect(
            "securelevel([n])",
            "Raises the level of the process to `n`, at most 3, and gives the level. From 1, `dlopen` and `system` are refused; from 2, every `def…` form too.",
            |_, a| {
                let wanted = a.first().map_or(Ok(0), Argument::count)?.min(HIGHEST);
                Ok(LEVEL.fetch_max(wanted, SeqCst).max(wanted).into())
            },
        ),
        Builtin::pure(
            "pledge(promises, exec_promises)",
            "Does nothing: it is OpenBSD's. Gives `true`.",
            |_| Ok(true.into()),
        ),
        Builtin::pure("unveil(path, mode)", "Does nothing: it is OpenBSD's. Gives `true`.", |_| {
            Ok(true.into())
        }),
    ],
    source: "",
};

/// Refuses `what` from that level on.
pub(crate) fn check(level: usize, what: &str) -> Result<(), Fault> {
    match LEVEL.load(SeqCst) {
        current if current < level => Ok(()),
        current => {
            Err(Fault::new(FaultKind::Limit, format!("{what} is refused at securelevel {current}")))
        }
    }
}
