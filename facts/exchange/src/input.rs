//! A file as people save it, read as UTF-8 with `\n` line ends.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::PathBuf;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use kc3_lang::Fault;

use crate::encoding;
use crate::message::refusal;
use crate::sink::Sink;

/// The longest line, table row or JSON value that is read.
pub const RECORD_BYTES: usize = 64 << 20;
const CHUNK_BYTES: u64 = 64 << 10;

/// The blanks that typing and joining of files leave around a text.
pub(crate) fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// A regular file, which a reader may go through more than once.
pub struct Input {
    path: PathBuf,
    /// `None` if nothing names it.
    encoding: Option<&'static Encoding>,
}

impl Input {
    /// `encoding` is a label such as `windows-1252`. A byte-order mark overrules it.
    pub fn new(path: impl Into<PathBuf>, encoding: Option<&str>) -> Result<Self, Fault> {
        let (path, mut start) = (path.into(), Vec::new());
        File::open(&path)?.take(CHUNK_BYTES).read_to_end(&mut start)?;
        Ok(Self { path, encoding: encoding::evident(&start, encoding)? })
    }

    /// The same file, in the older encoding that it seems to have if it is not UTF-8.
    pub(crate) fn in_any_encoding(&self, sink: &mut dyn Sink) -> Result<Self, Fault> {
        let mut encoding = self.encoding;
        if encoding.is_none()
            && let Some((guess, example)) =
                encoding::legacy(BufReader::new(File::open(&self.path)?))?
        {
            sink.notice(format!(
                "the file is not UTF-8, and is read as {}, which gives {example}; --encoding names another",
                guess.name()
            ));
            encoding = Some(guess);
        }
        Ok(Self { path: self.path.clone(), encoding })
    }

    pub(crate) fn text(&self) -> Result<impl BufRead + use<>, Fault> {
        self.decoded(true)
    }

    /// For a format in which a string may hold a bare carriage return.
    pub(crate) fn text_with_own_line_ends(&self) -> Result<impl BufRead + use<>, Fault> {
        self.decoded(false)
    }

    fn decoded(&self, unifies_ends: bool) -> Result<Text, Fault> {
        let (file, decoder) =
            (File::open(&self.path)?, self.encoding.unwrap_or(UTF_8).new_decoder());
        let (raw, text) = (Vec::new(), Vec::new());
        Ok(Text {
            file,
            decoder,
            raw,
            text,
            start: 0,
            line: 1,
            unifies_ends,
            after_cr: false,
            ended: false,
        })
    }

    /// Calls `visit` with the number and the trimmed text of each line that is not blank.
    pub(crate) fn each_line(
        &self,
        mut visit: impl FnMut(u64, &str) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (mut text, mut line) = (self.text()?, String::new());
        for number in 1.. {
            line.clear();
            match (&mut text).take(RECORD_BYTES as u64).read_line(&mut line)? {
                0 => break,
                RECORD_BYTES => {
                    return Err(refusal(
                        number,
                        format!("a line may take {} MiB", RECORD_BYTES >> 20),
                    ));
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
    unifies_ends: bool,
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
            self.line += u64::from(matches!(*byte, b'\n' | b'\r') && !second_half);
            if *byte == b'\r' && self.unifies_ends {
                *byte = b'\n';
            }
            !(second_half && self.unifies_ends)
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
