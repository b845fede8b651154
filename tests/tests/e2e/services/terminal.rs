//! A command on a real pseudo-terminal, and the screen that a user would see.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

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
    /// The command must make the terminal its own, as `setsid --ctty` does, or Ctrl-C is lost.
    pub fn start(mut command: Command) -> Self {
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
        let mut terminal = Self {
            child,
            keyboard,
            arrivals,
            screen: vt100::Parser::new(ROWS, COLUMNS, 0),
            raw: String::new(),
        };
        terminal.await_end(">");
        terminal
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
        while !self.text().trim_end().ends_with(end) {
            let Ok(bytes) = self.arrivals.recv_timeout(PATIENCE) else {
                panic!("waited for {end:?}, and saw:\n{}", self.text());
            };
            self.screen.process(&bytes);
            self.raw += &String::from_utf8_lossy(&bytes);
        }
        self
    }

    pub fn quit(&mut self) {
        self.press("\x04");
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
