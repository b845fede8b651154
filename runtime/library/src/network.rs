//! `Socket`, `Socket.Buf` and `Buf`. A socket is a struct whose field `handle` holds the real one.

use crate::module::{Module, field, flag, option, options, struct_defaults};
use crate::os::os_str;
use kc3_lang::number::IntType;
use kc3_lang::value::{Handle, Map};
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_net::socket::{CONNECT_TIME, Listener, Stream, within};
use kc3_net::tls::Trust;
use kc3_vm::arguments::Argument;
use kc3_vm::output::{self, Standard};
use kc3_vm::{Builtin, Context, Outcome, Owned, Stop};
use rustix::io::Errno;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

pub(crate) static SOCKET: Module = Module {
    name: "Socket",
    builtins: &[
        Builtin::constant("%struct", "", || {
            struct_defaults(sym!("Socket"), vec![field("fd", -1, None), field("handle", (), None)])
        }),
        Builtin::effect("listen(host, port)", "A TCP server. Port 0 picks a free one.", listen),
        Builtin::effect("accept(server)", "Waits for a connection.", |_, a| accept(&a[0], plain)),
        Builtin::effect(
            "connect(host, port[, options])",
            "A TCP connection to a name, or to an IPv4 or IPv6 address. The options are `tls: true`, `ca_file` and `timeout`.",
            |_, a| connect(a, plain),
        ),
        Builtin::pure("port(socket)", "The local port.", |a| {
            let address = match Socket::of(&a[0])? {
                Socket::Server(listener) => listener.local_addr(),
                Socket::Connection(connection) => connection.stream.local_addr()?,
            };
            Ok(u32::from(address.port()).into())
        }),
        Builtin::pure("peer(socket)", "The `{address, port}` of the other end.", |a| {
            let address = connection(&a[0])?.stream.peer_addr();
            Ok(Value::tuple([
                address.ip().to_canonical().to_string().into(),
                u32::from(address.port()).into(),
            ]))
        }),
        Builtin::effect(
            "read(socket[, ms])",
            "What has arrived, or `void` at the end of the stream.",
            |cx, a| read(cx, a, false),
        ),
        Builtin::effect(
            "read_line(socket[, ms])",
            "The next line without its end, or `void` at the end of the stream.",
            |cx, a| read(cx, a, true),
        ),
        Builtin::effect(
            "write(socket, s)",
            "Writes a string in one piece. Gives the count of bytes.",
            write,
        ),
        Builtin::effect("close(socket)", "Closes a server or a connection. Gives `void`.", close),
    ],
    source: "",
};

pub(crate) static SOCKET_BUF: Module = Module {
    name: "Socket.Buf",
    builtins: &[
        Builtin::effect(
            "accept(server)",
            "As `Socket.accept`, with the fields `addr_str` and `buf_rw`.",
            |_, a| accept(&a[0], buffered),
        ),
        Builtin::effect(
            "connect(host, port)",
            "As `Socket.connect`, with the fields `addr_str` and `buf_rw`.",
            |_, a| connect(a, buffered),
        ),
        Builtin::effect("close(socket)", "As `Socket.close`.", close),
    ],
    source: "",
};

pub(crate) static BUF: Module = Module {
    name: "Buf",
    builtins: &[
        Builtin::effect("read_line(buf)", "As `Socket.read_line`, on `s.buf_rw.r`.", |cx, a| {
            read(cx, a, true)
        }),
        Builtin::effect("write_str(buf, s)", "As `Socket.write`, on `s.buf_rw.w`.", write),
    ],
    source: "",
};

enum Socket {
    Server(Arc<Listener>),
    Connection(Arc<Connection>),
}

struct Connection {
    stream: Arc<Stream>,
    /// The id of the actor that read last.
    reader: AtomicU64,
}

impl Handle for Socket {
    fn type_name(&self) -> Sym {
        sym!("Buf*")
    }
}

impl Socket {
    fn of(value: &Value) -> Result<&Self, Fault> {
        let handle =
            value.as_struct().and_then(|record| record.get(sym!("handle"))).unwrap_or(value);
        handle.as_handle().ok_or_else(|| Fault::expected("a socket", value))
    }

