//! A client that sends exactly the bytes that it is given.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

pub struct Link(pub BufReader<TcpStream>);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

impl Link {
    pub fn to(port: &str) -> Self {
        let stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        stream.set_read_timeout(Some(kc3_tests::PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn head(&mut self) -> Reply {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(
                self.0.read_line(&mut head).unwrap() > 0,
                "the connection ended after {head:?}"
            );
        }
        Reply { status: head[9..12].parse().unwrap(), head, body: String::new() }
    }

    pub fn reply(&mut self) -> Reply {
        let reply = self.head();
        let mut body = vec![0; reply.header("content-length").map_or(0, |it| it.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        Reply { body: String::from_utf8_lossy(&body).into(), ..reply }
    }

    /// `request` is a method and a target, and perhaps lines of headers.
    pub fn ask(&mut self, request: &str, body: &str) -> Reply {
        let (first, headers) = request.split_once('\n').unwrap_or((request, ""));
        let headers: String = headers.lines().map(|line| format!("{line}\r\n")).collect();
        let length =
            if body.is_empty() { "".into() } else { format!("Content-Length: {}\r\n", body.len()) };
        self.send(format!("{first} HTTP/1.1\r\nHost: localhost\r\n{headers}{length}\r\n{body}"));
        if first.starts_with("HEAD") { self.head() } else { self.reply() }
    }

    pub fn get(&mut self, target: &str) -> Reply {
        self.ask(&format!("GET {target}"), "")
    }

    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or(true, <[u8]>::is_empty)
    }
}
