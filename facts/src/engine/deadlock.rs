//! Waits for one token while others are held, as in a transaction that uses a second database.
//!
//! Only such waits can form a circle. The wait that would close one is refused.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::TokenName;

/// By the token wanted and the place in its queue: the tokens that stay held meanwhile.
static WAITS: Mutex<BTreeMap<(TokenName, u64), Vec<TokenName>>> = Mutex::new(BTreeMap::new());

/// A wait that others know of, until it is dropped.
pub(super) struct DeclaredWait((TokenName, u64));

impl DeclaredWait {
    /// `None` if the holder of `wanted` is waiting, through others or itself, for one of `held`.
    pub fn new(wanted: TokenName, place: u64, held: &[TokenName]) -> Option<DeclaredWait> {
        let mut waits = WAITS.lock();
        let (mut awaited, mut looked_at) = (vec![wanted], 0);
        while let Some(&token) = awaited.get(looked_at) {
            if held.contains(&token) {
                return None;
            }
            for ((next, _), _) in waits.iter().filter(|(_, kept)| kept.contains(&token)) {
                if !awaited.contains(next) {
                    awaited.push(*next);
                }
            }
            looked_at += 1;
        }
        waits.insert((wanted, place), held.to_vec());
        Some(DeclaredWait((wanted, place)))
    }
}

impl Drop for DeclaredWait {
    fn drop(&mut self) {
        WAITS.lock().remove(&self.0);
    }
}
