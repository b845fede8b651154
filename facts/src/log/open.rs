//! Giving a database a file, and taking it away.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::recover::Recovered;
use super::{Log, write_dump};
use crate::base::{Error, Fact, Result, fresh_name};
use crate::change::Commit;
use crate::disk::frame::Header;
use crate::disk::{
    DiskFile, Draft, Format, Options, Place, Sync, make_durable, read_range, with_suffix,
};
use crate::engine::{Engine, Exclusive, Mode};
use crate::index::{Order, Probe};
use crate::sink::{Closed, Detached, Pipeline, Sink};
use crate::wire::{Chunks, Items, write_state};

/// Loads a file and makes it the sink. Gives notices for the user.
pub(crate) fn open(db: &Arc<Pipeline>, path: &Path, options: &Options) -> Result<Vec<String>> {
    db.engine.exclusively(|all| check_can_open(db, all))?;
    let mut notices = Vec::new();
    let (log, Recovered { engine: loaded, is_marked, .. }) =
        load(&db.engine, path, options, &mut notices)?;
    let log = Arc::new(log);
    // The facts are about to change under whoever has read them.
    let _token = db.await_token("the opening of a file")?;
    db.engine.exclusively(|all| {
        check_can_open(db, all)?;
        let mut commits = vec![Commit::Session(fresh_name())];
        commits.extend(carry_over(&db.engine, all, &loaded)?);
        let mark = (!is_marked).then(|| Ok(Chunks::equality_mark()));
        let records = mark.into_iter().chain(commits.iter().map(Chunks::of));
        log.append(&records.collect::<Result<Vec<_>>>()?, true)?;
        commits.into_iter().for_each(|commit| loaded.apply(commit));

        let (own, weak) = (log.clone(), Arc::downgrade(db));
        let thread = std::thread::Builder::new().name("facts-log".into());
        thread.spawn(move || own.run(weak)).map_err(|error| Error::io("open", path, &error))?;
        all.take_over(&loaded, db.engine.store.version() + 1);
        db.attach(all.serial, log.clone());
        Ok(notices)
    })
}

fn check_can_open(db: &Pipeline, all: &Exclusive) -> Result<()> {
    if let Some(log) = db.sink_as::<Log>() {
        return Err(Error::Usage(format!("the database has {} open already", log.path.display())));
    }
    if let Some(closed) = db.sink_as::<Closed>() {
        return Err(closed.cause.clone());
    }
    if db.engine.mode().has(Mode::CLUSTERED) {
        return Err(Error::Usage(
            "a member of a cluster keeps its facts in the cluster's folder".into(),
        ));
    }
    all.check_portable()
}

/// Locks and reads a file, and makes it ready to be appended to.
fn load(
    engine: &Engine,
    path: &Path,
    options: &Options,
    notices: &mut Vec<String>,
) -> Result<(Log, Recovered)> {
    let failed = |error| Error::io("open", path, &error);
    let place: Arc<dyn Place> = options.claim(path).map_err(failed)?.into();
    let mut file = place.open(true).map_err(failed)?;
    let mut bytes = file.size().and_then(|size| read_range(&*file, 0, size)).map_err(failed)?;
    let mut found = Recovered::of(&bytes, path, options, &engine.dictionary)?;
    let (name, sound) = (path.display(), found.bytes - found.torn_bytes);
    if found.torn_bytes > 0 {
        notices.push(format!(
            "{name}: cut a torn tail of {} bytes at offset {sound}",
            found.torn_bytes
        ));
    }
    let is_native = matches!(found.format, Format::Native(_));
    let is_replaceable = place.check_replaceable().is_ok();
    let has_merged = found.merged > 0 && is_replaceable;
    if !is_native || has_merged {
        let copy = keep_original(options, place.path(), &bytes)?;
        let change = if has_merged { merged_notice(found.merged) } else { "converted".into() };
        notices.push(format!("{name}: {change}; the original is {}", copy.display()));
    }

    let salt = found.header.map_or_else(|| fresh_name() as u32, |header| header.salt);
    if !is_native
        || has_merged
        || (is_replaceable && (found.is_literal || found.engine.fold_private_origins()))
    {
        drop(bytes);
        let (image, volume) = found.engine.image_with(true, |serial| found.engine.volume(serial));
        let mut draft = Draft::create(&*place)?;
        write_dump(&mut draft, &image, salt)?;
        draft.publish()?;
        found.is_marked = true;
        (file, found.bytes, found.dump_bytes, found.volume) =
            (draft.file.clone(), draft.len, draft.len, volume);
    } else {
        place.remove_draft();
        bytes.truncate(sound as usize);
        if found.header.is_none() {
            bytes = Header { salt, has_dump: false }.to_bytes();
        }
        make_durable(&*place, &*file, &bytes, found.flushed).map_err(failed)?;
        found.bytes = bytes.len() as u64;
    }
    found.torn_bytes = 0;
    Ok((Log::new(place, file, &found, salt, options.sync), found))
}

