//! The near end of a remote REPL.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use kc3_lang::Fault;
use kc3_net::secure::{self, Purpose, WriteHalf};
use parking_lot::Mutex;

use super::wire::{self, Kind};
use crate::cli::{Piece, Progress, Screen, TopLevel, files};
use kc3_vm::output::{Output, Stream};

pub(crate) struct Client {
    link: Mutex<WriteHalf>,
    answers: Mutex<Receiver<Vec<u8>>>,
}

impl Client {
    /// What the remote evaluations print goes to `output`.
    pub fn connect(
        host: &str,
        port: u16,
        screen: Screen,
        output: Arc<dyn Output>,
    ) -> Result<Self, Fault> {
        let secret = files::secret(false)?;
        let link = TcpStream::connect((host, port))
            .and_then(|stream| secure::connect(stream, Purpose::Repl, Some(&secret)));
        let link = link.map_err(|error| {
            Fault::from(error).within(format_args!("cannot connect to {host} port {port}"))
        })?;
        let (mut reader, mut writer) = link.split();
        wire::send(
            &mut writer,
            Kind::Hello,
            &[screen.is_terminal.into(), screen.colour.into(), screen.error_colour.into()],
        )?;
        let (answered, answers) = channel();
        std::thread::Builder::new().name("kc3-client".into()).spawn(
            move || -> io::Result<()> {
                loop {
                    match wire::receive(&mut reader)? {
                        (Kind::Stdout, bytes) => output.write(Stream::Out, &bytes)?,
                        (Kind::Stderr, bytes) => output.write(Stream::Error, &bytes)?,
                        (_, bytes) => answered.send(bytes).map_err(io::Error::other)?,
                    }
                }
            },
        )?;
        Ok(Self { link: Mutex::new(writer), answers: Mutex::new(answers) })
    }

    pub fn observe(&self, question: &serde_json::Value) -> io::Result<serde_json::Value> {
        Ok(serde_json::from_slice(&self.ask(Kind::Observe, &question.to_string())?)?)
    }

    fn ask(&self, kind: Kind, text: &str) -> io::Result<Vec<u8>> {
        let answers = self.answers.lock();
        wire::send(&mut *self.link.lock(), kind, text.as_bytes())?;
        answers.recv().map_err(|_| {
            io::Error::new(ErrorKind::ConnectionAborted, "the server closed the connection")
        })
    }
}

/// Only `evaluate` reports a lost connection, which it meets soon enough.
impl TopLevel for Client {
    fn evaluate(&self, piece: Piece<'_>) -> io::Result<Progress> {
        let answer = self.ask(Kind::Evaluate, &piece.encode())?;
        Progress::decode(&answer)
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "the server did not understand"))
    }

    fn interrupt(&self) {
        let _ = wire::send(&mut *self.link.lock(), Kind::Interrupt, &[]);
    }

    fn complete(&self, prefix: &str) -> Vec<String> {
        let names = self.ask(Kind::Complete, prefix).unwrap_or_default();
        String::from_utf8_lossy(&names).lines().map(String::from).collect()
    }

    fn is_whole(&self, text: &str) -> bool {
        self.ask(Kind::IsWhole, text).map_or(true, |answer| answer == [1])
    }
}
