//! Nodes, on a real NATS server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use super::harness::*;

const FAR: &str = "tests/tests/e2e/services/kc3/far_node.kc3";
/// Prints what `Node.watch` tells, after a first line.
const WATCHER: &str =
    "Node.watch(); puts(Node.list()); while true do receive do m -> puts(m) end end";

struct Nats {
    address: String,
    process: Service,
}

impl Nats {
    /// `None` if it is not installed.
    fn start(home: &Home, configuration: &str) -> Option<Self> {
        if home.command("nats-server", &["--version"]).output().is_err() {
            skip("nodes: nats-server is not installed");
            return None;
        }
        std::fs::write(home.path("nats.conf"), configuration).unwrap();
        Some(Self::on(home, &own_host(), "-1"))
    }

    fn on(home: &Home, host: &str, port: &str) -> Self {
        let mut process = home.start("nats-server", &["-c", "nats.conf", "-a", host, "-p", port]);
        let mut lines = std::iter::repeat_with(|| line(&mut process.stderr));
        let listening = lines.find(|it| it.contains("Listening for client connections")).unwrap();
        Self { address: listening.rsplit(' ').next().unwrap().into(), process }
    }

    fn restart(self, home: &Home) -> Self {
        drop(self.process);
        let (host, port) = self.address.split_once(':').unwrap();
        Self::on(home, host, port)
    }

    fn node(&self, home: &Home, name: &str, arguments: &[&str]) -> Service {
        node(home, name, &self.address, arguments)
    }

    /// The node `:far`, once its actors are there.
    fn far(&self, home: &Home) -> Service {
        let mut far = self.node(home, "far", &[&in_repository(FAR)]);
        assert_eq!(line(&mut far.stdout), "ready");
        far
    }
}

/// A loopback address on which no other test takes a port while a server restarts.
fn own_host() -> String {
    format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255))
}

fn node(home: &Home, name: &str, server: &str, arguments: &[&str]) -> Service {
    home.start("kc3s", &[&["--strict", "--node", name, "--nats", server], arguments].concat())
}

fn lines<const N: usize>(from: &mut dyn BufRead) -> [String; N] {
    [(); N].map(|()| line(from))
}

fn start_error(home: &Home, name: &str, options: &str) -> String {
    let script = format!("puts(assert_raise(:io, fn () {{ Node.start({name}, %{{{options}}}) }}))");
    home.output("kc3s", &["-e", &script, "-e", "assert_equal(Node.self(), void)"], "")
}

#[test]
fn groups_work_with_no_node() {
    let tests = in_repository("tests/tests/e2e/services/kc3/groups.kc3");
    let output = Home::new().output("kc3s", &["--strict", "--test", &tests], "");
    assert!(output.ends_with(" passed, 0 failed\n"), "{output}");
}

#[test]
fn remote_actors_do_as_local_ones() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "max_payload: 4096") else { return };
    let _far = nats.far(&home);
    let tests = in_repository("tests/tests/e2e/services/kc3/nodes.kc3");
    let flags = ["--strict", "--node", "near", "--nats", &nats.address, "--test", &tests];
    let output = home.output("kc3s", &flags, "");
    assert!(output.ends_with(" passed, 0 failed\n"), "{output}");
}

#[test]
fn a_message_may_take_64_mib() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let _far = nats.far(&home);
    let script = r#"
        large = Str.duplicate("0123456789abcdef", 4 * 1024 * 1024)
        assert(Actor.call({:echo, :far}, large, :infinity) == large)
        puts(assert_raise(:limit, fn () { Actor.send({:echo, :far}, [large, large]) }))"#;
    let output =
        home.output("kc3s", &["--node", "near", "--nats", &nats.address, "-e", script], "");
    assert!(output.contains("a message to another node may take 64 MiB"), "{output}");
}

