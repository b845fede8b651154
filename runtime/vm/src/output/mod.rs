//! Where actors print.

mod queue;
mod standard;
mod stream;
mod unheard;

pub use queue::{enqueue, flush, post, post_as_it_is, restyle_reports, write_now};
pub use standard::Standard;
pub use stream::{Output, Stream};
pub use unheard::{Unheard, report_unheard};
