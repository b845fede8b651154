//! Random damage to bytes, for fuzzing the decoders.

use fastrand::Rng;

use crate::disk::frame::{self, Frames, HEADER_BYTES, Header};

/// Changes, drops or repeats bytes in up to three places. There must be some.
pub fn mutate(bytes: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.u8(1..4) {
        let at = random.usize(0..bytes.len());
        let end = (at + random.usize(1..9)).min(bytes.len());
        match random.u8(0..5) {
            0 => bytes[at] ^= 1 << random.u8(0..8),
            1 => bytes[at] = random.u8(0..48),
            2 => bytes[at..end].fill([0, 0x7f, 0xff][random.usize(0..3)]),
            3 => _ = bytes.drain(at + 1..end),
            _ => _ = bytes.splice(at..at, bytes[end.saturating_sub(20)..end].to_vec()),
        }
    }
    bytes
}

/// Mutates about two chunks of a sound file and mends their checksums, so that the damage reaches
/// the decoders behind those.
pub fn mutate_records(file: &[u8], random: &mut Rng) -> Vec<u8> {
    let (salt, mut bytes) = (Header::unchecked(file).salt, file[..HEADER_BYTES].to_vec());
    for sound in Frames(file, salt).sound_from(HEADER_BYTES) {
        let mut chunk = file[sound.chunk].to_vec();
        if !chunk.is_empty() && random.usize(0..file.len()) < 2 * chunk.len() {
            chunk = mutate(&chunk, random);
        }
        frame::put(&mut bytes, salt, &chunk, (sound.first, sound.last), 0);
    }
    bytes
}
