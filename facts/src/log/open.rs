//! Giving a database a file, and taking it away.

use std::path::Path;
use std::sync::Arc;

use super::recover::Recovered;
use super::{Log, Tail, write_dump};
use crate::base::{Error, Fact, Result, fresh_name};
use crate::change::Commit;
use crate::disk::frame::{HEADER_BYTES, Header};
use crate::disk::{Access, Disk, Draft, Format, Options, Sync, read_range, with_suffix};
use crate::engine::{Engine, Exclusive, Mode};
use crate::index::{Order, Probe};
use crate::sink::{Memory, Pipeline};
use crate::wire::{Chunks, Items, write_state};

/// Loads a file and makes it the sink. Gives notices for the user.
pub(crate) fn open(db: &Arc<Pipeline>, path: &Path, options: &Options) -> Result<Vec<String>> {
    db.engine.exclusively(|all| check_can_open(db, all))?;
    let mut notices = Vec::new();
    let (log, loaded) = load(&db.engine, path, options, &mut notices)?;
    let log = Arc::new(log);
    db.engine.exclusively(|all| {
        check_can_open(db, all)?;
        let mut commits = vec![Commit::Session(fresh_name())];
        commits.extend(carry_over(&db.engine, all, &loaded)?);
        log.append(&commits.iter().map(Chunks::of).collect::<Result<Vec<_>>>()?, true)?;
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
    named: &Path,
    options: &Options,
    notices: &mut Vec<String>,
) -> Result<(Log, Engine)> {
    let disk = &*options.disk;
    let failed = |error| Error::io("open", named, &error);
    let path = disk.prepare(named).map_err(failed)?;
    let lock = disk.lock(&path).map_err(failed)?;
    let mut file = disk.open(&path, Access::Write).map_err(failed)?;
    let bytes = file.size().and_then(|size| read_range(&*file, 0, size)).map_err(failed)?;
    let Recovered { engine: loaded, format, torn_bytes, header, mut dump_bytes, mut rows, .. } =
        Recovered::of(&bytes, named, options, &engine.dictionary)?;
    let mut len = bytes.len() as u64 - torn_bytes;
    if torn_bytes > 0 {
        let name = named.display();
        notices.push(format!("{name}: cut a torn tail of {torn_bytes} bytes at offset {len}"));
    }
    let is_native = matches!(format, Format::Native(_));
    if !is_native {
        let copy = keep_original(options, &path, &bytes)?;
        notices.push(format!("{}: converted; the original is {copy}", named.display()));
    }
    drop(bytes);

    let salt = header.map_or_else(|| fresh_name() as u32, |header| header.salt);
    if loaded.fold_private_origins() || !is_native {
        let image = loaded.image(true);
        let mut draft = Draft::create(disk, &path, &path)?;
        write_dump(&mut draft, &image, salt)?;
        draft.publish()?;
        (file, len, dump_bytes, rows) = (draft.file.clone(), draft.len, draft.len, image.rows());
    } else {
        Draft::remove_stale(disk, &path);
        if torn_bytes > 0 {
            file.truncate(len).map_err(failed)?;
        }
        if header.is_none() {
            file.write_at(&Header { salt, has_dump: false }.to_bytes(), 0).map_err(failed)?;
            len = HEADER_BYTES as u64;
        }
        // The last writer may have died before it flushed what we now show.
        file.flush().and_then(|()| disk.flush_folder(&path)).map_err(failed)?;
    }
    let tail = Tail {
        open: Some((file, lock)),
        len,
        flushed: len,
        sealed: len,
        failure: None,
        dump_bytes,
        rows,
        compacting: false,
        compact_from: 0,
    };
    Ok((Log::new(path, options.disk.clone(), salt, options.sync, tail), loaded))
}

/// Copies a reference file to `PATH.orig`, or to `PATH.orig.2` and so on if that is another file.
fn keep_original(options: &Options, path: &Path, bytes: &[u8]) -> Result<String> {
    let disk: &dyn Disk = &*options.disk;
    let mut copy = with_suffix(path, ".orig");
    for number in 2.. {
        match options.read_bytes(&copy) {
            Ok(other) if other == bytes => break,
            Ok(_) => copy = with_suffix(path, &format!(".orig.{number}")),
            Err(_) => {
                let mut draft = Draft::create(disk, &copy, path)?;
                draft.append(bytes)?;
                draft.publish()?;
                break;
            }
        }
    }
    Ok(copy.display().to_string())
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
    let copy = |fact: Fact| Fact::new(fact.terms().clone());
    let facts: Vec<Fact> = all.snapshot().by_id().into_iter().filter(is_new).map(copy).collect();
    Ok(Vec::from_iter((!facts.is_empty()).then(|| Commit::load(facts))))
}

/// Flushes and closes the file, if there is one. The database goes on in memory.
pub(crate) fn close(db: &Pipeline) -> Result<()> {
    let Some(log) = db.sink_as::<Log>() else { return Ok(()) };
    log.compact_finally(&db.engine);
    log.drain();
    let was_ours = db.engine.configure(|serial| {
        let is_ours = db.sink_as::<Log>().is_some_and(|open| Arc::ptr_eq(&open, &log));
        is_ours.then(|| db.attach(serial, Arc::new(Memory))).is_some()
    });
    if was_ours { log.finish() } else { Ok(()) }
}

/// Flushes and closes the file, and leaves the database refusing writes. Gives what failed.
pub(crate) fn close_for_good(db: &Pipeline) -> Option<Error> {
    let log = db.sink_as::<Log>()?;
    let was_sound = log.size().is_ok();
    log.compact_finally(&db.engine);
    log.finish().err().filter(|_| was_sound || log.sync == Sync::Interval)
}
