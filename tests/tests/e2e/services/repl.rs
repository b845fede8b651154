use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::harness::*;
use super::terminal::Terminal;

fn ikc3(home: &Home, arguments: &[&str]) -> Command {
    let mut command = home.command("setsid", &["--ctty"]);
    command.arg(kc3_tests::binary("ikc3")).args(arguments);
    command
}

#[test]
fn two_hundred_pasted_lines_all_run() {
    let home = Home::new();
    let lines = "total = total + 1\r".repeat(200);
    for (open, close) in [("\x1b[200~", "\x1b[201~"), ("", "")] {
        let mut terminal = Terminal::start(ikc3(&home, &[]));
        terminal
            .press(format!("{open}total = 0\r{lines}total * 10{close}\r"))
            .await_end("\n2000\nikc3>");
    }
}

#[test]
fn a_pipe_gets_no_prompt_no_colour_and_whole_results() {
    let finished = Home::new().run("ikc3", &[], "1 +\n2\nnope\nList.count(5000)\n");
    assert_eq!(finished.status, Some(1));
    assert!(finished.stdout.starts_with("3\n[1,") && finished.stdout.ends_with("5000]\n"));
    assert!(finished.stderr.contains("stdin:3:1") && !finished.stderr.contains('\x1b'));
}

fn interrupts_keep_variables(terminal: &mut Terminal, prompt: &str) {
    terminal.press("kept = 41\r").await_end(&format!("\n41\n{prompt}"));
    for endless in ["while true do try(1) end", "Actor.sleep(3600000)"] {
        terminal.press(format!("puts(:running); {endless}\r")).await_end("\n:running");
        terminal.press("\x03").await_end(prompt);
    }
    terminal.press("half a line").await_end("half a line").press("\x03").await_end(prompt);
    terminal.press("kept + 1\r").await_end(&format!("\n42\n{prompt}"));
    assert_eq!(terminal.text().matches("interrupted").count(), 2);
}

#[test]
fn ctrl_c_stops_the_evaluation_and_keeps_the_variables() {
    let home = Home::new();
    let mut terminal = Terminal::start(ikc3(&home, &[]));
    interrupts_keep_variables(&mut terminal, "ikc3>");
    terminal
        .press("[puts(:asks), IO.read_line()]\r")
        .await_end("\n:asks")
        .press("\x03")
        .await_end("ikc3>");
    terminal.press("kept\r").await_end("\n41\nikc3>");
}

#[test]
fn output_of_an_actor_goes_above_the_line_being_typed() {
    let home = Home::new();
    let mut terminal = Terminal::start(ikc3(&home, &[]));
    terminal.press(
        "Actor.spawn(fn () { while ! File.exists?(\"go\") do sleep(0.01) end; puts(:news) }); 7\r",
    );
    terminal.await_end("\n7\nikc3>").press("12 + ").await_end("ikc3> 12 +");
    std::fs::write(home.path("go"), "").unwrap();
    terminal
        .await_end("\n7\n:news\nikc3> 12 +")
        .press("30\r")
        .await_end("ikc3> 12 + 30\n42\nikc3>");
}

#[test]
fn names_are_completed_and_history_is_kept() {
    let home = Home::new();
    let mut terminal = Terminal::start(ikc3(&home, &[]));
    terminal.press("shopping = [1, 2]\r").await_end("\n[1, 2]\nikc3>");
    terminal.press("Superv\t").await_end("ikc3> Supervisor").press("\x15");
    terminal.press("List.reve\t(shopp\t)\r").await_end("List.reverse(shopping)\n[2, 1]\nikc3>");
    terminal.press("if true do\r6 * 7\rend\r").await_end("end\n42\nikc3>").quit();
    let mut again = Terminal::start(ikc3(&home, &[]));
    again
        .press("\x1b[A")
        .await_end("ikc3> if true do\n6 * 7\nend")
        .press("\r")
        .await_end("42\nikc3>");
}

