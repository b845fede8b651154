//! A command on a real pseudo-terminal, and the screen that a user would see.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};
use wait_timeout::ChildExt;

const ROWS: u16 = 100;
const COLUMNS: u16 = 100;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Terminal {
    child: Child,
    keyboard: File,
    arrivals: Receiver<Vec<u8>>,
    screen: vt100::Parser,
    /// All that was written, escape sequences included.
    pub raw: String,
}

impl Terminal {
    /// Waits for the prompt of a REPL.
    pub fn start(command: Command) -> Self {
        let mut terminal = Self::open(command);
        terminal.await_end(">");
        terminal
    }

    /// The command must make the terminal its own, as `setsid --ctty` does, or Ctrl-C is lost.
    pub fn open(mut command: Command) -> Self {
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).and(unlockpt(&master)).unwrap();
        tcsetwinsize(
            &master,
            Winsize { ws_row: ROWS, ws_col: COLUMNS, ws_xpixel: 0, ws_ypixel: 0 },
        )
        .unwrap();
        let name = ptsname(&master, []).unwrap().into_string().unwrap();
        let flags =
            rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
        let end = || rustix::fs::open(&name, flags, rustix::fs::Mode::empty()).unwrap();
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let keyboard = File::from(master);
        let (mut display, (arrived, arrivals)) = (keyboard.try_clone().unwrap(), channel());
        std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(count @ 1..) = display.read(&mut chunk) {
                let _ = arrived.send(chunk[..count].to_vec());
            }
        });
        Self {
            child,
            keyboard,
            arrivals,
            screen: vt100::Parser::new(ROWS, COLUMNS, 0),
            raw: String::new(),
        }
    }

    pub fn press(&mut self, keys: impl AsRef<[u8]>) -> &mut Self {
        self.keyboard.write_all(keys.as_ref()).unwrap();
        self
    }

    pub fn text(&self) -> String {
        self.screen.screen().contents().lines().map(str::trim_end).collect::<Vec<_>>().join("\n")
    }

    /// Waits until the screen ends with this text.
    #[track_caller]
    pub fn await_end(&mut self, end: &str) -> &mut Self {
        self.await_screen(end, |text| text.trim_end().ends_with(end))
    }

    #[track_caller]
    pub fn await_screen(&mut self, what: &str, holds: impl Fn(&str) -> bool) -> &mut Self {
        let deadline = Instant::now() + PATIENCE;
        while !holds(&self.text()) {
            let left = deadline.checked_duration_since(Instant::now());
            let Some(bytes) = left.and_then(|left| self.arrivals.recv_timeout(left).ok()) else {
                panic!("waited for {what:?}, and saw:\n{}", self.text());
            };
            self.screen.process(&bytes);
            self.raw += &String::from_utf8_lossy(&bytes);
        }
        self
    }

    pub fn quit(&mut self) {
        self.quit_with("\x04");
    }

    pub fn quit_with(&mut self, keys: &str) {
        self.press(keys);
        let status = self.child.wait_timeout(PATIENCE).unwrap();
        assert!(status.is_some_and(|status| status.success()), "{status:?}");
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