#[test]
fn a_start_that_fails_says_why() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "authorization { token: sesame }") else { return };
    let url = format!("url: \"{}\"", nats.address);
    let wrong = start_error(&home, ":a", &format!("{url}, token: \"barley\""));
    assert!(wrong.contains("authorization") && !wrong.contains("barley"), "{wrong}");
    let flags = ["--node", "a", "--nats", &format!("barley@{}", nats.address), "-e", "1"];
    let wrong = home.run("kc3s", &flags, "").failure();
    assert!(wrong.contains("authorization") && !wrong.contains("barley"), "{wrong}");
    let missing = start_error(&home, ":a", &format!("{url}, credentials: \"none.creds\""));
    assert!(missing.contains("cannot use none.creds"), "{missing}");

    let mut holder = node(&home, "a", &format!("sesame@{}", nats.address), &["-e", WATCHER]);
    assert_eq!(line(&mut holder.stdout), "[]");
    let right = format!("{url}, token: \"sesame\"");
    assert!(start_error(&home, ":a", &right).contains("another node is named :a"));
    let other_realm = format!("Node.start(:a, %{{{right}, realm: \"test\"}}); puts(Node.list())");
    assert_eq!(home.output("kc3s", &["-e", &other_realm], ""), "[]\n");

    let address = nats.address.clone();
    drop(nats);
    assert!(start_error(&home, ":b", &url).contains(&format!("connect to NATS at {address}")));
}

#[test]
fn a_user_needs_the_subjects_of_its_realm_and_no_others() {
    let home = Home::new();
    let user = r#"{user: u, password: "p@ss", permissions: {publish: "kc3.v1.own.>", subscribe: "kc3.v1.*.>"}}"#;
    let Some(nats) = Nats::start(&home, &format!("authorization {{ users: [{user}] }}")) else {
        return;
    };
    let url = format!("url: \"nats://u:p%40ss@{}\"", nats.address);
    let refusal = start_error(&home, ":a", &url).to_lowercase();
    assert!(refusal.contains("permissions violation"), "{refusal}");
    let start = format!("puts(Node.start(:a, %{{{url}, realm: :own}}))");
    assert_eq!(home.output("kc3s", &["-e", &start], ""), "true\n");
}

#[test]
fn a_server_off_loopback_gets_a_warning() {
    let home = Home::new();
    let Some(_) = Nats::start(&home, "") else { return };
    let nats = Nats::on(&home, "127.0.0.1", "-1");
    // This address leads to loopback, and is not one of it.
    let url = nats.address.replace("127.0.0.1", "0.0.0.0");
    let run = home.run("kc3s", &["--node", "a", "--nats", &url, "-e", "puts(Node.self())"], "");
    assert!(run.stdout == ":a\n" && run.stderr.contains("without credentials or TLS"), "{run:?}");
}

#[test]
fn a_node_says_why_it_cannot_rejoin() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let mut far = nats.far(&home);
    std::fs::write(home.path("nats.conf"), "authorization { token: \"new\" }").unwrap();
    let _nats = nats.restart(&home);
    assert!(line(&mut far.stderr).ends_with("keeps trying: authorization violation"));
}

#[test]
fn tls_is_checked_against_the_ca_file() {
    let home = Home::new();
    if home.command("openssl", &["version"]).output().is_err() {
        return skip("nodes over TLS: openssl is not installed");
    }
    for name in ["right", "wrong"] {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key \
             -out {name}.pem -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        );
        home.output("openssl", &request.split(' ').collect::<Vec<_>>(), "");
    }
    let Some(_) = Nats::start(&home, "tls { cert_file: right.pem, key_file: right.key }") else {
        return;
    };
    let nats = Nats::on(&home, "127.0.0.1", "-1");
    let options = |name| format!("url: \"{}\", ca_file: \"{name}.pem\"", nats.address);
    let refusal = start_error(&home, ":a", &options("wrong"));
    assert!(refusal.contains("certificate"), "{refusal}");
    let start = format!("puts(Node.start(:a, %{{{}}}))", options("right"));
    assert_eq!(home.output("kc3s", &["-e", &start], ""), "true\n");
}

