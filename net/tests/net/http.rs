use std::thread;
use std::time::Duration;

use kc3_net::http::{BadResponse, Connection, Limits, Response};
use kc3_scheduler::block_on;

use crate::socket::pair;

/// All that a server which echoes requests answers to `input`, without the dates.
fn answers(input: &str, then_close: bool) -> String {
    let (client, server) = pair();
    let time = Duration::from_millis(if then_close { 60_000 } else { 200 });
    let limits = Limits { header_bytes: 200, body_bytes: 20, idle_time: time, read_time: time };
    block_on(client.write(input.as_bytes())).unwrap();
    if then_close {
        client.finish_writing().unwrap();
    }
    thread::spawn(move || {
        block_on(async {
            let mut connection = Connection::new(server, limits);
            while let Some(request) = connection.next_request().await {
                let body = String::from_utf8_lossy(&request.body);
                let echo =
                    format!("<{} {} {} {body}>", request.method, request.path, request.query);
                if !connection.respond(Response::text(200, echo)).await {
                    break;
                }
            }
        })
    });
    let lines = std::iter::from_fn(|| block_on(client.read_line()).unwrap());
    let lines = lines.map(|line| String::from_utf8(line).unwrap());
    lines.filter(|line| !line.starts_with("Date: ")).collect::<Vec<_>>().join("\n")
}

#[test]
fn pipelined_requests_of_each_framing_are_answered_in_order() {
    let output = answers(
        "POST /a?x=1 HTTP/1.1\r\nContent-Length: 3\r\nExpect: 100-continue\r\n\r\nabc\
         PUT http://h/b HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n2;e=1\r\nde\r\n1\r\nf\r\n0\r\nT: 1\r\n\r\n\
         HEAD /c HTTP/1.1\r\n\r\nGET /d HTTP/1.0\r\n\r\nGET /never HTTP/1.1\r\n\r\n",
        true,
    );
    let bodies: Vec<_> = output.split(['<', '>']).skip(1).step_by(2).collect();
    assert_eq!(bodies, ["POST /a x=1 abc", "PUT /b  def", "GET /d  "]);
    assert!(output.starts_with("HTTP/1.1 100 Continue\n\nHTTP/1.1 200 OK\n"));
    assert!(output.contains("Content-Length: 17\n\n<POST"));
    assert_eq!(output.matches("200 OK").count(), 4);
    assert_eq!(output.matches("Connection: close").count(), 1);
}

#[test]
fn bad_requests_get_their_status() {
    let post = |rest: &str| format!("POST / HTTP/1.1\r\n{rest}");
    let chunked = |rest: &str| post(&format!("Transfer-Encoding: chunked\r\n\r\n{rest}"));
    for (input, status) in [
        ("\u{1}\u{2}\r\n\r\n".into(), 400),
        ("GET x HTTP/1.1\r\n\r\n".into(), 400),
        ("GET / HTTP/3.0\r\n\r\n".into(), 505),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(300)), 414),
        (post(&format!("A: {}\r\n\r\n", "a".repeat(300))), 431),
        (post("Content-Length: 21\r\n\r\n"), 413),
        (post("Content-Length: 99999999999999999999999\r\n\r\n"), 413),
        (post("Content-Length: +1\r\n\r\na"), 400),
        (post("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"), 400),
        (post("Content-Length: 5\r\n\r\nab"), 400),
        (post("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"), 400),
        (post("Transfer-Encoding: gzip\r\n\r\n"), 400),
        (post("Transfer-Encoding: gzip, chunked\r\n\r\n"), 501),
        (post("Host: a\r\nHost: b\r\n\r\n"), 400),
        (chunked("\r\n\r\n"), 400),
        (chunked("1\r\nab\r\n0\r\n\r\n"), 400),
        (chunked(&format!("ffffffffffffffff\r\n{}", "a".repeat(21))), 413),
        (chunked(&"a\r\n0123456789\r\n".repeat(3)), 413),
    ] {
        let output = answers(&input, true);
        assert!(output.starts_with(&format!("HTTP/1.1 {status} ")), "{input:?}: {output}");
        assert!(output.contains("Connection: close"));
    }
}

#[test]
fn stalled_clients_are_dropped() {
    assert_eq!(answers("", false), "");
    assert!(answers("GET / HT", false).starts_with("HTTP/1.1 408 "));
    assert!(
        answers("PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\na", false).starts_with("HTTP/1.1 408 ")
    );
}

#[test]
fn a_response_cannot_be_split() {
    let mut response = Response::text(200, "");
    assert_eq!(response.add_header(b"a", b"b\r\nc: d"), Err(BadResponse::HeaderValue("a".into())));
    assert_eq!(response.add_header(b"a:\n", b""), Err(BadResponse::HeaderName("a:\n".into())));
    assert_eq!(Response::new(42, bytes::Bytes::new()).err(), Some(BadResponse::Status(42)));
}
