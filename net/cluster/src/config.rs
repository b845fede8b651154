//! What a member is started with, and what it tells its operator.

use std::collections::BTreeMap;
use std::path::PathBuf;

use kc3_facts::{Error, Result};

use kc3_net::secure::Secret;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub id: u64,
    /// `HOST:PORT` for each member, this one too. It founds the cluster; later it only says where
    /// these members are.
    pub members: BTreeMap<u64, String>,
    pub folder: PathBuf,
    pub secret: Option<Secret>,
    /// Where to listen, if not at this member's own address.
    pub listen: Option<String>,
    /// A new folder is no more open to other users than this file.
    pub like: Option<PathBuf>,
}

impl Config {
    pub fn new(id: u64, members: BTreeMap<u64, String>, folder: impl Into<PathBuf>) -> Config {
        Config { id, members, folder: folder.into(), secret: None, listen: None, like: None }
    }

    /// Checks the members, and gives where to listen.
    pub(crate) fn own_address(&self) -> Result<&str> {
        let Some(own) = self.members.get(&self.id) else {
            let ids: Vec<String> = self.members.keys().map(u64::to_string).collect();
            let (id, ids) = (self.id, ids.join(", "));
            return Err(Error::Usage(format!("id {id} is not among the members ({ids})")));
        };
        for (id, address) in &self.members {
            if address.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()) {
                return Err(Error::Usage(format!(
                    "the address of member {id} is not HOST:PORT: {address}"
                )));
            }
            if let Some((other, _)) = self.members.range(..id).find(|(_, other)| *other == address)
            {
                return Err(Error::Usage(format!(
                    "members {other} and {id} are both at {address}"
                )));
            }
        }
        Ok(self.listen.as_ref().unwrap_or(own))
    }
}

/// Something for an operator's log. It never holds the secret.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    Waiting(String),
    Leader(Option<u64>),
    /// The database's facts became the cluster's first.
    Seeded,
    /// The database's facts were left out, because the cluster has been written to.
    NotSeeded,
    /// Members off loopback are reached without a secret.
    Unprotected,
    /// A connection was turned away. Repeats of one cause are told once.
    Refused(String),
    /// Something is wrong with the folder, and the member goes on.
    Warning(String),
    /// The member has stopped for good.
    Failed(String),
}

impl std::fmt::Display for Event {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Event::Waiting(cause) | Event::Warning(cause) | Event::Failed(cause) => {
                out.write_str(cause)
            }
            Event::Leader(Some(id)) => write!(out, "member {id} is the leader"),
            Event::Leader(None) => out.write_str("there is no leader"),
            Event::Seeded => out.write_str("seeded the cluster with the database's facts"),
            Event::NotSeeded => out.write_str(
                "the cluster has been written to, so the database's facts do not seed it",
            ),
            Event::Unprotected => out.write_str(
                "the cluster is not on loopback and has no secret: \
                 anyone on the network can read and change these facts",
            ),
            Event::Refused(cause) => write!(out, "refused a connection from {cause}"),
        }
    }
}
