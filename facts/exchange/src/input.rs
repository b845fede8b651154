//! A file as people save it, read as UTF-8 with `\n` line ends.

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read};
use std::path::PathBuf;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use kc3_lang::{Fault, FaultKind};

use crate::{RECORD_BYTES, refusal, trim};

const CHUNK_BYTES: u64 = 64 << 10;

/// A regular file, which a reader may go through more than once.
pub struct Input {
    pub path: PathBuf,
    /// A label such as `windows-1252`. A byte-order mark overrules it.
    pub encoding: Option<String>,
}

impl Input {
    pub fn open(&self) -> Result<impl BufRead + use<>, Fault> {
        let mut file = File::open(&self.path)?;
        let mut raw = Vec::new();
        (&mut file).take(CHUNK_BYTES).read_to_end(&mut raw)?;
        let decoder = self.choose_encoding(&raw)?.new_decoder();
        let text = Vec::new();
        Ok(Text { file, decoder, raw, text, start: 0, line: 1, after_cr: false, ended: false })
    }

    fn choose_encoding(&self, start: &[u8]) -> Result<&'static Encoding, Fault> {
        let not_text = |what: &str, hint: &str| {
            Err(Fault::new(FaultKind::Syntax, format!("this is {what}")).with_hint(hint))
        };
        match start {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return not_text("a workbook or an archive, not text", "save the sheet as CSV");
            }
            [0x1f, 0x8b, ..] => return not_text("a gzip file, not text", "unpack it first"),
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return not_text("UTF-32 text", "save the file as UTF-8");
            }
            _ => {}
        }
        if let Some(label) = &self.encoding {
            return Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Fault::new(FaultKind::Type, format!("--encoding {label} names no encoding"))
                    .with_hint("some are utf-8, utf-16le, windows-1252, macintosh and shift_jis")
            });
        }
        // Text has no zero bytes, except in UTF-16, where every delimiter and line end has one.
        let zeros = |first| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
        let (even, odd) = (zeros(0), zeros(1));
        Ok(match even.max(odd) * 20 > start.len() {
            true if odd > even => UTF_16LE,
            true => UTF_16BE,
            false => UTF_8,
        })
    }

    /// Calls `visit` with the number and the trimmed text of each line that is not blank.
    pub(crate) fn each_line(
        &self,
        mut visit: impl FnMut(u64, &str) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (mut text, mut line) = (self.open()?, String::new());
        for number in 1.. {
            line.clear();
            match (&mut text).take(RECORD_BYTES as u64).read_line(&mut line)? {
                0 => break,
                RECORD_BYTES => {
                    return Err(refusal(number, format!("longer than {RECORD_BYTES} bytes")));
                }
                _ if trim(&line).is_empty() => {}
                _ => visit(number, trim(&line))?,
            }
        }
        Ok(())
    }
}

struct Text {
    file: File,
    decoder: Decoder,
    /// Read, and not yet decoded.
    raw: Vec<u8>,
    text: Vec<u8>,
    start: usize,
    line: u64,
    after_cr: bool,
    ended: bool,
}

impl Text {
    fn decode_chunk(&mut self) -> io::Result<()> {
        self.ended = (&mut self.file).take(CHUNK_BYTES).read_to_end(&mut self.raw)? == 0;
        let room = self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
        self.text.resize(room.unwrap_or(0), 0);
        let (outcome, read, written) =
            self.decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.text, self.ended);
        self.raw.drain(..read);
        self.text.truncate(written);
        self.start = 0;
        self.text.retain_mut(|byte| {
            let second_half =
                std::mem::replace(&mut self.after_cr, *byte == b'\r') && *byte == b'\n';
            if *byte == b'\r' {
                *byte = b'\n';
            }
            self.line += u64::from(*byte == b'\n' && !second_half);
            !second_half
        });
        if let DecoderResult::Malformed(..) = outcome {
            self.text.clear();
            let message = format!(
                "line {} is not valid {}; name the file's encoding, as in --encoding windows-1252",
                self.line,
                self.decoder.encoding().name()
            );
            return Err(io::Error::new(ErrorKind::InvalidData, message));
        }
        Ok(())
    }
}

impl BufRead for Text {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.start == self.text.len() && !self.ended {
            self.decode_chunk()?;
        }
        Ok(&self.text[self.start..])
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

impl Read for Text {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
