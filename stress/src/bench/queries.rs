//! Queries on a million facts, beside SQLite and Oxigraph. Each peer loads the facts once, and
//! then answers a line of `REPEATS QUERY` with its rows and its microseconds.

use super::race::Peer;
use super::{Bench, Target};
use crate::Result;
use kc3_facts::Database;
use kc3_facts::select::{Budget, Query};
use kc3_lang::{Sym, Value, sym};
use kc3_sparql::TableFormat;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::Arc;
use std::time::Instant;

const PREFIX: &str = "PREFIX : <urn:kc3:sym:>";

struct Case {
    name: &'static str,
    repeats: u32,
    /// Without one, we answer the SPARQL too.
    kc3: Option<&'static str>,
    sparql: &'static str,
    sql: &'static str,
}

const CASES: [Case; 9] = [
    Case {
        name: "range with a limit",
        repeats: 20,
        kc3: Some(
            "%{where: [[p = ?, :score, s = ?], {:<, s, 500000}], order: [{:desc, s}], limit: 1000}",
        ),
        sparql: "SELECT ?p ?s { ?p :score ?s FILTER(?s < 500000) } ORDER BY DESC(?s) LIMIT 1000",
        sql: "SELECT s, o FROM facts WHERE p = 'score' AND o < 500000 ORDER BY o DESC LIMIT 1000",
    },
    Case {
        name: "grouped count",
        repeats: 3,
        kc3: Some("%{where: [[p = ?, :city, c = ?]], find: [c, {:count, p}]}"),
        sparql: "SELECT ?c (COUNT(?p) AS ?n) { ?p :city ?c } GROUP BY ?c",
        sql: "SELECT o, count(s) FROM facts WHERE p = 'city' GROUP BY o",
    },
    Case {
        name: "path",
        repeats: 1,
        kc3: Some("[{:path, :p1, :knows, q = ?}]"),
        sparql: "SELECT ?q { :p1 :knows+ ?q }",
        sql: "WITH RECURSIVE r (n) AS (SELECT o FROM facts WHERE s = 'p1' AND p = 'knows' UNION \
              SELECT o FROM r CROSS JOIN facts WHERE s = n AND p = 'knows') SELECT n FROM r",
    },
    Case {
        name: "cyclic join",
        repeats: 1,
        kc3: Some("[[a = ?, :knows, b = ?], [b, :knows, c = ?], [a, :knows, c]]"),
        sparql: "SELECT * { ?a :knows ?b . ?b :knows ?c . ?a :knows ?c }",
        sql: "SELECT x.s, x.o, y.o FROM facts x, facts y, facts z WHERE x.p = 'knows' AND y.p = 'knows' \
              AND z.p = 'knows' AND y.s = x.o AND z.s = x.s AND z.o = y.o",
    },
    Case {
        name: "SPARQL star",
        repeats: 10,
        kc3: None,
        sparql: "SELECT * { ?p :city :c7 ; :score ?s ; :knows ?q FILTER(?s > 800000) }",
        sql: "SELECT c.s, v.o, k.o FROM facts c, facts v, facts k WHERE c.p = 'city' AND c.o = 'c7' \
              AND v.s = c.s AND v.p = 'score' AND v.o > 800000 AND k.s = c.s AND k.p = 'knows'",
    },
    Case {
        name: "SPARQL chain",
        repeats: 3,
        kc3: None,
        sparql: "SELECT DISTINCT ?c { ?p :city :c7 . ?p :knows/:knows/:city ?c }",
        sql: "SELECT DISTINCT d.o FROM facts a, facts b, facts c, facts d WHERE a.p = 'city' AND a.o = 'c7' \
              AND b.s = a.s AND b.p = 'knows' AND c.s = b.o AND c.p = 'knows' AND d.s = c.o AND d.p = 'city'",
    },
    Case {
        name: "SPARQL optional",
        repeats: 5,
        kc3: None,
        sparql: "SELECT * { ?p :city :c7 OPTIONAL { ?p :knows ?q . ?q :score ?s FILTER(?s < 100000) } }",
        sql: "SELECT c.s, k.o FROM facts c LEFT JOIN facts k ON k.s = c.s AND k.p = 'knows' AND EXISTS \
              (SELECT 1 FROM facts v WHERE v.s = k.o AND v.p = 'score' AND v.o < 100000) WHERE c.p = 'city' AND c.o = 'c7'",
    },
    Case {
        name: "SPARQL aggregate",
        repeats: 1,
        kc3: None,
        sparql: "SELECT ?c (MAX(?s) AS ?top) (SUM(?s) AS ?all) { ?p :city ?c ; :score ?s } GROUP BY ?c ORDER BY ?c",
        sql: "SELECT c.o, max(v.o), sum(v.o) FROM facts c, facts v WHERE c.p = 'city' AND v.s = c.s \
              AND v.p = 'score' GROUP BY c.o ORDER BY c.o",
    },
    Case {
        name: "SPARQL negation",
        repeats: 3,
        kc3: None,
        sparql: "SELECT ?p { ?p :score ?s FILTER(?s < 20000) MINUS { ?p :knows ?q . ?q :city :c7 } }",
        sql: "SELECT v.s FROM facts v WHERE v.p = 'score' AND v.o < 20000 AND NOT EXISTS (SELECT 1 FROM facts k \
              CROSS JOIN facts c WHERE k.s = v.s AND k.p = 'knows' AND c.s = k.o AND c.p = 'city' AND c.o = 'c7')",
    },
];

