//! `kc3 top`. The service makes the tables; one thread here asks for them, and another reads keys,
//! so a slow answer holds up neither.

mod draw;

use crate::cli::Screen;
use crate::cli::remote::Client;
use kc3_lang::{Fault, FaultKind};
use kc3_library::signals::{self, SIGINT, SIGTERM};
use kc3_vm::output::Standard;
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;
use ratatui::widgets::TableState;
use serde_json::{Value as Json, json};
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

const REFRESH: Duration = Duration::from_secs(1);
/// How soon a new size of the window is seen.
const REDRAW: Duration = Duration::from_millis(250);
/// With no answer for this long, the screen says that its figures are old.
const STALE: Duration = Duration::from_secs(3);
const PAGE: isize = 20;

enum Event {
    Key(Key),
    Answer(io::Result<Json>),
    Quit,
}

#[derive(Default)]
struct Display {
    title: String,
    answer: Json,
    /// Since the last answer.
    silence: Duration,
    view: usize,
    table: TableState,
    /// The selection follows this actor as the rows change places.
    followed: Option<u64>,
}

fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}

impl Display {
    fn actor(&self) -> Option<u64> {
        self.followed.or_else(|| self.answer["actors"][self.table.selected()?].as_u64())
    }

    fn question(&self) -> Json {
        json!({"view": self.answer["views"][self.view], "actor": self.actor()})
    }

    fn take(&mut self, answer: Json) {
        self.answer = answer;
        let actors = items(&self.answer["actors"]);
        let followed =
            actors.iter().position(|id| id.as_u64().is_some_and(|id| Some(id) == self.followed));
        self.followed = self.followed.filter(|_| followed.is_some());
        let kept = self.table.selected().unwrap_or(0).min(actors.len().saturating_sub(1));
        self.table.select(followed.or(Some(kept)));
    }

    fn press(&mut self, key: Key) {
        let (views, rows) =
            (items(&self.answer["views"]).len().max(1), items(&self.answer["rows"]).len());
        let (view, step) = match key {
            Key::Char('\t') | Key::Right => ((self.view + 1) % views, 0),
            Key::BackTab | Key::Left => ((self.view + views - 1) % views, 0),
            Key::Char(digit @ '1'..='9') => ((digit as usize - '1' as usize).min(views - 1), 0),
            Key::Down | Key::Char('j') => (self.view, 1),
            Key::Up | Key::Char('k') => (self.view, -1),
            Key::PageDown => (self.view, PAGE),
            Key::PageUp => (self.view, -PAGE),
            _ => return,
        };
        if std::mem::replace(&mut self.view, view) != view {
            (self.table, self.followed) = (TableState::default().with_selected(0), None);
        } else if step != 0 {
            let row = self.table.selected().unwrap_or(0).saturating_add_signed(step);
            let row = row.min(rows.saturating_sub(1));
            self.table.select(Some(row));
            self.followed = self.answer["actors"][row].as_u64();
        }
    }
}

/// Asks the newest question, again and again.
fn ask(client: &Client, questions: &Receiver<Json>, events: &Sender<Event>) {
    let mut question = json!({});
    loop {
        let answer = client.observe(&question);
        let has_failed = answer.is_err();
        if events.send(Event::Answer(answer)).is_err() || has_failed {
            return;
        }
        match questions.recv_timeout(REFRESH) {
            Ok(newer) => question = questions.try_iter().last().unwrap_or(newer),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

pub fn watch(host: &str, port: u16) -> Result<bool, Fault> {
    let outcome = show(host, port);
    // The code that leaves the alternate screen must get out before an error is written.
    let flushed = io::stdout().flush();
    outcome.and(flushed.map(|()| true).map_err(Fault::from))
}

fn show(host: &str, port: u16) -> Result<(), Fault> {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        let fault = Fault::new(FaultKind::Io, "kc3 top needs a terminal");
        return Err(fault.with_hint("for a program, start the service with --metrics"));
    }
    let client = Client::connect(host, port, Screen::default(), Standard::shared())?;
    let ((sender, events), (asker, questions)) = (channel::<Event>(), channel::<Json>());
    let (keys, quit) = (sender.clone(), sender.clone());
    let _listening = signals::listen(&[SIGINT, SIGTERM], move || _ = quit.send(Event::Quit))?;
    let screen = io::stdout().into_raw_mode()?.into_alternate_screen()?;
    let mut terminal = Terminal::new(TermionBackend::new(screen))?;
    std::thread::Builder::new().spawn(move || ask(&client, &questions, &sender))?;
    std::thread::Builder::new().spawn(move || {
        let pressed = io::stdin().keys().map_while(Result::ok).map(Event::Key);
        pressed.chain([Event::Quit]).try_for_each(|event| keys.send(event)).is_ok()
    })?;
    let mut display = Display { title: format!("{host}:{port}"), ..Display::default() };
    let (mut asked, mut answered) = (Json::Null, Instant::now());
    loop {
        display.silence = answered.elapsed();
        terminal.draw(|frame| draw::all(frame, &mut display))?;
        match events.recv_timeout(REDRAW) {
            Ok(Event::Quit | Event::Key(Key::Char('q') | Key::Ctrl('c' | 'd'))) => return Ok(()),
            Ok(Event::Key(key)) => display.press(key),
            Ok(Event::Answer(answer)) => {
                display.take(answer.map_err(|error| Fault::from(error).within(&display.title))?);
                answered = Instant::now();
            }
            Err(_) => continue,
        }
        if display.question() != asked {
            asked = display.question();
            // If that thread has ended, its error is on the way.
            let _ = asker.send(asked.clone());
        }
    }
}
