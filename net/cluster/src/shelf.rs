//! The file of a member's snapshot.

use std::sync::Arc;

use bytes::Bytes;
use kc3_facts::file::{RecordFile, Records};
use kc3_facts::{Error, Result};
use openraft::LogId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::sleep;

use super::limits::ATTEMPT;
use super::protocol::Meta;
use super::stored::{SnapshotHead, decode, encode};
use super::surroundings::blocking;

pub type Warn = Arc<dyn Fn(String) + Send + Sync>;

pub fn parse(found: Records, path: &std::path::Path) -> Result<Option<(Meta, Bytes)>> {
    match <[Vec<u8>; 2]>::try_from(found.records) {
        Ok([head, data]) => Ok(Some((decode::<SnapshotHead>(&head, path)?.into(), data.into()))),
        Err(records) if records.is_empty() && found.torn_bytes == 0 => Ok(None),
        Err(_) => Err(Error::Io(format!("{} is damaged or cut short", path.display()))),
    }
}

#[derive(Clone)]
enum Holding {
    /// What is durable in the file.
    Open(Option<Meta>),
    Closed,
}

pub struct Shelf {
    /// `None` once it is closed or has failed.
    file: Mutex<Option<RecordFile>>,
    holding: watch::Sender<Holding>,
    warn: Warn,
}

fn closed() -> Error {
    Error::Io("the member's snapshot is closed".into())
}

impl Shelf {
    pub fn new(file: RecordFile, meta: Option<Meta>, warn: Warn) -> Arc<Shelf> {
        Arc::new(Shelf {
            file: Mutex::new(Some(file)),
            holding: watch::Sender::new(Holding::Open(meta)),
            warn,
        })
    }

    pub fn warn(&self, text: String) {
        (self.warn)(text);
    }

    pub fn meta(&self) -> Option<Meta> {
        match &*self.holding.borrow() {
            Holding::Open(meta) => meta.clone(),
            Holding::Closed => None,
        }
    }

    pub fn load(&self) -> Result<(Meta, Bytes)> {
        let file = self.file.lock();
        let file = file.as_ref().ok_or_else(closed)?;
        parse(file.reread()?, file.path())?
            .ok_or_else(|| Error::Io("the member has no snapshot".into()))
    }

    /// Waits until a durable snapshot has this entry.
    pub async fn await_cover(&self, entry: LogId<u64>) -> Result<()> {
        let mut holding = self.holding.subscribe();
        let is_settled = |holding: &Holding| match holding {
            Holding::Open(meta) => {
                meta.as_ref().is_some_and(|meta| meta.last_log_id >= Some(entry))
            }
            Holding::Closed => true,
        };
        match holding.wait_for(is_settled).await.as_deref() {
            Ok(Holding::Open(_)) => Ok(()),
            _ => Err(closed()),
        }
    }

    /// Saves a snapshot, unless a later one was saved while it was being made. It waits out a lack
    /// of descriptors or of room, which leaves the old file as it was.
    pub async fn put(&self, meta: &Meta, data: &[u8]) -> Result<()> {
        let mut has_warned = false;
        while let Err(error) =
            blocking(|| self.try_put(meta, data)).inspect_err(|_| self.close())?
        {
            if !std::mem::replace(&mut has_warned, true) {
                self.warn(format!("the member cannot save a snapshot yet: {error}"));
            }
            sleep(ATTEMPT / 4).await;
        }
        Ok(())
    }

    fn try_put(&self, meta: &Meta, data: &[u8]) -> Result<Result<()>> {
        let mut file = self.file.lock();
        let file = file.as_mut().ok_or_else(closed)?;
        if self.meta().is_some_and(|held| held.last_log_id > meta.last_log_id) {
            return Ok(Ok(()));
        }
        let saved = file.rewrite(&[&encode(&SnapshotHead::from(meta))[..], data])?;
        Ok(saved.map(|()| _ = self.holding.send_replace(Holding::Open(Some(meta.clone())))))
    }

    /// Unlocks the file.
    pub fn close(&self) {
        *self.file.lock() = None;
        self.holding.send_replace(Holding::Closed);
    }
}
