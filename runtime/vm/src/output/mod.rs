//! Where actors print.

mod queue;
mod standard;
mod stream;
mod unheard;

pub use queue::{enqueue, flush, post, write_now};
pub use standard::Standard;
pub use stream::{Output, Stream};
pub use unheard::{Unheard, report_unheard};
