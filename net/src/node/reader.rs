//! Turns a link's incoming stream into records, and gives credit for those that found room.

use super::limits::{CREDIT, CROWD_LOOKS, FRAME_BYTES, LARGE_FRAME_BYTES, SETTLEMENT};
use super::link::{Link, Stage};
use super::record::{Record, Target, read_frame};
use super::writer::WORTH_ACKNOWLEDGING;
use super::{Receiver, Transport};
use bytes::{Buf, Bytes, BytesMut};
use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

#[derive(Clone)]
pub struct Reader {
    pub link: Arc<Link>,
    pub receiver: Arc<dyn Receiver>,
}

/// The credit that the other node has used.
#[derive(Default)]
struct Debts {
    by_target: HashMap<Target, u64>,
    /// To be paid as soon as they are not crowded.
    due: HashSet<Target>,
}

type Debt = Option<(Target, u64)>;

impl Debts {
    fn add(&mut self, debt: Debt) {
        let Some((target, cost)) = debt else { return };
        let total = self.by_target.entry(target.clone()).or_default();
        *total += cost;
        if *total >= CREDIT / 4 && *total - cost < CREDIT / 4 {
            self.due.insert(target);
        }
    }
}

impl Reader {
    /// Ends when `chunks` does, or at the first frame that makes no sense.
    pub async fn read(self, mut chunks: UnboundedReceiver<Bytes>, transport: &Transport) {
        let (mut stream, mut debts) = (BytesMut::new(), Debts::default());
        let (mut pause, mut look) = (CROWD_LOOKS.0, pin!(sleep(CROWD_LOOKS.0)));
        let mut settlement = interval(SETTLEMENT);
        settlement.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                chunk = chunks.recv() => {
                    let Some(chunk) = chunk else { break };
                    self.count_taken(chunk.len() as u64);
                    stream.extend_from_slice(&chunk);
                    if self.take_frames(&mut stream, &mut debts).await.is_none() {
                        transport.count_dropped();
                        break;
                    }
                }
                () = &mut look, if !debts.due.is_empty() => {
                    pause = (2 * pause).min(CROWD_LOOKS.1);
                    look.as_mut().reset(Instant::now() + pause);
                }
                _ = settlement.tick() => debts.due.extend(debts.by_target.keys().cloned()),
            }
            if self.pay(&mut debts) {
                pause = CROWD_LOOKS.0;
            }
        }
        self.link.end(Stage::Closed);
        self.receiver.link_down();
    }

    fn count_taken(&self, bytes: u64) {
        let before = self.link.taken.fetch_add(bytes, Relaxed);
        if (before + bytes) / WORTH_ACKNOWLEDGING != before / WORTH_ACKNOWLEDGING {
            self.link.beat();
        }
    }

    async fn take_frames(&self, stream: &mut BytesMut, debts: &mut Debts) -> Option<()> {
        while let Some(length) = stream.first_chunk().map(|it| u32::from_le_bytes(*it) as usize) {
            if length > FRAME_BYTES {
                return None;
            } else if stream.len() < 4 + length {
                break;
            }
            stream.advance(4);
            if length < LARGE_FRAME_BYTES {
                debts.add(self.take_frame(&stream[..length])?);
                stream.advance(length);
                continue;
            }
            // The rest moves to a buffer of its own, so that the large one is freed.
            let rest = BytesMut::from(&stream[length..]);
            let (reader, frame) = (self.clone(), std::mem::replace(stream, rest));
            let taking = tokio::task::spawn_blocking(move || reader.take_frame(&frame[..length]));
            debts.add(taking.await.ok()??);
        }
        Some(())
    }

    fn take_frame(&self, frame: &[u8]) -> Option<Debt> {
        let (record, references, value) = read_frame(frame)?;
        let cost = record.cost(value.len(), references.len());
        let debt = cost.map(|(target, cost)| (target.clone(), cost));
        let is_greeting = matches!(record, Record::Ready);
        match record {
            Record::Credit { target, bytes } => self.link.credit(&target, bytes),
            record => self.receiver.clone().receive(record, references, value).ok()?,
        }
        if is_greeting {
            self.link.is_greeted.store(true, Relaxed);
        }
        Some(debt)
    }

    /// Tells whether any debt was paid.
    fn pay(&self, Debts { by_target, due }: &mut Debts) -> bool {
        let before = due.len();
        for target in due.extract_if(|target| !self.receiver.is_crowded(target)) {
            let bytes = by_target.remove(&target).unwrap_or_default();
            self.link.tell(&Record::Credit { target, bytes });
        }
        due.len() < before
    }
}
