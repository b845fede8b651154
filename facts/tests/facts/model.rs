//! The store beside a plain set, over random transactions, queries, reopenings and compactions.

use std::collections::BTreeSet;
use std::sync::Mutex;

use fastrand::Rng;
use kc3_facts::{Cursor, Error, Term, Transaction};

use super::*;

type Model = BTreeSet<[Value; 3]>;

fn pick(random: &mut Rng, range: i64) -> Value {
    let n = random.i64(0..range);
    match random.u8(0..10) {
        0 => (n as f64).into(),
        1 => format!("a string too long to be inline {}", n % 3).into(),
        _ => n.into(),
    }
}

fn triple(random: &mut Rng, range: i64) -> [Value; 3] {
    [pick(random, range), pick(random, 3), pick(random, range)]
}

fn spec(random: &mut Rng, range: i64, most: usize) -> Vec<[Term; 3]> {
    let count = random.usize(1..=most);
    let mut term = |range| match random.u8(0..10) {
        0..4 => Term::Value(pick(random, range)),
        4 => Term::Any,
        _ => Term::Variable(random.u32(0..4), None),
    };
    (0..count).map(|_| [term(range), term(3), term(range)]).collect()
}

/// Nested loops, as the specification words them.
fn solve(model: &Model, spec: &[[Term; 3]], bound: &[Option<Value>; 4], out: &mut Vec<String>) {
    let known = spec[0].each_ref().map(|term| match term {
        Term::Value(value) => Some(value.clone()),
        Term::Variable(n, _) => bound[*n as usize].clone(),
        Term::Any => None,
    });
    let fits = |fact: &&[Value; 3]| (0..3).all(|i| known[i].as_ref().is_none_or(|v| *v == fact[i]));
    let mut matches: Vec<&[Value; 3]> = model.iter().filter(fits).collect();
    match known.each_ref().map(Option::is_some) {
        [false, true, _] => matches.sort_by_key(|[s, p, o]| (p, o, s)),
        [_, false, true] => matches.sort_by_key(|[s, p, o]| (o, s, p)),
        _ => {}
    }
    for fact in matches {
        let mut bound = bound.clone();
        let agrees = spec[0].iter().zip(fact).all(|(term, value)| match term {
            Term::Variable(n, _) => bound[*n as usize].get_or_insert(value.clone()) == value,
            _ => true,
        });
        match &spec[1..] {
            _ if !agrees => {}
            [] => out.push(describe(fact, bound.each_ref().map(Option::as_ref))),
            rest => solve(model, rest, &bound, out),
        }
    }
}

/// Tells representations apart, at a fraction of the cost of printing.
fn describe(fact: &[Value; 3], bound: [Option<&Value>; 4]) -> String {
    let values = fact.iter().map(Some).chain(bound);
    format!(
        "{:?}",
        values.map(|v| v.map(|v| (v.hash64(), v.as_f64().is_some()))).collect::<Vec<_>>()
    )
}

fn check(mut cursor: Cursor, model: &Model, spec: &[[Term; 3]]) {
    let (mut expected, mut found) = (Vec::new(), Vec::new());
    solve(model, spec, &Default::default(), &mut expected);
    while cursor.advance() {
        found.push(describe(
            &cursor.fact().unwrap().to_terms(),
            [0, 1, 2, 3].map(|n| cursor.binding(n)),
        ));
    }
    assert!(found == expected, "{spec:?}: {} found, {} expected", found.len(), expected.len());
}

fn act(tx: &mut Transaction, model: &mut Model, random: &mut Rng, range: i64, depth: u32) {
    for _ in 0..random.u8(0..10) {
        let terms = triple(random, range);
        match random.u8(0..13) {
            0..4 => {
                tx.add(terms.clone()).unwrap();
                model.insert(terms);
            }
            4..7 => {
                tx.remove(terms.clone());
                model.remove(&terms);
            }
            7..9 => {
                tx.replace(terms.clone()).unwrap();
                model.retain(|fact| fact[..2] != terms[..2]);
                model.insert(terms);
            }
            9..11 => {
                let spec = spec(random, range, if range < 10 { 3 } else { 1 });
                check(tx.query(&spec).unwrap(), model, &spec);
                let first = tx.first([Some(&terms[0]), None, None]).unwrap();
                assert_eq!(
                    first.as_ref().map(Fact::to_terms).as_ref(),
                    model.iter().find(|f| f[0] == terms[0])
                );
            }
            _ if depth < 4 => {
                let mut inner = model.clone();
                let kept = tx.nested(|tx| {
                    act(tx, &mut inner, random, range, depth + 1);
                    if random.bool() { Ok(()) } else { Err(Error::Conflict) }
                });
                if kept.is_ok() {
                    *model = inner;
                }
            }
            _ => {}
        }
    }
}

fn run(seed: u64, range: i64, rounds: usize) {
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let (disk, mut model, mut db) = (SimulatedDisk::default(), Model::new(), Database::new());
    let heard = Arc::new(Mutex::new(Model::new()));
    let listen = |db: &Database| {
        let heard = heard.clone();
        heard.lock().unwrap().clear();
        db.subscribe(ALL, move |added, removed| {
            let mut heard = heard.lock().unwrap();
            assert!(removed.iter().all(|fact| heard.remove(&fact.to_terms())));
            added.iter().all(|fact| heard.insert(fact.to_terms()))
        })
    };
    // Every other seed starts with nothing attached, which is the path without a journal.
    let mut subscription = seed.is_multiple_of(2).then(|| listen(&db));
    for round in 0..rounds {
        let mut after = model.clone();
        let outcome = db.transaction(|tx| {
            if range > 10 && random.u8(0..30) == 0 {
                for terms in (0..2500).map(|_| triple(&mut random, range)) {
                    tx.add(terms.clone())?;
                    after.insert(terms);
                }
                return Ok(());
            }
            act(tx, &mut after, &mut random, range, 0);
            if random.u8(0..5) == 0 { Err(Error::Usage("no".into())) } else { Ok(()) }
        });
        if outcome.is_ok() {
            model = after;
        }
        let sync = if random.bool() { Sync::Commit } else { Sync::Interval };
        match random.u8(0..25) {
            _ if round < rounds / 2 => {}
            _ if round == rounds / 2 => _ = db.open(path(), &on(&disk, sync)).unwrap(),
            0 => db.compact().unwrap(),
            1 | 2 => {
                let ids: Vec<u64> = db.matches(ALL).map(|fact| fact.id()).collect();
                db.close().unwrap();
                db = Database::new();
                subscription = Some(listen(&db));
                assert_eq!(db.open(path(), &on(&disk, sync)).unwrap(), [""; 0]);
                assert_eq!(db.matches(ALL).map(|fact| fact.id()).collect::<Vec<_>>(), ids);
            }
            3 if seed.is_multiple_of(3) => _ = db.replica().unwrap(),
            _ => {}
        }
        let spec = spec(&mut random, range, if range < 10 { 3 } else { 1 });
        check(db.query(&spec), &model, &spec);
        assert_eq!(db.len(), model.len());
        assert!(subscription.is_none() || *heard.lock().unwrap() == model);
    }
    check(
        db.query(&[[Term::Any, Term::Any, Term::Any]]),
        &model,
        &[[Term::Any, Term::Any, Term::Any]],
    );
}

#[test]
fn a_small_crowded_store_agrees_with_a_set() {
    (0..12).for_each(|seed| run(seed, 5, 120));
}

#[test]
fn a_store_with_deep_trees_and_bulk_loads_agrees_with_a_set() {
    (0..3).for_each(|seed| run(seed, 150, 80));
}
