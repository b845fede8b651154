//! The screen of `kc3 top`.

use super::{Display, STALE, items};
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Tabs};
use serde_json::Value as Json;
use unicode_width::UnicodeWidthStr;

const KEYS: &str = " tab, 1-9: view   up, down: actor   q: quit";
const WIDEST_COLUMN: usize = 40;

/// A name must not be able to steer the terminal.
fn text(value: &Json) -> String {
    value.as_str().unwrap_or_default().replace(char::is_control, "\u{fffd}")
}

pub(super) fn all(frame: &mut Frame<'_>, display: &mut Display) {
    let stack_height =
        if display.actor().is_some() { (frame.area().height / 3).min(12) } else { 0 };
    let [one, fill] = [Constraint::Length(1), Constraint::Fill(1)];
    let heights = [one, one, one, fill, Constraint::Length(stack_height), one];
    let [title, summary, tabs, rows, calls, keys] = Layout::vertical(heights).areas(frame.area());
    let mut heading = Line::from(format!(" kc3 top {} ", display.title)).bold();
    if display.silence >= STALE {
        let seconds = display.silence.as_secs();
        heading.push_span(format!(" stale: no answer for {seconds} s ").reversed());
    }
    frame.render_widget(heading, title);
    frame.render_widget(Line::from(format!(" {}", text(&display.answer["summary"]))), summary);
    let names =
        (1..).zip(items(&display.answer["views"])).map(|(n, it)| format!("{n} {}", text(it)));
    frame.render_widget(Tabs::new(names).select(display.view), tabs);
    table(frame, rows, display);
    stack(frame, calls, display);
    frame.render_widget(Line::from(KEYS).dim(), keys);
}

fn table(frame: &mut Frame<'_>, area: Rect, display: &mut Display) {
    let (answer, block) = (&display.answer, Block::new().borders(Borders::TOP));
    let (columns, rows) = (items(&answer["columns"]), items(&answer["rows"]));
    let is_current = answer["view"].is_string() && answer["view"] == answer["views"][display.view];
    if !is_current || rows.is_empty() {
        return frame.render_widget(
            Paragraph::new(if is_current { " none" } else { " …" }).block(block),
            area,
        );
    }
    let is_text = |column: usize| text(&columns[column]).ends_with(' ');
    let row = |cells: &Json| {
        Row::new((0..columns.len()).map(|column| {
            let line = Line::from(text(&cells[column]));
            if is_text(column) { line } else { line.right_aligned() }
        }))
    };
    let widths = (0..columns.len()).map(|column| {
        let cells = rows.iter().map(|row| &row[column]).chain([&columns[column]]);
        let widest = cells.map(|cell| text(cell).width()).max().unwrap_or(0);
        match column + 1 == columns.len() && is_text(column) {
            true => Constraint::Fill(1),
            false => Constraint::Length(widest.min(WIDEST_COLUMN) as u16),
        }
    });
    let table = Table::new(rows.iter().map(row), widths)
        .header(row(&answer["columns"]).bold())
        .column_spacing(2)
        .highlight_symbol(">")
        .row_highlight_style(Style::new().reversed())
        .block(block);
    frame.render_stateful_widget(table, area, &mut display.table);
}

fn stack(frame: &mut Frame<'_>, area: Rect, display: &Display) {
    let Some(actor) = display.actor() else { return };
    let lines: Vec<Line<'_>> = match &display.answer["stack"] {
        _ if display.answer["actor"] != actor => vec![" …".into()],
        Json::Array(calls) => calls.iter().map(|call| format!(" {}", text(call)).into()).collect(),
        _ => vec![" it has ended, or has not come to a pause".into()],
    };
    let block = Block::new().borders(Borders::TOP).title(format!(" stack of actor {actor} "));
    frame.render_widget(Paragraph::new(lines).block(block), area);
}
