use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use kc3_net::secure::{Link, Purpose, Secret, accept, connect};

fn pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap().0)
}

fn link(client: Option<&Secret>, server: Option<&Secret>) -> [io::Result<Link>; 2] {
    let (near, far) = pair();
    thread::scope(|scope| {
        let accepted = scope.spawn(|| accept(far, Purpose::Peer, server));
        [connect(near, Purpose::Peer, client), accepted.join().unwrap()]
    })
}

#[test]
fn both_directions_carry_more_than_the_sockets_hold_at_once() {
    let secret = Secret::new(b"sesame");
    let payload: Vec<u8> = (0..6_000_000u32).map(|n| (n % 251) as u8).collect();
    for secret in [Some(&secret), None] {
        thread::scope(|scope| {
            for end in link(secret, secret) {
                let (mut reader, mut writer) = end.unwrap().split();
                let payload = &payload;
                scope.spawn(move || {
                    writer.write_all(payload).unwrap();
                    writer.stream().shutdown(Shutdown::Write).unwrap();
                });
                scope.spawn(move || {
                    let mut received = Vec::new();
                    reader.read_to_end(&mut received).unwrap();
                    assert!(received == *payload);
                });
            }
        });
    }
}

#[test]
fn a_wrong_or_missing_secret_is_refused_by_both_ends() {
    let (right, wrong) = (Secret::new(b"right"), Secret::new(b"wrong"));
    for (client, server) in
        [(Some(&wrong), Some(&right)), (None, Some(&right)), (Some(&right), None)]
    {
        for end in link(client, server) {
            assert_eq!(end.err().unwrap().kind(), ErrorKind::PermissionDenied);
        }
    }
}

#[test]
fn another_protocol_version_or_purpose_is_named() {
    for (greeting, cause) in [
        (b"GET / H", "does not speak"),
        (b"KC3L\x09\x01\x00", "link version 9"),
        (b"KC3L\x01\x03\x00", "set up for a remote REPL"),
    ] {
        let (mut near, far) = pair();
        near.write_all(greeting).unwrap();
        let error = accept(far, Purpose::Peer, None).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
