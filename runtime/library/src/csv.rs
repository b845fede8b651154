//! The `CSV` module, on the reader that imports use.

use crate::module::{Module, flag, option, options};
use crate::os::batches::{self, BATCH_BYTES};
use crate::os::file::{on, path};
use crate::os::pieces;
use kc3_exchange::{CellOptions, Cells, write_cells};
use kc3_lang::value::{ListBuilder, Map};
use kc3_lang::{Fault, FaultKind, Value, limits, print};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop, offload_above, weight};
use std::collections::hash_map::Entry;
use std::io::Write;

pub(crate) static CSV: Module = Module {
    name: "CSV",
    builtins: &[
        Builtin::heavy(
            "parse(s[, options])",
            "The rows, each a list of strings; with `headers: true` each a map by the first row. The other options are \
             `delimiter`, `encoding` and `guard`.",
            |a| {
                let (mut cells, mut rows) =
                    (Cells::new(a[0].bytes()?, &reading(a.get(1))?)?, ListBuilder::default());
                while let Some(row) = cells.next_row()? {
                    limits::BYTES.check(cells.count() * limits::LIST_CELL_BYTES)?;
                    rows.push(row);
                }
                Ok(rows.finish())
            },
        ),
        Builtin::native(
            "write([to, ]rows[, options])",
            "The text of rows that are lists, or maps under `headers`, which `header_row: false` leaves out of a later piece. Given a path or a file's handle first, it writes there. \
             Text that a spreadsheet would compute gets a `'`, which `parse` takes off, unless `guard: false`.",
            write,
        ),
        Builtin::blocking("rows(path, options, caller)", "", |a| {
            let (caller, name) = (a[2].text()?.to_owned(), path(&a[0])?.to_owned());
            let options = reading(a.get(1)).map_err(|fault| fault.within(&caller))?;
            let file =
                on(&a[0], |path| std::fs::File::open(path)).map_err(|it| it.within(&caller))?;
            let blame = move |fault: Fault| fault.within(format_args!("{caller}: {name:?}"));
            let mut cells = Cells::new(file, &options).map_err(&blame)?;
            Ok(batches::start(move |rows| {
                let end = cells.position() + BATCH_BYTES as u64;
                while cells.position() < end
                    && let Some(row) = cells.next_row().map_err(&blame)?
                {
                    rows.push(row);
                }
                Ok(())
            }))
        }),
    ],
    source: r#"
## each(path, f[, options])
## Calls `f(row)` for each row of a file of any size, as `parse` gives it. Gives `true`.
def each = fn {
  (path, f) { each(path, f, %{}) }
  (path, f, options) {
    batches = rows(path, options, "CSV.each")
    while batch = File.next_batch(batches) do List.do(batch, row, f(row)) end
    true
  }
}

## reduce(path, start, f[, options])
## The same, but folds the rows with `f(row, so_far)`.
def reduce = fn {
  (path, so_far, f) { reduce(path, so_far, f, %{}) }
  (path, so_far, f, options) {
    batches = rows(path, options, "CSV.reduce")
    while batch = File.next_batch(batches) do List.do(batch, row, so_far = f(row, so_far)) end
    so_far
  }
}
"#,
};

fn dialect(options: Map<'_>) -> Result<CellOptions, Fault> {
    let delimiter = option(options, "delimiter", |given| match print::text(given)?[..] {
        [byte] if byte.is_ascii() && !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(Fault::expected("one ASCII character that is no quote or line end", given)),
    })?;
    let (delimiter, guards) = (delimiter.unwrap_or(b','), flag(options, "guard", true)?);
    Ok(CellOptions { delimiter, guards, has_header: false, encoding: None })
}

fn reading(given: Option<&Value>) -> Result<CellOptions, Fault> {
    let options = options(given, &["headers", "delimiter", "encoding", "guard"])?;
    let encoding = option(options, "encoding", Argument::text)?.map(str::to_owned);
    Ok(CellOptions { has_header: flag(options, "headers", false)?, encoding, ..dialect(options)? })
}

