//! SIGINT and SIGTERM. Each goes to the newest listener for it, or else has its usual effect.

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
pub use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

type Action = Arc<dyn Fn() + Send + Sync>;
type Listener = (&'static [i32], Action);

/// `None` until the thread that receives the signals has started.
static LISTENERS: Mutex<Option<Vec<Listener>>> = Mutex::new(None);

static LAST_RESORT: OnceLock<fn(i32) -> bool> = OnceLock::new();

/// Listens until it is dropped.
pub struct Listening(Action);

pub fn listen(
    signals: &'static [i32],
    action: impl Fn() + Send + Sync + 'static,
) -> io::Result<Listening> {
    let action: Action = Arc::new(action);
    started()?.get_or_insert_default().push((signals, action.clone()));
    Ok(Listening(action))
}

/// Called for a signal that nobody listens for. If it gives true, it sees to the signal's effect.
pub(crate) fn set_last_resort(action: fn(i32) -> bool) -> io::Result<()> {
    LAST_RESORT.get_or_init(|| action);
    started().map(drop)
}

pub(crate) fn have_usual_effect(signal: i32) {
    // This does not return for these signals.
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

fn started() -> io::Result<MutexGuard<'static, Option<Vec<Listener>>>> {
    let mut listeners = LISTENERS.lock();
    if listeners.is_none() {
        let mut incoming = Signals::new([SIGINT, SIGTERM])?;
        std::thread::Builder::new()
            .name("kc3-signals".into())
            .spawn(move || incoming.forever().for_each(deliver))?;
        *listeners = Some(Vec::new());
    }
    Ok(listeners)
}

fn deliver(signal: i32) {
    let listeners = LISTENERS.lock();
    let newest = listeners.iter().flatten().rfind(|(signals, _)| signals.contains(&signal));
    let action = newest.map(|(_, action)| action.clone());
    drop(listeners);
    match action {
        Some(action) => action(),
        None if LAST_RESORT.get().is_some_and(|action| action(signal)) => {}
        None => have_usual_effect(signal),
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        LISTENERS
            .lock()
            .iter_mut()
            .for_each(|all| all.retain(|(_, action)| !Arc::ptr_eq(action, &self.0)));
    }
}
