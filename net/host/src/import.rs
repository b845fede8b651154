//! Adding the facts of a file of any format, all or none.

use crate::format::Format;
use clap::{Args, ValueEnum};
use kc3_exchange::{Blanks, Input, JsonOptions, Sink, Subject, TableOptions, Triple};
use kc3_facts::file::{self, replay_dump, stream_dump};
use kc3_facts::{Database, Transaction};
use kc3_lang::{Fault, Value};
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

/// What a gzipped input may hold.
const UNPACKED_BYTES: u64 = 16 << 30;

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

// The flags of `kc3db import`, which are also the parameters of `/import`.
#[derive(Args)]
pub struct Options {
    /// [default: by the extension of INPUT]
    #[arg(long, value_enum)]
    pub format: Option<Format>,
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
    /// What the relative IRIs of a Turtle file are resolved against
    #[arg(long, value_name = "IRI")]
    base: Option<String>,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("expected one ASCII character, or tab"),
    }
}

/// An import that is read, and not yet committed.
pub struct Adding<'a> {
    database: &'a Database,
    transaction: Transaction,
    count: usize,
    tell: &'a mut dyn FnMut(String),
}

impl Adding<'_> {
    /// Gives how many facts the input had.
    pub fn commit(self) -> kc3_facts::Result<usize> {
        let mut is_first = true;
        // The writes are not there to be made again.
        self.transaction.run(|_| match std::mem::take(&mut is_first) {
            true => Ok(self.count),
            false => Err(kc3_facts::Error::Unavailable(
                "the import lost a conflict, and had no effect".into(),
            )),
        })
    }

    fn add_database(&mut self, path: &Path) -> Result<(), Fault> {
        let open = || File::open(path).map(BufReader::new);
        if stream_dump(open()?, |terms| self.fact(terms).ok()).is_some() {
            return Ok(());
        }
        (self.transaction, self.count) = (self.database.begin("an import".into()), 0);
        if let Some(facts) = replay_dump(open()?) {
            return facts.into_iter().try_for_each(|fact| self.fact(fact.to_terms()));
        }
        let contents =
            file::read(path, &file::Options::default()).map_err(|error| match error {
                kc3_facts::Error::Damaged { offset, cause, .. } => {
                    Fault::new(kc3_lang::FaultKind::Syntax, format!("at offset {offset}: {cause}"))
                }
                error => error.into(),
            })?;
        contents.notice.into_iter().for_each(&mut *self.tell);
        if let bytes @ 1.. = contents.torn_bytes {
            let noun = if bytes == 1 { "byte" } else { "bytes" };
            self.notice(format!(
                "the file ends in {bytes} {noun} of a write that was cut short, which is left out"
            ));
        }
        contents.database.matches([None; 3]).try_for_each(|fact| self.fact(fact.to_terms()))
    }
}

impl Sink for Adding<'_> {
    fn fact(&mut self, fact: Triple) -> Result<(), Fault> {
        self.count += 1;
        Ok(self.transaction.add(fact)?)
    }

    fn notice(&mut self, text: String) {
        (self.tell)(text);
    }

    fn had(&self, node: &Value) -> bool {
        let patterns = [[Some(node), None, None], [None, None, Some(node)]];
        let places = if node.as_sym().is_some() { &patterns[..] } else { &patterns[..1] };
        places.iter().any(|pattern| self.database.first(*pattern).is_some())
    }
}

impl Options {
    /// Reads a regular file, which may be gzipped. `tell` gets the notices.
    pub fn prepare<'a>(
        &self,
        format: Format,
        path: &Path,
        database: &'a Database,
        tell: &'a mut dyn FnMut(String),
    ) -> Result<Adding<'a>, Fault> {
        let unpacked = kc3_exchange::unpack(path, UNPACKED_BYTES)?;
        let path = unpacked.as_ref().map_or(path, |file| file.path());
        let mut adding =
            Adding { database, transaction: database.begin("an import".into()), count: 0, tell };
        for flag in self.idle_flags(format) {
            adding.notice(format!("{flag} does nothing for this format"));
        }
        match format {
            Format::Facts => adding.add_database(path),
            _ => self.read(format, path, &mut adding),
        }?;
        Ok(adding)
    }

    /// All but the format, as the query of a URL.
    pub fn to_query(&self) -> String {
        let named =
            |value: Option<clap::builder::PossibleValue>| value.map(|it| it.get_name().to_owned());
        let given = [
            ("encoding", self.encoding.clone()),
            ("subject", self.subject.clone()),
            ("number-rows", self.number_rows.then(String::new)),
            ("delimiter", self.delimiter.map(|it| char::from(it).into())),
            ("decimal", named(self.decimal.and_then(|it| it.to_possible_value()))),
            ("header-line", self.header_line.map(|it| it.to_string())),
            ("quotes", named(self.quotes.and_then(|it| it.to_possible_value()))),
            ("records", self.records.clone()),
            ("fresh-blanks", self.fresh_blanks.then(String::new)),
            ("base", self.base.clone()),
        ];
        let given = given.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let texts = self.text.iter().map(|column| ("text", column.clone()));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(given.chain(texts)).finish()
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
            (
                "--fresh-blanks",
                self.fresh_blanks,
                matches!(format, Format::Ntriples | Format::Turtle),
            ),
            ("--base", self.base.is_some(), format == Format::Turtle),
        ];
        flags.into_iter().filter(|(_, given, used)| *given && !used).map(|(flag, ..)| flag)
    }

    fn read(&self, format: Format, path: &Path, sink: &mut dyn Sink) -> Result<(), Fault> {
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
            Format::Turtle => kc3_exchange::read_turtle(&input, self.base.as_deref(), sink),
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
