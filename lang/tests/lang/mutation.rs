//! Damaged source is read or refused. `KC3_FUZZ_ROUNDS` makes the run longer.

use kc3_lang::read::{Reader, read_data};
use kc3_lang::{Source, print};

const SAMPLES: [&str; 4] = [
    "def f = fn { (0) { :zero } ({a, [b | c]}) { \"#{a}\\n\\q\\u00e9\\xFF\" } }\nf(1/2 +i 0x1f) ** -1.5e3",
    "defmodule A.B do\n  defstruct [x: (U8[]) {{1}, {2}}, y: (F128) 0.1]\n  %A.B{old | x: ?}\nend # é",
    "match m[:a].b do\n  %{\"k\" => ^ v} -> quote unquote 'c'\n  _ → while ! x do break end\nend",
    "receive do\n {:a, _\"b c\"} -> cfn S32 \"f\" (Char*)\n after 1 -> \"\"\"\n(Encoded) \"\\x03\"\n\"\"\"\nend",
];
const PIECES: [&str; 24] = [
    "(", ")", "[", "]", "{", "}", "%", "\"", "#{", "'", "\\", ",", ";", "\n", "\r", " do ",
    " end ", "fn ", " = ", ".", ":", "é", "\u{feff}", "9e9",
];

fn read_all(bytes: &[u8]) -> usize {
    let Ok(source) = Source::decode("mutant", bytes) else { return 0 };
    let _ = read_data("mutant", source.text());
    let (mut reader, mut count) = (Reader::new(source), 0);
    loop {
        match reader.statement() {
            Ok(None) => return count,
            Ok(Some((code, _))) => count += usize::from(print::inspect(&code).is_ok()),
            Err(fault) => {
                assert!(fault.render(false).contains("mutant:"));
                reader.recover();
            }
        }
        reader.take_warnings().iter().for_each(|it| drop(it.render_as_warning(false)));
    }
}

#[test]
fn no_damage_panics() {
    let rounds = std::env::var("KC3_FUZZ_ROUNDS").map_or(2000, |it| it.parse().unwrap());
    let mut statements = 0;
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut text = SAMPLES[random.usize(..SAMPLES.len())].as_bytes().to_vec();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..=text.len());
            let end = text.len().min(at + random.usize(..12));
            match random.u8(..8) {
                0 | 1 => drop(text.drain(at..end)),
                2 | 3 => drop(text.splice(at..at, text[at..end].repeat(random.usize(..60)))),
                4 => text.insert(at, random.u8(..)),
                _ => drop(text.splice(at..at, PIECES[random.usize(..PIECES.len())].bytes())),
            }
        }
        statements += std::panic::catch_unwind(|| read_all(&text))
            .unwrap_or_else(|_| panic!("seed {seed}: {}", text.escape_ascii()));
    }
    assert!(statements as u64 > rounds / 10);
}
