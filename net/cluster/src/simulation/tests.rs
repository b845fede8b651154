//! Single stories that random schedules seldom tell, or do not judge.

use kc3_lang::Value;

use super::*;

#[test]
fn an_idle_leader_does_not_read_its_snapshot_for_a_member_that_is_down() {
    let script = async |world: &mut World| {
        world.make_snapshots_often();
        let leader = world.await_calm().await?.id;
        world.end(leader % 3 + 1, Ending::Stop);
        world.pass(millis(6000)).await?;
        world.rest_clients().await?;
        world.pass(millis(3000)).await?;
        let disk = world.slots[&leader].disk.clone();
        let before = disk.operations();
        world.pass(millis(3000)).await?;
        assert!(world.member(leader).unwrap().store.log().purged.is_some());
        assert_eq!(disk.operations(), before);
        Ok(())
    };
    run(1, script).unwrap();
}

#[test]
fn of_two_commits_in_one_round_that_find_a_fact_absent_one_adds_it() {
    let script = async |world: &mut World| {
        world.rest_clients().await?;
        let leader = world.await_calm().await?.id;
        let db = world.member(leader).unwrap().db.clone();
        let [mut first, mut second] = [1i64, 2].map(|object| {
            let mut tx = db.begin(Value::VOID);
            assert_eq!(tx.count([Some(&500.into()), None, None]).unwrap(), 0);
            tx.add([500, 0, object].map(Value::from)).map(|()| tx).unwrap()
        });
        let [first, second] =
            [&mut first, &mut second].map(|tx| std::future::poll_fn(|cx| tx.poll_commit(cx)));
        let (first, second) = tokio::join!(biased; first, second);
        assert!(first.is_ok() && matches!(second, Err(kc3_facts::Error::Conflict)), "{second:?}");
        Ok(())
    };
    run(1, script).unwrap();
}

#[test]
fn a_leader_that_removes_itself_and_purges_leaves_no_gap_in_a_log() {
    simulate(868_251).unwrap();
}
