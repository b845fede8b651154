//! `kc3db`, and the calls for files, peers and clusters, as a user meets them.

use kc3_tests::{Folder, PATIENCE, command, root};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const PEOPLE: &str = r#"
db = Facts.open("people.facts")
Facts.add_tags(db, "Ada", :knows, "Grace")
Facts.add_tags(db, "Grace", :age, (U16) 85)
Facts.add_tags(db, "Ada", :note, "=1+1,\n\"x\"")
"#;

const DUMP: &str = r#"%{module: KC3.Facts.Dump,
  version: 1}
add {"Ada", :knows, "Grace"}
add {"Ada", :note, "=1+1,\n\"x\""}
add {"Grace", :age, (U16) 85}
"#;

fn people() -> Folder {
    let folder = Folder::default();
    folder.run("kc3s", &["-e", PEOPLE]).clean();
    folder
}

pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A running `kc3db serve`, and the address that it printed.
pub struct Server(pub Child, pub String);

impl Server {
    pub fn start(folder: &Folder, arguments: &[&str]) -> Server {
        let mut serve = command("kc3db");
        serve.arg("serve").args(arguments).current_dir(folder.path());
        let mut child = serve.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
        let mut server = Server(child, String::new());
        let Some(Ok(line)) = line else { panic!("{}", server.stop().1) };
        server.1 = line.strip_prefix("listening on ").unwrap().into();
        server
    }

