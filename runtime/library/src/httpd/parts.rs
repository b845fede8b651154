//! A multipart form, whose files go to the disk as they come.

use super::disposition::Disposition;
use super::structs::{self, pair};
use bytes::Bytes;
use kc3_lang::Value;
use kc3_net::http::Incoming;
use kc3_net::http::{Connection, Failure};
use kc3_net::socket::pause;
use kc3_scheduler::offload;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MOST_UPLOADS: usize = 1000;
pub(super) const MOST_FIELDS: usize = 100_000;
/// Bytes that may come while the headers of a part are awaited. A piece may bring half of that at once.
const PART_HEAD_BYTES: usize = 512 << 10;
const RANDOM_CHARACTERS: usize = 24;

const MALFORMED: Failure = Failure::Refused(400, "the multipart form is malformed");
pub(super) const TOO_MANY: Failure = Failure::Refused(413, "the form has too many fields or files");

/// Where a body comes from.
pub(super) trait Pieces: Send {
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Bytes>, Failure>> + Send;
}

impl Pieces for Connection {
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Bytes>, Failure>> + Send {
        Connection::next_piece(self)
    }
}

impl Pieces for Incoming {
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Bytes>, Failure>> + Send {
        Incoming::next_piece(self)
    }
}

/// The temporary files of a request. Those that are still there are deleted with it.
#[derive(Default)]
pub(crate) struct Uploads(Vec<PathBuf>);

impl Uploads {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub async fn delete(self) {
        if !self.is_empty() {
            offload(|| drop(self)).await;
        }
    }
}

impl Drop for Uploads {
    fn drop(&mut self) {
        // One that is gone has been moved by the controller.
        self.0.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}

/// Why a request was not read, with what the log should say if the server is to blame.
pub(super) struct Refusal(pub Failure, pub Option<String>);

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(failure, None)
    }
}

/// The uploads of the forms that an actor has read, which last as long as it does.
#[derive(Default)]
pub(super) struct Parsed(pub Vec<Uploads>);

impl kc3_vm::Owned for Parsed {}

/// The parts, last first.
pub(super) async fn read_parts(
    content_type: &str,
    source: &mut impl Pieces,
    prefix: &[u8],
    uploads: &mut Uploads,
) -> Result<Value, Refusal> {
    let boundary = multer::parse_boundary(content_type).map_err(|_| MALFORMED)?;
    let head_room = &AtomicUsize::new(PART_HEAD_BYTES);
    let pieces = futures_util::stream::try_unfold(&mut *source, |source| async move {
        // `multer` takes pieces for as long as they are ready, however many it holds.
        pause().await;
        let Some(piece) = source.next_piece().await? else { return Ok(None) };
        head_room
            .store(head_room.load(Relaxed).checked_sub(piece.len()).ok_or(MALFORMED)?, Relaxed);
        Ok::<_, Failure>(Some((piece, source)))
    });
    let (mut form, mut parts, mut count) =
        (multer::Multipart::new(pieces, boundary), Value::NIL, 0);
    while let Some(part) = form.next_field().await.map_err(failure)? {
        head_room.store(usize::MAX, Relaxed);
        count += 1;
        if count > MOST_FIELDS || uploads.0.len() >= MOST_UPLOADS {
            return Err(TOO_MANY.into());
        }
        let header = part.headers().get("content-disposition").ok_or(MALFORMED)?;
        let Disposition { name, filename } =
            Disposition::parse(header.as_bytes()).ok_or(MALFORMED)?;
        let value = match filename.is_empty() {
            false => store(&filename, part, prefix, uploads).await?,
            true => Value::from_bytes(&part.bytes().await.map_err(failure)?),
        };
        parts = Value::cons(pair(Value::from_bytes(&name), value), parts);
        head_room.store(PART_HEAD_BYTES, Relaxed);
    }
    drop(form);
    while source.next_piece().await?.is_some() {}
    Ok(parts)
}

async fn store(
    filename: &[u8],
    mut part: multer::Field<'_>,
    prefix: &[u8],
    uploads: &mut Uploads,
) -> Result<Value, Refusal> {
    if filename.contains(&b'/') || filename.contains(&0) {
        return Err(Failure::Refused(400, "the name of a file holds a / or a NUL").into());
    }
    let random: String =
        std::iter::repeat_with(fastrand::alphanumeric).take(RANDOM_CHARACTERS).collect();
    let name = [prefix, random.as_bytes(), b"_", filename].concat();
    let path = PathBuf::from(OsStr::from_bytes(&name));
    let blame = |error: io::Error| match error.kind() {
        ErrorKind::InvalidFilename => {
            Failure::Refused(400, "the name of a file is too long").into()
        }
        _ => Refusal(
            Failure::Refused(500, "the upload cannot be stored"),
            Some(format!("error: cannot store an upload at {path:?}: {error}\n")),
        ),
    };
    let new = path.clone();
    let mut file = offload(move || {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(new.parent().unwrap_or(".".as_ref()))?;
        File::options().write(true).create_new(true).mode(0o600).open(new)
    })
    .await
    .map_err(blame)?;
    uploads.0.push(path.clone());
    let mut size = 0;
    while let Some(piece) = part.chunk().await.map_err(failure)? {
        size += piece.len() as u64;
        file = offload(move || file.write_all(&piece).map(|()| file)).await.map_err(blame)?;
    }
    Ok(structs::upload(Value::from_bytes(filename), size, Value::from_bytes(&name)))
}

fn failure(error: multer::Error) -> Failure {
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast_ref().copied().unwrap_or(MALFORMED)
        }
        _ => MALFORMED,
    }
}
