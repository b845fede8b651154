//! The lines about requests, of which those that end together share one write.

use kc3_net::socket::pause;
use kc3_vm::output::{self, Output, Stream};
use parking_lot::Mutex;
use std::sync::Arc;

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
