//! `kc3db import` and `kc3db export`.

use crate::{Outcome, files, open, print, read, read_contents, tell, with_progress};
use clap::{Args, ValueEnum};
use kc3_exchange::{Blanks, Input, JsonOptions, Sink, Subject, TableOptions, Triple};
use kc3_facts::file::{Sync, stream_dump};
use kc3_facts::{Database, Transaction};
use kc3_lang::{Fault, FaultKind, Value};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// A database file of any kind; written as text
    Facts,
    Csv,
    Tsv,
    #[value(aliases = ["ndjson", "json-lines"])]
    Jsonl,
    #[value(aliases = ["nt", "n-triples"])]
    Ntriples,
    /// Graphviz, for export only
    #[value(aliases = ["graphviz", "gv"])]
    Dot,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Decimal {
    #[value(aliases = [".", "dot"])]
    Point,
    #[value(alias = ",")]
    Comma,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Switch {
    On,
    Off,
}

#[derive(Args)]
pub struct Import {
    /// The database, which is created if need be
    file: PathBuf,
    /// The file to read, or - for standard input
    input: PathBuf,
    /// [default: by the extension of INPUT]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// For text that is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The column or key that gives the subjects [default: the first, or a key "id"]
    #[arg(long, value_name = "NAME")]
    subject: Option<String>,
    /// Make 1, 2, 3... the subjects of the rows or records
    #[arg(long, conflicts_with = "subject")]
    number_rows: bool,
    /// The character between cells, or "tab"
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The mark before the fraction of a number
    #[arg(long, value_enum, value_name = "MARK")]
    decimal: Option<Decimal>,
    /// The line that names the columns; what is above it is left out. With 0 they are column_1, column_2...
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
    /// A column whose cells stay text; may be repeated
    #[arg(long, value_name = "NAME")]
    text: Vec<String>,
    /// Whether quotes enclose a table's cells; if off, they are text
    #[arg(long, value_enum)]
    quotes: Option<Switch>,
    /// The key of a JSON object that holds the records, or keys joined by dots
    #[arg(long, value_name = "KEY")]
    records: Option<String>,
    /// Give blank nodes new labels, so that they are none that the database has
    #[arg(long)]
    fresh_blanks: bool,
}

#[derive(Args)]
pub struct Export {
    file: PathBuf,
    #[arg(long, value_enum, default_value_t = Format::Facts)]
    format: Format,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected one ASCII character, or tab"),
    }
}

struct Adding<'a> {
    database: &'a Database,
    transaction: &'a mut Transaction,
    count: usize,
}

impl Adding<'_> {
    fn add_database(&mut self, path: &Path) -> Outcome {
        let file = File::open(path).map_err(|error| Fault::from(error).within(path.display()))?;
        if stream_dump(io::BufReader::new(file), |terms| self.fact(terms).ok()).is_some() {
            return Ok(());
        }
        (*self.transaction, self.count) = (self.database.begin("kc3db import".into()), 0);
        let contents = read_contents(path)?;
        if contents.torn_bytes > 0 {
            let tail = files::counted(contents.torn_bytes, "byte");
            self.notice(format!(
                "the file ends in {tail} of a write that was cut short, which is left out"
            ));
        }
        contents.database.matches([None; 3]).try_for_each(|fact| self.fact(fact.terms().clone()))
    }
}

impl Sink for Adding<'_> {
    fn fact(&mut self, fact: Triple) -> Outcome {
        self.count += 1;
        Ok(self.transaction.add(fact)?)
    }

    fn notice(&mut self, text: String) {
        tell(format_args!("notice: {text}"));
    }

    fn had(&self, node: &Value) -> bool {
        let patterns = [[Some(node), None, None], [None, None, Some(node)]];
        let places = if node.as_sym().is_some() { &patterns[..] } else { &patterns[..1] };
        places.iter().any(|pattern| self.database.first(*pattern).is_some())
    }
}

impl Import {
    pub fn run(self) -> Outcome {
        let format = self.format()?;
        let named = |fault: Fault| fault.within(self.input.display());
        let copy = self.copy_of_stream().map_err(|error| named(error.into()))?;
        let path = copy.as_ref().map_or(&*self.input, |copy| copy.path());
        // A new file is made only once the input has been read, so that a refusal leaves nothing.
        let exists = self.file.exists();
        let database = if exists { open(&self.file, Sync::Commit)? } else { Database::new() };
        let (before, mut transaction) = (database.len(), database.begin("kc3db import".into()));
        let mut sink = Adding { database: &database, transaction: &mut transaction, count: 0 };
        for flag in self.idle_flags(format) {
            sink.notice(format!("{flag} does nothing for this format"));
        }
        match format {
            Format::Facts => sink.add_database(path)?,
            _ => with_progress(path, |_| self.read(format, path, &mut sink)).map_err(named)?,
        }
        let found = sink.count;
        with_progress(path, |_| transaction.run(|_| Ok(())))?;
        let added = database.len() - before;
        if !exists {
            with_progress(path, |options| database.save(&self.file, &self.file, options))?;
        }
        database.close()?;
        let (found, file) = (files::counted(found, "fact"), self.file.display());
        print(|out| Ok(writeln!(out, "imported {found} into {file}, {added} new")?))
    }

