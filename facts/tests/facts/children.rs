use kc3_facts::{Error, Result, Transaction};

use super::*;

fn bump(tx: &mut Transaction) -> Result<()> {
    let count = tx.first([Some(&0.into()), None, None])?.unwrap().object().as_int().unwrap();
    tx.replace(ints([0, 0, count + 1]))
}

#[test]
fn children_and_grandchildren_are_serializable_and_commit_with_the_parent() {
    let db = Database::new();
    std::thread::scope(|scope| {
        let body = |parent: &mut Transaction| {
            parent.add(ints([0, 0, 0]))?;
            for n in 0..24 {
                let (child, db) = (parent.child(&n.into())?, &db);
                let task = move |tx: &mut Transaction| {
                    assert!(db.is_empty());
                    match n % 4 {
                        0 => tx.make_irrevocable()?,
                        1 => return bump(tx).and(Err(Error::Usage("fails".into()))),
                        2 => tx.child(&n.into())?.run(bump)?,
                        _ => {}
                    }
                    std::thread::yield_now();
                    bump(tx)
                };
                scope.spawn(move || assert_eq!(child.run(task).is_err(), n % 4 == 1));
            }
            Ok(())
        };
        db.transaction(body).unwrap();
        assert_eq!(all(&db), "{0, 0, 24}");
    });
}

#[test]
fn an_inner_abort_undoes_its_own_children_only() {
    let db = Database::new();
    let mut parent = db.begin(().into());
    let outer = parent.child(&().into()).unwrap();
    parent.begin_nested();
    let [inner, late] = [(); 2].map(|()| parent.child(&().into()).unwrap());
    inner.run(|tx| tx.add(t(":inner, :n, 1"))).unwrap();
    outer.run(|tx| tx.add(t(":outer, :n, 1"))).unwrap();
    assert!(parent.poll_commit_nested(&mut cx()).is_pending());
    parent.abort_nested();
    assert!(matches!(late.run(|tx| tx.add(t(":late, :n, 1"))), Err(Error::Usage(_))));
    parent.run(|_| Ok(())).unwrap();
    assert_eq!(all(&db), "{:outer, :n, 1}");
}

#[test]
fn what_a_child_reads_is_protected_by_its_parents_token() {
    let db = Database::new();
    let mut parent = db.begin(().into());
    parent.child(&().into()).unwrap().run(|tx| tx.count([Some(&value(":a")), None, None])).unwrap();
    let mut other = db.begin(().into());
    other.add(t(":a, :n, 1")).unwrap();
    assert!(other.poll_commit(&mut cx()).is_pending());
    drop(parent);
    assert!(other.poll_commit(&mut cx()).is_ready());
    assert_eq!(db.len(), 1);
}

fn count(tx: &mut Transaction) -> Result<i64> {
    Ok(tx.first([Some(&0.into()), None, None])?.unwrap().object().as_int().unwrap())
}

fn parent_and_child(db: &Database) -> (Transaction, Transaction) {
    let mut parent = db.begin(().into());
    parent.add(ints([0, 0, 0])).unwrap();
    let child = parent.child(&().into()).unwrap();
    (parent, child)
}

#[test]
fn a_nested_transaction_of_the_parent_is_a_sibling_of_its_children() {
    let (mut parent, child) = parent_and_child(&Database::new());
    assert!(parent.begin_nested());
    bump(&mut parent).unwrap();
    child.run(|tx| count(tx).map(|seen| assert_eq!(seen, 0)).and_then(|()| bump(tx))).unwrap();
    assert!(matches!(
        parent.poll_commit_nested(&mut cx()),
        std::task::Poll::Ready(Err(Error::Conflict))
    ));
    parent.abort_nested();
    assert!(!parent.begin_nested());
    bump(&mut parent).unwrap();
    assert_eq!(count(&mut parent).unwrap(), 2);
}

#[test]
fn a_write_of_the_parent_follows_a_child_that_cannot_be_run_again() {
    let db = Database::new();
    let (mut parent, mut child) = parent_and_child(&db);
    child.make_irrevocable().and_then(|()| count(&mut child)).unwrap();
    parent.replace(ints([0, 0, 10])).unwrap();
    let later = parent.child(&().into()).unwrap();
    assert_eq!((count(&mut parent).unwrap(), count(&mut child).unwrap()), (10, 0));
    child.run(bump).unwrap();
    later.run(bump).unwrap();
    parent.commit().unwrap();
    assert_eq!(all(&db), "{0, 0, 11}");
}

#[test]
fn a_child_that_has_seen_what_is_rolled_back_fails() {
    let (parent, mut child) = parent_and_child(&Database::new());
    count(&mut child).unwrap();
    drop(parent);
    assert!(matches!(child.commit(), Err(Error::Usage(_))));
}

#[test]
fn a_child_never_sees_two_states_of_its_siblings() {
    let (mut parent, mut child) = parent_and_child(&Database::new());
    let mut late = parent.child(&().into()).unwrap();
    [&mut child, &mut late].into_iter().for_each(|tx| _ = count(tx).unwrap());
    parent.child(&().into()).unwrap().run(bump).unwrap();
    assert!(matches!(count(&mut child), Err(Error::Conflict)));
    assert!(matches!(late.make_irrevocable(), Err(Error::Conflict)));
}

#[test]
fn a_sibling_waits_for_one_that_has_the_token_and_has_read_what_it_writes() {
    let (mut parent, mut holder) = parent_and_child(&Database::new());
    holder.make_irrevocable().and_then(|()| count(&mut holder)).unwrap();
    let mut blind = parent.child(&().into()).unwrap();
    blind.replace(ints([0, 0, 5])).unwrap();
    assert!(blind.poll_commit(&mut cx()).is_pending());
}

#[test]
fn a_write_that_is_held_back_does_not_overtake_a_later_one_of_a_child() {
    let db = Database::new();
    let mut parent = db.begin(().into());
    let [mut holder, mut later] = [(); 2].map(|()| parent.child(&Value::VOID).unwrap());
    holder.make_irrevocable().and_then(|()| holder.count([Some(&1.into()), None, None])).unwrap();
    parent.add(ints([1, 0, 0])).and_then(|()| parent.replace(ints([2, 0, 1]))).unwrap();
    later.replace(ints([2, 0, 2])).unwrap();
    assert!(later.poll_commit(&mut cx()).is_pending());
    holder.commit().and_then(|()| later.commit()).and_then(|()| parent.commit()).unwrap();
    assert_eq!(all(&db), "{1, 0, 0} {2, 0, 2}");
}
