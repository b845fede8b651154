//! Links between threads of two hosts, protected by a shared secret.
//!
//! Each end first sends a greeting: `KC3L`, the link version, the [`Purpose`], and whether it has
//! a secret. If both have one, TLS 1.3 follows with a throwaway key, and then each end sends an
//! HMAC, under the stretched secret, of its role, the purpose and keying material exported from
//! this very TLS session. Someone in the middle has two sessions, so no proof can be passed on.
//! The end that connects proves first: a stranger who connects learns nothing to guess against.

mod halves;
mod tls;

pub(crate) use tls::PROVIDER;

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

pub use halves::{Link, ReadHalf, WriteHalf};
use ring::rand::SecureRandom;
use ring::{hmac, pbkdf2};

/// For the whole of the greeting, the TLS handshake and the proofs.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const MAGIC: &[u8; 4] = b"KC3L";
const VERSION: u8 = 1;
/// Slows down guessing by a false server that has collected a proof.
const STRETCH_ROUNDS: NonZeroU32 = NonZeroU32::new(20_000).unwrap();
const PROOF_BYTES: usize = 32;

/// What a link is for. Both ends must agree, and a proof for one purpose is void for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Peer = 1,
    Cluster = 2,
    Repl = 3,
}

fn purpose_name(code: u8) -> &'static str {
    match code {
        1 => "replication",
        2 => "a cluster",
        3 => "a remote REPL",
        _ => "something unknown",
    }
}

/// A key derived from a secret. The secret itself is not kept.
#[derive(Clone)]
pub struct Secret(hmac::Key);

impl Secret {
    /// Takes some milliseconds, so make it once.
    pub fn new(secret: &[u8]) -> Self {
        let mut key = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, STRETCH_ROUNDS, b"kc3 link", secret, &mut key);
        Self(hmac::Key::new(hmac::HMAC_SHA256, &key))
    }

    /// 256 random bits in hexadecimal, to keep as a new secret.
    pub fn generate_text() -> io::Result<String> {
        let mut bytes = [0; 32];
        (ring::rand::SystemRandom::new().fill(&mut bytes))
            .map_err(|_| io::Error::other("the system gives no random numbers"))?;
        Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Secret(..)")
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Client = 1,
    Server = 2,
}

/// Sets up the link on a stream that this end opened. A wrong or missing secret is an error of
/// kind `PermissionDenied`; another protocol, version or purpose is `InvalidData`.
/// The stream comes back with no time limits.
pub fn connect(stream: TcpStream, purpose: Purpose, secret: Option<&Secret>) -> io::Result<Link> {
    establish(stream, Role::Client, purpose, secret)
}

/// As [`connect`], on a stream that this end accepted.
pub fn accept(stream: TcpStream, purpose: Purpose, secret: Option<&Secret>) -> io::Result<Link> {
    establish(stream, Role::Server, purpose, secret)
}

fn establish(
    stream: TcpStream,
    role: Role,
    purpose: Purpose,
    secret: Option<&Secret>,
) -> io::Result<Link> {
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(HANDSHAKE_TIME))?;
    let mut wire = Timed { stream: &stream, deadline: Instant::now() + HANDSHAKE_TIME };
    greet(&mut wire, purpose, secret.is_some())?;
    let session = secret.map(|secret| prove(&mut wire, role, purpose, secret)).transpose()?;
    stream.set_read_timeout(None)?;
    stream.set_write_timeout(None)?;
    Ok(Link::new(stream, session))
}

fn greet(wire: &mut Timed<'_>, purpose: Purpose, has_secret: bool) -> io::Result<()> {
    wire.write_all(&[&MAGIC[..], &[VERSION, purpose as u8, has_secret.into()]].concat())?;
    let mut greeting = [0; 7];
    wire.read_exact(&mut greeting).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "the other end closed the link"),
        _ => error,
    })?;
    let [magic @ .., version, their_purpose, they_have_secret] = greeting;
    let mismatch = |message: String| Err(io::Error::new(ErrorKind::InvalidData, message));
    if magic != *MAGIC {
        return mismatch("the other end does not speak the KC3 link protocol".into());
    }
    if version != VERSION {
        return mismatch(format!("the other end has link version {version}, this one {VERSION}"));
    }
    if their_purpose != purpose as u8 {
        let (theirs, ours) = (purpose_name(their_purpose), purpose_name(purpose as u8));
        return mismatch(format!("the other end is set up for {theirs}, this one for {ours}"));
    }
    match (has_secret, they_have_secret != 0) {
        (true, false) => Err(denied("this end has a secret and the other has none")),
        (false, true) => Err(denied("the other end requires a secret")),
        _ => Ok(()),
    }
}

fn prove(
    wire: &mut Timed<'_>,
    role: Role,
    purpose: Purpose,
    secret: &Secret,
) -> io::Result<rustls::Connection> {
    let mut session = if role == Role::Client { tls::client()? } else { tls::server()? };
    while session.is_handshaking() {
        session.complete_io(wire)?;
    }
    let binding = (session.export_keying_material([0; 32], b"EXPORTER-kc3-link", None))
        .map_err(io::Error::other)?;
    let claim = |role: Role| [&[role as u8, purpose as u8], &binding[..]].concat();
    let own_proof = hmac::sign(&secret.0, &claim(role));
    let other = if role == Role::Client { Role::Server } else { Role::Client };

    if role == Role::Client {
        send_proof(&mut session, wire, own_proof.as_ref())?;
    }
    let proved =
        hmac::verify(&secret.0, &claim(other), &receive_proof(&mut session, wire)?).is_ok();
    if role == Role::Server {
        // Zeros tell the client why it is refused, and nothing else.
        send_proof(
            &mut session,
            wire,
            if proved { own_proof.as_ref() } else { &[0; PROOF_BYTES] },
        )?;
    }
    if proved { Ok(session) } else { Err(denied("the two ends have different secrets")) }
}

fn send_proof(
    session: &mut rustls::Connection,
    wire: &mut Timed<'_>,
    proof: &[u8],
) -> io::Result<()> {
    session.writer().write_all(proof)?;
    while session.wants_write() {
        session.write_tls(wire)?;
    }
    Ok(())
}

fn receive_proof(
    session: &mut rustls::Connection,
    wire: &mut Timed<'_>,
) -> io::Result<[u8; PROOF_BYTES]> {
    let mut proof = [0; PROOF_BYTES];
    while session.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read()
        < PROOF_BYTES
    {
        if session.read_tls(wire)? == 0 {
            return Err(denied("the other end left without proving the secret"));
        }
    }
    session.reader().read_exact(&mut proof)?;
    Ok(proof)
}

fn denied(message: &str) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, message)
}

/// A stream with one deadline for all its reads, so that a trickle cannot stretch the handshake.
struct Timed<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let late =
            || io::Error::new(ErrorKind::TimedOut, "the other end did not finish the handshake");
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(late());
        }
        self.stream.set_read_timeout(Some(left))?;
        match self.stream.read(buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => self.read(buffer),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(late()),
            outcome => outcome,
        }
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
