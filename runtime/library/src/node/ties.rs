//! The monitors and links between this node's actors and those of one other, and who has been called.

use super::peer::{Peer, gone, no_connection};
use foldhash::{HashMap, HashSet};
use kc3_lang::{Value, sym};
use kc3_net::node::{Record, Target};
use kc3_scheduler::{Observer, Process as _};
use kc3_vm::{Actor, Process};
use std::sync::Arc;

/// A remote actor, and how it named the one that it monitors.
type Monitor = (u64, Target);

#[derive(Default)]
pub(super) struct Ties {
    is_cut: bool,
    /// By the local actor, which the peer observes while it is here.
    actors: HashMap<u64, Tied>,
    /// The local actor that each monitor is on.
    monitored: HashMap<Monitor, u64>,
    /// Unlinks from a local to a remote actor that are not confirmed. A link that crosses one is void.
    unlinking: HashMap<(u64, u64), u32>,
}

struct Tied {
    actor: Actor,
    monitored_by: HashSet<Monitor>,
    /// Each with the label for its down message.
    monitors: HashMap<Target, Value>,
    links: HashSet<u64>,
    /// The serial of the last call under each of its addresses.
    called_as: Vec<(Target, u64)>,
}

fn down(actor: &Actor, label: Value, reason: Value) {
    actor.notify(Value::tuple([sym!("down").into(), label, reason]));
}

/// What the end of `linked` does to `actor`.
pub(crate) fn break_link(actor: &Actor, linked: Value, reason: Value) {
    if !Process::is_normal(&reason) {
        actor.break_link(reason.clone(), Value::tuple([sym!("exit").into(), linked, reason]));
    }
}

impl Ties {
    /// `None` if the actor has ended, or the link has.
    fn of(&mut self, peer: &Arc<Peer>, actor: &Actor) -> Option<&mut Tied> {
        if !self.is_cut
            && !self.actors.contains_key(&actor.id())
            && actor.observe(peer.clone(), false)
        {
            let (monitored_by, monitors, links, called_as) = Default::default();
            let tied = Tied { actor: actor.clone(), monitored_by, monitors, links, called_as };
            self.actors.insert(actor.id(), tied);
        }
        self.actors.get_mut(&actor.id())
    }

    fn remove_monitor(&mut self, peer: &Arc<Peer>, monitor: &Monitor) {
        if let Some(tied) = self.monitored.remove(monitor).and_then(|id| self.actors.get_mut(&id)) {
            tied.monitored_by.remove(monitor);
            tied.actor.observe(peer.clone(), !tied.monitored_by.is_empty());
        }
    }
}

/// What local actors ask for.
impl Peer {
    pub fn monitor(self: &Arc<Self>, me: &Actor, target: Target, label: Value) {
        let mut ties = self.ties.lock();
        let Some(tied) = ties.of(self, me) else { return down(me, label, no_connection()) };
        if tied.monitors.insert(target.clone(), label).is_none() {
            self.link.tell(&Record::Monitor { target, from: me.id() });
        }
    }

    pub fn demonitor(&self, me: &Actor, target: Target) {
        let mut ties = self.ties.lock();
        if ties.actors.get_mut(&me.id()).and_then(|it| it.monitors.remove(&target)).is_some() {
            self.link.tell(&Record::Demonitor { target, from: me.id() });
        }
    }

    pub fn link_to(self: &Arc<Self>, me: &Actor, to: u64) {
        let mut ties = self.ties.lock();
        let Some(tied) = ties.of(self, me) else {
            return break_link(me, self.handle(to, None), no_connection());
        };
        if tied.links.insert(to) {
            self.node.exports.add(me);
            self.link.tell(&Record::Link { from: me.id(), to });
        }
    }

    pub fn unlink_from(&self, me: &Actor, to: u64) {
        let mut ties = self.ties.lock();
        if ties.actors.get_mut(&me.id()).is_some_and(|tied| tied.links.remove(&to)) {
            *ties.unlinking.entry((me.id(), to)).or_default() += 1;
            self.link.tell(&Record::Unlink { from: me.id(), to });
        }
    }
}

