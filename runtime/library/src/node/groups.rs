//! Who is in which group. Each node keeps all members, and tells the others of its own.

use super::peer::Peer;
use foldhash::{HashMap, HashSet};
use kc3_lang::{Fault, Value};
use kc3_net::node::{GroupName, Name, Record};
use kc3_scheduler::Observer;
use kc3_vm::{Actor, Process};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

/// The session of the link that leads to a member, or `HERE`, and its id.
type Key = (u64, u64);
const HERE: u64 = 0;

pub(crate) fn group_name(value: &Value) -> Result<GroupName, Fault> {
    const LONGEST: usize = 1024;
    let symbol = value.as_sym();
    match symbol.map(|it| it.as_bytes()).or(value.as_bytes()).filter(|it| it.len() <= LONGEST) {
        Some(text) => {
            Ok(symbol
                .map_or_else(|| GroupName::Text(text.into()), |it| GroupName::Symbol(Name(it))))
        }
        None => Err(Fault::expected("a symbol or a string, of at most 1,024 bytes", value)),
    }
}

#[derive(Clone)]
pub(crate) enum Member {
    Here(Actor),
    Far(Arc<Peer>, u64),
}

#[derive(Default)]
struct Group {
    members: BTreeMap<Key, Member>,
    last_called: Key,
}

#[derive(Default)]
pub(crate) struct Groups(Mutex<Table>);

#[derive(Default)]
struct Table {
    groups: HashMap<GroupName, Group>,
    /// The groups of each local member.
    joined: HashMap<u64, HashSet<GroupName>>,
    peers: BTreeMap<u64, Arc<Peer>>,
}

fn announce(peer: &Peer, group: &GroupName, actor: &Actor) {
    peer.node.exports.add(actor);
    peer.link.tell(&Record::Join { group: group.clone(), from: actor.id() });
}

impl Group {
    fn local_members(&self) -> impl Iterator<Item = &Actor> {
        self.members.values().map_while(|member| match member {
            Member::Here(actor) => Some(actor),
            Member::Far(..) => None,
        })
    }
}

impl Table {
    fn remove(&mut self, name: &GroupName, key: Key) {
        if let Some(group) = self.groups.get_mut(name)
            && group.members.remove(&key).is_some()
            && group.members.is_empty()
        {
            self.groups.remove(name);
        }
    }

    fn remove_local(&mut self, group: GroupName, from: u64) {
        self.remove(&group, (HERE, from));
        let record = Record::Leave { group, from };
        self.peers.values().for_each(|peer| peer.link.tell(&record));
    }
}

impl Groups {
    pub fn join(self: &Arc<Self>, name: GroupName, actor: &Actor) {
        let mut table = self.0.lock();
        if table.joined.entry(actor.id()).or_default().insert(name.clone()) {
            actor.observe(self.clone(), false);
            table.peers.values().for_each(|peer| announce(peer, &name, actor));
            let group = table.groups.entry(name).or_default();
            group.members.insert((HERE, actor.id()), Member::Here(actor.clone()));
        }
    }

    pub fn leave(&self, name: GroupName, actor: &Actor) {
        let mut table = self.0.lock();
        if table.joined.get_mut(&actor.id()).is_some_and(|groups| groups.remove(&name)) {
            table.remove_local(name, actor.id());
        }
    }

    pub fn local_members(&self, name: &GroupName) -> Vec<Actor> {
        self.0.lock().groups.get(name).into_iter().flat_map(Group::local_members).cloned().collect()
    }

    /// The other nodes that have a member.
    pub fn peers_in(&self, name: &GroupName) -> Vec<Arc<Peer>> {
        let table = self.0.lock();
        let Some(Group { members, .. }) = table.groups.get(name) else { return Vec::new() };
        let has_member = |session| members.range((session, 0)..(session + 1, 0)).next().is_some();
        table.peers.values().filter(|peer| has_member(peer.link.session)).cloned().collect()
    }

    /// Each member in turn. The caller only if it is alone, since it could not answer itself.
    pub fn next_callee(&self, name: &GroupName, caller: &Actor) -> Option<Member> {
        let mut table = self.0.lock();
        let Group { members, last_called } = table.groups.get_mut(name)?;
        let later = members.range((Excluded(*last_called), Unbounded));
        let next = later.chain(members.range(..=*last_called)).find(|(_, member)| match member {
            Member::Here(actor) => actor.is_alive() && actor.id() != caller.id(),
            Member::Far(..) => true,
        });
        let (key, member) = next.or_else(|| members.get_key_value(&(HERE, caller.id())))?;
        *last_called = *key;
        Some(member.clone())
    }

    /// Starts a link's stream with the local members.
    pub(super) fn attach(&self, peer: &Arc<Peer>) {
        let mut table = self.0.lock();
        for (name, group) in &table.groups {
            group.local_members().for_each(|actor| announce(peer, name, actor));
        }
        peer.link.tell(&Record::Ready);
        table.peers.insert(peer.link.session, peer.clone());
    }

    pub(super) fn detach(&self, peer: &Peer) {
        let (mut table, session) = (self.0.lock(), peer.link.session);
        table.peers.remove(&session);
        table.groups.retain(|_, group| {
            group.members.retain(|key, _| key.0 != session);
            !group.members.is_empty()
        });
    }

    pub(super) fn add_far(&self, name: GroupName, peer: &Arc<Peer>, actor: u64) {
        let member = Member::Far(peer.clone(), actor);
        self.0
            .lock()
            .groups
            .entry(name)
            .or_default()
            .members
            .insert((peer.link.session, actor), member);
    }

    pub(super) fn remove_far(&self, name: &GroupName, peer: &Peer, actor: u64) {
        self.0.lock().remove(name, (peer.link.session, actor));
    }
}

impl Observer<Process> for Groups {
    fn ended(&self, actor: &Actor, _: &Value) {
        let mut table = self.0.lock();
        for group in table.joined.remove(&actor.id()).into_iter().flatten() {
            table.remove_local(group, actor.id());
        }
    }
}
