mod simulation;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kc3_cluster::{Admin, Cluster, Config, read_folder};
use kc3_facts::{Database, Error, Result, Transaction, block_on};
use kc3_lang::Value;
use kc3_net::secure::Secret;
use tempfile::TempDir;

struct Members {
    folder: TempDir,
    addresses: BTreeMap<u64, String>,
    secret: Secret,
    running: BTreeMap<u64, (Database, Cluster)>,
}

/// An address that stays free: each has a loopback host of its own, from which nobody dials.
fn free_address() -> String {
    let host =
        std::net::Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255));
    std::net::TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

fn ints(terms: [i64; 3]) -> [Value; 3] {
    terms.map(Value::from)
}

fn counter(tx: &mut Transaction) -> Result<i64> {
    let found = tx.first([Some(&0.into()), Some(&0.into()), None])?;
    Ok(found.and_then(|fact| fact.object().as_int()).unwrap_or(0))
}

fn bump(tx: &mut Transaction) -> Result<()> {
    let count = counter(tx)?;
    tx.replace(ints([0, 0, count + 1]))
}

/// Tries again for as long as the call surely had no effect.
fn patiently<T>(mut call: impl FnMut() -> Result<T>) -> T {
    let mut outcome = None;
    eventually(|| !matches!(outcome.insert(call()), Err(Error::Unavailable(_))));
    outcome.unwrap().unwrap()
}

impl Members {
    fn planned(count: u64) -> Members {
        Members {
            folder: tempfile::tempdir().unwrap(),
            addresses: (1..=count).map(|id| (id, free_address())).collect(),
            secret: Secret::new(b"word"),
            running: BTreeMap::new(),
        }
    }

    /// Three members that all vote.
    fn three() -> Members {
        let mut members = Members::planned(3);
        [2, 3, 1].into_iter().for_each(|id| members.start(id));
        (1..=3).for_each(|id| assert_eq!(members.count_on(id), 0));
        members
    }

    fn config(&self, id: u64) -> Config {
        let mut config =
            Config::new(id, self.addresses.clone(), self.folder.path().join(id.to_string()));
        config.secret = Some(self.secret.clone());
        config
    }

    fn start_with(&mut self, id: u64, db: Database) {
        let cluster = Cluster::start(&db, self.config(id), move |event| println!("{id}: {event}"));
        self.running.insert(id, (db, cluster.unwrap()));
    }

    fn start(&mut self, id: u64) {
        self.start_with(id, Database::new());
    }

    fn db(&self, id: u64) -> &Database {
        &self.running[&id].0
    }

    fn count_on(&self, id: u64) -> i64 {
        patiently(|| self.db(id).transaction(counter))
    }

    fn bump_on(&self, id: u64) {
        patiently(|| self.db(id).transaction(bump));
    }

    fn leader(&self) -> u64 {
        let find = || self.running.iter().find(|(_, member)| member.1.status().role == "leader");
        let mut leader = None;
        eventually(|| leader.insert(find()).is_some());
        *leader.flatten().unwrap().0
    }

    fn admin(&self, id: u64) -> Admin<'_> {
        Admin { address: &self.addresses[&id], secret: Some(&self.secret) }
    }
}

#[test]
fn commits_from_every_member_are_serializable_and_heard_everywhere() {
    let members = Members::three();
    let (sender, heard) = std::sync::mpsc::channel();
    let _listening =
        members.db(3).subscribe([None; 3], move |added, _| sender.send(added[0].clone()).is_ok());
    std::thread::scope(|scope| {
        for id in [1, 2, 3, 1, 2, 3] {
            let db = members.db(id);
            let body = |tx: &mut Transaction, round: u32| {
                match round % 5 {
                    0 => tx.make_irrevocable()?,
                    1 => return tx.child(&Value::VOID)?.run(bump),
                    _ => {}
                }
                tx.nested(bump)
            };
            scope.spawn(move || {
                (0..15).for_each(|round| patiently(|| db.transaction(|tx| body(tx, round))))
            });
        }
    });
    assert_eq!([1, 2, 3].map(|id| members.count_on(id)), [90; 3]);
    assert!(heard.try_iter().map(|fact| fact.object().as_int().unwrap()).eq(1..=90));
}

#[test]
fn a_leader_without_a_majority_gives_no_read_and_the_others_lose_nothing() {
    let mut members = Members::three();
    members.bump_on(1);
    let old = members.leader();
    members.running.remove(&old);
    let survivor = old % 3 + 1;
    members.bump_on(survivor);
    let leader = members.leader();
    members.running.retain(|id, _| *id == leader);
    assert!(matches!(
        block_on(members.db(leader).read_barrier().unwrap()),
        Err(Error::Unavailable(_))
    ));
    assert!(matches!(members.db(leader).add(ints([1, 1, 1])), Err(Error::Unavailable(_))));
    members.running.clear();
    (1..=3).for_each(|id| members.start(id));
    assert_eq!([1, 2, 3].map(|id| (members.count_on(id), members.db(id).len())), [(2, 1); 3]);
}