#[test]
fn what_was_sent_before_a_node_left_arrives() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let watcher = format!("Actor.register(:log, Actor.self()); {WATCHER}");
    let mut watcher = nats.node(&home, "a", &["-e", &watcher]);
    assert_eq!(line(&mut watcher.stdout), "[]");
    let start = format!("Node.start(:b, %{{url: \"{}\"}})", nats.address);
    let script = format!(
        "{start}; Actor.send({{:log, :a}}, 1); assert(Node.stop()); refute(Node.stop() || Node.self())
         refute(Actor.send({{:log, :a}}, 2)); {start}; Actor.send({{:log, :a}}, 3)"
    );
    home.output("kc3s", &["-e", &script], "");
    let [up, down] = ["{:node, :up, :b}", "{:node, :down, :b}"];
    assert_eq!(lines(&mut watcher.stdout), [up, "1", down, up, "3", down]);
}

/// A node with an actor `:full`, which takes no message until a node has left, and then counts them.
fn stalled_until_one_leaves(home: &Home, nats: &Nats) -> Service {
    let script = r#"
        count = fn () {
          Task.await(Task.async(fn () { Node.watch(); puts("ready"); receive do {:node, :down, _} -> void end }))
          puts(Actor.info(Actor.self()).mailbox)
        }
        Actor.spawn(count, %{name: :full, mailbox: 10}); Actor.wait()"#;
    let mut node = nats.node(home, "a", &["-e", script]);
    assert_eq!(line(&mut node.stdout), "ready");
    node
}

#[test]
fn the_messages_of_timers_that_have_rung_are_sent_before_a_node_leaves() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let mut full = stalled_until_one_leaves(&home, &nats);
    let script = r#"
        List.each(List.count(2000), fn (_) { Actor.send_after({:full, :a}, Str.duplicate("x", 1000), 0) })
        Actor.send_after(Actor.self(), :rung, 1); receive do :rung -> void end"#;
    home.output("kc3s", &["--node", "b", "--nats", &nats.address, "-e", script], "");
    assert_eq!(line(&mut full.stdout), "2000");
}

#[test]
fn senders_that_wait_keep_no_copy_of_their_message() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let _full = stalled_until_one_leaves(&home, &nats);
    let script = r#"
        {large, begun} = {Str.duplicate("x", 1000000), Counter.new(0)}
        senders = List.map(List.count(500), fn (_) { Actor.spawn(fn () { Counter.increase(begun, 1); Actor.send({:full, :a}, large) }) })
        while Counter.get(begun) < 500 do Actor.sleep(1) end
        puts((Integer) Str.trim(Str.split(File.read_all("/proc/self/status"), "VmHWM:")[1]) / 1000); exit(0)"#;
    let peak = home.output("kc3s", &["--node", "b", "--nats", &nats.address, "-e", script], "");
    assert!(peak.trim().parse::<u32>().unwrap() < 250, "{peak} MB");
}

const TIED: &str = r#"
    Node.watch(); Actor.trap_exits(true)
    echo = Actor.call({:echo, :far}, :self)
    Actor.monitor(echo); Actor.link(echo)
    puts("tied")
    puts(assert_raise(:exit, fn () { Actor.call({:echo, :far}, :never, :infinity) }))
    receive do {:node, :down, :far} -> void end
    receive do {:down, ^ echo, reason} -> puts(reason) end
    receive do {:exit, ^ echo, reason} -> puts(reason) end
    receive do {:node, :up, :far} -> void end
    while ! Actor.alive?({:echo, :far}) do Actor.sleep(5) end
    puts({Actor.call({:echo, :far}, :self) == echo, Actor.alive?(echo), Group.call(:echoes, 1)})
    receive do other -> puts(other); after 0 -> puts("no more") end"#;
const CUT: [&str; 3] =
    ["Actor.call: the actor ended: :noconnection", ":noconnection", ":noconnection"];

/// A node that has a monitor, a link and an open call on `:far`.
fn tied(home: &Home, server: &str, far: &mut Service) -> Service {
    let mut near = node(home, "near", server, &["-e", TIED]);
    assert_eq!([line(&mut near.stdout), line(&mut far.stdout)], ["tied", "called"]);
    near
}

