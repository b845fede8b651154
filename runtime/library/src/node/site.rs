//! A runtime's place among the nodes: its groups, and the node that it is, while it is one.

use super::address::Address;
use super::groups::Groups;
use super::peer::{Peer, no_connection};
use super::wire::Exports;
use foldhash::HashMap;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_net::node::{Host, Link, Receiver, Settings, Transport};
use kc3_scheduler::{Handle, Hold, Observer, Promise, block_on};
use kc3_vm::{Actor, Process, World, output};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// By the address of the world. Like that, a site is never freed.
static SITES: RwLock<BTreeMap<usize, &'static Site>> = RwLock::new(BTreeMap::new());

pub(crate) struct Site {
    world: &'static World,
    pub groups: Arc<Groups>,
    watchers: Arc<Watchers>,
    node: RwLock<Option<Arc<Node>>>,
}

#[derive(Default)]
struct Watchers(Mutex<BTreeMap<u64, Actor>>);

impl Observer<Process> for Watchers {
    fn ended(&self, actor: &Actor, _: &Value) {
        self.0.lock().remove(&actor.id());
    }
}

/// One start of a node.
pub(crate) struct Node {
    pub(super) site: &'static Site,
    pub(super) transport: Arc<Transport>,
    pub(super) pool: Handle<Process>,
    pub(super) exports: Exports,
    /// Each with whether it has greeted us, and so counts as up.
    peers: RwLock<HashMap<Sym, (Arc<Peer>, bool)>>,
    /// A message may come at any time, so the pool is never deadlocked.
    hold: Mutex<Option<Hold<Process>>>,
}

impl Site {
    pub(super) fn existing(world: &'static World) -> Option<&'static Self> {
        SITES.read().get(&std::ptr::from_ref(world).addr()).copied()
    }

    pub fn of(world: &'static World) -> &'static Self {
        Self::existing(world).unwrap_or_else(|| {
            *SITES.write().entry(std::ptr::from_ref(world).addr()).or_insert_with(|| {
                let (groups, watchers, node) = Default::default();
                Box::leak(Box::new(Self { world, groups, watchers, node }))
            })
        })
    }

    pub fn node(&self) -> Option<Arc<Node>> {
        self.node.read().clone()
    }

    pub(super) fn is_named(&self, name: Sym) -> bool {
        self.node.read().as_ref().is_some_and(|node| node.transport.name == name)
    }

    /// The link that leads to an address, or the reason that its monitors get for want of one.
    pub fn peer(&self, address: &Address) -> Result<Arc<Peer>, Value> {
        let node = self.node.read();
        let peers = node.as_ref().ok_or_else(no_connection)?.peers.read();
        let (peer, _) = peers.get(&address.node).ok_or_else(no_connection)?;
        let has_restarted = address.start.is_some_and(|start| start != peer.link.start);
        if has_restarted { Err(sym!("gone").into()) } else { Ok(peer.clone()) }
    }

    pub(super) fn watch(&self, actor: &Actor) {
        self.watchers.0.lock().insert(actor.id(), actor.clone());
        actor.observe(self.watchers.clone(), false);
    }

    fn tell_watchers(&self, change: Sym, name: Sym) {
        let notice = Value::tuple([sym!("node"), change, name].map(Value::from));
        self.watchers.0.lock().values().for_each(|watcher| _ = watcher.notify(notice.clone()));
    }

    pub(super) fn start(
        &'static self,
        name: Sym,
        settings: Settings,
        pool: &Handle<Process>,
    ) -> Result<Promise<io::Result<()>>, Fault> {
        let mut current = self.node.write();
        if let Some(node) = &*current {
            let message = format!("this is already the node {}", Value::from(node.transport.name));
            return Err(Fault::new(FaultKind::Io, message).with_hint("call Node.stop() first"));
        }
        let (exports, peers) = Default::default();
        let (transport, hold) = (Transport::new(name), Some(pool.hold()).into());
        let node =
            Arc::new(Node { site: self, transport, pool: pool.clone(), exports, peers, hold });
        let joined = node.transport.join(settings, node.clone())?;
        *current = Some(node);
        Ok(joined)
    }

    pub(super) fn leave(&self) {
        self.node().map(|node| block_on(node.leave()));
    }
}

/// Sends other nodes what is pending, and tells them that this process ends.
pub(crate) fn leave_all() {
    let sites: Vec<&Site> = SITES.read().values().copied().collect();
    sites.into_iter().for_each(Site::leave);
}

impl Node {
    pub(super) fn leave(&self) -> Promise<()> {
        let peers: Vec<Arc<Peer>> = self.peers.read().values().map(|it| it.0.clone()).collect();
        peers.iter().for_each(|peer| peer.post_overdue());
        self.transport.leave()
    }

    pub(super) fn others(&self) -> Vec<Sym> {
        let peers = self.peers.read();
        let mut names: Vec<Sym> =
            peers.iter().filter(|(_, (_, is_up))| *is_up).map(|(name, _)| *name).collect();
        names.sort_unstable();
        names
    }

    /// Its groups are known by now.
    pub(super) fn mark_up(&self, name: Sym) {
        let was_up = self.peers.write().get_mut(&name).map(|it| std::mem::replace(&mut it.1, true));
        if was_up == Some(false) {
            self.site.tell_watchers(sym!("up"), name);
        }
    }

    pub(super) fn mark_down(&self, name: Sym) {
        let removed = self.peers.write().remove(&name);
        if let Some((_, true)) = removed {
            self.site.tell_watchers(sym!("down"), name);
        }
    }
}

impl Host for Node {
    fn link_up(self: Arc<Self>, link: Arc<Link>) -> Arc<dyn Receiver> {
        let peer = Arc::new(Peer::new(self.clone(), link));
        self.site.groups.attach(&peer);
        self.peers.write().insert(peer.link.node, (peer.clone(), false));
        peer
    }

    fn refused(&self, cause: &str) {
        let name = Value::from(self.transport.name);
        let report = format!("warning: the node {name} cannot rejoin, and keeps trying: {cause}\n");
        output::post(self.site.world.output(), report);
    }

    fn stopped(&self, failure: Option<io::Error>) {
        *self.site.node.write() = None;
        if let Some(error) = failure {
            let name = Value::from(self.transport.name);
            let report = format!("error: the node {name} has stopped: {error}\n");
            output::post(self.site.world.output(), report);
            self.site.tell_watchers(sym!("down"), self.transport.name);
        }
        *self.hold.lock() = None;
    }
}
