//! Opening and closing the link to each other node, and finding the gaps in what it carries.

use super::{Phase, Router, own_envelope};
use crate::node::envelope::{Envelope, Kind};
use crate::node::limits::IN_FLIGHT;
use crate::node::link::{Link, Stage};
use crate::node::reader::Reader;
use crate::node::writer;
use bytes::Bytes;
use kc3_lang::Sym;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// Another node, to which a link is up or is being opened.
pub(super) struct Peer {
    /// What our messages to it start with.
    head: Envelope<'static>,
    pub heard: Instant,
    pub up: Option<Up>,
}

pub(super) struct Up {
    pub link: Arc<Link>,
    chunks: UnboundedSender<Bytes>,
    received: u64,
    writer: JoinHandle<()>,
}

impl Router<'_> {
    /// Answers a beacon, or the first message of the other's session.
    pub(super) fn open(&mut self, other: &Envelope<'_>) {
        if self.phase != Phase::Joined {
            return;
        }
        if let Some(Peer { head, up, .. }) = self.peers.get(other.name) {
            let is_newer = (other.start, other.session) > (head.to_start, head.to_session);
            match up {
                Some(_) if !is_newer => return,
                None if other.start == head.to_start => {}
                _ => self.close(other.name),
            }
        }
        let peer = self.peers.entry(other.name.into()).or_insert_with(|| {
            self.sessions += 1;
            let own = own_envelope(&self.transport, Kind::Data);
            let head = Envelope { session: self.sessions, to_start: other.start, ..own };
            Peer { head, heard: Instant::now(), up: None }
        });
        peer.head.to_session = peer.head.to_session.max(other.session);
        let hello = peer.head.wrap(&[]);
        self.publish(self.subjects.node(other.name), hello);
    }

    pub(super) fn take_for_link(&mut self, other: &Envelope<'_>, body: Bytes) {
        let is_for = |peer: &&mut Peer| {
            let head = &peer.head;
            (head.to_start, head.session) == (other.start, other.to_session)
                && (peer.up.is_none() || head.to_session == other.session)
        };
        let peer = match (self.peers.get_mut(other.name).filter(is_for), other.kind) {
            (Some(_), Kind::Close) => return self.close(other.name),
            (Some(peer), _) => peer,
            (None, Kind::Close) => return,
            (None, _) if other.to_session == 0 => return self.open(other),
            (None, _) => return self.refuse(other),
        };
        peer.heard = Instant::now();
        let Some(up) = &mut peer.up else {
            if self.phase == Phase::Joined {
                self.bring_up(other);
                self.take_for_link(other, body);
            }
            return;
        };
        let has_gap = other.offset != up.received;
        up.received = other.offset.saturating_add(body.len() as u64);
        if has_gap || up.received - up.link.taken.load(Relaxed) > 2 * IN_FLIGHT {
            return self.close(other.name);
        }
        up.link.acknowledge(other.acknowledged);
        if !body.is_empty() && up.chunks.send(body).is_err() {
            self.close(other.name);
        }
    }

    /// Tells a node that the link which it is using is down.
    fn refuse(&self, other: &Envelope<'_>) {
        let close = Envelope {
            session: other.to_session,
            to_start: other.start,
            to_session: other.session,
            ..own_envelope(&self.transport, Kind::Close)
        };
        self.publish(self.subjects.node(other.name), close.wrap(&[]));
    }

    /// The other node has named our session, so each knows the other's.
    fn bring_up(&mut self, other: &Envelope<'_>) {
        let Some(peer) = self.peers.get_mut(other.name) else { return };
        peer.head.to_session = other.session;
        let link = Arc::new(Link::new(Sym::from_bytes(other.name), other.start, peer.head.session));
        let (client, subject) = (self.client.clone(), self.subjects.node(other.name));
        let writer = tokio::spawn(writer::write(link.clone(), client, subject, peer.head));
        let (chunks, arrivals) = unbounded_channel();
        peer.up = Some(Up { link: link.clone(), chunks, received: 0, writer });
        let (host, transport) = (self.host.clone(), self.transport.clone());
        let earlier = self.readers.remove(other.name);
        let reader = tokio::spawn(async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            let receiver = host.link_up(link.clone());
            Reader { link, receiver }.read(arrivals, &transport).await;
        });
        self.readers.insert(other.name.into(), reader);
    }

    /// The link's reader still takes what has come, and then tells the host.
    fn close(&mut self, name: &[u8]) {
        let Some(Peer { head, up, .. }) = self.peers.remove(name) else { return };
        if let Some(Up { link, writer, .. }) = up {
            link.end(Stage::Closed);
            writer.abort();
        }
        self.publish(self.subjects.node(name), Envelope { kind: Kind::Close, ..head }.wrap(&[]));
    }

    pub(super) fn close_where(&mut self, is_over: impl Fn(&Peer) -> bool) {
        let over = self.peers.iter().filter(|(_, peer)| is_over(peer));
        for name in over.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.close(&name);
        }
    }
}
