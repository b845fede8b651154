//! The tables of `kc3 top`, which shows whatever is listed here.

use super::databases::databases;
use super::{Observer, Reading, find, inspect_all};
use kc3_host::Network;
use kc3_lang::{Value, sym};
use kc3_library::census;
use kc3_vm::{Actor, Process, World, as_actor};
use std::cmp::Ordering;
use std::collections::HashSet;

/// However many actors there are, a table has no more rows than this.
const MOST_ROWS: usize = 500;
/// Of one supervisor.
const MOST_CHILDREN: usize = 50;

pub(super) struct View {
    pub name: &'static str,
    /// One whose title ends in a space holds text, and the others numbers.
    pub columns: &'static [&'static str],
    pub rows: fn(&mut Observer, &[Reading]) -> Vec<Row>,
}

pub(super) struct Row {
    pub actor: Option<u64>,
    pub cells: Vec<String>,
}

impl<const N: usize> From<[String; N]> for Row {
    fn from(cells: [String; N]) -> Self {
        Self { actor: None, cells: cells.into() }
    }
}

const ACTOR_COLUMNS: &[&str] = &["actor ", "state ", "core %", "seconds", "mailbox", "function "];

pub(super) fn available(world: &World) -> Vec<View> {
    let mut views = vec![
        View { name: "Work", columns: ACTOR_COLUMNS, rows: by_work },
        View { name: "Mailboxes", columns: ACTOR_COLUMNS, rows: by_mailbox },
        View { name: "Supervisors", columns: ACTOR_COLUMNS, rows: supervisors },
        View { name: "Databases", columns: &["database ", "facts", "memory", "file"], rows: sizes },
        View {
            name: "Peers",
            columns: &["database ", "address ", "state ", "lag", "error "],
            rows: peers,
        },
    ];
    if world.library.has_module(sym!("Node")) {
        views.push(View { name: "Nodes", columns: &["node ", "state "], rows: nodes });
    }
    views
}

/// Each with its depth in a tree.
fn actor_rows(shown: &[(usize, &Reading)]) -> Vec<Row> {
    let functions = inspect_all(shown.iter().map(|it| &it.1.actor), |process| {
        let is_own = |line: &&String| line.contains(" at ");
        let trace = process.trace();
        Some(trace.iter().find(is_own).or(trace.first())?.strip_prefix("in ")?.to_owned())
    });
    let row = |(&(depth, reading), function): (&(usize, &Reading), Option<Option<String>>)| {
        let Reading { actor, info, total, share } = reading;
        let name = info.name.as_ref().map_or(String::new(), |name| format!(" :{name}"));
        let cells = vec![
            format!("{}{}{name}", "  ".repeat(depth), actor.id()),
            if info.waiting { "waiting" } else { "running" }.to_owned(),
            format!("{:.1}", 100.0 * share),
            format!("{:.2}", total.as_secs_f64()),
            info.mailbox_len.to_string(),
            function.flatten().unwrap_or_default(),
        ];
        Row { actor: Some(actor.id()), cells }
    };
    shown.iter().zip(functions).map(row).collect()
}

fn greatest(readings: &[Reading], order: impl Fn(&Reading, &Reading) -> Ordering) -> Vec<Row> {
    let mut shown: Vec<(usize, &Reading)> = readings.iter().map(|it| (0, it)).collect();
    let first = |a: &(usize, &Reading), b: &(usize, &Reading)| {
        order(b.1, a.1).then_with(|| a.1.actor.id().cmp(&b.1.actor.id()))
    };
    if shown.len() > MOST_ROWS {
        shown.select_nth_unstable_by(MOST_ROWS, first);
        shown.truncate(MOST_ROWS);
    }
    shown.sort_unstable_by(first);
    actor_rows(&shown)
}

fn by_work(_: &mut Observer, readings: &[Reading]) -> Vec<Row> {
    greatest(readings, |a, b| a.share.total_cmp(&b.share).then(a.total.cmp(&b.total)))
}

fn by_mailbox(_: &mut Observer, readings: &[Reading]) -> Vec<Row> {
    greatest(readings, |a, b| a.info.mailbox_len.cmp(&b.info.mailbox_len))
}

