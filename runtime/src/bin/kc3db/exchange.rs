//! `kc3db import` and `kc3db export`.

use crate::remote::{Access, Remote};
use crate::{Outcome, files, open, print, read, tell, with_progress};
use clap::Args;
use kc3_facts::Database;
use kc3_facts::file::Sync;
use kc3_host::format::Format;
use kc3_host::import::Options;
use kc3_lang::{Fault, FaultKind};
use kc3_net::http::FilePart;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Args)]
pub struct Import {
    /// The database, which is created if need be, or a server's URL
    file: PathBuf,
    /// The file to read, which may be gzipped, or - for standard input
    input: PathBuf,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    access: Access,
}

#[derive(Args)]
pub struct Export {
    /// The database, or a server's URL
    file: PathBuf,
    #[arg(long, value_enum, default_value_t = Format::Facts)]
    format: Format,
    #[command(flatten)]
    access: Access,
}

fn notice(text: impl std::fmt::Display) {
    tell(format_args!("notice: {text}"));
}

impl Import {
    pub fn run(self) -> Outcome {
        let format = self.format()?;
        let named = |fault: Fault| fault.within(self.input.display());
        let copy = self.copy_of_stream().map_err(|error| named(error.into()))?;
        let path = copy.as_ref().map_or(&*self.input, |copy| copy.path());
        if let Some(remote) = self.access.remote(&self.file)? {
            return self.send(
                &remote,
                format,
                File::open(path).map_err(|error| named(error.into()))?,
            );
        }
        // A new file is made only once the input has been read, so that a refusal leaves nothing.
        let exists = self.file.exists();
        let database = if exists { open(&self.file, Sync::Commit)? } else { Database::new() };
        let (before, tell) = (database.len(), &mut |text: String| notice(text));
        let adding = with_progress(path, |_| self.options.prepare(format, path, &database, tell))
            .map_err(named)?;
        let found = with_progress(path, |_| adding.commit())?;
        let added = database.len() - before;
        if !exists {
            with_progress(path, |options| database.save(&self.file, &self.file, options))?;
        }
        database.close()?;
        let (found, file) = (files::counted(found, "fact"), self.file.display());
        print(|out| Ok(writeln!(out, "imported {found} into {file}, {added} new")?))
    }

    fn send(&self, remote: &Remote<'_>, format: Format, input: File) -> Outcome {
        // A server that refuses does so before it reads, and the upload would only break off.
        remote
            .ask_json("/transact", Some(("application/json", bytes::Bytes::from("{}").into())))?;
        let body = FilePart { range: 0..input.metadata()?.len(), file: Arc::new(input) };
        let route = format!("/import?{}", self.options.to_query());
        let answer = remote.ask_json(&route, Some((format.media_type(), body.into())))?;
        answer["notices"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|it| it.as_str())
            .for_each(notice);
        let found =
            files::counted(answer["imported"].as_u64().ok_or_else(|| remote.no_store())?, "fact");
        print(|out| Ok(writeln!(out, "imported {found} into {}", self.file.display())?))
    }

    fn format(&self) -> Outcome<Format> {
        let format = self.options.format.or_else(|| Format::of_file(&self.input));
        format.filter(|format| *format != Format::Dot).ok_or_else(|| {
            Fault::new(FaultKind::Type, format!("cannot tell how to read {}", self.input.display()))
                .with_hint("--format takes facts, csv, tsv, jsonl, ntriples or turtle; save a workbook as CSV first")
        })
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
}

pub fn export(place: &Path, format: Format, access: &Access) -> Outcome {
    match access.remote(place)? {
        Some(remote) => print(|out| remote.ask("/export", format.media_type(), None, out)),
        None => {
            read(place).and_then(|database| print(|out| format.write(&database.snapshot(), out)))
        }
    }
}

impl Export {
    pub fn run(self) -> Outcome {
        export(&self.file, self.format, &self.access)
    }
}
