//! The header and the frames of a file, and how a torn tail is told from damage.

use std::ops::Range;

pub(crate) const MAGIC: &[u8; 8] = b"KC3FACTS";
pub(crate) const VERSION: u32 = 1;
pub(crate) const HEADER_BYTES: usize = 24;
const FRAME_BYTES: usize = 16;
/// The unit in which a disk loses writes.
const SECTOR: usize = 512;

const FIRST: u32 = 1 << 31;
const LAST: u32 = 1 << 30;
/// As a count of unflushed bytes: too many to say.
const COUNTLESS: u32 = LAST - 1;

/// What is wrong, and where.
pub(crate) type Flaw = (usize, String);

fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| bytes[4 * index + byte]))
}

#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// Seeds the checksums of the frames, so that no stored string can pass for one.
    pub salt: u32,
    pub has_dump: bool,
}

impl Header {
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        for word in [VERSION, self.has_dump.into(), self.salt] {
            bytes.extend(word.to_le_bytes());
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Whether the file is what a crash can leave of its creation.
    pub fn is_torn(file: &[u8]) -> bool {
        let written = &file[..file.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
        let plausible = match written.len() {
            0..8 => MAGIC.starts_with(written) && file.len() <= SECTOR,
            8..=HEADER_BYTES => written.starts_with(MAGIC) && written.get(8) <= Some(&1),
            _ => false,
        };
        plausible && Header::parse(file).is_err()
    }

    pub fn parse(file: &[u8]) -> Result<Header, Flaw> {
        let Some(bytes) = file.get(..HEADER_BYTES) else {
            return Err((file.len(), "the header is cut short".into()));
        };
        match word(bytes, 2) {
            version if version > VERSION => Err((
                8,
                format!(
                    "the file has format version {version}, newer than this release's {VERSION}"
                ),
            )),
            _ if crc32fast::hash(&bytes[..20]) != word(bytes, 5) => {
                Err((0, "the header is damaged: its checksum does not match".into()))
            }
            _ => Ok(Header::unchecked(bytes)),
        }
    }

    pub fn unchecked(bytes: &[u8]) -> Header {
        Header { salt: word(bytes, 4), has_dump: word(bytes, 3) != 0 }
    }
}

fn checksum(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

/// Appends a frame. `unflushed` counts the bytes before it that may not be on the disk yet.
pub(crate) fn put(out: &mut Vec<u8>, salt: u32, chunk: &[u8], ends: (bool, bool), unflushed: u64) {
    let flags = (u32::from(ends.0) * FIRST) | (u32::from(ends.1) * LAST);
    let start = out.len();
    let unflushed = unflushed.min(COUNTLESS.into()) as u32;
    for word in [chunk.len() as u32, flags | unflushed, checksum(salt, chunk)] {
        out.extend(word.to_le_bytes());
    }
    out.extend(checksum(salt, &out[start..]).to_le_bytes());
    out.extend(chunk);
}

/// An empty record, written after a flush, that vouches for all before it.
pub(crate) fn seal(salt: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    put(&mut bytes, salt, &[], (true, true), 0);
    bytes
}

pub(crate) struct Frame {
    pub start: usize,
    pub chunk: Range<usize>,
    pub first: bool,
    pub last: bool,
    /// The file was on the disk up to here when the frame was written.
    pub flushed: usize,
}

/// The bytes of a file, with its salt.
#[derive(Clone, Copy)]
pub(crate) struct Frames<'a>(pub &'a [u8], pub u32);

impl Frames<'_> {
    pub fn at(self, start: usize) -> Option<Frame> {
        let Frames(file, salt) = self;
        let head = file.get(start..start + FRAME_BYTES)?;
        let chunk = start + FRAME_BYTES..start + FRAME_BYTES + word(head, 0) as usize;
        let (bytes, info) = (file.get(chunk.clone())?, word(head, 1));
        let is_sound = (info != 0 || !bytes.is_empty())
            && checksum(salt, &head[..12]) == word(head, 3)
            && checksum(salt, bytes) == word(head, 2);
        let flushed = match info & COUNTLESS {
            COUNTLESS => 0,
            unflushed => start.saturating_sub(unflushed as usize),
        };
        is_sound.then_some(Frame {
            start,
            chunk,
            first: info & FIRST != 0,
            last: info & LAST != 0,
            flushed,
        })
    }

    /// Every sound frame from `start` on, whatever lies between them.
    pub fn sound_from(self, mut start: usize) -> impl Iterator<Item = Frame> {
        std::iter::from_fn(move || {
            let frame = (start..self.0.len()).find_map(|start| self.at(start))?;
            start = frame.chunk.end;
            Some(frame)
        })
    }

    /// Whether the unsound frame at `start` can be the work of a crash.
    ///
    /// It can if nothing sound follows. A crash may also lose a sector and keep later ones; then
    /// there are zeros up to a sector's end, and no later frame says that they had been flushed.
    pub fn is_torn_at(self, start: usize) -> bool {
        let mut later = self.sound_from(start + 1).peekable();
        let Some(next) = later.peek().map(|frame| frame.start) else { return true };
        let is_lost = |sector: usize| {
            let bytes = self.0.get(start.max(sector * SECTOR)..(sector + 1) * SECTOR);
            bytes.is_some_and(|bytes| bytes.iter().all(|byte| *byte == 0))
        };
        (start / SECTOR..next.div_ceil(SECTOR)).any(is_lost) && later.all(|f| f.flushed <= start)
    }
}