    /// The fields that every socket has.
    fn fields(self) -> [(Sym, Value); 2] {
        let fd = match &self {
            Self::Server(listener) => listener.fd(),
            Self::Connection(connection) => connection.stream.fd(),
        };
        [(sym!("fd"), fd.unwrap_or(-1).into()), (sym!("handle"), Value::handle(self))]
    }
}

/// What `Socket.listen` gave.
pub(crate) fn listener(value: &Value) -> Result<Arc<Listener>, Fault> {
    match Socket::of(value)? {
        Socket::Server(listener) => Ok(listener.clone()),
        Socket::Connection(_) => Err(Fault::new(
            FaultKind::Type,
            "expected a server from Socket.listen, got a connection",
        )),
    }
}

fn connection(value: &Value) -> Result<Arc<Connection>, Fault> {
    match Socket::of(value)? {
        Socket::Connection(connection) => Ok(connection.clone()),
        Socket::Server(_) => {
            Err(Fault::new(FaultKind::Type, "expected a connection, got a server")
                .with_hint("Socket.accept gives its connections"))
        }
    }
}

/// A port, written as an integer or a string.
pub fn port(value: &Value) -> Result<u16, Fault> {
    let number = value.as_int().or_else(|| value.as_str()?.trim().parse().ok());
    number
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| Fault::expected("a port from 0 to 65535", value))
}

fn fields_of(stream: Stream) -> [(Sym, Value); 2] {
    Socket::Connection(Arc::new(Connection { stream: stream.into(), reader: AtomicU64::new(0) }))
        .fields()
}

fn plain(stream: Stream) -> Value {
    Value::structure(sym!("Socket"), fields_of(stream))
}

fn buffered(stream: Stream) -> Value {
    let address = stream.peer_addr().ip().to_canonical().to_string();
    let fields = fields_of(stream);
    let both = Value::structure(
        sym!("BufRW"),
        [sym!("r"), sym!("w")].map(|name| (name, fields[1].1.clone())),
    );
    Value::structure(
        sym!("Socket.Buf"),
        [(sym!("addr_str"), address.into()), (sym!("buf_rw"), both)].into_iter().chain(fields),
    )
}

fn listen(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (host, port) = (arguments[0].text()?.to_owned(), port(&arguments[1])?);
    Err(Stop::future(async move {
        match Listener::bind(&host, port).await {
            Ok(listener) => {
                Ok(Value::structure(sym!("Socket"), Socket::Server(Arc::new(listener)).fields()))
            }
            Err(error) => Err(Fault::new(
                FaultKind::Io,
                format!("cannot listen on {host} port {port}: {error}"),
            )),
        }
    }))
}

/// A lack of descriptors or memory passes when other connections close, so it is waited out.
fn accept(server: &Value, wrap: fn(Stream) -> Value) -> Outcome {
    const RETRY: std::time::Duration = std::time::Duration::from_millis(100);
    const PASSING: [Errno; 4] = [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM];
    let (listener, mut is_told) = (listener(server)?, false);
    Err(Stop::future(async move {
        loop {
            match listener.accept().await {
                Err(error)
                    if Errno::from_io_error(&error).is_some_and(|it| PASSING.contains(&it)) =>
                {
                    if !std::mem::replace(&mut is_told, true) {
                        let text =
                            format!("warning: cannot accept a connection for now: {error}\n");
                        output::post(Standard::shared(), text);
                    }
                    kc3_scheduler::sleep(RETRY).await;
                }
                outcome => return outcome.map(wrap),
            }
        }
    }))
}

/// Whom the option `ca_file` says to believe.
pub(crate) fn trust(options: Map<'_>) -> Result<Trust, Fault> {
    Ok(option(options, "ca_file", os_str)?.map_or(Trust::System, |path| Trust::File(path.into())))
}