    fn format(&self) -> Outcome<Format> {
        let extension =
            self.input.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
        let by_extension = match extension.to_ascii_lowercase().as_str() {
            "txt" => Some(Format::Csv),
            "json" => Some(Format::Jsonl),
            "tab" => Some(Format::Tsv),
            other => Format::from_str(other, true).ok(),
        };
        self.format.or(by_extension).filter(|format| *format != Format::Dot).ok_or_else(|| {
            Fault::new(FaultKind::Type, format!("cannot tell how to read {}", self.input.display()))
                .with_hint("--format takes facts, csv, tsv, jsonl or ntriples; save a workbook as CSV first")
        })
    }

    /// The flags that were given, and that `format` has no use for.
    fn idle_flags(&self, format: Format) -> impl Iterator<Item = &'static str> {
        let is_table = matches!(format, Format::Csv | Format::Tsv);
        let has_rows = is_table || format == Format::Jsonl;
        let flags = [
            ("--encoding", self.encoding.is_some(), format != Format::Facts),
            ("--subject", self.subject.is_some(), has_rows),
            ("--number-rows", self.number_rows, has_rows),
            ("--delimiter", self.delimiter.is_some(), is_table),
            ("--decimal", self.decimal.is_some(), is_table),
            ("--header-line", self.header_line.is_some(), is_table),
            ("--text", !self.text.is_empty(), is_table),
            ("--quotes", self.quotes.is_some(), is_table),
            ("--records", self.records.is_some(), format == Format::Jsonl),
            ("--fresh-blanks", self.fresh_blanks, format == Format::Ntriples),
        ];
        flags.into_iter().filter(|(_, given, used)| *given && !used).map(|(flag, ..)| flag)
    }

    /// A table is read twice, which a pipe does not allow.
    fn copy_of_stream(&self) -> io::Result<Option<tempfile::NamedTempFile>> {
        let mut stream: Box<dyn io::Read> = match self.input.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ if self.input.metadata()?.is_file() => return Ok(None),
            _ => Box::new(File::open(&self.input)?),
        };
        let mut copy = tempfile::NamedTempFile::new()?;
        io::copy(&mut stream, &mut copy)?;
        Ok(Some(copy))
    }

    fn read(&self, format: Format, path: &Path, sink: &mut dyn Sink) -> Outcome {
        let input = Input::new(path, self.encoding.as_deref())?;
        let subject = match &self.subject {
            Some(name) => Subject::Named(name.clone()),
            None if self.number_rows => Subject::Numbered,
            None => Subject::Usual,
        };
        match format {
            Format::Jsonl => {
                let keys = self.records.iter().flat_map(|path| path.split('.'));
                let options = JsonOptions { subject, records: keys.map(str::to_owned).collect() };
                kc3_exchange::read_json(&input, &options, sink)
            }
            Format::Ntriples => {
                let blanks = if self.fresh_blanks { Blanks::Fresh } else { Blanks::Kept };
                kc3_exchange::read_ntriples(&input, blanks, sink)
            }
            _ => {
                let options = TableOptions {
                    delimiter: self.delimiter,
                    expects_tabs: format == Format::Tsv,
                    quotes: self.quotes.map(|switch| switch == Switch::On),
                    decimal: self
                        .decimal
                        .map(|mark| if mark == Decimal::Comma { ',' } else { '.' }),
                    header_line: self.header_line,
                    subject,
                    text: self.text.clone(),
                };
                kc3_exchange::read_table(&input, &options, sink)
            }
        }
    }
}

impl Export {
    pub fn run(self) -> Outcome {
        let database = read(&self.file)?;
        let facts = &mut database.matches([None; 3]).map(|fact| fact.terms().clone());
        print(|out| match self.format {
            Format::Facts => kc3_exchange::write_dump(facts, out),
            Format::Jsonl => kc3_exchange::write_json_lines(facts, out),
            Format::Ntriples => kc3_exchange::write_ntriples(facts, out),
            Format::Dot => kc3_exchange::write_graphviz(facts, out),
            Format::Csv | Format::Tsv => {
                let mut predicates = std::collections::BTreeSet::new();
                predicates.extend(database.matches([None; 3]).map(|fact| fact.predicate().clone()));
                kc3_exchange::write_table(
                    &predicates,
                    facts,
                    if self.format == Format::Csv { ',' } else { '\t' },
                    out,
                )
            }
        })
    }
}
