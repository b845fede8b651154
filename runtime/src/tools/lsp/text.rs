//! An open text, and the protocol's names for places: URIs, and columns in UTF-16.

use kc3_lang::{Place, Source};
use serde_json::{Value as Json, json};
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(super) struct Text {
    pub uri: String,
    pub path: PathBuf,
    pub source: Arc<Source>,
}

fn path_of(uri: &str) -> PathBuf {
    let Some(path) = uri.strip_prefix("file://").and_then(|rest| Some(&rest[rest.find('/')?..]))
    else {
        // A text that was never saved has no neighbours.
        return Path::new("/dev/null").join(uri.replace('/', "_"));
    };
    let (mut parts, mut bytes): (_, Vec<u8>) = (path.split('%'), Vec::new());
    bytes.extend(parts.next().unwrap_or_default().bytes());
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(part.bytes())),
        }
    }
    OsString::from_vec(bytes).into()
}

fn uri_of(path: &Path) -> String {
    let escaped = path.as_os_str().as_encoded_bytes().iter().map(|&byte| match byte {
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("%{byte:02X}"),
    });
    format!("file://{}", String::from_iter(escaped))
}

fn position(source: &Arc<Source>, at: usize) -> Json {
    let place = Place::new(source, at..at);
    let before = &source.text()[..place.range().start];
    let line = &before[before.rfind('\n').map_or(0, |end| end + 1)..];
    let column = if line.is_ascii() { line.len() } else { line.encode_utf16().count() };
    json!({"line": place.line_and_column().0 - 1, "character": column})
}

pub(super) fn range(source: &Arc<Source>, range: Range<usize>) -> Json {
    json!({"start": position(source, range.start), "end": position(source, range.end)})
}

pub(super) fn range_of(place: &Place) -> Json {
    range(place.source(), place.range())
}

impl Text {
    pub fn new(uri: &str, content: &str) -> Self {
        let path = path_of(uri);
        // A source drops one byte-order mark, but the editor counts it as a column.
        let mark = if content.starts_with('\u{feff}') { "\u{feff}" } else { "" };
        let source = Source::new(path.to_string_lossy(), &format!("{mark}{content}"));
        Self { uri: uri.into(), path, source }
    }

    /// A position past the end of a line, or of the text, means that end.
    pub fn offset(&self, position: &Json) -> usize {
        let [line, column] =
            ["line", "character"].map(|it| position[it].as_u64().unwrap_or(0) as usize);
        let text = self.source.text();
        let start: usize = text.split_inclusive('\n').take(line).map(str::len).sum();
        let mut units = 0;
        let is_reached = |character: char| {
            units += character.len_utf16();
            units > column || character == '\n'
        };
        text[start..].find(is_reached).map_or(text.len(), |at| start + at)
    }

    pub fn location(&self, place: &Place) -> Json {
        let is_here = Arc::ptr_eq(place.source(), &self.source);
        let uri = if is_here { self.uri.clone() } else { uri_of(place.source().name().as_ref()) };
        json!({"uri": uri, "range": range_of(place)})
    }
}
