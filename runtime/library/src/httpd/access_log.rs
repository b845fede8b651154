//! The lines about requests, of which those that end together share one write.

use super::structs::{field_of, header, text_of};
use crate::log::{loggable, push_loggable};
use crate::os::time::duration;
use kc3_lang::{Value, sym};
use kc3_net::socket::pause;
use kc3_vm::output::{self, Output, Stream};
use parking_lot::Mutex;
use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

/// Past this, a request writes at once, and so waits for a reader that is behind.
const GATHERED_BYTES: usize = 32 << 10;

pub(super) struct AccessLog {
    output: Arc<dyn Output>,
    unwritten: Mutex<String>,
}

impl AccessLog {
    pub fn new(output: Arc<dyn Output>) -> Self {
        Self { output, unwritten: Mutex::default() }
    }

    /// The first to add lets the actors that are ready run, and then writes their lines too.
    /// There is nowhere to tell of a failure.
    pub async fn add(&self, lines: String) {
        let before = {
            let mut unwritten = self.unwritten.lock();
            unwritten.push_str(&lines);
            unwritten.len() - lines.len()
        };
        match before {
            0 => pause().await,
            1..GATHERED_BYTES => return,
            _ => {}
        }
        let lines = std::mem::take(&mut *self.unwritten.lock());
        if output::write_now(&self.output, Stream::Out, lines.as_bytes()).is_none() {
            output::enqueue(self.output.clone(), Stream::Out, lines.into()).await;
        }
    }
}

pub(super) fn shown(value: Option<&Value>) -> String {
    value.and_then(|value| text_of(value).ok()).map_or(String::new(), |text| loggable(&text))
}

fn push_shown(line: &mut String, value: Option<&Value>) {
    if let Some(text) = value.and_then(|value| text_of(value).ok()) {
        push_loggable(line, &text);
    }
}

fn push_time(line: &mut String, second: i64) {
    thread_local!(static LAST: RefCell<Option<(i64, String)>> = const { RefCell::new(None) });
    LAST.with_borrow_mut(|last| {
        last.take_if(|(other, _)| *other != second);
        let (_, text) = last.get_or_insert_with(|| {
            let instant = jiff::Timestamp::from_second(second).unwrap_or_default();
            let time = jiff::tz::Offset::UTC.to_datetime(instant);
            (second, format!("{} {}", time.date(), time.time()))
        });
        line.push_str(text);
    });
}

/// Both lines of a request, to be written in one piece.
pub(super) fn log_lines(
    request: &Value,
    refusal: Option<&str>,
    status: u16,
    start: Instant,
) -> String {
    const START: &str = "--- ";
    const USUAL_BYTES: usize = 512;
    let mut lines = String::with_capacity(USUAL_BYTES) + START;
    for name in [sym!("client_addr"), sym!("method"), sym!("url")] {
        push_shown(&mut lines, field_of(request, name).ok());
        lines.push(' ');
    }
    lines.push('"');
    push_shown(&mut lines, header(request, b"user-agent").ok().flatten());
    lines.push_str("\" ");
    let who = START.len()..lines.len();
    let note = refusal.map_or_else(|| shown(field_of(request, sym!("log_msg")).ok()), String::from);
    let end = [if note.is_empty() { "" } else { " " }, &note, "\n"];
    let time = field_of(request, sym!("time")).ok().and_then(Value::as_time);
    push_time(&mut lines, time.map_or(0, |time| time.0));
    lines.extend(end);
    lines.extend([itoa::Buffer::new().format(status), " "]);
    lines.extend_from_within(who);
    lines.push_str(&duration(start.elapsed().as_nanos() as i128));
    lines.extend(end);
    lines
}