/// Says what [`Recovered::merged`] counts.
pub fn merged_notice(merged: usize) -> String {
    format!(
        "of facts and keys of maps that differ only in how a struct or a time is written, one is kept: {merged} left out"
    )
}

/// Copies a file to `PATH.orig`, or to `PATH.orig.2` and so on if that is another file.
fn keep_original(options: &Options, path: &Path, bytes: &[u8]) -> Result<PathBuf> {
    let mut copy = with_suffix(path, ".orig");
    for number in 2.. {
        let read = |file: Arc<dyn DiskFile>| read_range(&*file, 0, file.size()?);
        match options.disk.open_to_read(&copy).and_then(read) {
            Ok(other) if other == bytes => {
                // The run that made it may have ended before its name was durable.
                let flushed = options.claim(&copy).and_then(|place| place.flush_folder());
                return flushed
                    .map(|()| copy.clone())
                    .map_err(|error| Error::io("keep", &copy, &error));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            Err(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::InvalidInput
                ) =>
            {
                return Err(Error::io("read", &copy, &error));
            }
            _ => copy = with_suffix(path, &format!(".orig.{number}")),
        }
    }
    let place = options.disk.claim(&copy, Some(path));
    let place = place.map_err(|error| Error::io("create", &copy, &error))?;
    let mut draft = Draft::create(&*place)?;
    draft.append(bytes)?;
    draft.publish().map(|()| copy)
}

/// The commits that bring what a database holds into one loaded from a file.
fn carry_over(engine: &Engine, all: &Exclusive, loaded: &Engine) -> Result<Vec<Commit>> {
    if all.serial.lineage.shared {
        // Peers know these facts by their dots, so they arrive as a peer's would.
        let (image, mut items) = (all.image(false), Items::default());
        write_state(&image, &vec![0; image.origins.len()], &mut |chunk, _| {
            items.read(chunk, &engine.dictionary).map_err(|flaw| Error::Io(flaw.to_string()))
        })?;
        let merge = items.into_commit().map_err(|cause| Error::Io(cause.into()))?;
        return Ok(vec![Commit::Share, merge]);
    }
    let in_file = loaded.store.snapshot();
    let is_new = |fact: &Fact| in_file.probe(&Probe::of(Order::Spo, fact)).next().is_none();
    let copy = |fact: Fact| Fact::new(fact.to_terms());
    let facts: Vec<Fact> = all.snapshot().by_id().into_iter().filter(is_new).map(copy).collect();
    Ok(Vec::from_iter((!facts.is_empty()).then(|| Commit::load(facts))))
}

/// Flushes and closes the file, and sends later commits to `next`.
fn replace_log(db: &Pipeline, log: &Arc<Log>, next: Arc<dyn Sink>) -> Result<()> {
    log.compact_finally(&db.engine);
    log.drain();
    let was_ours = db.engine.configure(|serial| {
        let is_ours = db.sink_as::<Log>().is_some_and(|open| Arc::ptr_eq(&open, log));
        is_ours.then(|| db.attach(serial, next)).is_some()
    });
    if was_ours { log.finish() } else { Ok(()) }
}

/// Flushes and closes the file, if there is one. The database goes on in memory.
pub(crate) fn close(db: &Pipeline) -> Result<()> {
    let Some(log) = db.sink_as::<Log>() else { return Ok(()) };
    let next = Detached::after(format_args!("{} was closed", log.path.display()));
    replace_log(db, &log, Arc::new(next))
}

/// Flushes and closes the file, and leaves the database refusing writes. Gives what failed,
/// unless a commit has been told.
pub(crate) fn close_for_good(db: &Pipeline) -> Option<Error> {
    let log = db.sink_as::<Log>()?;
    let was_sound = log.size().is_ok();
    let cause = Error::Io("the database's file is closed".into());
    let closed = replace_log(db, &log, Arc::new(Closed { cause, was_clustered: false }));
    closed.err().filter(|_| was_sound || log.sync == Sync::Interval)
}
