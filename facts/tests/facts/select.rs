//! `Facts.query`: against a naive evaluator, and what its plans cost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kc3_facts::select::{Budget, Query};
use kc3_facts::{Database, Error, View};
use kc3_lang::{Fault, FaultKind, Value, number, sym};

use crate::naive::{Generator, Model, Row};
use crate::{ALL, t, value};

fn query(text: &str) -> Result<Query, Fault> {
    Query::from_text(text, &|_| None)
}

fn ask(view: &View, text: &str) -> Result<Vec<Vec<Value>>, Fault> {
    let answer = query(text)?.run(view, &Budget::new(None, 1 << 30))?;
    Ok(answer.rows().map(<[Value]>::to_vec).collect())
}

fn shown(view: &View, text: &str) -> String {
    let answer = query(text).and_then(|it| it.run(view, &Budget::new(None, 1 << 30)));
    answer.map_or_else(|fault| fault.to_string(), |it| format!("{:#}", it.into_list()))
}

fn holding(facts: impl IntoIterator<Item = [Value; 3]>) -> View {
    let (db, facts): (_, Vec<_>) = (Database::new(), facts.into_iter().collect());
    db.transaction(|tx| facts.iter().try_for_each(|fact| tx.add(fact.clone()))).unwrap();
    db.snapshot().into()
}

fn aggregate(name: &str, mut values: Vec<Value>) -> Option<Value> {
    values.retain(|value| !value.is_void());
    values.sort();
    let sum = || {
        let zero = number::to_ratio(&0.into()).unwrap();
        values.iter().try_fold(zero, |sum, it| Some(sum + number::to_ratio(it)?))
    };
    Some(match name {
        "count" => values.len().into(),
        "count_distinct" => values.iter().collect::<BTreeSet<_>>().len().into(),
        "min" => values.first().cloned().into(),
        "max" => values.last().cloned().into(),
        "sum" => sum()?.into(),
        _ => Value::list(values),
    })
}

/// The rest of a query, and the rows that it must give: `None` for an error.
fn ending(
    make: &mut Generator,
    scope: &[usize],
    solutions: &[Row],
) -> (String, Option<Vec<Vec<Value>>>, bool) {
    let random = &mut make.random;
    let mut find: Vec<usize> =
        (0..random.usize(1..4)).map(|_| scope[random.usize(..scope.len())]).collect();
    let mut titles: Vec<String> = find.iter().map(|number| format!("v{number}")).collect();
    let cells =
        |row: &Row, find: &[usize]| find.iter().map(|it| row[it].clone()).collect::<Vec<_>>();
    let mut rows: Option<Vec<Vec<Value>>> =
        Some(solutions.iter().map(|row| cells(row, &find)).collect());
    if random.u8(0..3) == 0 {
        let name =
            ["count", "count", "count_distinct", "min", "max", "sum", "list"][random.usize(0..7)];
        let input = find.pop().unwrap();
        titles[find.len()] = format!("{{:{name}, v{input}}}");
        let mut groups: BTreeMap<Vec<Value>, Vec<Value>> = BTreeMap::new();
        groups.extend(find.is_empty().then(Default::default));
        solutions
            .iter()
            .for_each(|row| groups.entry(cells(row, &find)).or_default().push(row[&input].clone()));
        let row =
            |(key, values): (Vec<Value>, _)| Some([key, vec![aggregate(name, values)?]].concat());
        rows = groups.into_iter().map(row).collect();
    }
    let mut text = format!("find: [{}]", titles.join(", "));
    rows.iter_mut().for_each(|rows| rows.sort());
    if random.u8(0..4) == 0 {
        text += ", distinct: true";
        rows.iter_mut().for_each(Vec::dedup);
    }
    let is_ordered = random.bool();
    if is_ordered {
        let descends: Vec<bool> = titles.iter().map(|_| random.u8(0..3) == 0).collect();
        let key = |(title, down): (&String, &bool)| {
            if *down { format!("{{:desc, {title}}}") } else { title.clone() }
        };
        let keys: Vec<String> = titles.iter().zip(&descends).map(key).collect();
        let (offset, limit) = (random.usize(0..3), [0, 1, 2, 5, 9999][random.usize(0..5)]);
        text += &format!(", order: [{}], offset: {offset}, limit: {limit}", keys.join(", "));
        rows = rows.map(|mut rows| {
            for (at, down) in descends.iter().enumerate().rev() {
                rows.sort_by(|a, b| if *down { b[at].cmp(&a[at]) } else { a[at].cmp(&b[at]) });
            }
            rows.into_iter().skip(offset).take(limit).collect()
        });
    }
    (text, rows, is_ordered)
}