fn connect(arguments: &[Value], wrap: fn(Stream) -> Value) -> Outcome {
    let (host, port) = (arguments[0].text()?.to_owned(), port(&arguments[1])?);
    let options = options(arguments.get(2), &["tls", "ca_file", "timeout"])?;
    let (is_secure, trust) = (flag(options, "tls", false)?, trust(options)?);
    if !is_secure && trust != Trust::System {
        return Err(Fault::new(FaultKind::Type, "`ca_file` needs `tls: true`").into());
    }
    let usual = is_secure.then_some(CONNECT_TIME);
    let limit = option(options, "timeout", Argument::time_limit)?.unwrap_or(usual);
    Err(Stop::future(async move {
        let connecting = async {
            match is_secure {
                true => Box::pin(Stream::connect_securely(&host, port, &trust)).await,
                false => Stream::connect(&host, port).await,
            }
        };
        let stream = match limit {
            Some(limit) => within(limit, connecting).await.ok_or(limit),
            None => Ok(connecting.await),
        };
        let (kind, cause) = match stream {
            Ok(Ok(stream)) => return Ok(wrap(stream)),
            Ok(Err(error)) => (FaultKind::Io, error.to_string()),
            Err(limit) => (FaultKind::Timeout, format!("no answer in {} ms", limit.as_millis())),
        };
        Err(Fault::new(kind, format!("cannot connect to {host} port {port}: {cause}")))
    }))
}

/// What a system call counts for in a turn.
const CALL_COST: usize = 400;

fn read(cx: &mut Context<'_, '_>, arguments: &mut [Value], by_line: bool) -> Outcome {
    let (connection, limit) =
        (connection(&arguments[0])?, arguments.get(1).map_or(Ok(None), Argument::time_limit)?);
    let me = cx.turn.me().id();
    if connection.reader.swap(me, Relaxed) != me {
        cx.state.owned::<Reading>().add(me, &connection);
    }
    cx.charge(CALL_COST);
    Err(Stop::future(async move {
        let stream = &connection.stream;
        let arrival =
            async { if by_line { stream.read_line().await } else { stream.read().await } };
        let late = |limit: std::time::Duration| {
            io::Error::new(ErrorKind::TimedOut, format!("nothing came in {} ms", limit.as_millis()))
        };
        let outcome = match limit {
            Some(limit) => within(limit, arrival).await.unwrap_or_else(|| Err(late(limit))),
            None => arrival.await,
        };
        match outcome {
            Ok(bytes) => Ok(bytes.map(|bytes| Value::from_bytes(&bytes)).into()),
            Err(error) if error.kind() == ErrorKind::QuotaExceeded => {
                Err(Fault::new(FaultKind::Limit, error.to_string()))
            }
            Err(error) => Err(error.into()),
        }
    }))
}

fn write(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (connection, text) = (connection(&arguments[0])?, arguments[1].take());
    cx.charge(CALL_COST + text.bytes()?.len() / 16);
    Err(Stop::future(async move {
        let bytes = text.bytes()?;
        connection.stream.write(bytes).await?;
        Ok::<_, Fault>(IntType::Sw.wrap(bytes.len() as i128))
    }))
}

fn close(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    match Socket::of(&arguments[0])? {
        Socket::Server(listener) => listener.close(),
        Socket::Connection(connection) => connection.stream.close(),
    }
    cx.charge(CALL_COST);
    Ok(Value::VOID)
}

/// The connections that an actor has read. Others may still refer to them, as the loop that
/// accepted them often does, so its failure would otherwise leave their clients waiting.
#[derive(Default)]
struct Reading {
    actor: u64,
    connections: Vec<Weak<Connection>>,
}

impl Reading {
    fn add(&mut self, actor: u64, connection: &Arc<Connection>) {
        self.actor = actor;
        if self.connections.len() == self.connections.capacity() {
            self.connections.retain(|known| known.strong_count() > 0);
            self.connections.sort_unstable_by_key(Weak::as_ptr);
            self.connections.dedup_by_key(|known| known.as_ptr());
            self.connections.reserve(self.connections.len());
        }
        self.connections.push(Arc::downgrade(connection));
    }
}

impl Owned for Reading {
    /// Closes those that no other actor has read since.
    fn abandon(&self) {
        let connections = self.connections.iter().filter_map(Weak::upgrade);
        connections
            .filter(|it| it.reader.load(Relaxed) == self.actor)
            .for_each(|it| it.stream.close());
    }
}

/// The connection behind a socket or one of its buffers.
pub(crate) fn stream(value: &Value) -> Result<Arc<Stream>, Fault> {
    Ok(connection(value)?.stream.clone())
}
