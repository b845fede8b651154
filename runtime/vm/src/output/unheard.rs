//! The errors of tasks that nobody has awaited yet.

use super::queue::post;
use super::stream::Output;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

type Report = (Arc<dyn Output>, String);

/// By the id of the actor that failed.
static REPORTS: Mutex<BTreeMap<u64, Report>> = Mutex::new(BTreeMap::new());

/// Shared by a task and its handle. An error is printed when both are gone, unless it was heard.
#[derive(Default)]
pub struct Unheard {
    /// Zero until the task has failed.
    actor: AtomicU64,
    is_heard: AtomicBool,
}

impl Unheard {
    pub(crate) fn hold(&self, actor: u64, output: Arc<dyn Output>, report: String) {
        let mut reports = REPORTS.lock();
        self.actor.store(actor, SeqCst);
        if !self.is_heard.load(SeqCst) {
            reports.insert(actor, (output, report));
        }
    }

    pub fn hear(&self) {
        self.is_heard.store(true, SeqCst);
        self.take();
    }

    fn take(&self) -> Option<Report> {
        let actor = Some(self.actor.load(SeqCst)).filter(|actor| *actor != 0)?;
        REPORTS.lock().remove(&actor)
    }
}

impl Drop for Unheard {
    fn drop(&mut self) {
        self.take().into_iter().for_each(|(output, report)| post(output, report));
    }
}

/// At the end of the process nobody will await them any more.
pub fn report_unheard() {
    let reports = std::mem::take(&mut *REPORTS.lock());
    reports.into_values().for_each(|(output, report)| post(output, report));
}