/// Each person has a city and a score, and knows three others.
fn people(size: u64) -> Result<Database> {
    let (database, people) = (Database::new(), (size / 5).max(1));
    let person = |n: u64| Value::from(Sym::new(&format!("p{}", n % people)));
    database.transaction(|transaction| {
        (0..people).try_for_each(|n| {
            transaction.add([
                person(n),
                sym!("city").into(),
                Sym::new(&format!("c{}", n % 100)).into(),
            ])?;
            transaction.add([person(n), sym!("score").into(), (n * 7919 % 1_000_003).into()])?;
            let mut friends = [n + 1, n * 7 + 2, n * 7 + 3].into_iter();
            friends.try_for_each(|other| {
                transaction.add([person(n), sym!("knows").into(), person(other)])
            })
        })
    })?;
    Ok(database)
}

/// The rows and the seconds. The answer is made into KC3's lists, or into text as Oxigraph's is.
fn ours(database: &Database, case: &Case) -> Result<(usize, f64)> {
    let (started, mut rows) = (Instant::now(), 0);
    for _ in 0..case.repeats {
        let (view, budget) = (database.snapshot().into(), Arc::new(Budget::new(None, usize::MAX)));
        if let Some(text) = case.kc3 {
            let answer = Query::from_text(text, &|_| None)?.run(&view, &budget)?;
            rows = answer.len();
            std::hint::black_box(answer.into_list());
        } else if let kc3_sparql::Answer::Table(table) =
            kc3_sparql::Query::parse(&format!("{PREFIX} {}", case.sparql))?.run(&view, &budget)?
        {
            table.write(TableFormat::Tsv, &mut Vec::new())?;
            rows = table.rows().len();
        }
    }
    Ok((rows, started.elapsed().as_secs_f64()))
}

struct Asked {
    peer: Peer,
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Asked {
    fn ask(&mut self, case: &Case) -> Result<(usize, f64)> {
        let text = if self.peer == Peer::Sqlite {
            case.sql.into()
        } else {
            format!("{PREFIX} {}", case.sparql)
        };
        writeln!(
            self.child.stdin.as_ref().ok_or("the peer has no input")?,
            "{} {text}",
            case.repeats
        )?;
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        let (rows, microseconds) = line.trim().split_once(' ').ok_or("the peer gave no answer")?;
        Ok((rows.parse()?, microseconds.parse::<f64>()? / 1e6))
    }
}

impl Drop for Asked {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let (size, mut peers) = (bench.scaled(1_000_000), Vec::new());
    for peer in [Peer::Sqlite, Peer::Oxigraph] {
        let Some(mut command) = peer.command(bench, "facts")? else {
            println!("queries: skipping {}, which is not installed", peer.name());
            continue;
        };
        command.args(["queries", &size.to_string()]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        let answers = BufReader::new(child.stdout.take().ok_or("the peer has no output")?);
        peers.push(Asked { peer, child, answers });
    }
    let database = people(size)?;
    for case in &CASES {
        let mut best = vec![f64::INFINITY; 1 + peers.len()];
        for _ in 0..bench.runs {
            let mut laps: Vec<(usize, f64)> =
                peers.iter_mut().map(|it| it.ask(case)).collect::<Result<_>>()?;
            laps.insert(0, ours(&database, case)?);
            if laps.iter().any(|lap| lap.0 != laps[0].0) {
                return Err(format!("{}: the numbers of rows differ: {laps:?}", case.name).into());
            }
            best.iter_mut().zip(laps).for_each(|(best, lap)| *best = best.min(lap.1));
        }
        bench.figure(case.name, best[0] * 1e3 / f64::from(case.repeats), "ms", Target::None);
        for (asked, time) in peers.iter().zip(&best[1..]) {
            bench.ratio(case.name, asked.peer.name(), time / best[0], Target::AtLeast(3.0));
        }
    }
    Ok(())
}
