//! Each check that a commit must pass, without a network.

use std::sync::Arc;

use bytes::Bytes;
use kc3_facts::cluster::{Coordinator, Lease, Machine};
use kc3_facts::{Database, Error, Gate, Ticket};
use kc3_lang::Value;
use openraft::{Entry, EntryPayload, LogId};
use parking_lot::Mutex;

use super::super::protocol::Grant;
use super::super::stored::RequestId;
use super::*;

/// Agrees to everything, and keeps the last request.
#[derive(Default)]
struct Recorder(Mutex<Bytes>);

fn granted() -> Ticket<()> {
    let (promise, ticket) = Ticket::new();
    promise.answer(Ok(()));
    ticket
}

impl Coordinator for Recorder {
    fn commit(&self, request: Vec<u8>, _: Option<Lease>, _: Gate) -> Ticket<()> {
        *self.0.lock() = request.into();
        granted()
    }

    fn barrier(&self) -> Ticket<()> {
        granted()
    }

    fn lease(&self, _: &Value) -> Ticket<Lease> {
        Ticket::new().1
    }
}

struct Node {
    db: Database,
    recorder: Arc<Recorder>,
    applied: Applied,
}

impl Node {
    fn new() -> Node {
        let (db, recorder) = (Database::new(), Arc::new(Recorder::default()));
        let machine = db.join_cluster(recorder.clone()).unwrap().0;
        Node { db, recorder, applied: Applied::new(machine, None).unwrap() }
    }

    /// A commit that adds a fact of subject `serial`, having read those of another.
    fn commit(&self, serial: u64, read: Option<u64>) -> Commit {
        let body = |tx: &mut kc3_facts::Transaction| {
            read.iter().try_for_each(|it| tx.count([Some(&(*it).into()), None, None]).map(drop))?;
            tx.add([serial, 0, 0].map(Value::from))
        };
        self.db.transaction(body).unwrap();
        let (id, request) =
            (RequestId { session: 1, serial, oldest: 0 }, self.recorder.0.lock().clone());
        Commit { id, request, lease: None, in_doubt: false }
    }

    fn judge(&self, commits: &[Commit], large: Option<&Ready>) -> (String, Option<Command>) {
        let (replies, command) = validate(&self.applied, commits, large);
        let name = |reply: &Reply| match reply {
            Reply::Done => "done",
            Reply::Conflict => "conflict",
            Reply::InDoubt => "in doubt",
            _ => "not now",
        };
        (Vec::from_iter(replies.iter().map(name)).join(", "), command)
    }

    fn apply(&mut self, command: Command) -> kc3_facts::Result<bool> {
        self.applied
            .apply(&Entry { log_id: LogId::default(), payload: EntryPayload::Normal(command) })
    }

    fn run(&mut self, commits: &[Commit]) -> String {
        let (replies, command) = self.judge(commits, None);
        command.into_iter().for_each(|command| assert!(self.apply(command).unwrap()));
        replies
    }
}

fn leased(commit: Commit, version: u64) -> Commit {
    Commit { lease: Some(Grant { key: 0, version }), ..commit }
}

#[test]
fn a_commit_conflicts_with_one_before_it_in_its_round_or_in_an_earlier_one() {
    let mut node = Node::new();
    let [first, second, third] =
        [(1, None), (2, Some(1)), (3, Some(1))].map(|it| node.commit(it.0, it.1));
    assert_eq!(node.run(&[first, second]), "done, conflict");
    assert_eq!(node.run(&[third]), "conflict");
}

#[test]
fn a_commit_that_is_asked_for_again_is_made_once() {
    let mut node = Node::new();
    let commit = node.commit(1, None);
    assert_eq!(node.run(&[commit.clone(), commit.clone()]), "done, in doubt");
    assert_eq!((node.run(&[commit]), node.applied.machine.version()), ("done".into(), 1));
}

#[test]
fn a_lease_is_lost_to_any_commit_before_its_own() {
    let mut node = Node::new();
    let [first, second, third] = [1, 2, 3].map(|serial| node.commit(serial, None));
    assert_eq!(node.run(&[first, leased(second, 0)]), "done, conflict");
    assert_eq!(node.run(&[leased(third, 0)]), "conflict");
}

#[test]
fn the_refusal_of_a_commit_in_doubt_voids_the_attempt_before() {
    let mut node = Node::new();
    let commit = node.commit(1, None);
    let earlier = node.judge(std::slice::from_ref(&commit), None).1.unwrap();
    assert_eq!(node.run(&[Commit { in_doubt: true, ..leased(commit, 9) }]), "conflict");
    assert!(!node.apply(earlier).unwrap() && node.db.is_empty());
}

#[test]
fn a_member_whose_facts_are_not_the_leaders_stops() {
    let (mut leader, mut other) = (Node::new(), Node::new());
    leader.run(&[leader.commit(1, None)]);
    other.applied.ledger = leader.applied.ledger.clone();
    let round = leader.judge(&[leader.commit(2, None)], None).1.unwrap();
    assert!(other.apply(round).unwrap_err().to_string().contains("differ"));
}

#[test]
fn a_large_commit_needs_its_own_parts() {
    let mut node = Node::new();
    let commit = [node.commit(1, None)];
    let request = node.applied.machine.read_request(&commit[0].request).unwrap();
    let bytes = commit[0].request.slice(..request.commit_bytes);
    let ready = Ready { request, key: Some(5) };
    assert_eq!(node.judge(&commit, Some(&ready)).0, "not now");
    node.apply(Command::Part { key: 5, bytes: bytes.clone() }).unwrap();
    let round = node.judge(&commit, Some(&ready)).1.unwrap();
    node.apply(Command::Part { key: 7, bytes }).unwrap();
    assert!(!node.apply(round).unwrap() && node.db.is_empty());
}

#[test]
fn a_leader_that_started_from_a_snapshot_admits_a_reader_of_older_facts() {
    let (mut follower, mut leader, mut snapshot) = (Node::new(), Node::new(), Vec::new());
    follower.run(&[follower.commit(1, None)]);
    // Some of these lie in other stripes than the first.
    (2..8).for_each(|serial| _ = follower.run(&[follower.commit(serial, None)]));
    follower.applied.machine.checkpoint().encode(&mut snapshot).unwrap();
    leader.applied.machine.restore(&snapshot).unwrap();
    assert_eq!(leader.run(&[follower.commit(9, Some(1))]), "done");
}

#[test]
fn a_transaction_that_has_read_before_its_database_joined_is_run_again() {
    let db = Database::new();
    db.add([1, 0, 0].map(Value::from)).unwrap();
    let mut tx = db.begin(Value::VOID);
    assert_eq!(tx.count([Some(&1.into()), None, None]).unwrap(), 1);
    let _machine: (Machine, _) = db.join_cluster(Arc::new(Recorder::default())).unwrap();
    assert!(matches!(tx.count([Some(&1.into()), None, None]), Err(Error::Conflict)));
}
