//! Seeded checks that the tests and `kc3-stress` share.

mod mutation;
mod peers;

pub use mutation::{mutate, mutate_records};
pub use peers::simulate_peers;
