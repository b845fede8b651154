//! Damaged samples give facts or a short error. `KC3_FUZZ_ROUNDS` makes the run longer.

use kc3_exchange::*;

use crate::read;

const SAMPLES: [&str; 6] = [
    "Title\n\n# a, b\nname,price,note\nZoé,\"1,234.5\",\"a\n\"\"b\"\nBo,(2),1e-400\nTotal,3.10,NA\n",
    "sep=;\r\n;id;v\r\n;1,0;1.250\r\n;1;true\r\n",
    "id\tt\nt1\t\"Open\nt2\t１２．５\nt3\t12\"\n",
    r#"{"n": 1, "page": {"data": [{"id": 1, "v": [1.5e300, {"$kc3": "%{a: 1/2}"}]}, [1, "p", "\u00e9"]]}}"#,
    "[1, \"p\", {\"$kc3\": \"(Encoded) \\\"\\\\x14\\\\x07\\\\x01\\\\x03\\\\x02\\\"\"}]\n{\"a\": 1.00000000000000000001}\n",
    "_:known <urn:kc3:sym:a%20> \"1.5\"^^<http://www.w3.org/2001/XMLSchema#decimal> .\n\
     <urn:kc3:value:%7B1%2C2%7D> <a:p> \"(U8[]) {1}\"^^<urn:kc3:value> .\n<a:s> <a:p> \"é\"@fr .\n",
];
const BYTES: &[u8] = b"\"\\,;\t\n\r []{}:.-+eE019#'\0\xe9\xff\xfe\x1a";

#[test]
fn no_damage_panics() {
    let rounds = std::env::var("KC3_FUZZ_ROUNDS").map_or(600, |it| it.parse().unwrap());
    let mut imported = 0u64;
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let sample = random.usize(..SAMPLES.len());
        let mut text = SAMPLES[sample].as_bytes().to_vec();
        for _ in 0..random.usize(1..6) {
            let at = random.usize(..=text.len());
            let end = text.len().min(at + random.usize(..12));
            match random.u8(..4) {
                0 => drop(text.drain(at..end)),
                1 => drop(text.splice(at..at, text[at..end].repeat(random.usize(..40)))),
                2 => text.insert(at, random.u8(..)),
                _ => text.insert(at, BYTES[random.usize(..BYTES.len())]),
            }
        }
        let subject = if random.u8(..4) == 0 { Subject::Numbered } else { Subject::Usual };
        let outcome = std::panic::catch_unwind(|| {
            read(&text, None, |input, found| match (sample, subject.clone()) {
                (0..3, subject) => {
                    read_table(input, &TableOptions { subject, ..Default::default() }, found)
                }
                (3..5, subject) => {
                    read_json(input, &JsonOptions { subject, records: vec![] }, found)
                }
                _ => read_ntriples(input, Blanks::Kept, found),
            })
        });
        match outcome.unwrap_or_else(|_| panic!("seed {seed}: {}", text.escape_ascii())) {
            Ok(_) => imported += 1,
            Err(message) => assert!(message.len() < 4000, "seed {seed}: {message}"),
        }
    }
    assert!(imported > rounds / 20);
}
