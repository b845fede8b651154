//! The end of the process.

use crate::facts;

/// Sends peers what is pending, and closes every database file. Gives what went wrong.
pub(crate) fn close_databases() -> Vec<kc3_facts::Error> {
    facts::close_networks();
    kc3_facts::file::close_all()
}

/// Closes the databases, and ends the process.
pub fn exit(mut status: i32) -> ! {
    for error in close_databases() {
        eprintln!("error: {error}");
        status = status.max(1);
    }
    std::process::exit(status)
}
