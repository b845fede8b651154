//! What members say and store, as a start for fuzzing their decoders.

use std::path::Path;

use kc3_facts::cluster::Machine;
use openraft::{Entry, EntryPayload};

use super::world::{FOLDER, World};
use super::{millis, run};
use crate::protocol::{Envelope, Reply, Request, Types, most_bytes_of_request};
use crate::state_machine::Applied;
use crate::stored::{Command, LOG_FILE, SNAPSHOT_FILE};

#[derive(Default)]
#[non_exhaustive]
pub struct Samples {
    pub messages: Vec<Vec<u8>>,
    /// The names and bytes of the files of a member's folder.
    pub files: Vec<(&'static str, Vec<u8>)>,
}

pub fn samples(seed: u64) -> Result<Samples, String> {
    let mut samples = Samples::default();
    let script = async |world: &mut World| {
        world.network.wires.lock().overheard = Some(Vec::new());
        world.make_snapshots_often();
        world.await_calm().await?;
        world.cut_off(1);
        world.pass(millis(3000)).await?;
        world.check_all().await?;
        let read =
            |name| Some((name, world.slots[&1].disk.contents(&Path::new(FOLDER).join(name))?));
        samples.files.extend([LOG_FILE, SNAPSHOT_FILE].into_iter().filter_map(read));
        samples.messages = world.network.wires.lock().overheard.take().unwrap_or_default();
        Ok(())
    };
    run(seed, script)?;
    samples.messages.sort();
    samples.messages.dedup();
    Ok(samples)
}

/// Decodes a message as a request and as a reply, down to its facts. False if that is refused.
pub fn decode_message(bytes: &[u8]) -> bool {
    most_bytes_of_request(bytes);
    let apply_all = |entries: &[Entry<Types>]| {
        let machine = Machine::detached();
        entries.iter().try_for_each(|entry| match &entry.payload {
            // A round starts with a version, which is replaced so that it is not void here.
            EntryPayload::Normal(Command::Round { commits, .. }) => {
                let rest = commits.get(1..).unwrap_or_default();
                machine.apply(&[&machine.round().head()[..], rest].concat()).map(drop)
            }
            _ => Ok(()),
        })
    };
    match postcard::from_bytes::<Envelope>(bytes).map(|envelope| envelope.request) {
        Ok(Request::Commit(commit)) => Machine::detached().read_request(&commit.request).is_ok(),
        Ok(Request::Append(append)) => apply_all(&append.entries).is_ok(),
        Ok(Request::Snapshot(_, meta, data)) => {
            Applied::new(Machine::detached(), Some(&(meta, data))).is_ok()
        }
        Ok(_) => true,
        Err(_) => postcard::from_bytes::<Reply>(bytes).is_ok(),
    }
}
