//! The store at its seams: kills, the end of the process, limits of the system, other users, and
//! what the first release wrote.

use crate::kc3db::{Server, eventually};
use kc3_tests::{Folder, binary, command, eval, root, run};
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

/// An address that stays free: it has a loopback host of its own.
fn free_address() -> String {
    let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(2..255));
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

fn sole_member() -> String {
    let members = format!("%{{1 => \"{}\"}}", free_address());
    format!(
        "db = Facts.database(); Facts.cluster(db, %{{id: 1, members: {members}, dir: \"member\"}})
        while try(Facts.count(db))[0] != :ok do void end\n"
    )
}

fn script(folder: &Folder, source: &str) -> kc3_tests::Output {
    folder.write("script.kc3", source).run("kc3s", &["script.kc3"])
}

fn with_c_library(folder: &Folder, source: &str) -> Command {
    folder.write("shim.c", source);
    let mut compile = Command::new("cc");
    run(
        compile
            .args(["-w", "-shared", "-fPIC", "shim.c", "-o", "shim.so"])
            .current_dir(folder.path()),
        b"",
    )
    .clean();
    let mut kc3s = command("kc3s");
    kc3s.env("LD_PRELOAD", folder.path().join("shim.so")).current_dir(folder.path());
    kc3s
}

#[test]
fn a_kill_undoes_a_transaction_of_any_size_that_waits_in_its_commit() {
    let source = "
        def attempt = fn (writes) {
          {db, me} = {Facts.database(), Actor.self()}
          victim = Actor.spawn(fn () {
            Facts.with_transaction(db, do
              List.each(List.count(writes), fn (n) { Facts.add_tags(db, n, :is, :written) })
              Task.async(fn () { Actor.send(me, {:child, Actor.self()}); receive do :go -> void end })
            end)
          })
          Actor.monitor(victim)
          child = receive do {:child, child} -> child end
          Actor.sleep(100)
          Actor.kill(victim)
          receive do {:down, ^ victim, _} -> void end
          Actor.send(child, :go)
          # The token comes only after the victim has let it go.
          Facts.with_transaction(db, do Actor.send(me, :effect); Facts.count(db) end)
        }
        puts(List.map([2047, 2048], attempt))";
    assert_eq!(eval(source), "[0, 0]\n");
}

#[test]
fn the_end_of_an_actor_waits_for_a_commit_that_is_with_the_disk() {
    let folder = Folder::default();
    let mut kc3s = with_c_library(
        &folder,
        r#"#include <unistd.h>
        #include <fcntl.h>
        #include <sys/syscall.h>
        int fdatasync(int fd) {
            if (access("hold", F_OK) == 0) close(creat("flushing", 0600));
            while (access("hold", F_OK) == 0) usleep(1000);
            return syscall(SYS_fdatasync, fd);
        }"#,
    );
    let source = r#"
        {db, me, seed} = {Facts.open("a.facts"), Actor.self(), Facts.open("seed.facts")}
        Facts.add_tags(seed, :seed, :is, 1)
        fill = fn (size) { Facts.with_transaction(db, List.each(List.count(size), fn (n) { Facts.add_tags(db, size, :has, n) })) }
        attempt = fn (kills, write) {
          File.write_str("hold", "")
          task = Task.async(fn () { Actor.send(me, {:victim, Actor.self()}); write() })
          victim = receive do {:victim, victim} -> victim end
          Actor.monitor(victim)
          while ! File.exists?("flushing") do Actor.sleep(1) end
          List.each(List.count(kills), fn (_) { Actor.kill(victim) })
          puts({try(Task.await(task, 100))[2], receive do {:down, _, _} -> :too_soon after 0 -> :waits end})
          File.unlink("hold"); File.unlink("flushing")
          receive do {:down, _, why} -> puts({why, Facts.count(db), try(Task.await(task))[2]}) after 5000 -> void end
        }
        attempt(1, fn () { Facts.add_tags(db, 1, 2, 3) })
        attempt(2, fn () { Facts.add_tags(db, 1, 2, 4) })
        attempt(1, fn () { fill(10) })
        attempt(1, fn () { Facts.load_file(db, "seed.facts") })
        attempt(1, fn () { fill(2048) })"#;
    let expected = [1, 2, 12, 13, 2061]
        .map(|facts| format!("{{:timeout, :waits}}\n{{:killed, {facts}, :exit}}\n"));
    assert_eq!(run(kc3s.args(["-e", source]), b"").clean(), expected.concat());
}

