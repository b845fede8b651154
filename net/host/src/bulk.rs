//! `POST /import`, `GET /export` and `GET /backup`.

use crate::delivery::{start_transfer, written};
use crate::format::{Format, MEDIA_TYPES};
use crate::import::Options;
use crate::message::{Answered, Ask, Content, Refusal, Reply};
use clap::{Args, FromArgMatches, ValueEnum};
use kc3_facts::Database;
use kc3_lang::FaultKind;
use kc3_net::http::FilePart;
use kc3_scheduler::{block_on, promise};
use std::io::Write;
use std::sync::Arc;

async fn as_transfer(work: impl FnOnce() -> Answered + Send + 'static) -> Answered {
    let (resolver, reply) = promise();
    start_transfer(move || resolver.resolve(work()))?;
    reply.await.unwrap_or_else(|| Err(Refusal::new(500, "panic", "the transfer failed")))
}

fn unknown_format(status: u16, header: &str) -> Refusal {
    let usual = Format::value_variants().iter().map(|it| it.media_type());
    let message =
        format!("{header} names no format; those are {}", Vec::from_iter(usual).join(", "));
    Refusal::new(status, "format", message)
}

/// Each parameter is the flag of its name.
fn import_options(ask: &Ask) -> Result<Options, Refusal> {
    let command = Options::augment_args(clap::Command::new("import"))
        .no_binary_name(true)
        .disable_help_flag(true);
    let flag = |(name, value): (String, String)| {
        let name = name.replace('_', "-");
        let is_switch = command
            .get_arguments()
            .any(|it| it.get_long() == Some(&name) && !it.get_action().takes_values());
        match value.as_str() {
            "" | "true" if is_switch => format!("--{name}"),
            _ => format!("--{name}={value}"),
        }
    };
    let mut parameters = ask.parameters()?;
    // UTF-8 is what is tried first anyway, and what some clients claim of any body.
    let charset = ask.charset().filter(|it| !it.eq_ignore_ascii_case("utf-8"));
    if parameters.iter().all(|(name, _)| name != "encoding") {
        parameters.extend(charset.map(|it| ("encoding".into(), it.into())));
    }
    let flags: Vec<String> = parameters.into_iter().map(flag).collect();
    let options = command.try_get_matches_from(flags).and_then(|it| Options::from_arg_matches(&it));
    options.map_err(|error| {
        let text = error.to_string();
        Refusal::bad(text.lines().next().unwrap_or_default().trim_start_matches("error: "))
    })
}

pub(crate) async fn import(database: Database, mut ask: Ask) -> Answered {
    let options = import_options(&ask)?;
    let by_type = match ask.content_type().as_str() {
        "application/json" => Some(Format::Jsonl),
        "application/octet-stream" => Some(Format::Facts),
        given => MEDIA_TYPES.iter().find(|(name, _)| *name == given).map(|(_, format)| *format),
    };
    let format = options.format.or(by_type).filter(|format| *format != Format::Dot);
    let format = format.ok_or_else(|| unknown_format(415, "Content-Type"))?;
    as_transfer(move || {
        // A table is read twice, and nothing may be added before all has come.
        let mut copy = tempfile::NamedTempFile::new()?;
        while let Some(piece) = block_on(ask.body.next_piece())? {
            copy.write_all(&piece)?;
        }
        let mut notices: Vec<String> = Vec::new();
        let tell = &mut |notice| notices.push(notice);
        let adding =
            options.prepare(format, copy.path(), &database, tell).map_err(|fault| match () {
                () if fault.is(FaultKind::Limit) => Refusal::new(413, "limit", fault.to_string()),
                // Text in a wrong encoding is an error of reading.
                () if fault.is(FaultKind::Io) => Refusal::new(400, "io", fault.to_string()),
                () => fault.into(),
            })?;
        let facts = adding.commit()?;
        database.flush()?;
        Ok(Reply::json(&serde_json::json!({"imported": facts, "notices": notices})))
    })
    .await
}

pub(crate) async fn export(database: Database, ask: Ask) -> Answered {
    let (media_type, format) = match &ask.parameters()?[..] {
        [] => ask.preferred(&MEDIA_TYPES).ok_or_else(|| unknown_format(406, "Accept"))?,
        [(name, value)]
            if name == "format"
                && let Ok(format) = Format::from_str(value, true) =>
        {
            (format.media_type(), format)
        }
        _ => {
            return Err(Refusal::bad(
                "the one parameter is format: facts, csv, tsv, jsonl, ntriples, turtle or dot",
            ));
        }
    };
    database.caught_up().await?;
    kc3_scheduler::compute(move || {
        let state = database.snapshot();
        written(media_type, move |out| format.write(&state, out))
    })
    .await
}

/// `is_member` says that the copy must start a line of its own, whatever becomes of the cluster.
pub(crate) async fn backup(mut database: Database, is_member: bool) -> Answered {
    database.caught_up().await?;
    as_transfer(move || {
        if is_member {
            let facts = std::mem::take(&mut database).snapshot();
            database.transaction(|transaction| transaction.add_all(&facts))?;
        }
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("backup.facts");
        database.save(&path, folder.path(), &Default::default())?;
        let file = std::fs::File::open(&path)?;
        let part = FilePart { range: 0..file.metadata()?.len(), file: Arc::new(file) };
        let reply = Reply::new("application/octet-stream", Content::Streamed(part.into()));
        Ok(reply.with_header("content-disposition", r#"attachment; filename="backup.facts""#))
    })
    .await
}
