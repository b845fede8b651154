//! Telling the encoding of a file.

use std::io::{self, BufRead, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, MACINTOSH, UTF_8, UTF_16BE, UTF_16LE};
use kc3_lang::{Fault, FaultKind};

use crate::message::shown;

/// The encoding that the `start` of a file or the user's `label` settles, if any.
pub fn evident(start: &[u8], label: Option<&str>) -> Result<Option<&'static Encoding>, Fault> {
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
    if let Some(label) = label {
        return Encoding::for_label_no_replacement(label.as_bytes()).map(Some).ok_or_else(|| {
            Fault::new(FaultKind::Type, format!("--encoding {} names no encoding", shown(label)))
                .with_hint("some are utf-8, utf-16le, windows-1252, macintosh and shift_jis")
        });
    }
    // Text has no zero bytes, except in UTF-16, where every delimiter and line end has one.
    let zeros = |first| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    let wide =
        (even.max(odd) * 20 > start.len()).then_some(if odd > even { UTF_16LE } else { UTF_16BE });
    Ok(Encoding::for_bom(start).map(|(encoding, _)| encoding).or(wide))
}

/// The likeliest older encoding of a file that is not UTF-8, and a piece of the text in it.
/// `None` also for a file that is mostly UTF-8: it is damaged or joined, and no encoding fits it.
pub fn legacy(mut file: impl BufRead) -> io::Result<Option<(&'static Encoding, String)>> {
    const PIECE_BYTES: u64 = 64 << 10;
    /// The detector is slow, and sure long before this much text that is not ASCII.
    const SAMPLE_BYTES: usize = 1 << 20;
    let (mut sample, mut piece): (Vec<u8>, Vec<u8>) = (Vec::new(), Vec::new());
    let (mut valid, mut invalid, mut has_line_feed) = (0u64, 0u64, false);
    while file.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)? > 0 {
        // In all these encodings a byte below the digits is a whole character.
        while piece.last().is_some_and(|last| *last >= b'0')
            && piece.len() < SAMPLE_BYTES
            && file.by_ref().take(1).read_to_end(&mut piece)? > 0
        {}
        has_line_feed |= piece.contains(&b'\n');
        for word in piece.split(|byte| *byte < b' ' || *byte == b',').filter(|it| !it.is_ascii()) {
            *(if str::from_utf8(word).is_ok() { &mut valid } else { &mut invalid }) += 1;
            if sample.len() < SAMPLE_BYTES {
                sample.extend(word.iter().chain(b"\n"));
            }
        }
        piece.clear();
    }
    // Some words of an older encoding are valid UTF-8 by chance, but few.
    if invalid == 0 || 4 * valid >= invalid {
        return Ok(None);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, true);
    let guess = match detector.guess(None, Utf8Detection::Deny) {
        // The detector knows no encoding of the Macintosh, whose lines end in a carriage return.
        guess if guess.is_single_byte() && !has_line_feed && is_like_macintosh(&sample) => {
            MACINTOSH
        }
        guess => guess,
    };
    let (text, _) = guess.decode_without_bom_handling(&sample);
    let line = text.lines().next().unwrap_or_default();
    let before = line.find(|it: char| !it.is_ascii()).unwrap_or(0).saturating_sub(20);
    Ok((guess != UTF_8).then(|| (guess, shown(&line[before..]))))
}

/// Its accented letters lie where Windows has punctuation.
fn is_like_macintosh(sample: &[u8]) -> bool {
    let count =
        |range: std::ops::RangeInclusive<u8>| sample.iter().filter(|it| range.contains(it)).count();
    count(0x80..=0x9f) > count(0xc0..=0xff)
}
