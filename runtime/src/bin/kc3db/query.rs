//! `kc3db query`. The query is read as data: nothing in it is evaluated.

use crate::patterns::Patterns;
use crate::remote::{Access, Remote};
use crate::{Outcome, print, read, tell};
use bytes::Bytes;
use clap::{Args, ValueEnum};
use kc3_exchange::json::{self, Layout};
use kc3_facts::View;
use kc3_facts::select::{self, Budget, Explained};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_sparql::{Form, TableFormat};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use unicode_width::UnicodeWidthStr;

/// The rows that set the widths of a table. Later ones are printed as they are found.
const MEASURED_ROWS: usize = 10_000;
const WIDEST_COLUMN: usize = 60;

#[derive(Args)]
pub struct Query {
    /// The database, or a server's URL
    file: PathBuf,
    /// A list of patterns, such as '[[s = ?, :knows, o = ?]]', or a map as for Facts.query
    query: String,
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    /// The query is in SPARQL
    #[arg(long)]
    sparql: bool,
    /// Print the plan, with the rows that each step gave
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Table,
    /// An array with an object for each solution; for SPARQL, that standard's format
    Json,
    Csv,
}

impl Query {
    pub fn run(self) -> Outcome {
        let (remote, budget) =
            (self.access.remote(&self.file)?, Arc::new(Budget::new(None, usize::MAX)));
        if self.sparql {
            return self.run_sparql(remote, &budget);
        }
        let is_list = self.query.trim_start().starts_with('[');
        if remote.is_none() && is_list && !self.explain {
            match Patterns::read(&self.query) {
                Ok(patterns) => {
                    let (header, rows) = patterns.solve(&read(&self.file)?);
                    return self.show(&header, rows);
                }
                Err(fault) if select::Query::from_text(&self.query, &|_| None).is_err() => {
                    return Err(fault);
                }
                Err(_) => {}
            }
        }
        let query = select::Query::from_text(&self.query, &|_| None)?;
        match remote {
            Some(remote) => self.ask(&remote, &query),
            None if self.explain => self.show_plan(query.explain(&self.view()?, &budget)?),
            None => self.show(&query.header(), query.run(&self.view()?, &budget)?.rows()),
        }
    }

    fn view(&self) -> Outcome<View> {
        Ok(read(&self.file)?.snapshot().into())
    }

    fn ask(&self, remote: &Remote<'_>, query: &select::Query) -> Outcome {
        let (body, mut text) =
            (serde_json::json!({"query": self.query, "explain": self.explain}), Vec::new());
        remote.ask(
            "/query",
            "application/json",
            Some(("application/json", Bytes::from(body.to_string()).into())),
            &mut text,
        )?;
        let answer = json::parse_terms(&text)?;
        let rows = answer
            .as_map()
            .and_then(|it| it.get(&"rows".into()))
            .ok_or_else(|| remote.no_store())?;
        if self.explain {
            return self.show_steps(rows.items().map(|row| row.items().cloned().collect()));
        }
        let are_predicates = query.predicate_columns();
        let terms = |row: &Value| {
            row.items().zip(&are_predicates).map(|(it, is)| json::read_term(it, *is)).collect()
        };
        let rows: Vec<Vec<Value>> = rows.items().map(terms).collect::<Outcome<_>>()?;
        self.show(&query.header(), rows.into_iter())
    }