#[test]
fn a_new_file_and_its_new_folders_are_flushed_before_the_first_commit_returns() {
    let folder = Folder::default();
    let mut kc3s = with_c_library(
        &folder,
        r#"#include <stdio.h>
        #include <unistd.h>
        int fsync(int fd) {
            char link[40], path[4096] = "";
            sprintf(link, "/proc/self/fd/%d", fd);
            readlink(link, path, sizeof path - 1);
            return dprintf(1, "%s\n", path) < 0;
        }
        int fdatasync(int fd) { return fsync(fd); }"#,
    );
    let printed = run(
        kc3s.args(["-e", r#"Facts.add_tags(Facts.open("a/b/c.facts"), 1, 2, 3); puts(:done)"#]),
        b"",
    )
    .clean();
    let flushed: Vec<&str> = printed.lines().take_while(|line| *line != ":done").collect();
    let top = folder.path().canonicalize().unwrap();
    for name in ["", "/a", "/a/b", "/a/b/c.facts"] {
        assert!(flushed.contains(&&*format!("{}{name}", top.display())), "{name}: {printed}");
    }
}

#[test]
fn two_transactions_that_write_to_each_others_database_do_not_wait_for_good() {
    let source = "
        {a, b, me} = {Facts.database(), Facts.database(), Actor.self()}
        start = fn (from, to) {
          Actor.spawn(fn () {
            result = try(Facts.with_transaction(from, do
              Facts.count(from)
              Actor.send(me, :holds)
              receive do :go -> Facts.add_tags(to, 1, 2, 3) end
            end))
            Actor.send(me, {:ended, result[0] == :ok || Str.has_str?(result[1], \"this one holds\") && :refused})
          })
        }
        both = [start(a, b), start(b, a)]
        List.each(both, fn (_) { receive do :holds -> void end })
        List.each(both, fn (actor) { Actor.send(actor, :go) })
        puts(List.sort(List.map(both, fn (_) { receive do {:ended, how} -> how end })))";
    assert_eq!(eval(source), "[true, :refused]\n");
}

#[test]
fn a_nested_transaction_that_loses_to_a_child_is_run_again_alone() {
    let source = "
        db = Facts.database()
        get = fn () { Facts.first_with_tags(db, :x, :n, ?, fn (fact) { fact.object }) }
        Facts.with_transaction(db, do
          Facts.add_tags(db, :x, :n, 0)
          puts(:once)
          Task.async(fn () { Actor.sleep(20); Facts.replace_tags(db, :x, :n, get() + 1) })
          Facts.with_transaction(db, do seen = get(); Actor.sleep(100); Facts.replace_tags(db, :x, :n, seen + 10) end)
        end)
        puts(get())";
    assert_eq!(eval(source), ":once\n11\n");
}

#[test]
fn a_process_that_ends_has_acknowledged_only_what_it_keeps() {
    let writers = "
        me = Actor.self()
        List.each([1, 2, 3], fn (writer) {
          Actor.spawn(fn () {
            n = 0
            while true do
              n = n + 1
              if try(Facts.add_tags(db, writer, :wrote, n))[0] == :ok do puts({writer, :wrote, n}) end
              if n == 5 do Actor.send(me, :going) end
            end
          })
        })
        receive do :going -> exit(0) end";
    let host = Folder::default();
    let server = Server::start(&host, &["host.facts"]);
    let port = server.1.rsplit_once(':').unwrap().1;
    let with_peer = format!("db = Facts.database(); Facts.connect(db, \"127.0.0.1\", {port})");
    for (start, kept) in [
        (sole_member(), "member"),
        ("db = Facts.open(\"a.facts\")".into(), "a.facts"),
        (with_peer, "host.facts"),
    ] {
        let acknowledged = script(&host, &format!("{start}{writers}")).clean();
        let dump = host.run("kc3db", &["dump", kept]).stdout;
        let lost = acknowledged.lines().find(|fact| !dump.contains(fact));
        assert!(!acknowledged.is_empty() && lost.is_none(), "{kept} lacks {lost:?}");
    }
}

#[test]
fn past_the_limit_on_the_size_of_files_a_write_is_an_error() {
    let source = r#"db = Facts.open("a.facts"); text = Str.duplicate("x", 100000)
        puts({try(Facts.add_tags(db, 1, 2, text))[2], try(File.write_str("b", text))[2]})"#;
    let (folder, mut shell) = (Folder::default(), Command::new("sh"));
    shell.args(["-c", r#"ulimit -f 50; exec "$0" -e "$1""#]).arg(binary("kc3s")).arg(source);
    assert_eq!(run(shell.current_dir(folder.path()), b"").clean(), "{:io, :io}\n");
}

#[test]
fn a_lack_of_descriptors_stops_neither_a_file_nor_a_member() {
    let work = r#"
        held = []
        while (made = try(Socket.listen("127.0.0.1", 0)))[0] == :ok do held = [made[1] | held] end
        churn = fn () { List.each(List.count(30), fn (n) { Facts.replace_tags(db, 0, 0, {n, Str.duplicate("x", 100000)}) }) }
        churn()
        Socket.close(held[0])
        churn()
        List.each(held, Socket.close)
        puts(Facts.add_tags(db, :all, :is, :well))"#;
    for (start, warning) in [
        ("db = Facts.open(\"a.facts\")".into(), "is not compacted"),
        (sole_member(), "cannot save a snapshot"),
    ] {
        let (folder, mut shell) = (Folder::default(), Command::new("sh"));
        shell
            .args(["-c", r#"ulimit -n 60; exec "$0" -e "$1""#])
            .arg(binary("kc3s"))
            .arg(start + work);
        let output = run(shell.current_dir(folder.path()), b"");
        assert!(output.stdout == "true\n" && output.stderr.contains(warning), "{output:?}");
    }
}

#[test]
fn a_seed_stands_for_its_cluster_and_keeps_it_private() {
    let folder = Folder::default();
    script(&folder, r#"Facts.add_tags(Facts.open("seed"), :old, :is, 1)"#).clean();
    fs::set_permissions(folder.path().join("seed"), fs::Permissions::from_mode(0o400)).unwrap();
    let server = Server::start(
        &folder,
        &["seed", "--id", "1", "--member", &format!("1={}", free_address())],
    );
    eventually(|| folder.run("kc3db", &["dump", "seed.cluster"]).stdout.contains(":old"));
    drop(server);
    script(
        &folder,
        &(sole_member().replace("\"member\"", "\"seed.cluster\"")
            + "Facts.add_tags(db, :new, :is, 2)"),
    )
    .clean();
    std::os::unix::fs::symlink("seed", folder.path().join("link")).unwrap();
    let backup = folder.run("kc3db", &["backup", "link", "copy"]);
    assert!(
        backup.stdout.contains("2 facts") && backup.stderr.contains("seed.cluster"),
        "{backup:?}"
    );
    let mode = |name| fs::metadata(folder.path().join(name)).unwrap().mode() & 0o777;
    assert_eq!(["seed.cluster", "seed.cluster/raft.log", "copy"].map(mode), [0o700, 0o600, 0o600]);
    fs::set_permissions(folder.path().join("seed"), fs::Permissions::from_mode(0o600)).unwrap();
    assert!(script(&folder, r#"Facts.open("seed")"#).stderr.contains("has seeded the cluster"));
}

#[test]
fn a_peer_keeps_its_series_of_metrics_and_a_wrong_method_is_told_the_right_ones() {
    let (folder, metrics) = (Folder::default(), free_address());
    let host = Server::start(&folder, &["a", "--metrics", &metrics, "--max-memory", "1M"]);
    let _peers = ["b", "c"].map(|file| Server::start(&folder, &[file, "--peer", &host.1]));
    let ask = |method: &str| {
        let (mut link, mut answer) = (TcpStream::connect(&metrics).unwrap(), String::new());
        write!(link, "{method} /metrics HTTP/1.1\r\nHost: here\r\n\r\n").unwrap();
        link.read_to_string(&mut answer).map(|_| answer).unwrap()
    };
    eventually(|| ask("GET").contains("\nkc3_peers 2\n"));
    let page = ask("GET");
    let series: Vec<&str> =
        page.lines().filter(|line| line.starts_with("kc3_peer_connected")).collect();
    assert_eq!(series, [r#"kc3_peer_connected{peer="127.0.0.1"} 1"#]);
    assert!(ask("POST").to_lowercase().contains("allow: get, head"));
}

/// It takes root to be several users.
#[test]
fn users_who_share_a_database_do_not_lock_each_other_out() {
    if !rustix::process::geteuid().is_root() {
        return;
    }
    let folder = Folder::default();
    let at = |name: &str| folder.path().join(name);
    fs::set_permissions(at(""), fs::Permissions::from_mode(0o777)).unwrap();
    fs::copy(binary("kc3db"), at("kc3db")).unwrap();
    script(&folder, r#"Facts.add_tags(Facts.open("a"), 1, 2, 3)"#).clean();
    chown(at("a"), Some(60001), Some(60100))
        .and_then(|()| fs::set_permissions(at("a"), fs::Permissions::from_mode(0o660)))
        .unwrap();
    for (user, lock_mode) in [(60002, 0o644), (60001, 0o600)] {
        folder.write("a.lock", "process 1 (kc3db)\n");
        fs::set_permissions(at("a.lock"), fs::Permissions::from_mode(lock_mode)).unwrap();
        let mut compact = Command::new("setpriv");
        compact.args([format!("--reuid={user}"), format!("--regid={user}")]).args([
            "--groups=60100",
            "./kc3db",
            "compact",
            "a",
        ]);
        run(compact.current_dir(folder.path()), b"").clean();
        let found = fs::metadata(at("a")).unwrap();
        assert_eq!((found.gid(), found.mode() & 0o777), (60100, 0o660));
    }
}

const DEEP: &str = "deep = 0; n = 0; while n < 1500 do deep = {deep}; n = n + 1 end";

fn with_samples() -> Folder {
    let folder = Folder::default();
    for name in ["unreadable.facts", "member/raft.log", "member/snapshot"] {
        folder.write(name, fs::read(root().join("tests/samples/version-1").join(name)).unwrap());
    }
    folder
}

/// Its dump has one struct twice, with the keys in two orders. Its log has a tuple 1,500 deep and a
/// time without seconds, which release 43f28d9 wrote and could not read.
#[test]
fn a_file_that_the_first_release_could_not_read_back_opens_whole() {
    let folder = with_samples();
    for command in ["check", "compact"] {
        let output = folder.run("kc3db", &[command, "unreadable.facts"]);
        assert!(output.status == Some(0) && output.stderr.contains("1 left out"), "{output:?}");
    }
    for command in ["check", "dump"] {
        folder.run("kc3db", &[command, "unreadable.facts"]).clean();
    }
    let source = format!(
        "{DEEP}
        db = Facts.open(\"unreadable.facts\")
        puts(Facts.collect_with_tags(db, ?, ?, ?, fn (fact) {{ fact.subject }}))
        puts(Facts.first_with_tags(db, :order, :due, ?, fn (fact) {{ {{type(fact.object), fact.object.tv_sec}} }}))
        Facts.remove_tags(db, :tree, :is, deep)
        puts(Facts.count(db))"
    );
    assert_eq!(script(&folder, &source).clean(), "[:later, :order, :tree, :u]\n{Time, void}\n3\n");
}

/// Its snapshot and its log each have a tuple 1,500 deep.
#[test]
fn a_folder_of_the_first_release_opens_whole() {
    let folder = with_samples();
    assert_eq!(folder.run("kc3db", &["check", "member"]).clean(), "member: ok, 3 facts\n");
    let source = format!("{DEEP}\n{}
        Facts.add_tags(db, :new, :is, 1)
        puts({{Facts.count(db, ?, :is, deep), Facts.has?(db, :page, :is, :last), Facts.count(db)}})", sole_member());
    assert_eq!(script(&folder, &source).clean(), "{2, true, 4}\n");
}
