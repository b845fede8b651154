//! Members of etcd, and just enough of a gRPC client for two calls, so that etcd is measured on its
//! own protocol and not through its slower JSON gateway.

use crate::Result;
use crate::faults::eventually;
use crate::faults::proxy::free_address;
use kc3_lang::codec::{Decoder, Encoder};
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// The types and flags of HTTP/2 frames (RFC 9113, section 6).
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_OR_ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// Running members, which are killed on drop.
pub struct Etcd(Vec<(Child, String)>);

impl Etcd {
    pub fn start(program: &Path, folder: &Path, members: usize) -> Result<Self> {
        let url = |_| free_address().map(|address| format!("http://{address}"));
        let peers = (0..members).map(url).collect::<Result<Vec<_>>>()?;
        let cluster: Vec<String> =
            peers.iter().enumerate().map(|(at, url)| format!("m{at}={url}")).collect();
        let mut etcd = Self(Vec::new());
        for (at, peer) in peers.iter().enumerate() {
            let (name, address) = (format!("m{at}"), free_address()?);
            let client = format!("http://{address}");
            let mut command = Command::new(program);
            command.args(["--name", &name, "--initial-cluster", &cluster.join(",")]);
            command.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
            command
                .arg("--data-dir")
                .arg(folder.join(name))
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            etcd.0.push((command.spawn()?, address));
        }
        Ok(etcd)
    }

    pub fn connect(&self, member: usize) -> Result<Client> {
        let attempt = || -> Result<Client> {
            let mut stream = TcpStream::connect(&self.0[member].1)?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(Duration::from_secs(10)))?;
            let widest = frame(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes());
            stream.write_all(
                &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(SETTINGS, 0, 0, &[])[..], &widest]
                    .concat(),
            )?;
            let mut client = Client { stream: BufReader::new(stream), calls: 0 };
            client.get(0).map(|_| client)
        };
        Ok(eventually(|| attempt().ok()).ok_or("etcd does not answer")?)
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        for (child, _) in &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// Protocol buffers spell numbers and lengths as our own codec does.
fn number(field: u64, value: u64) -> Vec<u8> {
    let mut out = Encoder::default();
    [field << 3, value].into_iter().for_each(|number| out.number(number));
    out.into_bytes()
}

fn nested(field: u64, bytes: &[u8]) -> Vec<u8> {
    let mut out = Encoder::default();
    out.number(field << 3 | 2);
    out.blob(bytes);
    out.into_bytes()
}

/// A field of a message, as a number or as bytes; zero and empty if it is not there.
fn field(message: &[u8], wanted: u64) -> Result<(u64, &[u8])> {
    let mut input = Decoder::new(message);
    while !input.is_at_end() {
        let tag = input.number()?;
        let found = if tag & 7 == 0 { (input.number()?, &[][..]) } else { (0, input.blob()?) };
        if tag >> 3 == wanted {
            return Ok(found);
        }
    }
    Ok((0, &[]))
}

pub struct Client {
    stream: BufReader<TcpStream>,
    calls: u32,
}

impl Client {
    fn call(&mut self, method: &str, request: &[u8]) -> Result<Vec<u8>> {
        let id = 2 * self.calls + 1;
        self.calls += 1;
        // HPACK: POST and http from the static table, then literals that are not indexed.
        let literal =
            |name: &[u8], value: &str| [name, &[value.len() as u8], value.as_bytes()].concat();
        let path = literal(&[4], &format!("/etcdserverpb.KV/{method}"));
        let headers =
            [vec![0x83, 0x86], path, literal(&[1], "etcd"), literal(&[15, 16], "application/grpc")];
        let body = [&[0][..], &(request.len() as u32).to_be_bytes(), request].concat();
        let frames = [
            frame(HEADERS, END_HEADERS, id, &headers.concat()),
            frame(DATA, END_OR_ACK, id, &body),
        ];
        self.stream.get_mut().write_all(&frames.concat())?;
        let mut reply = Vec::new();
        loop {
            let mut head = [0; 9];
            self.stream.read_exact(&mut head)?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.stream.read_exact(&mut payload)?;
            let (kind, is_end) = (head[3], head[4] & END_OR_ACK != 0);
            match (kind, is_end) {
                (DATA, _) => reply.extend(payload),
                (HEADERS, true) => {
                    return Ok(reply.get(5..).ok_or("etcd refused a call")?.to_vec());
                }
                (SETTINGS, false) => {
                    self.stream.get_mut().write_all(&frame(kind, END_OR_ACK, 0, &[]))?
                }
                (PING, false) => {
                    self.stream.get_mut().write_all(&frame(kind, END_OR_ACK, 0, &payload))?
                }
                (RESET | GO_AWAY, _) => return Err("etcd ended a call".into()),
                _ => {}
            }
        }
    }

    /// A linearizable read: the value of a counter, and the revision that last changed it.
    pub fn get(&mut self, counter: i64) -> Result<(i64, u64)> {
        let reply = self.call("Range", &nested(1, &counter.to_be_bytes()))?;
        let pair = field(&reply, 2)?.1;
        Ok((field(pair, 5)?.1.try_into().map_or(0, i64::from_be_bytes), field(pair, 3)?.0))
    }

    pub fn increment(&mut self, counter: i64) -> Result<()> {
        const BY_REVISION: u64 = 2;
        loop {
            let ((value, revision), key) = (self.get(counter)?, counter.to_be_bytes());
            let is_unchanged =
                [number(2, BY_REVISION), nested(3, &key), number(6, revision)].concat();
            let put = [nested(1, &key), nested(2, &(value + 1).to_be_bytes())].concat();
            let request = [nested(1, &is_unchanged), nested(2, &nested(2, &put))].concat();
            if field(&self.call("Txn", &request)?, 2)?.0 == 1 {
                return Ok(());
            }
        }
    }
}
