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