/// What the other node asks for.
impl Peer {
    /// The callee, whose end the other node will be told of.
    pub(super) fn take_call(self: &Arc<Self>, target: Target, serial: u64) -> Option<Actor> {
        let (callee, mut ties) = (self.node.find(&target), self.ties.lock());
        let Some(tied) = callee.as_ref().and_then(|callee| ties.of(self, callee)) else {
            self.post_reason(&Record::Unanswered { target, serial }, &gone());
            return None;
        };
        tied.called_as.retain(|(known, _)| *known != target);
        tied.called_as.push((target, serial));
        callee
    }

    pub(super) fn take_monitor(self: &Arc<Self>, target: Target, from: u64) {
        let (actor, mut ties) = (self.node.find(&target), self.ties.lock());
        let monitor = (from, target);
        ties.remove_monitor(self, &monitor);
        let Some(tied) = actor.and_then(|actor| ties.of(self, &actor)) else {
            return self.post_reason(&Record::Down { target: monitor.1, to: from }, &gone());
        };
        tied.monitored_by.insert(monitor.clone());
        tied.actor.observe(self.clone(), true);
        let id = tied.actor.id();
        ties.monitored.insert(monitor, id);
    }

    pub(super) fn take_demonitor(self: &Arc<Self>, target: Target, from: u64) {
        self.ties.lock().remove_monitor(self, &(from, target));
    }

    pub(super) fn take_down(&self, target: &Target, to: u64, reason: Value) {
        if let Some(tied) = self.ties.lock().actors.get_mut(&to)
            && let Some(label) = tied.monitors.remove(target)
        {
            down(&tied.actor, label, reason);
        }
    }

    pub(super) fn take_link(self: &Arc<Self>, from: u64, to: u64) {
        let (actor, mut ties) = (self.node.exports.get(to), self.ties.lock());
        if ties.unlinking.contains_key(&(to, from)) {
            return;
        }
        match actor.and_then(|actor| ties.of(self, &actor)) {
            Some(tied) => _ = tied.links.insert(from),
            None => self.post_reason(&Record::Exit { from: to, to: from }, &gone()),
        }
    }

    pub(super) fn take_unlink(&self, from: u64, to: u64) {
        let mut ties = self.ties.lock();
        ties.actors.get_mut(&to).map(|tied| tied.links.remove(&from));
        self.link.tell(&Record::Unlinked { from: to, to: from });
    }

    pub(super) fn take_unlinked(&self, from: u64, to: u64) {
        let unlinking = &mut self.ties.lock().unlinking;
        if let Some(count @ 2..) = unlinking.remove(&(to, from)) {
            unlinking.insert((to, from), count - 1);
        }
    }

    pub(super) fn take_exit(&self, from: u64, to: u64, reason: Value) {
        if let Some(tied) = self.ties.lock().actors.get_mut(&to)
            && tied.links.remove(&from)
        {
            break_link(&tied.actor, self.handle(from, None), reason);
        }
    }

    pub(super) fn cut_ties(&self) {
        let mut ties = self.ties.lock();
        let cut = std::mem::replace(&mut *ties, Ties { is_cut: true, ..Ties::default() });
        for Tied { actor, monitors, links, .. } in cut.actors.into_values() {
            actor.unobserve(self);
            monitors.into_values().for_each(|label| down(&actor, label, no_connection()));
            for linked in links {
                break_link(&actor, self.handle(linked, None), no_connection());
            }
        }
    }
}

impl Observer<Process> for Peer {
    fn ended(&self, actor: &Actor, reason: &Value) {
        // Whoever learns of its end must find it in no group.
        self.node.site.groups.ended(actor, reason);
        let (from, mut ties) = (actor.id(), self.ties.lock());
        let Some(Tied { monitored_by, monitors, links, called_as, .. }) = ties.actors.remove(&from)
        else {
            return;
        };
        monitors.into_keys().for_each(|target| self.link.tell(&Record::Demonitor { target, from }));
        monitored_by.iter().for_each(|monitor| _ = ties.monitored.remove(monitor));
        let exits = links.into_iter().map(|to| Record::Exit { from, to });
        let downs = monitored_by.into_iter().map(|(to, target)| Record::Down { target, to });
        let calls =
            called_as.into_iter().map(|(target, serial)| Record::Unanswered { target, serial });
        let mut payload = None;
        for record in exits.chain(downs).chain(calls) {
            self.link.post(&record, payload.get_or_insert_with(|| self.node.encode_reason(reason)));
        }
    }
}
