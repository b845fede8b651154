//! Tables for programs: each cell is the text that was written, and nothing is guessed.

use std::io::{self, BufReader, Cursor, ErrorKind, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use kc3_lang::{Fault, FaultKind, Value, View, print};

use super::formula::is_like_formula;
use super::rows::{Dialect, Guard, reader};
use crate::decimal::{digits_of, nearest};
use crate::json::iso_8601;
use crate::message::refusal;

const CHUNK_BYTES: usize = 64 << 10;

pub struct CellOptions {
    pub delimiter: u8,
    /// Whether the rows are maps, by the names in the first.
    pub has_header: bool,
    /// Whether an apostrophe keeps a text from being a formula.
    pub guards: bool,
    /// A label such as `windows-1252`. A byte-order mark overrules it.
    pub encoding: Option<String>,
}

/// A number with a sign computes nothing but itself.
fn needs_guard(text: &str) -> bool {
    is_like_formula(text) && nearest(text.trim_start_matches('\'')).is_none()
}

/// Text in any encoding, as UTF-8 without its mark.
struct Decoded<R> {
    source: io::Chain<Cursor<Vec<u8>>, R>,
    /// `None` for UTF-8, which is checked row by row.
    decoder: Option<Decoder>,
    text: Cursor<Vec<u8>>,
    line: u64,
    has_ended: bool,
}

impl<R: Read> Decoded<R> {
    fn new(mut source: R, label: Option<&str>) -> Result<Self, Fault> {
        let mut start: Vec<u8> = Vec::new();
        source.by_ref().take(3).read_to_end(&mut start)?;
        let named = label.map_or(Ok(UTF_8), |label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Fault::expected("an encoding such as \"windows-1252\"", &label.into())
            })
        })?;
        let (encoding, mark) = Encoding::for_bom(&start).unwrap_or((named, 0));
        Ok(Self {
            source: Cursor::new(start.split_off(mark)).chain(source),
            decoder: (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling()),
            text: Cursor::default(),
            line: 1,
            has_ended: false,
        })
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(decoder) = &mut self.decoder else { return self.source.read(buffer) };
        while self.text.position() == self.text.get_ref().len() as u64 && !self.has_ended {
            let mut raw: Vec<u8> = Vec::new();
            self.has_ended =
                self.source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut raw)? == 0;
            let mut text =
                vec![0; decoder.max_utf8_buffer_length_without_replacement(raw.len()).unwrap_or(0)];
            let (outcome, _, written) =
                decoder.decode_to_utf8_without_replacement(&raw, &mut text, self.has_ended);
            text.truncate(written);
            self.line += text.iter().filter(|byte| **byte == b'\n').count() as u64;
            if outcome != DecoderResult::InputEmpty {
                let message =
                    format!("line {} is not valid {}", self.line, decoder.encoding().name());
                return Err(io::Error::new(ErrorKind::InvalidData, message));
            }
            self.text = Cursor::new(text);
        }
        self.text.read(buffer)
    }
}

/// The rows of a table. Blank lines are passed over.
pub struct Cells<R> {
    reader: csv::Reader<Guard<BufReader<Decoded<R>>>>,
    record: csv::ByteRecord,
    guards: bool,
    /// The names, and a map of them, which each row starts as.
    header: Option<(Vec<Value>, Value)>,
    count: usize,
}

impl<R: Read> Cells<R> {
    pub fn new(source: R, options: &CellOptions) -> Result<Self, Fault> {
        let text = BufReader::new(Decoded::new(source, options.encoding.as_deref())?);
        let reader = reader(text, Dialect { delimiter: options.delimiter, quotes: true }, 1, true);
        let mut cells = Self {
            reader,
            record: csv::ByteRecord::new(),
            guards: options.guards,
            header: None,
            count: 0,
        };
        if options.has_header
            && let Some(names) = cells.next_row()?
        {
            let (names, mut blank) = (names.into_vec()?, Value::map([]));
            for name in &names {
                if blank.as_map().is_some_and(|earlier| earlier.get(name).is_some()) {
                    return Err(refusal(
                        cells.line(),
                        format!("two columns are named {}", print::brief(name)),
                    ));
                }
                blank.map_put(name.clone(), Value::VOID);
            }
            cells.header = Some((names, blank));
        }
        Ok(cells)
    }

