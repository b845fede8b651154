//! TCP sockets, plain or with TLS, whose waits are futures. They can be shared between tasks and threads.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{IpAddr, Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use mio::event::Source;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::reactor::{Direction, Watched, remember};
pub use crate::reactor::{file_limit_before_raising, raise_file_limit};
use crate::tls::session::{Session, send};
use crate::tls::{Identity, Trust};

/// The longest line that [`Stream::read_line`] gives.
pub const LINE_BYTES: usize = 16 << 20;
/// How long one address may take to answer a connection.
pub const CONNECT_TIME: Duration = Duration::from_secs(30);
const READ_CHUNK_BYTES: usize = 16 << 10;
/// The kernel cuts this to its own maximum.
const BACKLOG: i32 = 65_535;

/// The future's output, or `None` if `limit` passes first.
pub async fn within<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
    let (mut future, mut clock) = (pin!(future), pin!(kc3_scheduler::sleep(limit)));
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => clock.as_mut().poll(context).map(|()| None),
    })
    .await
}

/// Lets others run, and goes on at once.
pub async fn pause() {
    let mut paused = false;
    poll_fn(|context| {
        if std::mem::replace(&mut paused, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// The addresses of a host, IPv4 first. Names are looked up on the blocking pool.
async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    if let Ok(address) = bare.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address, port)]);
    }
    let name = (host.to_owned(), port);
    let mut addresses: Vec<_> =
        kc3_scheduler::offload(move || name.to_socket_addrs()).await?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    Ok(addresses)
}

fn no_address() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "the host has no address")
}

/// Waits on a socket, and leaves no waker behind if it is dropped first.
async fn wait_on<S: Source, T>(
    socket: &Watched<S>,
    direction: Direction,
    mut attempt: impl FnMut(&Context<'_>) -> Poll<T>,
) -> T {
    struct Waiting<'a, S: Source>(&'a Watched<S>, Direction, Option<Waker>);
    impl<S: Source> Drop for Waiting<'_, S> {
        fn drop(&mut self) {
            if let Some(waker) = &self.2 {
                self.0.forget(self.1, waker);
            }
        }
    }
    let mut waiting = Waiting(socket, direction, None);
    poll_fn(|context| {
        let outcome = attempt(context);
        waiting.2 = outcome.is_pending().then(|| context.waker().clone());
        outcome
    })
    .await
}

pub struct Listener {
    socket: Watched<mio::net::TcpListener>,
    address: SocketAddr,
}

