//! The end of the process.

use crate::facts;
use crate::testing::UnfinishedTests;
use kc3_vm::output::{self, Standard};

/// Sends peers what is pending, and closes every database file. Gives what went wrong.
pub(crate) fn close_databases() -> Vec<kc3_facts::Error> {
    facts::close_networks();
    kc3_facts::file::close_all()
}

/// Closes the databases, and ends the process.
pub fn exit(mut status: i32) -> ! {
    let mut errors: Vec<String> = close_databases().iter().map(ToString::to_string).collect();
    if UnfinishedTests::exist() {
        errors.push("the process was ended before its tests were".into());
    }
    output::report_unheard();
    for error in errors {
        output::post(Standard::shared(), format!("error: {error}\n"));
        // The system keeps only the low byte.
        status = if status as u8 == 0 { 1 } else { status };
    }
    output::flush();
    std::process::exit(status)
}
