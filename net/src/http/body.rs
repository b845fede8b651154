//! What a message sends: bytes, a part of a file in pieces, or what a writer brings.

use super::gzip::Packer;
use super::pipe::{Pipe, Reader, Writer};
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use kc3_scheduler::{Job, offload};
use rustix::io::{ReadWriteFlags, preadv2};
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

const PIECE_BYTES: u64 = 128 << 10;

#[derive(Clone, Debug)]
pub struct FilePart {
    pub file: Arc<File>,
    pub range: Range<u64>,
}

pub struct Body(Content);

enum Content {
    Bytes(Bytes),
    /// With the read that is under way on another thread.
    File(FilePart, Option<Job<io::Result<Vec<u8>>>>),
    Piped(Reader),
    Packed(Box<(Body, Packer)>),
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(Content::Bytes(bytes))
    }
}

impl From<FilePart> for Body {
    fn from(part: FilePart) -> Self {
        Self(Content::File(part, None))
    }
}

impl Body {
    /// A body that is sent while it is written.
    pub fn streamed() -> (Writer, Self) {
        let (writer, reader) = super::pipe::open(false);
        (writer, Self(Content::Piped(reader)))
    }

    /// The same for server-sent events. It sends a comment when it has been silent for a while, and
    /// ends when its server stops.
    pub fn events() -> (Writer, Self) {
        let (writer, reader) = super::pipe::open(true);
        (writer, Self(Content::Piped(reader)))
    }

    /// Events that `source` gives when the client has room for them. It waits only between two.
    pub fn events_from(
        source: impl FnMut(&mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> + Send + 'static,
    ) -> Self {
        Self(Content::Piped(super::pipe::fed_by(Box::new(source))))
    }

    /// How many bytes are left, if that is known.
    pub fn length(&self) -> Option<u64> {
        match &self.0 {
            Content::Bytes(bytes) => Some(bytes.len() as u64),
            Content::File(part, _) => Some(part.range.end - part.range.start),
            Content::Piped(_) | Content::Packed(_) => None,
        }
    }

    /// `None` if it can be sent only once.
    pub(super) fn again(&self) -> Option<Self> {
        match &self.0 {
            Content::Bytes(bytes) => Some(bytes.clone().into()),
            Content::File(part, _) => Some(part.clone().into()),
            Content::Piped(_) | Content::Packed(_) => None,
        }
    }

    pub(super) fn pipe(&self) -> Option<Arc<Pipe>> {
        match &self.0 {
            Content::Piped(reader) => Some(reader.pipe()),
            Content::Packed(packed) => packed.0.pipe(),
            _ => None,
        }
    }

    /// A short one is packed at once, and so keeps a known length.
    pub(super) fn gzipped(self) -> Self {
        match &self.0 {
            Content::Bytes(bytes) if let Some(packed) = Packer::at_once(bytes) => packed.into(),
            _ => Self(Content::Packed(Box::new((self, Packer::default())))),
        }
    }

    /// The next piece. What the kernel has cached is read here, and the rest on another thread.
    pub fn poll_piece(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        let size = self.length().unwrap_or(u64::MAX).min(PIECE_BYTES) as usize;
        let (part, job) = match &mut self.0 {
            _ if size == 0 => return Poll::Ready(Ok(None)),
            Content::Bytes(bytes) => return Poll::Ready(Ok(Some(bytes.split_to(size)))),
            Content::Piped(reader) => return reader.poll_piece(context),
            Content::Packed(packed) => {
                let (source, packer) = &mut **packed;
                return packer.poll_piece(context, |context| source.poll_piece(context));
            }
            Content::File(part, job) => (part, job),
        };
        let piece = loop {
            if let Some(reading) = job {
                let piece = ready!(Pin::new(reading).poll(context));
                *job = None;
                break piece?;
            }
            let (mut piece, start) = (vec![0; size], part.range.start);
            let slices = &mut [IoSliceMut::new(&mut piece)];
            if let Ok(count @ 1..) = preadv2(&part.file, slices, start, ReadWriteFlags::NOWAIT) {
                piece.truncate(count);
                break piece;
            }
            let file = part.file.clone();
            *job = Some(offload(move || match file.read_exact_at(&mut piece, start) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    Err(io::Error::other("the file has shrunk"))
                }
                outcome => outcome.map(|()| piece),
            }));
        };
        part.range.start += piece.len() as u64;
        Poll::Ready(Ok(Some(piece.into())))
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_piece(context).map(|piece| piece.map(|it| it.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.length() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.length().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

/// The next bytes that `hyper` has received of a body. Trailers are passed over.
pub(super) fn poll_data(
    body: &mut hyper::body::Incoming,
    context: &mut Context<'_>,
) -> Poll<hyper::Result<Option<Bytes>>> {
    loop {
        match ready!(hyper::body::Body::poll_frame(Pin::new(&mut *body), context)).transpose()? {
            Some(frame) if !frame.is_data() => {}
            frame => return Poll::Ready(Ok(frame.and_then(|frame| frame.into_data().ok()))),
        }
    }
}