    fn run_sparql(&self, remote: Option<Remote<'_>>, budget: &Arc<Budget>) -> Outcome {
        let query =
            kc3_sparql::Query::parse(&self.query).map_err(
                |fault| match kc3_sparql::Update::parse(&self.query) {
                    Ok(_) => fault
                        .with_hint("an update goes to the route /sparql of `kc3db serve --http`"),
                    Err(_) => fault,
                },
            )?;
        let format = match self.format {
            Format::Table => TableFormat::Tsv,
            _ if query.form() == Form::Graph && !self.explain => {
                return Err(Fault::new(
                    FaultKind::Type,
                    "a graph is printed as N-Triples, so it takes no --format",
                ));
            }
            Format::Json => TableFormat::Json,
            Format::Csv => TableFormat::Csv,
        };
        if self.explain {
            if remote.is_some() {
                return Err(Fault::new(FaultKind::Type, "--explain with --sparql needs a file"));
            }
            let (steps, is_whole) = query.explain(&self.view()?, budget)?;
            if !is_whole {
                tell(
                    "notice: the rest of the query is answered by the general evaluator, which has no plan to show",
                );
            }
            return self.show_plan(steps);
        }
        let write = |out: &mut dyn Write| match &remote {
            Some(remote) => {
                let body =
                    Some(("application/sparql-query", Bytes::from(self.query.clone()).into()));
                remote.ask("/sparql", format.media_type(), body, out)
            }
            None => kc3_host::sparql::write(&query.run(&self.view()?, budget)?, format, false, out),
        };
        if query.form() != Form::Graph && format != TableFormat::Csv || query.form() == Form::Truth
        {
            let mut text: Vec<u8> = Vec::new();
            write(&mut text)?;
            let text = String::from_utf8_lossy(&text);
            let mut rows = text
                .lines()
                .map(|line| line.split('\t').map(String::from).collect::<Vec<String>>());
            return print(|out| match (query.form(), format) {
                (Form::Table, TableFormat::Tsv) => {
                    write_table(out, &rows.next().unwrap_or_default(), rows)
                }
                _ => Ok(writeln!(out, "{}", text.trim_end())?),
            });
        }
        print(write)
    }

    fn show_plan(&self, steps: Vec<Explained>) -> Outcome {
        self.show_steps(steps.into_iter().map(|it| vec![it.step.into(), it.rows.into()]))
    }

    fn show_steps(&self, steps: impl Iterator<Item = Vec<Value>>) -> Outcome {
        let header = ["step", "rows"].map(String::from);
        let text = |cell: &Value| cell.as_str().map_or_else(|| cell.to_string(), String::from);
        match self.format {
            Format::Table => print(|out| {
                write_table(out, &header, steps.map(|row| row.iter().map(text).collect()))
            }),
            _ => self.show(&header, steps),
        }
    }

    fn show<R: AsRef<[Value]>>(&self, header: &[String], rows: impl Iterator<Item = R>) -> Outcome {
        let sources = |row: R| row.as_ref().iter().map(|it| format!("{it:#}")).collect();
        print(|out| match self.format {
            Format::Table => write_table(out, header, rows.map(sources)),
            Format::Json => write_json(out, header, rows),
            Format::Csv => kc3_host::rows::write_csv(header, rows, out),
        })
    }
}

pub fn write_table(
    out: &mut dyn Write,
    header: &[impl ToString],
    mut rows: impl Iterator<Item = Vec<String>>,
) -> Outcome {
    let mut first = vec![header.iter().map(|name| name.to_string()).collect::<Vec<String>>()];
    first.extend(rows.by_ref().take(MEASURED_ROWS));
    let width = |column: usize| {
        first.iter().map(|row| row.get(column).map_or(0, |it| it.width())).max().unwrap_or(0)
    };
    let widths: Vec<usize> =
        (0..header.len()).map(|column| width(column).min(WIDEST_COLUMN)).collect();
    first.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
    for row in first.into_iter().chain(rows) {
        let padded = |(cell, width): (&String, &usize)| {
            format!("{cell}{}  ", " ".repeat(width.saturating_sub(cell.width())))
        };
        writeln!(out, "{}", row.iter().zip(&widths).map(padded).collect::<String>().trim_end())?;
    }
    Ok(())
}

fn write_json<R: AsRef<[Value]>>(
    out: &mut dyn Write,
    header: &[String],
    rows: impl Iterator<Item = R>,
) -> Outcome {
    // What JSON cannot hold is given as its source.
    let text = |value: &Value| {
        json::write(value, Layout::OneLine)
            .or_else(|_| json::write(&format!("{value:#}").into(), Layout::OneLine))
    };
    let mut lead = "[\n";
    for row in rows {
        let field = |(name, value): (&String, &Value)| {
            Ok(format!("{}: {}", text(&name.as_str().into())?, text(value)?))
        };
        let fields =
            header.iter().zip(row.as_ref()).map(field).collect::<Outcome<Vec<String>>>()?;
        write!(out, "{}  {{{}}}", std::mem::replace(&mut lead, ",\n"), fields.join(", "))?;
    }
    Ok(writeln!(out, "{}", if lead == ",\n" { "\n]" } else { "[]" })?)
}
