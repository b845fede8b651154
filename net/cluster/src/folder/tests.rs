//! What Raft asks of a member's storage.

use std::sync::Arc;
use std::time::Duration;

use kc3_facts::file::{DiskFault, SimulatedDisk};
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::testing::{StoreBuilder, Suite, log_id};
use openraft::{Entry, RaftLogReader, RaftSnapshotBuilder, Vote};

use super::super::log_store::Stored;
use super::super::protocol::Types;
use super::super::stored::{Command, Record};
use super::*;

fn load(disk: &SimulatedDisk) -> Result<(LogStore, StateMachine)> {
    let mut options = Options::default();
    options.disk = Arc::new(disk.clone());
    Folder::lock("m".as_ref(), 1, &options)?.load(1, Machine::detached(), Arc::new(drop))
}

/// The storage as it is found if the power fails now.
fn after_power_loss(disk: &SimulatedDisk) -> (LogStore, StateMachine) {
    load(&disk.as_flushed()).unwrap()
}

fn part(index: u64) -> Entry<Types> {
    let payload = EntryPayload::Normal(Command::Part { key: 1, bytes: "part".into() });
    Entry { log_id: log_id(1, 1, index), payload }
}

struct OnSimulatedDisk;

impl StoreBuilder<Types, LogStore, StateMachine, ()> for OnSimulatedDisk {
    async fn build(&self) -> Stored<((), LogStore, StateMachine)> {
        let (mut log, machine) = load(&SimulatedDisk::default()).unwrap();
        // The suite purges entries that no snapshot has, which openraft itself never does.
        log.awaits_snapshots = false;
        Ok(((), log, machine))
    }
}

#[test]
fn the_storage_passes_the_suite_of_openraft() {
    Suite::test_all(OnSimulatedDisk).unwrap();
}

#[tokio::test]
async fn a_vote_is_durable_and_a_leader_that_starts_again_does_not_lead() {
    let disk = SimulatedDisk::default();
    let mut log = load(&disk).unwrap().0;
    let identity = Identity { id: 1, cluster: None, standing: Standing::Full };
    log.write(vec![Record::Identity(identity)]).unwrap();
    for (term, leader, found) in [(3, 2, Vote::new_committed(3, 2)), (4, 1, Vote::new(4, 1))] {
        log.save_vote(&Vote::new_committed(term, leader)).await.unwrap();
        assert_eq!(after_power_loss(&disk).0.read_vote().await.unwrap(), Some(found));
    }
}

#[tokio::test]
async fn a_truncation_is_durable() {
    let disk = SimulatedDisk::default();
    let mut log = load(&disk).unwrap().0;
    log.write(Vec::from_iter((0..3).map(|index| Record::from(&part(index))))).unwrap();
    log.truncate(log_id(1, 1, 1)).await.unwrap();
    assert_eq!(after_power_loss(&disk).0.log().last(), Some(log_id(1, 1, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_purge_waits_for_its_snapshot_which_has_what_is_staged() {
    let disk = SimulatedDisk::default();
    let (mut log, mut machine) = load(&disk).unwrap();
    log.write(vec![Record::from(&part(0))]).unwrap();
    machine.apply([part(0)]).await.unwrap();
    assert!(tokio::time::timeout(Duration::from_secs(1), log.purge(part(0).log_id)).await.is_err());
    machine.build_snapshot().await.unwrap();
    log.purge(part(0).log_id).await.unwrap();
    assert_eq!(after_power_loss(&disk).1.applied.lock().await.staged.parts, ["part"]);
}

#[tokio::test]
async fn what_a_member_finds_at_its_start_outlasts_a_loss_of_power() {
    type Found = (Option<LogId<u64>>, Option<LogId<u64>>);
    let found = |(log, machine): (LogStore, StateMachine)| -> Found {
        (log.log().last(), machine.shelf.meta().and_then(|meta| meta.last_log_id))
    };
    for operation in 0.. {
        let disk = SimulatedDisk::default();
        let (log, mut machine) = load(&disk).unwrap();
        disk.plan(DiskFault::PowerLoss, operation);
        machine.apply([part(0)]).await.unwrap();
        let is_whole = (0..2).all(|index| log.write(vec![Record::from(&part(index))]).is_ok())
            && tokio::time::timeout(Duration::ZERO, machine.build_snapshot())
                .await
                .is_ok_and(|it| it.is_ok());
        let killed = disk.copy();
        let shown = found(load(&killed).unwrap());
        assert_eq!(found(after_power_loss(&killed)), shown, "operation {operation}");
        if is_whole {
            break;
        }
    }
}

#[tokio::test]
async fn entries_to_send_start_where_they_were_asked_for() {
    let mut log = OnSimulatedDisk.build().await.unwrap().1;
    log.write(Vec::from_iter((0..4).map(|index| Record::from(&part(index))))).unwrap();
    log.purge(part(1).log_id).await.unwrap();
    assert!(log.limited_get_log_entries(1, 4).await.unwrap().is_empty());
    assert_eq!(log.limited_get_log_entries(2, 4).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_log_with_a_gap_counts_as_lost_from_there() {
    let disk = SimulatedDisk::default();
    let mut log = load(&disk).unwrap().0;
    log.write(Vec::from_iter([0, 1, 4, 5].map(|index| Record::from(&part(index))))).unwrap();
    log.save_committed(Some(part(5).log_id)).await.unwrap();
    let found = load(&disk.copy()).unwrap().0;
    let (found, kept) = (found.log(), Some(part(1).log_id));
    assert_eq!((found.last(), found.committed), (kept, kept));
    assert!(found.identity.unwrap().standing == Standing::Blank);
}
