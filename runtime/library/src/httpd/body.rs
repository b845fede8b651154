//! Reading a request: its body as a form, as uploads or as text.

use super::disposition::Disposition;
use super::structs::{self, pair};
use crate::web::url::decode_form;
use kc3_lang::bytecode::Global;
use kc3_lang::{Value, sym};
use kc3_net::http::{Connection, Failure, Limits, Request};
use kc3_net::socket::pause;
use kc3_scheduler::offload;
use kc3_vm::World;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MOST_UPLOADS: usize = 1000;
const MOST_FIELDS: usize = 100_000;
/// Bytes that may come while the headers of a part are awaited. A piece may bring half of that at once.
const PART_HEAD_BYTES: usize = 512 << 10;
const RANDOM_CHARACTERS: usize = 24;

const MALFORMED: Failure = Failure::Refused(400, "the multipart form is malformed");
const TOO_MANY: Failure = Failure::Refused(413, "the form has too many fields or files");

pub(super) fn limits() -> Limits {
    Limits { body_bytes: (64 << 20).min(kc3_lang::limits::BYTES.get()), ..Limits::default() }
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

/// The definitions by which requests are read, which an app may replace.
pub(super) struct Reader {
    allowed_methods: &'static Global,
    upload_prefix: &'static Global,
}

impl Reader {
    pub fn new(world: &World) -> Self {
        Self {
            allowed_methods: world.global(sym!("HTTP.Request"), sym!("allowed_methods"), false),
            upload_prefix: world.global(sym!("HTTP.Upload"), sym!("tmp_filename_prefix"), false),
        }
    }

    /// The `%HTTP.Request{}` for a head and the body that follows it.
    pub async fn read(
        &self,
        head: &Request,
        connection: &mut Connection,
        uploads: &mut Uploads,
    ) -> Result<Value, Refusal> {
        if head.path.contains("%00") {
            return Err(Failure::Refused(400, "the path holds a NUL").into());
        }
        let content_type =
            String::from_utf8_lossy(head.values("content-type").next().unwrap_or_default());
        let is = |wanted: &str| {
            content_type.split(';').next().is_some_and(|it| it.trim().eq_ignore_ascii_case(wanted))
        };
        let mut method = head.method.as_bytes().to_vec();
        let body = if is("multipart/form-data") && connection.expects_body() {
            Box::pin(self.read_parts(&content_type, connection, uploads)).await?
        } else {
            match connection.whole_body().await? {
                bytes if bytes.is_empty() => Value::VOID,
                form if is("application/x-www-form-urlencoded") => {
                    let fields = Box::pin(read_form(form)).await?;
                    let wanted =
                        fields.iter().find(|(name, _)| name.as_bytes() == Some(b"_method"));
                    method = wanted
                        .and_then(|(_, it)| it.as_bytes())
                        .map_or(method, <[u8]>::to_ascii_uppercase);
                    fields.into_iter().map(|(name, value)| pair(name, value)).collect()
                }
                bytes => Value::from_bytes(&bytes),
            }
        };
        let client = structs::client_address(head, connection.peer().ip().to_canonical());
        Ok(structs::request(
            head,
            &method,
            &self.allowed_methods.get().unwrap_or_default(),
            client,
            body,
        ))
    }

    /// The parts, last first.
    async fn read_parts(
        &self,
        content_type: &str,
        connection: &mut Connection,
        uploads: &mut Uploads,
    ) -> Result<Value, Refusal> {
        let boundary = multer::parse_boundary(content_type).map_err(|_| MALFORMED)?;
        let head_room = &AtomicUsize::new(PART_HEAD_BYTES);
        let pieces = futures_util::stream::try_unfold(&mut *connection, |connection| async move {
            // `multer` takes pieces for as long as they are ready, however many it holds.
            pause().await;
            let Some(piece) = connection.next_piece().await? else { return Ok(None) };
            head_room
                .store(head_room.load(Relaxed).checked_sub(piece.len()).ok_or(MALFORMED)?, Relaxed);
            Ok::<_, Failure>(Some((piece, connection)))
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
                false => self.store(&filename, part, uploads).await?,
                true => Value::from_bytes(&part.bytes().await.map_err(failure)?),
            };
            parts = Value::cons(pair(Value::from_bytes(&name), value), parts);
            head_room.store(PART_HEAD_BYTES, Relaxed);
        }
        drop(form);
        while connection.next_piece().await?.is_some() {}
        Ok(parts)
    }

    async fn store(
        &self,
        filename: &[u8],
        mut part: multer::Field<'_>,
        uploads: &mut Uploads,
    ) -> Result<Value, Refusal> {
        if filename.contains(&b'/') || filename.contains(&0) {
            return Err(Failure::Refused(400, "the name of a file holds a / or a NUL").into());
        }
        let prefix = self.upload_prefix.get().unwrap_or_default();
        let random: String =
            std::iter::repeat_with(fastrand::alphanumeric).take(RANDOM_CHARACTERS).collect();
        let name =
            [prefix.as_bytes().unwrap_or_default(), random.as_bytes(), b"_", filename].concat();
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
}

async fn read_form(form: Vec<u8>) -> Result<Vec<(Value, Value)>, Failure> {
    let is_long = form.len() > kc3_vm::LONG_WORK;
    let decode = move || decode_form(&form).take(MOST_FIELDS + 1).collect::<Vec<_>>();
    let fields = if is_long { kc3_scheduler::compute(decode).await } else { decode() };
    if fields.len() > MOST_FIELDS { Err(TOO_MANY) } else { Ok(fields) }
}

fn failure(error: multer::Error) -> Failure {
    match error {
        multer::Error::StreamReadFailed(cause) => {
            cause.downcast_ref().copied().unwrap_or(MALFORMED)
        }
        _ => MALFORMED,
    }
}
