//! Cuts a link's outgoing stream into NATS messages.

use super::envelope::{Envelope, Kind};
use super::limits::{CHUNK_BYTES, IN_FLIGHT};
use super::link::{Link, Stage};
use async_nats::{Client, Subject};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// So many bytes are acknowledged without waiting for a heartbeat.
pub const WORTH_ACKNOWLEDGING: u64 = IN_FLIGHT / 4;

/// All that was written while the last message went out goes into the next.
pub async fn write(link: Arc<Link>, client: Client, subject: Subject, mut head: Envelope<'static>) {
    let (mut batch, mut sent): (Vec<u8>, usize) = (Vec::new(), 0);
    loop {
        let (stage, acknowledged, needs_heartbeat) = {
            let mut outgoing = link.outgoing.lock();
            if batch.is_empty() {
                std::mem::swap(&mut batch, &mut outgoing.unsent);
            }
            (outgoing.stage, outgoing.acknowledged, std::mem::take(&mut outgoing.needs_heartbeat))
        };
        let rest = &batch[sent..];
        let room = (acknowledged + IN_FLIGHT).saturating_sub(head.offset) as usize;
        let fitting = client.max_payload().saturating_sub(head.size()).clamp(1, CHUNK_BYTES);
        let (size, taken) = (rest.len().min(room).min(fitting), link.taken.load(Relaxed));
        let owes_word = needs_heartbeat || taken - head.acknowledged >= WORTH_ACKNOWLEDGING;
        match stage {
            Stage::Closed => return,
            Stage::Leaving if rest.is_empty() => head.kind = Kind::Close,
            _ if size > 0 || owes_word => {}
            _ => {
                link.bell.notified().await;
                continue;
            }
        }
        head.acknowledged = taken;
        let published = client.publish(subject.clone(), head.wrap(&rest[..size])).await;
        if published.is_err() || head.kind == Kind::Close {
            return link.end(Stage::Closed);
        }
        head.offset += size as u64;
        sent += size;
        if sent == batch.len() {
            sent = 0;
            batch.clear();
            batch.shrink_to(CHUNK_BYTES);
            // The client writes to its socket now, and the next batch gathers meanwhile.
            tokio::task::yield_now().await;
        }
    }
}
