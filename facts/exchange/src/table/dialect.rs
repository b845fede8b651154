//! Finding the delimiter of a table, and whether its quotes enclose cells.

use std::io::BufRead;

use kc3_lang::Fault;

use super::options::TableOptions;
use super::rows::{Dialect, Row, commonest, first_wide_row, rows, sample};
use crate::input::{RECORD_BYTES, trim};
use crate::message::shown;

/// Of two that fit equally well, the earlier is less likely to occur inside cells.
const DELIMITERS: [u8; 4] = *b"\t;,|";

/// The delimiter for a table that starts with `start`, and a notice if it is in doubt.
pub fn delimiter(start: &[u8], options: &TableOptions) -> (u8, Option<String>) {
    if options.expects_tabs && start.contains(&b'\t') {
        return (b'\t', None);
    }
    let rank = |quotes: bool| {
        let mut ranked = DELIMITERS.map(|it| (merit(start, Dialect { delimiter: it, quotes }), it));
        ranked.sort_by_key(|(merit, _)| std::cmp::Reverse(*merit));
        ranked
    };
    let splits_two_rows = |(_, points): (bool, usize)| points > 2;
    let mut ranked = rank(options.quotes.unwrap_or(true));
    // A stray quote near the top hides the rows below it.
    if !splits_two_rows(ranked[0].0) {
        ranked = Some(rank(false)).filter(|other| splits_two_rows(other[0].0)).unwrap_or(ranked);
    }
    let [(best, chosen), (next, other), ..] = ranked;
    let [name, other] = [chosen, other].map(|it| shown(&char::from(it).to_string()));
    let doubt = (best == next && best.0)
        .then(|| format!("{other} would fit too"))
        .or_else(|| (options.expects_tabs && best.0).then(|| "there are no tabs".into()));
    let notice =
        |doubt| format!("the cells are split at {name}, but {doubt}; --delimiter settles it");
    (chosen, doubt.map(notice))
}

/// Whether it gives a table with a header; then how many lines it splits, and makes alike.
fn merit(start: &[u8], dialect: Dialect) -> (bool, usize) {
    let rows: Vec<Row> = sample(rows(start, dialect, 1)).map_while(Result::ok).collect();
    let widths = || rows.iter().map(|row| row.width).filter(|width| *width > 1);
    let usual = commonest(widths());
    let (split, alike) = (widths().count(), widths().filter(|it| Some(*it) == usual).count());
    // A title may hold any character, but says nothing of the rows below it.
    let has_header = first_wide_row(&rows)
        .is_some_and(|at| rows[at..].iter().all(|row| row.cells.len() <= rows[at].cells.len()));
    (has_header && 2 * split >= rows.len(), split + alike)
}

/// Databases write tabs between cells and quote nothing. Such a file has as many tabs on each line,
/// and breaks or loses rows if its quotes are taken to enclose cells. Gives the line that shows it.
pub fn line_with_text_quote<R: BufRead>(
    open: impl Fn() -> Result<R, Fault>,
    first_line: u64,
) -> Result<Option<u64>, Fault> {
    let (mut text, mut line) = (open()?, String::new());
    let (mut usual_tabs, mut witness): (usize, Option<u64>) = (0, None);
    for number in first_line.. {
        line.clear();
        if std::io::Read::take(&mut text, RECORD_BYTES as u64).read_line(&mut line)? == 0 {
            break;
        }
        let tabs = line.matches('\t').count();
        if usual_tabs == 0 {
            usual_tabs = tabs;
        } else if tabs != usual_tabs && !trim(&line).is_empty() {
            return Ok(None);
        }
        if witness.is_none() && line.split('\t').map(trim).any(is_badly_quoted) {
            witness = Some(number);
        }
    }
    Ok(witness)
}

fn is_badly_quoted(cell: &str) -> bool {
    let is_whole =
        |rest: &str| rest.strip_suffix('"').is_some_and(|it| !it.replace("\"\"", "").contains('"'));
    cell.strip_prefix('"').is_some_and(|rest| !is_whole(rest))
}