#[test]
fn any_query_in_any_order_of_clauses_gives_what_a_naive_evaluator_does() {
    let seeds = std::env::var("SEEDS").map_or(1500, |count| count.parse().unwrap());
    let mut answered = 0;
    for seed in 0..seeds {
        let mut make = Generator { random: fastrand::Rng::with_seed(seed), variables: 0 };
        let db = Database::new();
        (0..make.random.usize(0..40)).for_each(|_| db.add(make.fact()).unwrap());
        // Half of them see the facts under writes of their own transaction.
        let mut tx = db.begin("test".into());
        for _ in 0..(seed % 2) * 4 {
            tx.add(make.fact()).unwrap();
            tx.remove(make.fact());
            tx.replace(make.fact()).unwrap();
        }
        let model = Model::new(tx.matches(ALL).unwrap().map(|fact| fact.to_terms()).collect());
        let (view, mut scope) = (tx.view(&[ALL]).unwrap(), Vec::new());
        let clauses = make.clauses(&mut scope, 0);
        if scope.is_empty() || make.variables > 9 {
            continue;
        }
        let (ending, expected, is_ordered) =
            ending(&mut make, &scope, &model.solve(&clauses, Row::new()));
        answered += u64::from(expected.as_ref().is_some_and(|rows| !rows.is_empty()));
        for _ in 0..3 {
            let text = format!("%{{where: {}, {ending}}}", make.shuffled(&clauses));
            let mut got = ask(&view, &text);
            got.iter_mut().filter(|_| !is_ordered).for_each(|rows| rows.sort());
            assert!(
                got.as_ref().ok() == expected.as_ref(),
                "seed {seed}: {text}\n{got:?}\n{expected:?}"
            );
        }
    }
    assert!(answered > seeds / 5, "only {answered} queries had rows");
}

const PEOPLE: i64 = 12_000;

fn friends(person: i64) -> BTreeSet<i64> {
    [person + 1, person * 7 + 2, person + PEOPLE - 2].map(|it| it % PEOPLE).into()
}

fn people() -> View {
    holding((0..PEOPLE).flat_map(|person| {
        let knows = friends(person).into_iter().map(|friend| (sym!("knows"), friend));
        let facts = knows.chain([(sym!("city"), person % 10), (sym!("born"), person * 7 % PEOPLE)]);
        facts.map(move |(predicate, object)| [person.into(), predicate.into(), object.into()])
    }))
}

fn plan(view: &View, text: &str) -> Vec<String> {
    let steps = query(text).unwrap().explain(view, &Budget::new(None, 1 << 30)).unwrap();
    steps.iter().map(|it| format!("{}: {}", it.step, it.rows)).collect()
}

#[test]
fn a_plan_reads_what_the_answer_needs_however_the_query_is_written() {
    let view = people();
    let last =
        "%{where: [[who = ?, :born, at = ?], {:<, at, 5000}], order: [{:desc, at}], limit: 10}";
    assert_eq!(plan(&view, last)[0], "scan [who, :born, at] backward, at < 5000: 10");
    let mut clauses = ["[a = ?, :knows, b = ?]", "[b = ?, :city, c = ?]", "[a = ?, :born, 7]"];
    for _ in 0..3 {
        clauses.rotate_left(1);
        assert_eq!(
            plan(&view, &format!("%{{where: [{}], find: [c]}}", clauses.join(", "))),
            [
                "scan [a, :born, 7]: 1",
                "look up [a, :knows, b]: 3",
                "look up [b, :city, c]: 3",
                "find [c]: 3"
            ]
        );
    }
    let listed = "%{where: [[a = ?, :knows, b = ?], {:in, a, [5, 6.0]}], find: [a], order: [a], distinct: true}";
    assert_eq!(plan(&view, listed)[..2], ["try 2 values of a: 2", "look up [a, :knows, b]: 6"]);
    assert_eq!(shown(&view, listed), "[[5], [6]]");
    let equal = "[[5, :knows, b = ?], [c = ?, :born, at = ?], {:==, at, b}]";
    assert!(
        plan(&view, equal)[1].ends_with("[c, :born, at], at == b: 3"),
        "{:?}",
        plan(&view, equal)
    );
    let path = "[{:path, a = ?, :knows, b = ?}, {:==, a, 5}]";
    assert_eq!(plan(&view, path)[0], "try 1 values of a: 1");
    let budget = Budget::new(None, 1 << 30);
    let cities = query("%{where: [[a = ?, :city, c = ?]], find: [c, {:count, a}]}").unwrap();
    let counts = cities.run(&view, &budget).unwrap();
    assert!(
        counts.len() == 10 && counts.rows().all(|row| row[1] == 1200.into()) && budget.work() < 500
    );
}