#[test]
fn a_member_that_restarts_empty_catches_up_by_snapshot_and_the_disk_stays_bounded() {
    let mut members = Members::three();
    for round in 0..400 {
        patiently(|| members.db(1).replace([1.into(), 1.into(), format!("{round:20000}").into()]));
    }
    members.bump_on(1);
    let emptied = members.leader();
    members.running.remove(&emptied);
    let folder = members.config(emptied).folder;
    assert!(std::fs::metadata(folder.join("raft.log")).unwrap().len() < 6 << 20);
    assert_eq!(
        read_folder(&folder, &Default::default()).unwrap().database.count([
            Some(&1.into()),
            None,
            None
        ]),
        1
    );
    std::fs::remove_dir_all(&folder).unwrap();
    members.start(emptied);
    assert_eq!((members.count_on(emptied), members.db(emptied).len()), (1, 2));
    members.running.remove(&(emptied % 3 + 1));
    members.bump_on(emptied);
}

#[test]
fn an_emptied_member_does_not_help_a_lagging_one_to_lose_a_write() {
    let mut members = Members::three();
    members.running.remove(&3);
    members.bump_on(1);
    members.running.clear();
    std::fs::remove_dir_all(members.config(2).folder).unwrap();
    [2, 3].into_iter().for_each(|id| members.start(id));
    assert!(matches!(members.db(3).transaction(counter), Err(Error::Unavailable(_))));
    members.start(1);
    assert_eq!([1, 2, 3].map(|id| members.count_on(id)), [1; 3]);
}

#[test]
fn a_seeded_cluster_gains_a_member_and_loses_its_leader() {
    let mut members = Members::planned(3);
    let seed = Database::new();
    seed.transaction(|tx| (0..30_000).try_for_each(|n| tx.add(ints([n, 0, 5])))).unwrap();
    members.start_with(3, seed);
    [1, 2].into_iter().for_each(|id| members.start(id));
    assert_eq!([1, 2, 3].map(|id| members.count_on(id)), [5; 3]);
    members.addresses.insert(4, free_address());
    let absent = members.admin(1).add(4, &members.addresses[&4]).unwrap_err();
    assert!(absent.to_string().contains("cannot add member 4"), "{absent}");
    members.start(4);
    eventually(|| members.admin(1).add(4, &members.addresses[&4]).is_ok());
    let leader = members.leader();
    members.admin(leader).remove(leader).unwrap();
    members.running.remove(&leader);
    let stays = *members.running.keys().last().unwrap();
    members.bump_on(stays);
    assert_eq!((members.count_on(stays), members.db(stays).len()), (6, 30_000));
    let voters = members.admin(stays).status().unwrap().voters;
    assert!(voters.iter().eq(members.running.keys()));
}

#[test]
fn a_wrong_id_folder_or_secret_is_refused() {
    let (mut members, mut other) = (Members::three(), Members::planned(1));
    other.start(1);
    eventually(|| other.running[&1].1.status().cluster.is_some());
    eventually(|| members.running.values().all(|member| member.1.status().cluster.is_some()));
    other.running.clear();
    members.running.remove(&1);
    let refusal = |change: &dyn Fn(&mut Config)| {
        let (db, mut config) = (Database::new(), members.config(1));
        db.add(ints([7, 7, 7])).unwrap();
        change(&mut config);
        let error = Cluster::start(&db, config, |_| {}).err().unwrap().to_string();
        assert_eq!((db.len(), db.read_barrier().is_none()), (1, true));
        error
    };
    assert!(refusal(&|config| config.id = 9).contains("id 9 is not among the members (1, 2, 3)"));
    assert!(refusal(&|config| config.id = 2).contains("belongs to member 1, not to member 2"));
    assert!(refusal(&|config| config.folder = other.config(1).folder).contains("another cluster"));
    assert!(
        refusal(&|config| config.secret = Some(Secret::new(b"x"))).contains("different secrets")
    );
}

#[test]
fn the_lease_holds_back_other_members_and_an_irrevocable_transaction_fails_rather_than_reruns() {
    let mut members = Members::three();
    let follower = members.leader() % 3 + 1;
    let (db, other) = (members.db(follower).clone(), members.db(follower % 3 + 1).clone());
    other.set_lock_timeout(Duration::from_millis(100));
    let mut runs = 0;
    let outcome = db.begin("the holder".into()).run(|tx| {
        tx.make_irrevocable()?;
        runs += 1;
        let late = other.transaction(bump).unwrap_err().to_string();
        assert!(late.contains("the holder"), "{late}");
        let leader = members.leader();
        members.running.remove(&leader);
        other.set_lock_timeout(kc3_facts::LOCK_TIMEOUT);
        patiently(|| other.transaction(bump));
        bump(tx)
    });
    assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
    assert_eq!((runs, members.count_on(follower)), (1, 1));
}