/// The columns for rows that are maps. A key belongs to the column of its text, so `:a` to "a".
#[derive(Default)]
struct Columns {
    names: Vec<Value>,
    by_text: foldhash::HashMap<Vec<u8>, usize>,
    by_key: foldhash::HashMap<Value, Option<usize>>,
}

impl Columns {
    fn named(names: impl Iterator<Item = Value>) -> Result<Self, Fault> {
        let (mut columns, mut seen) = (Self::default(), foldhash::HashSet::default());
        for name in names.filter(|name| seen.insert(name.clone())) {
            if let Entry::Vacant(entry) = columns.by_text.entry(print::text(&name)?) {
                entry.insert(columns.names.len());
                columns.names.push(name);
            }
        }
        Ok(columns)
    }

    fn cells(&mut self, row: Map<'_>) -> Result<Vec<Value>, Fault> {
        let mut cells: Vec<Option<Value>> = vec![None; self.names.len()];
        for (key, cell) in row.entries_as_printed() {
            let column = match self.by_key.entry(key) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    let column = self.by_text.get(&print::text(new.key())?).copied();
                    *new.insert(column)
                }
            };
            if let Some(at) = column
                && cells[at].replace(cell.clone()).is_some()
            {
                let message = format!("two keys name the column {}", print::brief(&self.names[at]));
                return Err(Fault::new(FaultKind::Type, message));
            }
        }
        Ok(cells.into_iter().map(Value::from).collect())
    }
}

fn text(rows: &Value, given: Option<&Value>) -> Result<Vec<u8>, Fault> {
    let options = options(given, &["headers", "header_row", "delimiter", "guard"])?;
    let (dialect, mut out) = (dialect(options)?, Vec::new());
    let (mut columns, has_header) = match options.field("headers") {
        Some(names) if names.is_list() => {
            let names = names.clone().into_vec()?;
            let columns = Columns::named(names.iter().cloned())?;
            if columns.names.len() < names.len() {
                return Err(Fault::expected("headers that differ", &Value::list(names)));
            }
            (columns, true)
        }
        _ => {
            let maps = rows.all_items()?.filter_map(Value::as_map);
            let keys = maps.flat_map(|row| row.entries_as_printed()).map(|(key, _)| key);
            (Columns::named(keys)?, flag(options, "headers", true)?)
        }
    };
    if flag(options, "header_row", has_header)? && !columns.names.is_empty() {
        write_cells(&columns.names, &dialect, &mut out)?;
    }
    for (number, row) in (1..).zip(rows.clone().into_vec()?) {
        let cells: Result<Vec<Value>, Fault> = match (row.as_map(), row.as_tuple()) {
            (Some(map), _) => columns.cells(map),
            (_, Some(cells)) => Ok(cells.into()),
            _ => row.clone().into_vec(),
        };
        let written = cells.and_then(|cells| write_cells(&cells, &dialect, &mut out));
        written.map_err(|fault| fault.within(format_args!("row {number}")))?;
        limits::BYTES.check(out.len())?;
    }
    Ok(out)
}

fn write(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let arguments = arguments.to_vec();
    if arguments[0].is_list() && arguments.len() < 3 || arguments.len() == 1 {
        return offload_above(cx, weight(&arguments[0]).saturating_mul(4), move || {
            text(&arguments[0], arguments.get(1)).map(|text| Value::from_bytes(&text))
        });
    }
    cx.secure()?;
    Err(Stop::offload(move || {
        let text = text(&arguments[1], arguments.get(2))?;
        if pieces::is_handle(&arguments[0]) {
            return pieces::write(&arguments[0], &text);
        }
        on(&arguments[0], |path| pieces::replace(path, None, |file| file.write_all(&text)))?;
        Ok(text.len().into())
    }))
}
