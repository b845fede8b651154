//! What can go wrong.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kc3_lang::{Fault, FaultKind, Value};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// The transaction lost a conflict: call `restart` and run it again.
    Conflict,
    /// The token was not granted in time.
    Timeout { holder: Value, after: Duration },
    /// Waiting for the token would never end, because its holder waits for one of ours.
    Deadlock { holder: Value },
    /// The database is at its limit of memory.
    Limit(String),
    /// A value that cannot be written to a file or sent to a peer.
    NotPortable(Fault),
    /// The disk or the network failed.
    Io(String),
    /// A file is damaged, or is no database.
    Damaged { path: PathBuf, offset: u64, cause: String },
    /// The cluster has no majority, and the call had no effect.
    Unavailable(String),
    /// The cluster did not answer, and the call may have had an effect.
    Unknown(String),
    /// The call does not fit the state of the database or the transaction.
    Usage(String),
}

impl Error {
    pub(crate) fn io(action: &str, path: &Path, error: &std::io::Error) -> Error {
        Error::Io(format!("cannot {action} {}: {error}", path.display()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Conflict => f.write_str("the transaction lost a conflict"),
            Error::Timeout { holder, after } => write!(
                f,
                "no lock after {} s: the database is held by the transaction of {holder}",
                after.as_secs_f64()
            ),
            Error::Deadlock { holder } => write!(
                f,
                "no lock: the database is held by the transaction of {holder}, \
                 which is waiting for a database that this one holds"
            ),
            Error::Damaged { path, offset, cause } => {
                write!(f, "{}: at offset {offset}: {cause}", path.display())
            }
            Error::NotPortable(fault) => fault.fmt(f),
            Error::Io(message)
            | Error::Unavailable(message)
            | Error::Limit(message)
            | Error::Unknown(message)
            | Error::Usage(message) => f.write_str(message),
        }
    }
}

impl std::error::Error for Error {}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        let kind = match error {
            Error::NotPortable(fault) => return fault,
            Error::Timeout { .. } | Error::Deadlock { .. } => FaultKind::Timeout,
            Error::Limit(_) => FaultKind::Limit,
            Error::Io(_) | Error::Damaged { .. } => FaultKind::Io,
            Error::Conflict | Error::Unavailable(_) => FaultKind::Unavailable,
            Error::Unknown(_) => FaultKind::Unknown,
            Error::Usage(_) => FaultKind::Type,
        };
        Fault::new(kind, error.to_string())
    }
}
