//! `fuzz`: damaged files and messages must give an error or facts, never a panic, and must cost
//! little memory.

use crate::faults::Recorder;
use crate::summary::Summary;
use crate::{Result, Settings};
use clap::ValueEnum;
use fastrand::Rng;
use kc3_cluster::{read_folder, simulation};
use kc3_facts::Database;
use kc3_facts::file::{self, Options, SimulatedDisk};
use kc3_facts::simulation::{mutate, mutate_records};
use kc3_lang::Value;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

/// Of the whole process. The inputs have a few kilobytes each.
const MOST_RESIDENT_BYTES: u64 = 512 << 20;
const FILE: &str = "fuzz.facts";
const VALUES: &str = r#"[void, true, -7, (U64) 7, 1267650600228229401496703205376, 3/3, 0.1, (F32) 1.5,
    (F128) 1.5, 1 +i 2, 'é', :sym, Foo.Bar, "a string too long to be inline", [], [1, 2 | 3], {1, {2, []}},
    %{b: 1, a: 2}, %{1 => 2}, %Point{x: 1, y: 2}, %Time{tv_sec: 1, tv_nsec: 2}, (U8[]) {{1, 2}, {3, 4}}, f(x + 1)]"#;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Decoder {
    File,
    Peer,
    Cluster,
}

/// Tries one mutated input, and tells whether it was accepted.
type Trial = Box<dyn Fn(&mut Rng) -> bool>;

fn on(disk: &SimulatedDisk) -> Options {
    let mut options = Options::default();
    options.disk = Arc::new(disk.clone());
    options
}

/// Sends `to` what it lacks, and gives the chunks.
fn send(from: &Database, to: &Database) -> Result<Vec<Vec<u8>>> {
    let (from, to, mut chunks) = (from.replica()?, to.replica()?, Vec::new());
    let ((mut feed, _), (_, mut inbox)) = (from.link(to.seen()), to.link(from.seen()));
    while let Some(message) = feed.next(Waker::noop()) {
        assert!(chunks.len() < 100, "a feed never ends");
        message.encode(&mut |chunk, last| {
            chunks.push(chunk.to_vec());
            inbox.receive(chunk, last)
        })?;
    }
    Ok(chunks)
}

/// A file with a dump and records of each kind, and the messages that a peer sent it.
fn rich_history() -> Result<(Vec<u8>, Vec<Vec<u8>>)> {
    let (disk, own, peer) = (SimulatedDisk::default(), Database::new(), Database::new());
    let (values, mut messages) = (kc3_lang::read::read_data("values", VALUES)?, Vec::new());
    own.open(Path::new(FILE), &on(&disk))?;
    for round in 0..3i64 {
        for (side, mark) in [(&own, 1i64), (&peer, 2)] {
            let object =
                |(n, value): (usize, &Value)| side.add([n.into(), round.into(), value.clone()]);
            values.items().enumerate().skip(usize::from(mark == 1) * 16).try_for_each(object)?;
            side.replace([round, -1, mark].map(Value::from))?;
            side.remove([round - 1, -1, 2].map(Value::from))?;
        }
        messages.extend(send(&peer, &own)?);
        send(&own, &peer)?;
        if round == 0 {
            own.compact()?;
        }
    }
    own.close()?;
    Ok((disk.contents(Path::new(FILE)).unwrap_or_default(), messages))
}

/// Does with a database what its users would: print it, and send it on.
fn use_up(database: &Database) -> bool {
    let printed = database.matches([None; 3]).filter(|fact| !fact.to_string().is_empty()).count();
    assert_eq!(printed, database.snapshot().len(), "the indexes disagree");
    let _ = send(database, &Database::new());
    true
}

fn damage(file: &[u8], random: &mut Rng) -> Vec<u8> {
    if random.u8(0..8) == 0 { mutate(file, random) } else { mutate_records(file, random) }
}

impl Decoder {
    fn trial(self, seed: u64) -> Result<Trial> {
        let (file, messages) = rich_history()?;
        Ok(match self {
            Decoder::File => Box::new(move |random| {
                let (disk, path) = (SimulatedDisk::default(), Path::new(FILE));
                disk.put(path, &damage(&file, random));
                let _ = file::salvage(path, &on(&disk));
                file::read(path, &on(&disk)).is_ok_and(|found| use_up(&found.database))
            }),
            Decoder::Peer => Box::new(move |random| {
                let (database, damaged) = (Database::new(), random.usize(0..messages.len()));
                let Ok(replica) = database.replica() else { return false };
                let take = |(at, message): (usize, &Vec<u8>)| {
                    let message =
                        if at == damaged { mutate(message, random) } else { message.clone() };
                    replica.link(Default::default()).1.receive(&message, true).is_ok()
                };
                let taken =
                    messages.iter().enumerate().map(take).filter(|is_taken| *is_taken).count();
                use_up(&database) && taken == messages.len()
            }),
            Decoder::Cluster => {
                let simulation::Samples { messages, files, .. } = simulation::samples(seed)?;
                Box::new(move |random| {
                    if random.u8(0..8) > 0 {
                        // Of two, the longer, since most are heartbeats.
                        let [a, b] = [(); 2].map(|()| &messages[random.usize(0..messages.len())]);
                        return simulation::decode_message(&mutate(
                            if a.len() > b.len() { a } else { b },
                            random,
                        ));
                    }
                    let (disk, folder, damaged) = (
                        SimulatedDisk::default(),
                        Path::new("member"),
                        random.usize(0..files.len()),
                    );
                    for (at, (name, bytes)) in files.iter().enumerate() {
                        disk.put(
                            &folder.join(name),
                            &if at == damaged { damage(bytes, random) } else { bytes.clone() },
                        );
                    }
                    read_folder(folder, &on(&disk)).is_ok_and(|found| use_up(&found.database))
                })
            }
        })
    }
}

/// The most that this process has had in memory, where the system tells.
fn peak_resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: u64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

pub fn run(chosen: &[Decoder], settings: &Settings) -> Result<Vec<Summary>> {
    let decoders = if chosen.is_empty() { Decoder::value_variants() } else { chosen };
    let share = Duration::from_secs_f64(settings.seconds / decoders.len() as f64);
    let fuzz = |decoder: &Decoder| {
        let trial = kc3_facts::with_seeded_names(settings.seed, || decoder.trial(settings.seed))?;
        let recorder =
            Recorder::new(&format!("{decoder:?} inputs, accepted or refused").to_lowercase());
        let (until, mut random) = (Instant::now() + share, Rng::with_seed(settings.seed));
        for batch in (0u64..)
            .take_while(|batch| *batch == 0 || (Instant::now() < until && recorder.is_clean()))
        {
            for input in 100 * batch..100 * (batch + 1) {
                let began = Instant::now();
                match catch_unwind(AssertUnwindSafe(|| trial(&mut random))) {
                    Ok(is_accepted) => recorder.operation(is_accepted, 0, began),
                    Err(_) => recorder.violation(format_args!("input {input} caused a panic")),
                }
            }
            if let Some(bytes) = peak_resident_bytes().filter(|bytes| *bytes > MOST_RESIDENT_BYTES)
            {
                recorder.violation(format_args!(
                    "{bytes} bytes were in use by input {}",
                    100 * (batch + 1)
                ));
            }
        }
        Ok(recorder.finish())
    };
    decoders.iter().map(fuzz).collect()
}