#[test]
fn large_joins_groups_and_sorts_are_right_on_several_threads() {
    let view = people();
    let pairs = || (0..PEOPLE).flat_map(|a| friends(a).into_iter().map(move |b| (a, b)));
    let chains = || pairs().flat_map(|(a, b)| friends(b).into_iter().map(move |c| [a, b, c]));
    let rows = |all: Vec<[i64; 3]>| {
        all.iter().map(|row| row.map(Value::from).to_vec()).collect::<Vec<_>>()
    };
    let two = "[a = ?, :knows, b = ?], [b, :knows, c = ?]";
    let triangles = format!("%{{where: [{two}, [c, :knows, a]], order: [a, b, c]}}");
    let expected = rows(chains().filter(|[a, _, c]| friends(*c).contains(a)).collect());
    assert!(expected.len() > 10_000 && ask(&view, &triangles).unwrap() == expected);
    assert!(plan(&view, &triangles)[2].starts_with("hash"));
    let by_city = format!(
        "%{{where: [{two}, [a, :city, x = ?]], find: [x, {{:sum, c}}, {{:count_distinct, c}}], order: [x]}}"
    );
    let totals = |city: i64| {
        let ends: Vec<i64> = chains().filter(|it| it[0] % 10 == city).map(|it| it[2]).collect();
        [city, ends.iter().sum(), ends.iter().collect::<BTreeSet<_>>().len() as i64]
    };
    assert_eq!(ask(&view, &by_city).unwrap(), rows((0..10).map(totals).collect()));
    let ends = ask(&view, &format!("%{{where: [{two}], find: [c], distinct: true}}")).unwrap();
    assert_eq!(ends.len(), PEOPLE as usize);
    assert_eq!(
        shown(&view, "%{where: [{:path, 0, :knows, b = ?}], find: [{:count, b}]}"),
        "[[12000]]"
    );
}

#[test]
fn a_huge_query_ends_at_its_limits() {
    let (view, all) = (people(), "[a = ?, ?, ?], [b = ?, ?, ?], [c = ?, ?, ?]");
    let fault = |text: String, budget| query(&text).unwrap().run(&view, &budget).err().unwrap();
    assert!(fault(format!("[{all}]"), Budget::new(None, 1 << 20)).is(FaultKind::Limit));
    let count = format!("%{{where: [{all}], find: [{{:count, a}}]}}");
    assert!(
        fault(count, Budget::new(Some(Duration::from_millis(20)), 1 << 20)).is(FaultKind::Timeout)
    );
    let deep = format!("{}[]{}", "[{:not, ".repeat(40), "}]".repeat(40));
    assert!(query(&deep).err().unwrap().is(FaultKind::Limit));
    let chain: Vec<String> =
        (0..900).map(|at| format!("[v{at} = ?, :born, v{} = ?]", at + 1)).collect();
    assert_eq!(
        shown(&view, &format!("%{{where: [{}, {{:==, v0, 0}}], find: [v900]}}", chain.join(", "))),
        "[[0]]"
    );
}