#[test]
fn a_terminal_gets_short_results_help_and_colour_unless_refused() {
    let home = Home::new();
    for no_colour in ["", "1"] {
        let mut command = ikc3(&home, &[]);
        command.env("NO_COLOR", no_colour);
        let mut terminal = Terminal::start(command);
        terminal.press("List.count(100000)\r").await_end("puts prints all of it)\nikc3>");
        terminal
            .press("help(List.map); nope\r")
            .await_end("\nikc3>")
            .press("0\r")
            .await_end("\n0\nikc3>");
        assert!(terminal.text().contains("List.map(list, f)"));
        assert_eq!(terminal.raw.contains("\x1b[0m"), no_colour.is_empty());
    }
}

fn server(home: &Home) -> (Service, String) {
    let mut service = home.start(
        "kc3s",
        &["--server", "127.0.0.1", "0", "-e", "def answer = 42; puts(:up); Actor.wait()"],
    );
    let port = port(&mut service.stderr);
    assert_eq!(line(&mut service.stdout), ":up");
    (service, port)
}

#[test]
fn a_remote_repl_works_inside_the_service() {
    let home = Home::new();
    let (_service, port) = server(&home);
    let client = ["--client", "127.0.0.1", &port];
    let mode = std::fs::metadata(home.path(".config/kc3/secret")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let finished = home.run("ikc3", &client, "def answer = answer +\n 1\nputs(:here)\n1 / 0\n");
    assert_eq!((finished.status, &*finished.stdout), (Some(1), "43\n:here\n6\n"));
    assert!(finished.stderr.contains("stdin:4:"), "{}", finished.stderr);
    let mut terminal = Terminal::start(ikc3(&home, &client));
    terminal.press("answ\t\r").await_end(&format!("answer\n43\n127.0.0.1:{port}>"));
    interrupts_keep_variables(&mut terminal, &format!("127.0.0.1:{port}>"));
}

#[test]
fn without_the_secret_nothing_is_evaluated() {
    let (home, stranger) = (Home::new(), Home::new());
    let (_service, port) = server(&home);
    let (client, deed) = (["--client", "127.0.0.1", &port], "File.write_str(\"deed\", \"\")\n");
    let refusal = |cause: &str| {
        let finished = stranger.run("ikc3", &client, deed);
        assert!(
            finished.status == Some(1) && finished.stderr.contains(cause),
            "{}",
            finished.stderr
        );
    };
    refusal("KC3_SECRET_FILE");
    let secret = stranger.path(".config/kc3/secret");
    std::fs::create_dir_all(secret.parent().unwrap()).unwrap();
    std::fs::write(&secret, "a guess").unwrap();
    for (mode, cause) in [(0o644, "chmod 600"), (0o600, "different secrets")] {
        std::fs::set_permissions(&secret, PermissionsExt::from_mode(mode)).unwrap();
        refusal(cause);
    }
    for greeting in ["", "KC3L\x01\x03\x00", "KC3L\x01\x03\x01"] {
        let mut stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        stream.write_all(format!("{greeting}{deed}").as_bytes()).unwrap();
        // The server hangs up, with a reset if it has left bytes unread.
        let _ = stream.read_to_end(&mut Vec::new());
    }
    assert_eq!(home.output("ikc3", &client, "File.exists?(\"deed\")"), "false\n");
}

#[test]
fn a_byte_that_is_not_utf8_and_a_thousand_sockets_leave_the_session_alive() {
    let home = Home::new();
    let mut terminal = Terminal::start(ikc3(&home, &[]));
    terminal.press("kept = 41\r").await_end("\n41\nikc3>");
    terminal.press(b"\"caf\xe9\"\r").await_end("to UTF-8\nikc3>");
    let listen = "fn (_) { ignore_errors(Socket.listen(\"127.0.0.1\", 0)) }";
    terminal.press(format!("held = List.map(List.count(1100), {listen}); :held\r"));
    terminal.await_end("\n:held\nikc3>").press("kept + 1\r").await_end("\n42\nikc3>");
}