#[test]
fn a_paused_node_is_down_and_comes_up_again() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let mut far = nats.far(&home);
    let mut near = tied(&home, &nats.address, &mut far);
    far.signal(Signal::STOP);
    assert_eq!(lines(&mut near.stdout), CUT);
    far.signal(Signal::CONT);
    assert_eq!(lines(&mut near.stdout), ["{true, true, 1}", "no more"]);
}

#[test]
fn the_actors_of_a_restarted_node_are_new_ones() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let mut far = nats.far(&home);
    let mut near = tied(&home, &nats.address, &mut far);
    drop(far);
    let _far = nats.far(&home);
    assert_eq!(lines(&mut near.stdout), CUT);
    assert_eq!(lines(&mut near.stdout), ["{false, false, 1}", "no more"]);
}

#[test]
fn a_node_that_slept_while_its_name_was_taken_stops() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let mut first = nats.node(&home, "far", &["-e", WATCHER]);
    assert_eq!(line(&mut first.stdout), "[]");
    first.signal(Signal::STOP);
    let _second = nats.far(&home);
    first.signal(Signal::CONT);
    assert_eq!(line(&mut first.stdout), "{:node, :down, :far}");
    assert!(line(&mut first.stderr).contains("has stopped: another node is named :far"));
}

#[test]
fn a_node_survives_a_restart_of_its_server() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let _far = nats.far(&home);
    let script = r#"
        echo = Actor.call({:echo, :far}, :self)
        puts("calling")
        while ! File.exists?("restarted") do try(Actor.call(echo, 1, :infinity)) end
        while try(Actor.call(echo, 2, :infinity)) != {:ok, 2} do Actor.sleep(5) end
        puts("answered")"#;
    let mut near = nats.node(&home, "near", &["-e", script]);
    assert_eq!(line(&mut near.stdout), "calling");
    let _nats = nats.restart(&home);
    std::fs::write(home.path("restarted"), "").unwrap();
    assert_eq!(line(&mut near.stdout), "answered");
}

/// Passes one client's connection on, but for the first message that has `LOSE` in it.
fn lossy_proxy(server: &str) -> (String, Arc<AtomicBool>) {
    let (listener, has_lost) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
    let given = (listener.local_addr().unwrap().to_string(), Arc::<AtomicBool>::clone(&has_lost));
    let mut server = TcpStream::connect(server).unwrap();
    std::thread::spawn(move || {
        let mut client = BufReader::new(listener.accept().unwrap().0);
        let [mut from, mut to] = [&server, client.get_ref()].map(|it| it.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        let mut head = String::new();
        while client.read_line(&mut head).is_ok_and(|read| read > 0) {
            let size = head.starts_with("PUB ").then(|| head.split_whitespace().last().unwrap());
            let mut body = vec![0; size.map_or(0, |size| size.parse::<usize>().unwrap() + 2)];
            client.read_exact(&mut body).unwrap();
            if !body.windows(4).any(|it| it == b"LOSE") || has_lost.swap(true, SeqCst) {
                let _ = server.write_all(&[head.as_bytes(), &body].concat());
            }
            head.clear();
        }
        let _ = server.shutdown(Shutdown::Both);
    });
    given
}

#[test]
fn a_lost_message_takes_the_node_down_before_a_later_one_arrives() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let watcher = format!("Actor.register(:log, Actor.self()); {WATCHER}");
    let mut watcher = nats.node(&home, "a", &["-e", &watcher]);
    assert_eq!(line(&mut watcher.stdout), "[]");
    let (proxy, has_lost) = lossy_proxy(&nats.address);
    let script = r#"
        Node.watch(); Actor.monitor({:log, :a})
        Actor.send({:log, :a}, "first"); assert(Actor.alive?({:log, :a}))
        Actor.send({:log, :a}, "LOSE")
        receive do {:down, {:log, :a}, :noconnection} -> void end
        receive do {:node, :up, :a} -> Actor.send({:log, :a}, "later") end"#;
    home.output("kc3s", &["--node", "b", "--nats", &proxy, "-e", script], "");
    let [up, down] = ["{:node, :up, :b}", "{:node, :down, :b}"];
    assert_eq!(lines(&mut watcher.stdout), [up, "first", down, up, "later", down]);
    assert!(has_lost.load(SeqCst));
}

