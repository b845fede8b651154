//! The reference implementation's formats, in files made here from their description.

use super::*;

pub const TEXT: &str = "%{module: KC3.Facts.Dump,\n  version: 1}\n1 add {:a, :n, (U16) 1}\n\n\
    # a comment\nadd {:b, :says,\n  \"x#{y}\"}\nadd {:c, :n, 1}\nremove {:c, :n, (U16) 1}\n\
    add {:d, :n, 1}\nremove {:d, :n, 1}\n7 replace {:a, :n, [1.5 | name]}";

fn word(number: usize) -> Vec<u8> {
    [b"_KC3UW__KC3U64_", &number.to_le_bytes()[..]].concat()
}

fn tag(code: u8) -> Vec<u8> {
    [b"_KC3TAG__KC3U8_", &[code][..]].concat()
}

/// A chunk that adds or removes `{n, n, ["text", {n, -1}]}`.
fn chunk(action: u8, n: u8) -> Vec<u8> {
    let inline = |heap: &mut Vec<u8>, marker: &[u8]| {
        heap.extend(marker);
        heap.extend((40 + heap.len() + 8).to_le_bytes());
    };
    let number = [&tag(17)[..], b"_KC3U8_", &[n]].concat();
    let mut heap = [number.clone(), tag(22)].concat();
    inline(&mut heap, b"_KC3PLIST_");
    heap.extend([b"_KC3LIST_", &tag(38)[..], b"_KC3STR__KC3U32_\x04\0\0\0text", &tag(22)].concat());
    inline(&mut heap, b"_KC3PLIST_");
    heap.extend([b"_KC3LIST_", &tag(40)[..]].concat());
    inline(&mut heap, b"_KC3PTUPLE_");
    heap.extend(
        [&word(2)[..], &number, &tag(16), b"_KC3S8_\xff", &tag(22), b"_KC3PLIST_", &[0; 8]]
            .concat(),
    );
    let term = |offset: usize| [b"_KC3PTAG_", &offset.to_le_bytes()[..]].concat();
    let terms = [term(40), term(40), term(40 + number.len())].concat();
    let body = [&word(1)[..], b"_KC3U8_", &[action], b"_KC3FACT_", &terms, &word(1)].concat();
    let sizes = [0, 1, heap.len(), body.len()].map(usize::to_le_bytes).concat();
    [b"KC3MARSH", &sizes[..], &heap, &body].concat()
}

pub fn binary() -> Vec<u8> {
    [chunk(0, 1), chunk(0, 2), chunk(1, 1), chunk(0, 3)].concat()
}

fn converted(bytes: &[u8]) -> String {
    let disk = SimulatedDisk::default();
    disk.put(path(), bytes);
    let first = all(&open(&disk));
    assert_eq!(disk.contents(Path::new("test.facts.orig")).unwrap(), bytes);
    assert_eq!(all(&open(&disk)), first);
    first
}

#[test]
fn a_text_file_opens_however_it_was_saved() {
    let expected = converted(TEXT.as_bytes());
    assert_eq!(expected, r#"{:a, :n, [(F64) 1.5 | name]} {:b, :says, "x\#{y}"} {:c, :n, 1}"#);
    let utf16 = "\u{feff}".encode_utf16().chain(TEXT.encode_utf16()).flat_map(u16::to_le_bytes);
    let others =
        [TEXT.replace('\n', "\r\n"), TEXT.replace('\n', "\r"), format!("\u{feff}{TEXT}\n")];
    for bytes in others.map(String::into_bytes).into_iter().chain([utf16.collect()]) {
        assert_eq!(converted(&bytes), expected);
    }
}

#[test]
fn a_bad_entry_is_an_error_with_its_line() {
    let disk = SimulatedDisk::default();
    disk.put(path(), TEXT.replace("add {:d", "put {:d").as_bytes());
    let error = Database::new().open(path(), &on(&disk, Sync::Commit)).unwrap_err().to_string();
    assert!(error.contains("line 10, column 1: expected add, remove or replace"), "{error}");
}

#[test]
fn a_binary_file_opens_also_with_a_torn_last_chunk() {
    let bytes = binary();
    assert_eq!(converted(&bytes), r#"{2, 2, ["text", {2, -1}]} {3, 3, ["text", {3, -1}]}"#);
    for cut in bytes.len() * 3 / 4..bytes.len() {
        assert_eq!(converted(&bytes[..cut]), r#"{2, 2, ["text", {2, -1}]}"#);
    }
}