#[test]
fn sums_and_means_lose_nothing() {
    let of = |numbers: &str| {
        let numbers = value(numbers).into_vec().unwrap();
        let view =
            holding((0..).zip(numbers).map(|(at, it)| [Value::from(at), sym!("n").into(), it]));
        shown(&view, "%{where: [[?, :n, n = ?]], find: [{:sum, n}, {:mean, n}]}")
    };
    assert_eq!(of("[]"), "[[0, void]]");
    assert_eq!(of("[1, 2, void]"), "[[3, 3/2]]");
    assert_eq!(of("[1/2, 3/2, 4]"), "[[6/1, 2/1]]");
    assert_eq!(
        of("[9223372036854775807, 9223372036854775807]"),
        "[[18446744073709551614, 9223372036854775807]]"
    );
    assert_eq!(of("[1.0e100, 1.0, -1.0e100, 1]"), "[[(F64) 2.0, (F64) 5.0e-1]]");
    assert_eq!(of("[1.0e308, 1.5e308, -1.0e308, -1.5e308]"), "[[(F64) 0.0, (F64) 0.0]]");
    assert_eq!(of("[1, \"two\"]"), "sum(n) takes real numbers, and met \"two\"");
}

#[test]
fn variables_may_be_typed_inside_tuples_or_bound_by_an_optional_part() {
    let view =
        holding([":a, :at, {1, 2}", ":b, :at, {3, 3}", ":c, :at, 4", ":a, :boss, :b"].map(t));
    assert_eq!(shown(&view, "[[s = ?, :at, {x = ?, x}]]"), "[[:b, 3]]");
    assert_eq!(shown(&view, "%{where: [[s = ?, :at, (Tuple) ?]], order: [s]}"), "[[:a], [:b]]");
    let chained = "%{where: [{:optional, [[b = ?, :at, x = ?]]}, {:optional, [[s = ?, :boss, b]]}, [s, :at, ?]], \
                   find: [s, x], order: [s]}";
    assert_eq!(shown(&view, chained), "[[:a, {3, 3}], [:b, void], [:c, void]]");
}

#[test]
fn a_wrong_query_names_its_fault_and_its_place() {
    let view = holding([]);
    for (text, message) in [
        ("%{where: [[s = ?, :p, 1]], find: [x = ?]}", "query:1:37: nothing binds the variable `x`"),
        (
            "[[s = ?, :p, 1], {:not, [[s, :q, y = ?]]}, {:<, y, 1}]",
            "query:1:36: nothing binds the variable `y`",
        ),
        ("[[s, :p, 1]]", "query:1:3: `s` is not a variable"),
        ("[{:like, s = ?, 1}]", "query:1:12: unknown clause {:like, s = ?, 1}"),
        ("%{where: [], limt: 1}", "query:1:1: a query has no key :limt"),
        ("%{where: [], limit: -1}", "query:1:1: expected an integer from 0 for `limit`, got -1"),
        (
            "[[f(1), :p, 1]]",
            "query:1:3: a query holds values and variables only; nothing is evaluated",
        ),
        ("[[^ who, :p, 1]]", "query:1:3: there is no parameter `who`"),
        ("%{where: [[s = ?, :p, 1]], find: [{:avg, s}]}", "query:1:42: unknown aggregate :avg"),
        (
            "[{:optional, [[1, :p, x = ?]]}, {:optional, [[1, :q, x]]}]",
            "query:1:25: two clauses may each leave `x` void, so their order would matter",
        ),
    ] {
        assert_eq!(shown(&view, text), message);
    }
}

#[test]
fn a_transaction_loses_to_a_write_into_a_range_or_a_negation_that_it_read() {
    let text = "[[s = ?, :age, a = ?], {:>, a, 17}, {:not, [[s, :banned, true]]}]";
    for (write, conflicts) in
        [(":b, :age, 30", true), (":a, :banned, true", true), (":a, :city, 1", false)]
    {
        let (db, query) = (Database::new(), query(text).unwrap());
        db.add(t(":a, :age, 20")).unwrap();
        let mut tx = db.begin("test".into());
        tx.view(&query.patterns()).unwrap();
        db.add(t(write)).unwrap();
        tx.add(t(":adults, :count, 1")).unwrap();
        assert_eq!(matches!(tx.commit(), Err(Error::Conflict)), conflicts, "{write}");
    }
}
