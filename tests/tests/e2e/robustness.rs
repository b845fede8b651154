//! No source and no argument makes the runtime panic.

use kc3_tests::{Folder, files};

const SEED: u64 = 0x6b63_3301;
const MUTANTS: usize = 1500;
const FRAGMENTS: [&str; 40] = [
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    "%{",
    "\"",
    "#{",
    "'",
    ",",
    ";",
    "\n",
    " do ",
    " end ",
    " else ",
    "fn ",
    "macro ",
    "quote ",
    "unquote ",
    " = ",
    "^ ",
    "?",
    " -> ",
    " | ",
    ".",
    ":",
    "\\",
    "return ",
    " break ",
    "match ",
    "while ",
    "try ",
    "let ",
    "def ",
    " 0 ",
    " 18446744073709551616 ",
    "(U8) ",
    "é",
    "receive ",
];

fn mutate(random: &mut fastrand::Rng, text: &mut String) {
    let mut position = || text.floor_char_boundary(random.usize(..=text.len()));
    let (a, b) = (position(), position());
    let end = text.floor_char_boundary(a + random.usize(..12));
    match random.u8(..4) {
        0 => text.replace_range(a..end, ""),
        1 => text.insert_str(b, &text.clone()[a..end]),
        2 => text.replace_range(a..end, FRAGMENTS[random.usize(..FRAGMENTS.len())]),
        _ => text.insert_str(a, FRAGMENTS[random.usize(..FRAGMENTS.len())]),
    }
}

#[test]
fn mutated_source_never_panics() {
    let mut corpus: Vec<String> = Vec::new();
    for path in files("tests/transcripts", "ikc3") {
        let typed = |line: &str| {
            line.strip_prefix("ikc3> ")
                .or(line.strip_prefix("  ... "))
                .map(|line| format!("{line}\n"))
        };
        corpus.extend(
            std::fs::read_to_string(path)
                .unwrap()
                .split("\n\n")
                .map(|part| part.lines().filter_map(typed).collect::<String>()),
        );
    }
    let seed = std::env::var("KC3_TEST_SEED").map_or(SEED, |seed| seed.parse().unwrap());
    let (folder, mut random) = (Folder::default(), fastrand::Rng::with_seed(seed));
    for number in 1..=MUTANTS {
        let mut text = corpus[random.usize(..corpus.len())].clone();
        (0..random.usize(1..3)).for_each(|_| mutate(&mut random, &mut text));
        folder.write(&format!("{number}.kc3"), text);
    }
    // A mutant may loop for ever, so each gets a moment and is then killed.
    let driver = format!(
        r##"run = fn (n) {{
          actor = Actor.spawn(fn () {{ try(load("#{{n}}.kc3")) }})
          Actor.monitor(actor)
          receive do {{:down, ^ actor, _}} -> void after 100 -> Actor.kill(actor); Actor.kill(actor) end
        }}
        List.each(List.count({MUTANTS}), run)
        Err.puts("all were run")"##
    );
    let output =
        folder.write("driver.kc3", driver).run("kc3s", &["--max-bytes", "10000000", "driver.kc3"]);
    assert!(
        output.stderr.contains("all were run") && !output.stderr.contains("panicked"),
        "seed {seed}: {}",
        output.stderr
    );
}

#[test]
fn every_built_in_takes_every_type() {
    // In parts, since each run has only so much time.
    (0..4).for_each(|part| sweep(part, 4));
}

fn sweep(part: usize, parts: usize) {
    let folder = Folder::default();
    let output = folder.write("sweep.kc3", include_str!("sweep.kc3")).run(
        "kc3s",
        &[
            "--max-bytes",
            "1000000",
            "--max-integer-bits",
            "100000",
            "sweep.kc3",
            &part.to_string(),
            &parts.to_string(),
        ],
    );
    let complaints: Vec<&str> = output
        .stderr
        .lines()
        .filter(|line| line.contains("panicked") || line.starts_with("BAD"))
        .take(20)
        .collect();
    assert!(
        complaints.is_empty() && output.status == Some(0),
        "{complaints:#?} {:?}",
        output.stderr.lines().last()
    );
    let swept: usize = output.stderr.rsplit("swept ").next().unwrap().trim().parse().unwrap();
    assert!(swept > 250, "{swept}");
}

#[test]
fn mutated_templates_never_panic() {
    kc3_tests::kc3s(&["--no-warnings"], include_str!("template_mutants.kc3")).clean();
}
