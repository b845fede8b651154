use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use kc3_net::socket::{Listener, Stream, within};
use kc3_scheduler::block_on;

pub fn pair() -> (Stream, Stream) {
    block_on(async {
        let listener = Listener::bind("localhost", 0).await.unwrap();
        let client = Stream::connect("localhost", listener.local_addr().port()).await.unwrap();
        (client, listener.accept().await.unwrap())
    })
}

#[test]
fn lines_survive_a_timeout_and_end_with_the_stream() {
    let (near, far) = pair();
    block_on(async {
        near.write(b"one\r\n\ntw").await.unwrap();
        assert_eq!(far.read_line().await.unwrap().unwrap(), b"one");
        assert_eq!(far.read_line().await.unwrap().unwrap(), b"");
        assert!(within(Duration::from_millis(5), far.read_line()).await.is_none());
        near.write(b"o\nlast").await.unwrap();
        near.close();
        assert_eq!(far.read_line().await.unwrap().unwrap(), b"two");
        assert_eq!(far.read_line().await.unwrap().unwrap(), b"last");
        assert_eq!(far.read_line().await.unwrap(), None);
        assert_eq!(far.read().await.unwrap(), None);
    });
}

#[test]
fn large_writes_of_two_writers_do_not_mix() {
    let (near, far) = pair();
    thread::scope(|scope| {
        for letter in *b"ab" {
            let near = &near;
            scope.spawn(move || {
                block_on(near.write(&[vec![letter; 3_000_000], vec![b'\n']].concat())).unwrap()
            });
        }
        for _ in 0..2 {
            let line = block_on(far.read_line()).unwrap().unwrap();
            assert!(line == vec![line[0]; 3_000_000]);
        }
    });
}

#[test]
fn closing_wakes_a_waiter_and_frees_the_port() {
    let listener = block_on(Listener::bind("127.0.0.1", 0)).unwrap();
    let taken = block_on(Listener::bind("127.0.0.1", listener.local_addr().port()));
    assert_eq!(taken.err().unwrap().kind(), ErrorKind::AddrInUse);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| block_on(listener.accept()).err().unwrap().kind());
        listener.close();
        assert_eq!(waiter.join().unwrap(), ErrorKind::NotConnected);
    });
}
