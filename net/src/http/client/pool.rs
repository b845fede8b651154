//! Connections that wait for another request.

use super::link::Link;
use super::url::Origin;
use crate::http::wire::Wire;
use crate::socket::Stream;
use crate::tls::Trust;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

const MOST_IDLE: usize = 512;
/// Less than most servers allow, so that few close one just as it is used.
const IDLE_TIME: Duration = Duration::from_secs(30);

/// A connection serves only those who would have trusted its server.
pub(super) type Key = (Origin, Trust);

pub(super) struct Pooled {
    pub link: Link<Wire>,
    pub stream: Arc<Stream>,
}

impl Pooled {
    pub async fn connect((origin, trust): &Key) -> io::Result<Box<Self>> {
        let stream = Arc::new(match origin.is_secure {
            true => Stream::connect_securely(&origin.host, origin.port, trust).await?,
            false => Stream::connect(&origin.host, origin.port).await?,
        });
        let link = Link::open(Wire::new(stream.clone(), Vec::new(), Arc::default())).await?;
        Ok(Box::new(Self { link, stream }))
    }
}

#[derive(Default)]
struct Pool {
    /// The newest last, each with the time since which it waits.
    idle: HashMap<Key, Vec<(Instant, Box<Pooled>)>>,
    count: usize,
    swept: Option<Instant>,
}

static POOL: LazyLock<Mutex<Pool>> = LazyLock::new(Mutex::default);

impl Pool {
    fn sweep(&mut self, now: Instant) {
        if self.swept.is_none_or(|swept| now - swept > IDLE_TIME / 4) {
            self.idle.retain(|_, links| {
                links.retain(|(since, _)| now.saturating_duration_since(*since) < IDLE_TIME);
                !links.is_empty()
            });
            (self.swept, self.count) = (Some(now), self.idle.values().map(Vec::len).sum());
        }
    }
}

pub(super) fn take(key: &Key) -> Option<Box<Pooled>> {
    let mut pool = POOL.lock();
    pool.sweep(Instant::now());
    let (_, link) = pool.idle.get_mut(key)?.pop()?;
    pool.count -= 1;
    Some(link)
}

pub(super) fn keep(key: Key, link: Box<Pooled>) {
    let mut pool = POOL.lock();
    if pool.count < MOST_IDLE {
        pool.count += 1;
        pool.idle.entry(key).or_default().push((Instant::now(), link));
    }
}

/// Connects now, for a request to come.
pub async fn prepare(origin: Origin, trust: Trust) -> io::Result<()> {
    let key: Key = (origin, trust);
    Pooled::connect(&key).await.map(|link| keep(key, link))
}

/// Closes the connections to that origin that are idle.
pub fn forget(origin: &Origin) {
    let mut pool = POOL.lock();
    pool.idle.retain(|(other, _), _| other != origin);
    pool.count = pool.idle.values().map(Vec::len).sum();
}