    /// Sends SIGTERM. Gives the exit status and the log.
    fn stop(&mut self) -> (Option<i32>, String) {
        Command::new("sh").args(["-c", "kill $0", &self.0.id().to_string()]).status().unwrap();
        let log = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        (self.0.wait().unwrap().code(), log)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Each has a loopback host of its own, so that no other test takes its port.
fn free_address(host: u8) -> String {
    let [.., high, low] = std::process::id().to_be_bytes();
    let listener = TcpListener::bind((std::net::Ipv4Addr::new(127, high | 128, low, host), 0));
    listener
        .or_else(|_| TcpListener::bind("127.0.0.1:0"))
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

#[test]
fn a_dump_is_in_order_and_loads_again() {
    let folder = people();
    assert_eq!(folder.run("kc3db", &["dump", "people.facts"]).clean(), DUMP);
    let load = r#"db = Facts.open("copy.facts", %{sync: :interval})
        try(Facts.with_transaction(db, do Facts.load_file(db, "text.facts"); puts(Facts.count(db)); raise(:no) end))
        puts(Facts.count(db))
        Facts.load_file(db, "text.facts")"#;
    assert_eq!(
        folder.write("text.facts", DUMP).write("load.kc3", load).run("kc3s", &["load.kc3"]).clean(),
        "3\n0\n"
    );
    assert_eq!(folder.run("kc3db", &["dump", "copy.facts"]).clean(), DUMP);
    assert_eq!(std::fs::read_to_string(folder.path().join("text.facts")).unwrap(), DUMP);
}

#[test]
fn a_query_prints_a_table_json_or_csv_and_evaluates_nothing() {
    let folder = people();
    let query = |pattern, format| {
        folder.run("kc3db", &["query", "people.facts", pattern, "--format", format])
    };
    let join = "[[who = ?, :knows, friend = ?], [friend, :age, age = ?]]";
    assert_eq!(
        query(join, "table").clean(),
        "who    friend   age\n-----  -------  ---\n\"Ada\"  \"Grace\"  85\n"
    );
    assert_eq!(
        query(join, "json").clean(),
        "[\n  {\"who\": \"Ada\", \"friend\": \"Grace\", \"age\": 85}\n]\n"
    );
    assert_eq!(query("[[?, :note, n = ?]]", "csv").clean(), "n\n\"'=1+1,\n\"\"x\"\"\"\n");
    assert_eq!(query("[[?, :none, n = ?]]", "json").clean(), "[]\n");
    assert!(query("[[puts(1), ?, ?]]", "table").failure().contains("nothing is evaluated"));
    assert!(query("[[who, :age, ?]]", "table").failure().contains("who = ?"));
}

#[test]
fn damage_is_named_left_alone_and_repaired_into_a_new_file() {
    let folder = people();
    assert_eq!(
        folder.run("kc3db", &["check", "people.facts"]).clean(),
        "people.facts: ok, 3 facts\n"
    );
    let mut bytes = std::fs::read(folder.path().join("people.facts")).unwrap();
    let at = bytes.windows(3).position(|word| word == b"age").unwrap();
    bytes[at] ^= 4;
    folder.write("people.facts", &bytes).write("notes.txt", "a shopping list");
    for task in ["check", "dump", "stats", "compact"] {
        assert!(folder.run("kc3db", &[task, "people.facts"]).failure().contains("at offset"));
        assert!(folder.run("kc3db", &[task, "notes.txt"]).failure().contains("no Facts database"));
        assert!(folder.run("kc3db", &[task, "absent"]).failure().contains("absent"));
    }
    assert!(folder.run("kc3db", &["repair", "people.facts"]).stdout.contains("saved 2 facts"));
    assert!(folder.run("kc3db", &["stats", "people.facts.repaired"]).clean().contains("subjects:"));
    assert_eq!(std::fs::read(folder.path().join("people.facts")).unwrap(), bytes);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn hosts_replicate_under_a_secret_beside_readers_and_stop_cleanly() {
    let (folder, metrics) = (people(), free_address(9));
    folder.write("secret", "\u{feff}hunter2\r\n");
    let common = ["--listen", "127.0.0.1:0", "--secret-file", "secret"];
    let mut first =
        Server::start(&folder, &[&["people.facts", "--metrics", &metrics][..], &common].concat());
    let _second =
        Server::start(&folder, &[&["second.facts", "--peer", &first.1][..], &common].concat());
    let port = first.1.rsplit(':').next().unwrap();
    let write = |secret| {
        let script = format!(
            r#"db = Facts.database(); Facts.set_secret(db, "{secret}"); Facts.connect(db, "127.0.0.1", {port})
               Facts.sync(db, 60000); Facts.remove_tags(db, "Ada", :knows, "Grace")"#
        );
        folder.write("write.kc3", script).run("kc3s", &["write.kc3"])
    };
    assert!(write("wrong").failure().contains("different secrets"));
    write("hunter2").clean();
    let without = DUMP.replace("add {\"Ada\", :knows, \"Grace\"}\n", "");
    eventually(|| folder.run("kc3db", &["dump", "second.facts"]).clean() == without);

    let locked = folder.run("kc3db", &["compact", "people.facts"]).failure();
    assert!(locked.contains(&format!("process {} (kc3db)", first.0.id())), "{locked}");
    folder.run("kc3db", &["backup", "people.facts", "backup.facts"]).clean();
    assert_eq!(folder.run("kc3db", &["dump", "backup.facts"]).clean(), without);
    assert!(
        folder
            .run("kc3db", &["backup", "people.facts", "backup.facts"])
            .failure()
            .contains("exists")
    );

    let (mut scrape, mut page) = (TcpStream::connect(metrics).unwrap(), String::new());
    scrape.write_all(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    assert!(
        page.contains("\nkc3_facts 2\n") && page.contains("\nkc3_links_refused_total 1\n"),
        "{page}"
    );
    let (status, log) = first.stop();
    assert!(status == Some(0) && log.contains("connected") && !log.contains("hunter2"), "{log}");
}

#[test]
fn serving_off_loopback_wants_a_secret() {
    let folder = Folder::default();
    let refusal = folder.run("kc3db", &["serve", "a.facts", "--listen", "0.0.0.0:0"]).failure();
    assert!(
        refusal.contains("--secret-file") && !folder.path().join("a.facts").exists(),
        "{refusal}"
    );
}

#[test]
fn the_bank_example_runs_on_a_cluster_that_was_seeded_from_a_file() {
    let (folder, addresses) = (people(), [2, 3, 4].map(free_address));
    let members = [0, 1, 2].map(|at| format!("--member={}={}", at + 1, addresses[at]));
    let serve = |file, id| {
        Server::start(&folder, &[file, "--id", id, &members[0], &members[1], &members[2]])
    };
    let mut servers = [serve("people.facts", "1"), serve("two", "2")];
    let [one, two, three] = &addresses;
    let set_up = format!(
        "def db = Facts.database()\n\
         Facts.cluster(db, %{{id: 3, members: %{{1 => {one:?}, 2 => {two:?}, 3 => {three:?}}}, dir: \"three\"}})"
    );
    eventually(|| folder.run("kc3db", &["cluster", "status", one]).status == Some(0));
    let bank = std::fs::read_to_string(root().join("examples/bank.kc3")).unwrap();
    folder.write("bank.kc3", bank.replace("def db = Facts.database()", &set_up));
    assert!(
        folder.run("kc3s", &["bank.kc3", "20", "5"]).clean().contains("The total held: 100000.")
    );

    assert_eq!(folder.run("kc3db", &["cluster", "remove", two, "3"]).clean(), "removed member 3\n");
    assert!(
        folder.run("kc3db", &["cluster", "remove", two, "7"]).failure().contains("no member 7")
    );
    let status = folder.run("kc3db", &["cluster", "status", two]).clean();
    assert!(status.contains("leader") && status.contains("1003"), "{status}");
    assert_eq!(servers.each_mut().map(|server| server.stop().0), [Some(0); 2]);
    assert_eq!(folder.run("kc3db", &["check", "two"]).clean(), "two: ok, 1003 facts\n");
    let wrong =
        folder.run("kc3db", &["serve", "two", "--id", "1", &members[0], &members[1]]).failure();
    assert!(wrong.contains("belongs to member 2"), "{wrong}");
}

#[test]
fn a_process_that_has_run_no_kc3_reads_the_binary_form_of_the_c_implementation() {
    let word = [&b"_KC3UW__KC3U64_"[..], &1u64.to_le_bytes()].concat();
    let term = [&b"_KC3PTAG_"[..], &40u64.to_le_bytes()].concat();
    let heap = b"_KC3TAG__KC3U8_\x12_KC3U16_\x07\0";
    let body = [&word[..], b"_KC3U8_\0_KC3FACT_", &term.repeat(3), &word].concat();
    let sizes = [0, 1, heap.len() as u64, body.len() as u64].map(u64::to_le_bytes).concat();
    let folder = Folder::default();
    folder.write("old.facts", [b"KC3MARSH", &sizes[..], heap, &body].concat());
    let dump = folder.run("kc3db", &["dump", "old.facts"]).clean();
    assert!(dump.ends_with("\nadd {(U16) 7, (U16) 7, (U16) 7}\n"), "{dump}");
    // An import streams such chunks, unless one removes a fact.
    let added = std::fs::read(folder.path().join("old.facts")).unwrap();
    let mut removed = added.clone();
    removed[40 + heap.len() + word.len() + b"_KC3U8_".len()] = 1;
    for (name, second, said) in [("a.db", &added, "2 facts"), ("b.db", &removed, "0 facts")] {
        folder.write("two.facts", [&added[..], second].concat());
        assert!(folder.run("kc3db", &["import", name, "two.facts"]).clean().contains(said));
    }
}

#[test]
fn a_long_text_file_imports_whole_with_or_without_a_removal_at_its_end() {
    let entry = |n| format!("{n} add {{{n},\r\n  :says, [\"some words\",\r\n  \"é\"]}}\r\n");
    let dump = format!(
        "%{{module: KC3.Facts.Dump, version: 1}}\r\n{}",
        (0..25_000).map(entry).collect::<String>()
    );
    let folder = Folder::default();
    folder
        .write("dump.facts", &dump)
        .write("log.facts", format!("{dump}remove {{7, :says, [\"some words\", \"é\"]}}"));
    assert!(
        folder.run("kc3db", &["import", "a.facts", "dump.facts"]).clean().contains("25000 new")
    );
    assert!(folder.run("kc3db", &["import", "b.facts", "log.facts"]).clean().contains("24999 new"));
    folder.write("cut.facts", format!("{dump}add {{1,"));
    assert!(
        folder.run("kc3db", &["import", "c.facts", "cut.facts"]).failure().contains("line 75002")
    );
    assert!(!folder.path().join("c.facts").exists());
}