    /// How many bytes have been read.
    pub fn position(&self) -> u64 {
        self.reader.position().byte()
    }

    /// How many cells have been read.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The one on which the last row starts. The guard ends every row with one `\n`.
    fn line(&self) -> u64 {
        let inside = self.record.as_slice().iter().filter(|byte| **byte == b'\n').count();
        self.reader.position().line().saturating_sub(1 + inside as u64)
    }

    fn cell(&self, bytes: &[u8]) -> Value {
        let is_guarded = |rest: &&[u8]| self.guards && str::from_utf8(rest).is_ok_and(needs_guard);
        Value::from_bytes(bytes.strip_prefix(b"'").filter(is_guarded).unwrap_or(bytes))
    }

    /// A list of strings, or a map of them.
    pub fn next_row(&mut self) -> Result<Option<Value>, Fault> {
        match self.reader.read_byte_record(&mut self.record).map_err(csv::Error::into_kind) {
            Ok(true) => self.count += self.record.len(),
            Ok(false) => return Ok(None),
            Err(csv::ErrorKind::Io(error)) if error.kind() != ErrorKind::InvalidData => {
                return Err(error.into());
            }
            Err(csv::ErrorKind::Io(error)) => {
                return Err(Fault::new(FaultKind::Syntax, error.to_string()));
            }
            Err(other) => return Err(Fault::new(FaultKind::Syntax, format!("{other:?}"))),
        }
        if !self.record.as_slice().is_ascii()
            && self.record.iter().any(|it| str::from_utf8(it).is_err())
        {
            return Err(refusal(self.line(), "the text is not UTF-8")
                .with_hint("name its encoding, as in %{encoding: \"windows-1252\"}"));
        }
        let cells = (0..self.record.len()).map(|at| self.cell(&self.record[at]));
        let Some((names, blank)) = &self.header else { return Ok(Some(Value::list(cells))) };
        if cells.len() != names.len() {
            let message =
                format!("the row has {} cells, and the header {}", cells.len(), names.len());
            return Err(refusal(self.line(), message));
        }
        let mut row = blank.clone();
        names.iter().zip(cells).for_each(|(name, cell)| row.map_put(name.clone(), cell));
        Ok(Some(row))
    }
}

fn text_of(cell: &Value) -> Result<String, Fault> {
    match cell.view() {
        View::Void => return Ok(String::new()),
        View::Ratio(ratio) if let Some(digits) = digits_of(ratio) => return Ok(digits),
        _ if print::is_plain(cell) => {}
        _ => {
            return iso_8601(cell).unwrap_or_else(|| {
                Err(Fault::expected("text, a number or a time in a cell", cell))
            });
        }
    }
    String::from_utf8(print::text(cell)?).map_err(|_| Fault::expected("text in UTF-8", cell))
}

/// One row. A cell with any usual delimiter is quoted, as a spreadsheet may split at another than ours.
pub fn write_cells(cells: &[Value], options: &CellOptions, out: &mut Vec<u8>) -> Result<(), Fault> {
    for (index, cell) in cells.iter().enumerate() {
        let text = text_of(cell)?;
        let guard = if options.guards && needs_guard(&text) { "'" } else { "" };
        let is_quoted =
            text.bytes().any(|it| it == options.delimiter || b"\",;\t\r\n".contains(&it))
                || text.starts_with([' ', '\u{feff}'])
                || text.ends_with(' ')
                || (text.is_empty() && cells.len() == 1);
        out.extend((index > 0).then_some(options.delimiter));
        match is_quoted {
            true => out.extend(format!("\"{guard}{}\"", text.replace('"', "\"\"")).bytes()),
            false => out.extend(guard.bytes().chain(text.bytes())),
        }
    }
    out.push(b'\n');
    Ok(())
}