impl Listener {
    /// Listens on the first address of `host` that can be bound.
    pub async fn bind(host: &str, port: u16) -> io::Result<Self> {
        let mut failure = no_address();
        for address in resolve(host, port).await? {
            match Self::bind_address(address) {
                Err(error) if error.kind() != ErrorKind::AddrInUse => failure = error,
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    pub fn bind_address(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        let listener = mio::net::TcpListener::from_std(socket.into());
        Ok(Self { address: listener.local_addr()?, socket: Watched::new(listener)? })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    pub fn fd(&self) -> Option<RawFd> {
        self.socket.with(|socket| Ok(socket.as_raw_fd())).ok()
    }

    async fn next(&self) -> io::Result<(mio::net::TcpStream, SocketAddr)> {
        wait_on(&self.socket, Direction::Read, |context| {
            self.socket.poll(Direction::Read, context, |listener| match listener.accept() {
                // The client gave up while it stood in line; take the next.
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
                    Err(ErrorKind::Interrupted.into())
                }
                outcome => outcome,
            })
        })
        .await
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        let (stream, peer) = self.next().await?;
        Stream::new(stream, peer)
    }

    /// Accepts a connection for a thread of its own: its reads and writes block.
    pub async fn accept_blocking(&self) -> io::Result<std::net::TcpStream> {
        let stream = std::net::TcpStream::from(self.next().await?.0);
        stream.set_nonblocking(false)?;
        Ok(stream)
    }

    /// Frees the port. Those who wait to accept get an error of kind `NotConnected`.
    pub fn close(&self) {
        self.socket.close();
    }

    pub fn is_closed(&self) -> bool {
        self.socket.is_closed()
    }
}

/// Bytes received and not yet consumed.
#[derive(Default)]
struct Unread {
    bytes: Vec<u8>,
    start: usize,
    /// How many of them are known to hold no line end.
    searched: usize,
}

impl Unread {
    fn take(&mut self, count: usize) -> Vec<u8> {
        let taken = self.bytes[self.start..][..count].to_vec();
        (self.start, self.searched) = (self.start + count, 0);
        if self.start == self.bytes.len() {
            *self = Self::default();
        }
        taken
    }

    fn len(&self) -> usize {
        self.bytes.len() - self.start
    }
}

#[derive(Default)]
struct Writers {
    busy: bool,
    waiting: Vec<Waker>,
}

pub struct Stream {
    socket: Watched<mio::net::TcpStream>,
    peer: SocketAddr,
    unread: Mutex<Unread>,
    writers: Mutex<Writers>,
    tls: Option<Box<Mutex<Session>>>,
}

impl Stream {
    fn new(stream: mio::net::TcpStream, peer: SocketAddr) -> io::Result<Self> {
        // This fails only on a connection that is already dead, which its first use reports.
        let _ = stream.set_nodelay(true);
        let socket = Watched::new(stream)?;
        Ok(Self { socket, peer, unread: Mutex::default(), writers: Mutex::default(), tls: None })
    }

    /// Connects to the first address of `host` that answers.
    pub async fn connect(host: &str, port: u16) -> io::Result<Self> {
        let mut failure = no_address();
        for address in resolve(host, port).await? {
            match within(CONNECT_TIME, Self::connect_address(address)).await {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => failure = error,
                None => failure = ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
    }

    async fn connect_address(address: SocketAddr) -> io::Result<Self> {
        let stream = Self::new(mio::net::TcpStream::connect(address)?, address)?;
        let established = |socket: &mut mio::net::TcpStream| match socket.take_error()? {
            Some(error) => Err(error),
            None => socket.peer_addr().map_err(|error| match error.kind() {
                ErrorKind::NotConnected => ErrorKind::WouldBlock.into(),
                _ => error,
            }),
        };
        poll_fn(|context| stream.socket.poll(Direction::Write, context, established)).await?;
        Ok(stream)
    }

    /// Connects with TLS to a server whose certificate `trust` vouches for.
    pub async fn connect_securely(host: &str, port: u16, trust: &Trust) -> io::Result<Self> {
        let session = trust.session(host).await?;
        Self::connect(host, port).await?.shake_hands(session).await
    }

    /// The server's side of TLS on a new connection.
    pub async fn secured_as(self, identity: &Identity) -> io::Result<Self> {
        self.shake_hands(identity.session().await?).await
    }

    async fn shake_hands(mut self, mut session: Session) -> io::Result<Self> {
        poll_fn(|context| session.poll_handshake(&self.socket, context)).await?;
        self.tls = Some(Box::new(Mutex::new(session)));
        Ok(self)
    }

    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    /// Whether both ends chose HTTP/2 in their handshake.
    pub fn speaks_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.lock().speaks_http2())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.with(|socket| socket.local_addr())
    }

    pub fn peer_addr(&self) -> SocketAddr {
        self.peer
    }

    pub fn fd(&self) -> Option<RawFd> {
        self.socket.with(|socket| Ok(socket.as_raw_fd())).ok()
    }

    pub(crate) fn poll_read(
        &self,
        context: &Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(tls) = &self.tls {
            return tls.lock().poll_read(&self.socket, context, buffer);
        }
        let room = buffer.len();
        let has_drained = |count: &usize| (1..room).contains(count);
        self.socket.poll_draining(
            Direction::Read,
            context,
            |socket| socket.read(buffer),
            has_drained,
        )
    }

    /// Reads through a buffer of the thread's, so that a waiting connection holds none.
    pub(crate) fn poll_chunk(
        &self,
        context: &Context<'_>,
        most: usize,
        take: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<usize>> {
        thread_local!(static CHUNK: RefCell<Vec<u8>> = RefCell::new(vec![0; 4 * READ_CHUNK_BYTES]));
        CHUNK.with_borrow_mut(|chunk| {
            let room = most.min(chunk.len());
            self.poll_read(context, &mut chunk[..room]).map_ok(|count| {
                take(&chunk[..count]);
                count
            })
        })
    }

    pub(crate) fn poll_append(
        &self,
        context: &Context<'_>,
        buffer: &mut Vec<u8>,
    ) -> Poll<io::Result<usize>> {
        self.poll_chunk(context, READ_CHUNK_BYTES, |bytes| buffer.extend_from_slice(bytes))
    }

    pub(crate) fn poll_write(
        &self,
        context: &Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &self.tls {
            Some(tls) => tls.lock().poll_write(&self.socket, context, parts),
            None => self.socket.poll(Direction::Write, context, |socket| send(socket, parts)),
        }
    }

    /// Sends what TLS still holds of the writes.
    pub(crate) fn poll_flush(&self, context: &Context<'_>) -> Poll<io::Result<()>> {
        let flush = |tls: &Mutex<Session>| tls.lock().poll_flush(&self.socket, context);
        self.tls.as_deref().map_or(Poll::Ready(Ok(())), flush)
    }

    /// Ready once the other end will send no more.
    pub(crate) fn poll_ended(&self, context: &Context<'_>) -> Poll<()> {
        self.socket.poll_ended(context)
    }

    /// Makes the next read look, though the reactor has told of nothing yet.
    pub(crate) fn retry_reading(&self) {
        self.socket.retry(Direction::Read);
    }

    /// The kernel tells of room only once there is much of it. This makes the next write look.
    pub(crate) fn retry_writing(&self) {
        self.socket.retry(Direction::Write);
    }

    /// What [`Self::read_line`] has received and not given out.
    pub(crate) fn take_unread(&self) -> Vec<u8> {
        let unread = &mut *self.unread.lock();
        unread.take(unread.len())
    }

    /// Keeps bytes that were read too early for the next read.
    pub(crate) fn put_back(&self, mut bytes: Vec<u8>) {
        bytes.extend(self.take_unread());
        *self.unread.lock() = Unread { bytes, ..Unread::default() };
    }

    /// Appends some bytes to `buffer`, and counts them: 0 at the end of the stream.
    pub(crate) async fn append_to(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        wait_on(&self.socket, Direction::Read, |context| self.poll_append(context, buffer)).await
    }

    /// Whatever has arrived, at least one byte; `None` at the end of the stream.
    pub async fn read(&self) -> io::Result<Option<Vec<u8>>> {
        wait_on(&self.socket, Direction::Read, |context| {
            let mut unread = self.unread.lock();
            if unread.len() == 0 {
                ready!(self.poll_append(context, &mut unread.bytes))?;
            }
            let count = unread.len();
            Poll::Ready(Ok((count > 0).then(|| unread.take(count))))
        })
        .await
    }

    /// The next line without its LF or CRLF; `None` at the end of the stream. If this is dropped
    /// while it waits, the start of the line stays for the next read.
    pub async fn read_line(&self) -> io::Result<Option<Vec<u8>>> {
        wait_on(&self.socket, Direction::Read, |context| self.poll_line(context)).await
    }

    fn poll_line(&self, context: &Context<'_>) -> Poll<io::Result<Option<Vec<u8>>>> {
        let unread = &mut *self.unread.lock();
        for _ in 0..8 {
            let unsearched = &unread.bytes[unread.start + unread.searched..];
            if let Some(end) = unsearched.iter().position(|byte| *byte == b'\n') {
                let mut line = unread.take(unread.searched + end + 1);
                line.pop();
                line.pop_if(|last| *last == b'\r');
                return Poll::Ready(Ok(Some(line)));
            }
            unread.searched = unread.len();
            if unread.len() > LINE_BYTES {
                let message = format!("a line is longer than the limit of {LINE_BYTES} bytes");
                return Poll::Ready(Err(io::Error::new(ErrorKind::QuotaExceeded, message)));
            }
            unread.bytes.drain(..std::mem::take(&mut unread.start));
            if ready!(self.poll_append(context, &mut unread.bytes))? == 0 {
                return Poll::Ready(Ok((unread.len() > 0).then(|| unread.take(unread.len()))));
            }
        }
        // A long line comes in several turns, so that it holds up nobody.
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Writes some of the bytes, and counts them.
    async fn write_some(&self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(16 * READ_CHUNK_BYTES)];
        let parts = &[IoSlice::new(bytes)];
        let count =
            wait_on(&self.socket, Direction::Write, |it| self.poll_write(it, parts)).await?;
        wait_on(&self.socket, Direction::Write, |it| self.poll_flush(it)).await.map(|()| count)
    }

    /// Writes all the bytes, unmixed with those of other writers.
    pub async fn write(&self, mut bytes: &[u8]) -> io::Result<()> {
        let _turn = poll_fn(|context| {
            let mut writers = self.writers.lock();
            if !std::mem::replace(&mut writers.busy, true) {
                return Poll::Ready(WriteTurn(&self.writers));
            }
            remember(&mut writers.waiting, context.waker());
            Poll::Pending
        })
        .await;
        loop {
            bytes = &bytes[self.write_some(bytes).await?..];
            if bytes.is_empty() {
                return Ok(());
            }
            pause().await;
        }
    }

    /// Tells the other end that nothing more will be written.
    pub fn finish_writing(&self) -> io::Result<()> {
        self.say_goodbye();
        self.socket.with(|socket| socket.shutdown(Shutdown::Write))
    }

    fn say_goodbye(&self) {
        self.tls.iter().for_each(|tls| tls.lock().say_goodbye(&self.socket));
    }

    /// Those who wait on the stream get an error of kind `NotConnected`.
    pub fn close(&self) {
        self.say_goodbye();
        self.socket.close();
        *self.unread.lock() = Unread::default();
    }

    pub fn is_closed(&self) -> bool {
        self.socket.is_closed()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.say_goodbye();
    }
}

struct WriteTurn<'a>(&'a Mutex<Writers>);

impl Drop for WriteTurn<'_> {
    fn drop(&mut self) {
        let writers = std::mem::take(&mut *self.0.lock());
        writers.waiting.into_iter().for_each(Waker::wake);
    }
}