fn is_supervisor(process: &Process) -> bool {
    process.functions().iter().any(|function| function == "Supervisor.run")
}

/// A supervisor monitors its children, and is linked to the child that has started it.
fn supervisors(observer: &mut Observer, readings: &[Reading]) -> Vec<Row> {
    let roots = observer.evaluate("Supervisor.roots()").unwrap_or_default();
    let mut open: Vec<(usize, Actor, bool)> =
        roots.items().filter_map(as_actor).map(|root| (0, root.clone(), true)).collect();
    let mut seen: HashSet<u64> = open.iter().map(|it| it.1.id()).collect();
    let (mut shown, mut left_out): (Vec<(usize, &Reading)>, usize) = (Vec::new(), 0);
    while let Some((depth, actor, supervises)) = open.pop_if(|_| shown.len() < MOST_ROWS) {
        shown.extend(find(readings, actor.id()).map(|reading| (depth, reading)));
        let [linked, monitored, _] = actor.tied();
        let mut below: Vec<Actor> = if supervises { monitored } else { linked };
        below.retain(|other| !seen.contains(&other.id()));
        below.sort_unstable_by_key(|other| other.id());
        left_out += if supervises { below.len().saturating_sub(MOST_CHILDREN) } else { 0 };
        below.truncate(if supervises { MOST_CHILDREN } else { MOST_ROWS });
        if !supervises {
            let mut verdicts = inspect_all(&below, is_supervisor).into_iter();
            below.retain(|_| verdicts.next().flatten() == Some(true));
        }
        seen.extend(below.iter().map(|other| other.id()));
        open.extend(below.into_iter().rev().map(|other| (depth + 1, other, !supervises)));
    }
    let (mut rows, more) = (actor_rows(&shown), left_out + open.len());
    rows.extend((more > 0).then(|| Row::from([format!("and {more} more")])));
    rows
}

fn sizes(observer: &mut Observer, readings: &[Reading]) -> Vec<Row> {
    let size = |bytes: u64| indicatif::HumanBytes(bytes).to_string();
    let all = databases(observer.session.world(), readings.iter().map(|it| &it.actor));
    let rows = all.into_iter().take(MOST_ROWS).map(|(name, database)| {
        let file = database.file_size().map(|bytes| bytes.map_or_else(|it| it.to_string(), size));
        Row::from([
            name,
            database.len().to_string(),
            size(database.memory()),
            file.unwrap_or_default(),
        ])
    });
    rows.collect()
}

fn peers(observer: &mut Observer, readings: &[Reading]) -> Vec<Row> {
    let mut rows: Vec<Row> = Vec::new();
    for (name, database) in databases(observer.session.world(), readings.iter().map(|it| &it.actor))
    {
        match census::network(&database) {
            Network::Alone => {}
            Network::Peers(peers) => rows.extend(peers.status().into_iter().map(|peer| {
                let state = if peer.connected { "connected" } else { "connecting" };
                let (lag, error) = (peer.lag.to_string(), peer.error.unwrap_or_default());
                Row::from([name.clone(), peer.address, state.into(), lag, error])
            })),
            Network::Member(status) => rows.extend(status.members.iter().map(|(id, address)| {
                let state = match () {
                    () if status.leader == Some(*id) => "leader",
                    () if status.voters.contains(id) => "voter",
                    () => "learner",
                };
                Row::from([name.clone(), address.to_string(), state.into()])
            })),
        }
    }
    rows.truncate(MOST_ROWS);
    rows
}

fn nodes(observer: &mut Observer, _: &[Reading]) -> Vec<Row> {
    let (own, others) = match observer.evaluate("{Node.self(), Node.list()}") {
        Ok(pair) => pair.into_pair(),
        Err(fault) => return vec![Row::from([fault.to_string()])],
    };
    let row =
        |node: &Value, state: &str| Some(Row::from([node.as_sym()?.to_string(), state.into()]));
    let others =
        others.items().filter(|node| **node != own).filter_map(|node| row(node, "connected"));
    row(&own, "this one").into_iter().chain(others).take(MOST_ROWS).collect()
}