#[test]
fn foreign_bytes_are_dropped_and_counted() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let _far = nats.far(&home);
    let script = r#"
        Node.watch(); puts(Node.info().dropped)
        while Node.info().dropped < 6 do Actor.sleep(2) end
        puts({Actor.call({:echo, :far}, 1), Node.info().dropped, receive do m -> m; after 0 -> :quiet end})"#;
    let mut near = nats.node(&home, "near", &["-e", script]);
    assert_eq!(line(&mut near.stdout), "0");
    let mut stranger = TcpStream::connect(&nats.address).unwrap();
    write!(stranger, "CONNECT {{\"verbose\":false}}\r\n").unwrap();
    for subject in ["all", "node.near"] {
        for body in ["", "exit(3)", &format!("KC3N\x02\x02{}\x01a", "\0".repeat(48))] {
            write!(stranger, "PUB kc3.v1.kc3.{subject} {}\r\n{body}\r\n", body.len()).unwrap();
        }
    }
    assert_eq!(line(&mut near.stdout), "{1, 6, :quiet}");
}

#[test]
fn the_chat_on_two_nodes_survives_the_loss_of_one() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    std::fs::write(home.path("secret"), "a secret for this one test\n").unwrap();
    let host = own_host();
    let members = [7411, 7412, 7413].map(|port| format!("{host}:{port}"));
    let [one, two, three] = [1, 2, 3].map(|id| format!("--member={id}={}", members[id - 1]));
    let storing = ["serve", "chat-3", "--id=3", "--secret-file=secret", &one, &two, &three];
    let _third = home.start("kc3db", &storing);
    let chat = |id: &str| {
        let settings = [format!("ID={id}"), format!("MEMBERS={}", members.join(","))];
        let (kc3s, name) = (kc3_tests::binary("kc3s").display().to_string(), format!("n{id}"));
        let example = in_repository("examples/chat_nodes.kc3");
        let flags = ["--strict", "--node", &name, "--nats", &nats.address, &example];
        let mut service =
            home.start("env", &[&[&*settings[0], &settings[1], &kc3s], &flags[..]].concat());
        (port(&mut service.stdout), service)
    };
    let join = |port: &str, name: &str| {
        let mut member = BufReader::new(TcpStream::connect(format!("127.0.0.1:{port}")).unwrap());
        writeln!(member.get_mut(), "{name}").unwrap();
        assert_eq!(line(&mut member), "What is your name?");
        let said = std::iter::repeat_with(|| line(&mut member));
        let history: Vec<String> =
            said.take_while(|it| *it != format!("* {name} has joined")).collect();
        (member, history)
    };
    let ((first_port, first), (second_port, _second)) = (chat("1"), chat("2"));
    let (mut ada, _) = join(&first_port, "Ada");
    let (mut bo, _) = join(&second_port, "Bo");
    assert_eq!(line(&mut ada), "* Bo has joined");
    writeln!(ada.get_mut(), "hello").unwrap();
    assert_eq!([line(&mut ada), line(&mut bo)], ["Ada: hello"; 2]);

    drop(first);
    assert_eq!(line(&mut bo), "* node n1 is down");
    writeln!(bo.get_mut(), "anyone?").unwrap();
    assert_eq!(line(&mut bo), "Bo: anyone?");
    assert_eq!(join(&second_port, "Cy").1, ["Ada: hello", "Bo: anyone?"]);
    let (first_port, _first) = chat("1");
    assert_eq!(join(&first_port, "Ada").1, ["Ada: hello", "Bo: anyone?"]);
}

#[test]
fn a_node_that_a_test_starts_ends_with_it() {
    let home = Home::new();
    let Some(nats) = Nats::start(&home, "") else { return };
    let test =
        format!("Test.add(:joins, fn () {{ Node.start(:a, %{{url: {:?}}}) }})\n", nats.address);
    std::fs::write(home.path("t.kc3"), test.repeat(2)).unwrap();
    assert_eq!(home.output("kc3", &["test", "t.kc3"], ""), "2 passed, 0 failed\n");
}
