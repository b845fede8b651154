//! Text that waits for a slow reader. Each stream that is behind takes one thread, however many
//! actors write to it, and no worker.

use super::stream::{Output, Stream};
use kc3_scheduler::{Promise, Resolver, promise};
use parking_lot::{Condvar, Mutex};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Past this much, reports that nobody waits for are counted instead of kept.
const BACKLOG_BYTES: usize = 16 << 20;
/// How long the end of the process waits for a reader that takes nothing.
const PATIENCE: Duration = Duration::from_secs(5);

/// An actor that waits for its text to be written.
type Writer = Resolver<io::Result<()>>;

#[derive(Default)]
struct Queue {
    texts: VecDeque<(Vec<u8>, Option<Writer>)>,
    posted_bytes: usize,
    dropped: u64,
}

/// The address of an output, and one of its streams.
type Key = (usize, usize);

/// A queue exists while its thread runs.
static QUEUES: Mutex<BTreeMap<Key, Queue>> = Mutex::new(BTreeMap::new());
static QUEUE_COUNT: AtomicUsize = AtomicUsize::new(0);
static WRITTEN: Condvar = Condvar::new();

fn key(output: &Arc<dyn Output>, stream: Stream) -> Key {
    (Arc::as_ptr(output).cast::<()>().addr(), stream as usize)
}

/// Writes, unless that might wait or would pass what is queued.
pub fn write_now(output: &Arc<dyn Output>, stream: Stream, bytes: &[u8]) -> Option<io::Result<()>> {
    let is_behind =
        QUEUE_COUNT.load(Relaxed) > 0 && QUEUES.lock().contains_key(&key(output, stream));
    if is_behind { None } else { output.try_write(stream, bytes) }
}

/// Writes in the background, and tells the outcome.
pub fn enqueue(output: Arc<dyn Output>, stream: Stream, bytes: Vec<u8>) -> Promise<io::Result<()>> {
    let (resolver, outcome) = promise();
    with_queue(output, stream, |queue| queue.texts.push_back((bytes, Some(resolver))));
    outcome
}

/// What turns a report into an entry of a log, or leaves it out.
static STYLE: OnceLock<fn(&str) -> Option<String>> = OnceLock::new();

/// From now on, reports pass through `style`.
pub fn restyle_reports(style: fn(&str) -> Option<String>) {
    STYLE.get_or_init(|| style);
}

fn styled(report: String) -> Option<String> {
    match STYLE.get() {
        Some(style) => style(&report),
        None => Some(report),
    }
}

/// Writes a report of the runtime's own on the error stream, and never waits.
pub fn post(output: Arc<dyn Output>, text: String) {
    if let Some(text) = styled(text) {
        post_as_it_is(output, text);
    }
}

/// The same for an entry of a log.
pub fn post_as_it_is(output: Arc<dyn Output>, text: String) {
    if write_now(&output, Stream::Error, text.as_bytes()).is_none() {
        with_queue(output, Stream::Error, |queue| {
            if queue.posted_bytes > BACKLOG_BYTES {
                return queue.dropped += 1;
            }
            queue.posted_bytes += text.len();
            queue.texts.push_back((text.into(), None));
        });
    }
}

/// Waits for the reports that are queued, for as long as their readers take some.
pub fn flush() {
    let mut queues = QUEUES.lock();
    while queues.values().any(|queue| queue.posted_bytes > 0 || queue.dropped > 0)
        && !WRITTEN.wait_for(&mut queues, PATIENCE).timed_out()
    {}
}

fn with_queue(output: Arc<dyn Output>, stream: Stream, change: impl FnOnce(&mut Queue)) {
    let (mut queues, key) = (QUEUES.lock(), key(&output, stream));
    let is_new = !queues.contains_key(&key);
    change(queues.entry(key).or_default());
    QUEUE_COUNT.store(queues.len(), Relaxed);
    drop(queues);
    if is_new {
        drop(kc3_scheduler::offload(move || drain(&*output, stream, key)));
    }
}

fn drain(output: &dyn Output, stream: Stream, key: Key) {
    let mut posted_bytes = 0;
    loop {
        let mut queues = QUEUES.lock();
        let queue = queues.entry(key).or_default();
        queue.posted_bytes -= posted_bytes;
        WRITTEN.notify_all();
        if queue.texts.is_empty() && queue.dropped > 0 {
            let count = std::mem::take(&mut queue.dropped);
            let text = format!("warning: {count} reports were dropped while nobody read them\n");
            let text = styled(text).unwrap_or_default();
            queue.posted_bytes += text.len();
            queue.texts.push_back((text.into(), None));
        }
        let Some((bytes, resolver)) = queue.texts.pop_front() else {
            queues.remove(&key);
            return QUEUE_COUNT.store(queues.len(), Relaxed);
        };
        drop(queues);
        posted_bytes = if resolver.is_some() { 0 } else { bytes.len() };
        // There is nowhere else to say that a report cannot be written.
        let outcome = output.write(stream, &bytes);
        if let Some(resolver) = resolver {
            resolver.resolve(outcome);
        }
    }
}
