//! Another node, for as long as one link to it lasts: what its records do.

use super::calls::Calls;
use super::outgoing::Overdue;
use super::site::Node;
use super::ties::Ties;
use kc3_lang::codec::Malformed;
use kc3_lang::{Value, sym};
use kc3_net::node::{Link, Name, Question, Receiver, Record, Reference, Target};
use kc3_scheduler::CallId;
use kc3_vm::{Actor, actor_value};
use parking_lot::Mutex;
use std::sync::Arc;

pub(crate) fn no_connection() -> Value {
    sym!("noconnection").into()
}

pub(super) fn gone() -> Value {
    sym!("gone").into()
}

pub(crate) struct Peer {
    pub node: Arc<Node>,
    pub link: Arc<Link>,
    pub(super) ties: Mutex<Ties>,
    pub(super) calls: Mutex<Calls>,
    pub(super) overdue: Mutex<Overdue>,
}

impl Peer {
    pub(super) fn new(node: Arc<Node>, link: Arc<Link>) -> Self {
        let (ties, calls, overdue) = Default::default();
        Self { node, link, ties, calls, overdue }
    }

    /// One of its actors as a value, or the `from` of that actor's call.
    pub(super) fn handle(&self, actor: u64, call: Option<u64>) -> Value {
        let (node, start) = (Name(self.link.node), self.link.start);
        self.node.handle(Reference { node, start, actor, call })
    }

    pub(super) fn post_reason(&self, record: &Record, reason: &Value) {
        self.link.post(record, &self.node.encode_reason(reason));
    }

    /// Mailboxes take what arrives even when they are full, so that nothing overtakes it.
    /// The link then withholds credit.
    fn deliver(&self, target: &Target, message: Value, weight: u32) {
        match target {
            Target::Group(group) => {
                let members = self.node.site.groups.local_members(group);
                members
                    .iter()
                    .for_each(|member| _ = member.notify_weighed(message.clone(), weight));
            }
            _ => _ = self.node.find(target).map(|actor| actor.notify_weighed(message, weight)),
        }
    }

    fn answer(&self, target: &Target, question: Question) -> Value {
        let actor = self.node.find(target);
        match question {
            Question::Find => actor.filter(|it| it.is_alive()).map_or(false.into(), actor_value),
            Question::Kill => actor.is_some_and(|it| it.kill(sym!("killed").into())).into(),
        }
    }
}

impl Receiver for Peer {
    fn receive(
        self: Arc<Self>,
        record: Record,
        references: Vec<Reference>,
        bytes: &[u8],
    ) -> Result<(), Malformed> {
        let (node, groups) = (&self.node, &self.node.site.groups);
        let weight = record.cost(bytes.len(), references.len()).map_or(0, |(_, cost)| cost as u32);
        let value = || node.decode(references, bytes);
        match record {
            Record::Send { target } => self.deliver(&target, value()?, weight),
            Record::Call { target, from, call, serial } => {
                let message = [sym!("call").into(), self.handle(from, Some(call)), value()?];
                if let Some(callee) = self.take_call(target, serial) {
                    callee.notify_weighed(Value::tuple(message), weight);
                }
            }
            Record::Reply { to, call } => {
                let reply = value()?;
                node.exports.get(to).inspect(|caller| caller.end_call(CallId(call), Ok(reply)));
            }
            Record::Unanswered { target, serial } => self.fail_calls(target, serial, &value()?),
            Record::Ask { target, from, call, question } => {
                self.post_reason(&Record::Reply { to: from, call }, &self.answer(&target, question))
            }
            Record::Monitor { target, from } => self.take_monitor(target, from),
            Record::Demonitor { target, from } => self.take_demonitor(target, from),
            Record::Down { target, to } => self.take_down(&target, to, value()?),
            Record::Link { from, to } => self.take_link(from, to),
            Record::Unlink { from, to } => self.take_unlink(from, to),
            Record::Unlinked { from, to } => self.take_unlinked(from, to),
            Record::Exit { from, to } => self.take_exit(from, to, value()?),
            Record::Join { group, from } => groups.add_far(group, &self, from),
            Record::Leave { group, from } => groups.remove_far(&group, &self, from),
            Record::Ready => node.mark_up(self.link.node),
            // The link keeps these to itself.
            Record::Credit { .. } => {}
        }
        Ok(())
    }

    fn is_crowded(&self, target: &Target) -> bool {
        let is_overfull = |actor: &Actor| actor.is_overfull();
        match target {
            Target::Group(it) => self.node.site.groups.local_members(it).iter().any(is_overfull),
            _ => self.node.find(target).as_ref().is_some_and(is_overfull),
        }
    }

    fn link_down(&self) {
        self.node.site.groups.detach(self);
        self.node.mark_down(self.link.node);
        self.cut_ties();
        self.fail_all_calls();
    }
}
