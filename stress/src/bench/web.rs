//! The web server under `wrk`, beside Node and nginx, and its memory. This reads Linux's `/proc`.

use super::services::FLAT_MEGABYTES;
use super::{Bench, Target, find_program, output_of};
use crate::Result;
use rustix::process::{Pid, Signal, kill_process};
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

const SECONDS: u64 = 5;
const STATIC_BYTES: usize = 4096;

const KC3_JSON: &str = r#"HTTP.run(Socket.listen("127.0.0.1", getenv("PORT")), fn (request) {
  %{headers: %{"Content-Type" => "application/json"}, body: JSON.to_str(%{path: request.path})}
})"#;
const NODE_JSON: &str = r#"require("http").createServer((request, response) => {
  response.setHeader("Content-Type", "application/json")
  response.end(JSON.stringify({path: request.url}))
}).listen(process.env.PORT, "127.0.0.1")"#;
const UPLOAD_ROUTE: &str = r##"HTTPd.def_route("/upload", fn (request) { %HTTP.Response{body: "#{request.body["f"].size}"} })"##;

struct Server {
    child: Child,
    port: u16,
}

impl Server {
    /// Starts the command that is made for a free port, with its output in a file, and waits until it listens.
    fn start(bench: &Bench, command: impl FnOnce(u16) -> Result<Command>) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let log = File::create(bench.folder().join(format!("{port}.log")))?;
        let mut server =
            Self { child: command(port)?.env("PORT", port.to_string()).stdout(log).spawn()?, port };
        while server.connect().is_err() {
            if let Some(status) = server.child.try_wait()? {
                return Err(format!("the server ended with {status}").into());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    fn connect(&self) -> io::Result<TcpStream> {
        TcpStream::connect(("127.0.0.1", self.port))
    }

    /// `VmRSS` is its memory now, and `VmHWM` its peak.
    fn megabytes(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kibibytes =
            status.split_whitespace().skip_while(|word| !word.starts_with(field)).nth(1);
        Ok(kibibytes.ok_or("the server has ended")?.parse::<f64>()? * 1024.0 / 1e6)
    }

    /// Requests a second, over 64 connections.
    fn load(&self, seconds: u64) -> Result<f64> {
        let url = format!("http://127.0.0.1:{}/file.txt", self.port);
        let report =
            output_of(Command::new("wrk").args(["-t1", "-c64", &format!("-d{seconds}s"), &url]))?;
        let rate = report.split_whitespace().skip_while(|word| *word != "Requests/sec:").nth(1);
        let is_clean = !report.contains("Socket errors") && !report.contains("Non-2xx");
        Ok(rate
            .filter(|_| is_clean)
            .ok_or_else(|| format!("wrk met errors:\n{report}"))?
            .parse()?)
    }
}

/// nginx ends its workers only if it is asked to stop.
impl Drop for Server {
    fn drop(&mut self) {
        let _ =
            kill_process(Pid::from_child(&self.child), Signal::TERM).map(|()| self.child.wait());
    }
}

fn has(programs: &[&str]) -> bool {
    let missing = programs.iter().find(|program| find_program(program).is_none());
    missing.inspect(|program| println!("skipped: {program} is not installed")).is_none()
}

fn site(bench: &Bench) -> PathBuf {
    bench.folder().join("site")
}

fn httpd(bench: &Bench) -> Result<Server> {
    for (name, text) in
        [("static/file.txt", &*"x".repeat(STATIC_BYTES)), ("config/routes.kc3", UPLOAD_ROUTE)]
    {
        let path = site(bench).join(name);
        std::fs::create_dir_all(path.parent().unwrap_or(&path))?;
        std::fs::write(path, text)?;
    }
    Server::start(bench, |port| {
        let mut command = crate::own_command("kc3_httpd")?;
        command.arg("-dC").arg(site(bench)).args(["127.0.0.1", &port.to_string()]);
        Ok(command)
    })
}

/// The best rate of each, in runs that take turns after a warm-up.
fn race(
    bench: &mut Bench,
    name: &'static str,
    peer: &'static str,
    servers: [Server; 2],
    target: f64,
) -> Result<()> {
    let mut best = [0.0_f64; 2];
    for seconds in std::iter::once(1).chain((0..bench.runs).map(|_| bench.scaled(SECONDS))) {
        for (server, best) in servers.iter().zip(&mut best) {
            let rate = server.load(seconds)?;
            *best = if seconds == bench.scaled(SECONDS) { best.max(rate) } else { *best };
        }
    }
    bench.figure(name, best[0], "requests a second", Target::None);
    bench.ratio(name, peer, best[0] / best[1], Target::AtLeast(target));
    Ok(())
}

pub fn json(bench: &mut Bench) -> Result<()> {
    if !has(&["wrk", "node"]) {
        return Ok(());
    }
    let ours = Server::start(bench, |_| bench.kc3s("json", KC3_JSON, &[]))?;
    let node = Server::start(bench, |_| {
        let mut command = Command::new("node");
        command.args(["-e", NODE_JSON]);
        Ok(command)
    })?;
    race(bench, "json", "Node", [ours, node], 2.0)
}

const KC3_CLIENT: &str = r##"{url, each} = {"http://127.0.0.1:#{getenv("PORT")}/file.txt", (Integer) getenv("EACH")}
start = Time.monotonic(:microsecond)
bytes = Task.map(List.count(32), fn (_) { List.sum(List.map(List.count(each), fn (_) { Str.size(HTTP.get(url).body) })) }, %{limit: 32})
puts("#{List.sum(bytes)} #{Time.monotonic(:microsecond) - start}")"##;
const NODE_CLIENT: &str = r#"const http = require("http"), agent = new http.Agent({keepAlive: true}), start = performance.now()
const url = `http://127.0.0.1:${process.env.PORT}/file.txt`
let bytes = 0
const get = (done) => http.get(url, {agent}, (answer) => answer.on("data", (piece) => bytes += piece.length).on("end", done))
const ask = async () => { for (let n = 0; n < process.env.EACH; n++) await new Promise(get) }
Promise.all(Array.from({length: 32}, ask)).then(() => { console.log(`${bytes} ${Math.round((performance.now() - start) * 1e3)}`); agent.destroy() })"#;

/// 32 requests at once, on kept connections to one server.
pub fn client(bench: &mut Bench) -> Result<()> {
    if !has(&["node"]) {
        return Ok(());
    }
    let (server, each) =
        (Server::start(bench, |_| bench.kc3s("json", KC3_JSON, &[]))?, bench.scaled(1500));
    let mut clients = [bench.kc3s("client", KC3_CLIENT, &[])?, Command::new("node")];
    clients[1].args(["-e", NODE_CLIENT]);
    for client in &mut clients {
        client.env("PORT", server.port.to_string()).env("EACH", each.to_string());
    }
    let best = super::race::best_times(bench.runs, &mut clients)?;
    bench.figure("client", 32.0 * each as f64 / best[0], "requests a second", Target::None);
    bench.ratio("client", "Node", best[1] / best[0], Target::AtLeast(1.5));
    Ok(())
}

/// Both use every core and log each request to a file.
pub fn static_file(bench: &mut Bench) -> Result<()> {
    if !has(&["wrk", "nginx"]) {
        return Ok(());
    }
    let ours = httpd(bench)?;
    let nginx = Server::start(bench, |port| {
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"))
            .concat();
        let config = format!(
            "{user} daemon off; pid nginx.pid; worker_processes auto; events {{}}
             http {{ {folders} sendfile on; tcp_nopush on; keepalive_requests 1000000000; access_log access.log;
                     server {{ listen 127.0.0.1:{port} reuseport; root static; }} }}"
        );
        std::fs::write(site(bench).join("nginx.conf"), config)?;
        let mut command = Command::new("nginx");
        command.arg("-p").arg(site(bench)).args(["-c", "nginx.conf", "-e", "stderr"]);
        Ok(command)
    })?;
    race(bench, "static", "nginx", [ours, nginx], 0.7)
}

/// Reads a response, and gives the size of its body.
fn read_response(stream: &TcpStream) -> Result<u64> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
    let length = length
        .filter(|_| head.starts_with("HTTP/1.1 200"))
        .ok_or_else(|| format!("a bad response: {head}"))?;
    Ok(io::copy(&mut reader.take(length.parse()?), &mut io::sink())?)
}

fn download(mut stream: &TcpStream, name: &str) -> Result<u64> {
    stream.write_all(format!("GET /{name} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes())?;
    read_response(stream)
}

/// Each connection has had a request, as those that browsers keep open have.
pub fn connections(bench: &mut Bench) -> Result<()> {
    if !has(&["wrk"]) {
        return Ok(());
    }
    kc3_net::socket::raise_file_limit();
    let server = httpd(bench)?;
    server.load(1)?;
    let (before, mut idle) = (server.megabytes("VmRSS")?, Vec::new());
    for _ in 0..bench.scaled(10_000) {
        let stream = server.connect()?;
        download(&stream, "file.txt")?;
        idle.push(stream);
    }
    server.load(1)?;
    let with_idle = server.megabytes("VmRSS")?;
    server.load(bench.scaled(20).min(45))?;
    let is_open = |mut stream: &TcpStream| {
        let silence = stream.set_nonblocking(true).and_then(|()| stream.read(&mut [0]));
        silence.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    let each = (with_idle - before) * 1e3 / idle.len() as f64;
    bench.figure("memory of each of 10,000 idle connections", each, "kB", Target::AtMost(12.0));
    bench.figure(
        "growth under load beside them",
        server.megabytes("VmRSS")? - with_idle,
        "MB",
        FLAT_MEGABYTES,
    );
    let lost = idle.iter().filter(|stream| !is_open(stream)).count();
    bench.figure("idle connections lost", lost as f64, "", Target::AtMost(0.0));
    Ok(())
}

fn upload(mut stream: &TcpStream, size: u64) -> Result<u64> {
    let (start, end) = (
        "--B\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\n",
        "\r\n--B--\r\n",
    );
    let length = size + (start.len() + end.len()) as u64;
    write!(
        stream,
        "POST /upload HTTP/1.1\r\nContent-Type: multipart/form-data; boundary=B\r\nContent-Length: {length}\r\n\r\n{start}"
    )?;
    io::copy(&mut io::repeat(b'x').take(size).chain(end.as_bytes()), &mut stream)?;
    read_response(stream)
}

pub fn transfers(bench: &mut Bench) -> Result<()> {
    let (server, size) = (httpd(bench)?, bench.scaled(1_000_000_000));
    File::create(site(bench).join("static/large"))?.set_len(size)?;
    let stream = server.connect()?;
    download(&stream, "file.txt").and_then(|_| upload(&stream, 1))?;
    let before = server.megabytes("VmHWM")?;
    if download(&stream, "large")? != size {
        return Err("the download was cut short".into());
    }
    let after = server.megabytes("VmHWM")?;
    bench.figure(
        "growth of peak memory for a download of 1 GB",
        after - before,
        "MB",
        FLAT_MEGABYTES,
    );
    upload(&stream, bench.scaled(60_000_000).min(64 << 20))?;
    bench.figure(
        "and for an upload of 60 MB",
        server.megabytes("VmHWM")? - after,
        "MB",
        FLAT_MEGABYTES,
    );
    Ok(())
}