#[test]
fn a_stopped_member_refuses_reads_and_writes_and_one_that_left_goes_on_in_memory() {
    let mut members = Members::planned(1);
    members.start(1);
    members.bump_on(1);
    let (db, cluster) = members.running.remove(&1).unwrap();
    drop(cluster);
    assert!(matches!(db.add(ints([1, 1, 1])), Err(Error::Unavailable(_))));
    assert!(matches!(db.transaction(counter), Err(Error::Unavailable(_))));
    members.start(1);
    members.bump_on(1);
    let (db, cluster) = members.running.remove(&1).unwrap();
    let mut leased = db.begin(Value::VOID);
    leased.make_irrevocable().and_then(|()| bump(&mut leased)).unwrap();
    cluster.leave();
    db.on_warning(|_| {});
    db.transaction(bump).unwrap();
    assert!(matches!(leased.commit(), Err(Error::Unavailable(_))));
    assert_eq!(db.transaction(counter).unwrap(), 3);
}

#[test]
fn a_sole_member_that_has_lost_the_end_of_its_log_does_not_start() {
    let mut members = Members::planned(1);
    members.start(1);
    members.bump_on(1);
    members.running.clear();
    let log = members.config(1).folder.join("raft.log");
    let bytes = std::fs::read(&log).unwrap();
    std::fs::write(&log, &bytes[..bytes.len() - 60]).unwrap();
    let error =
        Cluster::start(&Database::new(), members.config(1), |_| {}).err().unwrap().to_string();
    assert!(error.contains("damaged") && error.contains("no other member"), "{error}");
    assert_eq!(std::fs::read(&log).unwrap().len(), bytes.len() - 60);
}

#[test]
fn one_of_two_members_rejoins_empty_though_the_other_has_restarted() {
    let mut members = Members::planned(2);
    (1..=2).for_each(|id| members.start(id));
    (1..=2).for_each(|id| members.bump_on(id));
    members.running.clear();
    std::fs::remove_dir_all(members.config(2).folder).unwrap();
    (1..=2).for_each(|id| members.start(id));
    assert_eq!(members.count_on(2), 2);
}

#[test]
fn a_large_commit_goes_into_the_log_in_parts_and_counts_against_the_limit() {
    let members = Members::three();
    let (follower, text) = (members.leader() % 3 + 1, Value::from("x".repeat(1 << 20)));
    let add_all = || {
        members
            .db(follower)
            .transaction(|tx| (1..=6).try_for_each(|n| tx.add([n.into(), 0.into(), text.clone()])))
    };
    members.db(follower).set_memory_limit(Some(5 << 20));
    assert!(matches!(add_all(), Err(Error::Limit(_))));
    members.db(follower).set_memory_limit(None);
    let applied = || members.running[&follower].1.status().applied;
    let before = applied();
    patiently(add_all);
    assert_eq!([1, 2, 3].map(|id| (members.count_on(id), members.db(id).len())), [(0, 6); 3]);
    assert!(applied() - before > 6);
}

#[test]
fn a_large_commit_that_outlasts_the_patience_of_a_call_succeeds_and_so_do_those_behind_it() {
    let members = Members::three();
    let (leader, (entered, has_entered)) = (members.leader(), std::sync::mpsc::channel());
    // Stands in for a commit that takes the leader ten seconds to apply.
    let _slow = members.db(leader).subscribe([Some(&1.into()), None, None], move |_, _| {
        entered.send(()).unwrap();
        std::thread::sleep(Duration::from_secs(10));
        false
    });
    let large = [1.into(), 1.into(), "x".repeat(2 << 20).into()];
    std::thread::scope(|scope| {
        let sender = members.db((leader + 1) % 3 + 1);
        sender.set_lock_timeout(Duration::from_secs(1));
        let large = scope.spawn(|| sender.add(large));
        has_entered.recv().unwrap();
        let read = scope.spawn(|| members.db(leader).transaction(counter));
        let mut blind = members.db(leader % 3 + 1).begin(Value::VOID);
        blind.add(ints([2, 2, 2])).and_then(|()| blind.commit()).unwrap();
        read.join().unwrap().unwrap();
        large.join().unwrap().unwrap();
    });
}

#[test]
fn a_follower_that_stops_has_its_own_last_write() {
    let mut members = Members::three();
    // Each round is a race between the leader's answer and the news of the agreement.
    for round in 1..=10 {
        let follower = members.leader() % 3 + 1;
        members.count_on(follower);
        let (db, cluster) = members.running.remove(&follower).unwrap();
        patiently(|| db.add(ints([1, round, 0])));
        cluster.leave();
        let folder = read_folder(&members.config(follower).folder, &Default::default()).unwrap();
        assert_eq!([db.len(), folder.database.len()], [round as usize; 2]);
        members.start(follower);
    }
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}
