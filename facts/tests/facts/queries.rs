use kc3_facts::{Step, Term};
use kc3_lang::Sym;

use super::*;

fn var(number: u32) -> Term {
    Term::Variable(number, None)
}

fn is(text: &str) -> Term {
    Term::Value(value(text))
}

#[test]
fn numbers_have_one_order_in_every_index_and_keep_their_form() {
    let db = Database::new();
    for object in ["9007199254740993", "1.0", "9007199254740992.0", "1", "1/1", "1/2"] {
        db.add(t(&format!(":s, :p, {object}"))).unwrap();
    }
    db.add(t(":t, :p, 1")).unwrap();
    let objects = |pattern| db.matches(pattern).map(|f| f.object().to_string()).collect::<Vec<_>>();
    let [s, p, one] = t(":s, :p, 1/1");
    let [half, float, big_float, big] = ["1/2", "1.0", "9007199254740992.0", "9007199254740993"]
        .map(|text| value(text).to_string());
    assert_eq!(objects([Some(&s), None, None]), [&*half, &float, &big_float, &big]);
    assert_eq!(objects([None, Some(&p), None]), [&*half, &float, "1", &big_float, &big]);
    assert_eq!(objects([None, None, Some(&one)]), [&*float, "1"]);
}

#[test]
fn ids_count_the_facts_added() {
    let db = Database::new();
    for terms in [":a, :n, 1", ":a, :n, 1", ":b, :n, 1"] {
        db.add(t(terms)).unwrap();
    }
    db.remove(t(":a, :n, 1")).unwrap();
    db.replace(t(":c, :n, 1")).unwrap();
    assert_eq!(db.matches(ALL).map(|fact| fact.id()).collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn a_typed_or_repeated_variable_narrows_a_pattern() {
    let db = Database::new();
    for terms in [":a, :n, :a", ":a, :n, \"a\"", ":a, :n, :b"] {
        db.add(t(terms)).unwrap();
    }
    for (object, expected) in [(var(0), ":a"), (Term::Variable(1, Some(Sym::new("Str"))), "\"a\"")]
    {
        let mut cursor = db.query(&[[var(0), Term::Any, object]]);
        assert!(cursor.advance());
        assert_eq!(cursor.fact().unwrap().object().to_string(), expected);
        assert!(!cursor.advance());
    }
}

#[test]
fn a_query_sees_one_state_whatever_its_callback_writes() {
    let db = Database::new();
    (0..500).for_each(|n| db.add(ints([n, 0, n])).unwrap());
    let mut seen = 0;
    for fact in db.matches([None, Some(&0.into()), None]) {
        assert_eq!(fact.to_terms(), ints([seen, 0, seen]));
        db.remove(ints([499 - seen, 0, 499 - seen])).unwrap();
        db.add(ints([1000 + seen, 0, 1000])).unwrap();
        seen += 1;
    }
    assert_eq!((seen, db.len()), (500, 500));
}

#[test]
fn the_most_selective_pattern_may_be_written_last() {
    let db = Database::new();
    let fill = |tx: &mut kc3_facts::Transaction| {
        (0..20_000).try_for_each(|n| tx.add(ints([n, 0, n % 100])))?;
        (0..20_000).try_for_each(|n| tx.add(ints([n, 1, (n + 1) % 20_000])))?;
        tx.add(ints([19_000, 2, 0])).and_then(|()| tx.add(ints([18_050, 2, 0])))
    };
    db.transaction(fill).unwrap();
    let mut cursor = db.query(&[
        [var(0), is("0"), var(1)],
        [var(0), is("1"), var(2)],
        [var(2), is("2"), is("0")],
    ]);
    // A pause would mean that hundreds of facts were looked at.
    for subject in [18_049, 18_999] {
        assert_eq!((cursor.step(), cursor.binding(0)), (Step::Found, Some(&subject.into())));
    }
    assert_eq!(cursor.step(), Step::Done);
}

#[test]
fn joins_over_deep_trees_give_what_nested_single_queries_give() {
    let (db, mut random) = (Database::new(), fastrand::Rng::with_seed(1));
    // A few subjects have more facts than a leaf holds, and some have none.
    let mut node = || if random.u8(0..40) == 0 { random.i64(0..3) } else { random.i64(0..6000) };
    let facts: Vec<_> = (0..20_000).map(|n| ints([node(), n % 3, node()])).collect();
    db.transaction(|tx| facts.iter().try_for_each(|terms| tx.add(terms.clone()))).unwrap();
    let [zero, one] = [0, 1].map(Value::from);
    for (predicate, object) in
        [(Some(&one), None), (None, None), (None, Some(&zero)), (Some(&one), Some(&one))]
    {
        let term = |value: Option<&Value>| value.cloned().map_or(Term::Any, Term::Value);
        for start in [Some(1), Some(77), None].map(|start| start.map(Value::from)) {
            let firsts = db.matches([start.as_ref(), Some(&zero), None]);
            let seconds = |first: Fact| db.matches([Some(first.object()), predicate, object]);
            let expected: Vec<u64> = firsts.flat_map(seconds).map(|fact| fact.id()).collect();
            let mut cursor = db.query(&[
                [term(start.as_ref()), is("0"), var(0)],
                [var(0), term(predicate), term(object)],
            ]);
            let found =
                std::iter::from_fn(|| cursor.advance().then(|| cursor.fact().unwrap().id()));
            assert!(found.eq(expected), "{start:?} {predicate:?} {object:?}");
        }
    }
}

#[test]
fn equal_long_values_share_one_copy_until_their_last_fact_goes() {
    let db = Database::new();
    let inside = Value::from("a string that is too long to be inline");
    let long = || Value::tuple([inside.clone()]);
    db.add([long(), 0.into(), 0.into()]).unwrap();
    db.add([1.into(), 0.into(), long()]).unwrap();
    let held = db.first([None, None, Some(&long())]).unwrap().object().clone();
    assert_eq!(held.words(), db.first([Some(&long()), None, None]).unwrap().subject().words());
    drop(held);
    db.remove([long(), 0.into(), 0.into()]).unwrap();
    db.remove([1.into(), 0.into(), long()]).unwrap();
    assert_eq!(db.count([None, Some(&0.into()), None]), 0);
    (0..60_000).for_each(|n| db.replace(ints([n % 10_000, 1, n])).unwrap());
    assert!(inside.is_unique());
}
