//! Case and words in bytes that are mostly UTF-8.

use unicode_segmentation::UnicodeSegmentation;

pub(crate) fn recase(bytes: &[u8], change: fn(&str) -> String) -> Vec<u8> {
    let chunks = bytes.utf8_chunks();
    chunks.flat_map(|chunk| [change(chunk.valid()).as_bytes(), chunk.invalid()].concat()).collect()
}

/// The same bytes for texts that differ only in case. Unlike lower case, it does not depend on what
/// follows a letter.
pub(crate) fn folded(bytes: &[u8]) -> Vec<u8> {
    recase(bytes, |text| {
        let fold = |letter: char| {
            let upper = letter.to_lowercase().flat_map(char::to_uppercase);
            // The dotless i shares its capital with i, and yet is another letter.
            upper
                .flat_map(char::to_lowercase)
                .map(move |it| if letter == 'ı' { letter } else { it })
        };
        text.chars().flat_map(fold).collect()
    })
}

/// The runs of letters and digits, each with the marks and joiners that belong to it.
pub(crate) fn each_word<'a>(bytes: &'a [u8], mut visit: impl FnMut(&'a str)) {
    for text in bytes.utf8_chunks().map(|chunk| chunk.valid()) {
        if text.is_ascii() {
            let runs = text.split(|it: char| !it.is_ascii_alphanumeric());
            runs.filter(|run| !run.is_empty()).for_each(&mut visit);
            continue;
        }
        let mut start: Option<usize> = None;
        for (at, grapheme) in text.grapheme_indices(true).chain([(text.len(), "")]) {
            if grapheme.contains(char::is_alphanumeric)
                && !grapheme.starts_with(char::is_whitespace)
            {
                start.get_or_insert(at);
            } else if let Some(start) = start.take() {
                visit(&text[start..at]);
            }
        }
    }
}

/// The bytes of each character, and each piece that is none.
pub(crate) fn units(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.utf8_chunks().flat_map(|chunk| {
        let characters = chunk.valid().split_inclusive(|_: char| true).map(str::as_bytes);
        characters.chain(Some(chunk.invalid()).filter(|it| !it.is_empty()))
    })
}

pub(crate) fn trimmed(bytes: &[u8]) -> &[u8] {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.trim().as_bytes();
    }
    let first = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let last = bytes.utf8_chunks().last().filter(|chunk| chunk.invalid().is_empty());
    let last = last.map_or("", |chunk| chunk.valid());
    &bytes[first.len() - first.trim_start().len()..bytes.len() - last.len() + last.trim_end().len()]
}
