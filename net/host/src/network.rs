//! With whom a database is shared.

use kc3_cluster::Status;
use kc3_net::peer::Peers;
use serde_json::{Value, json};

pub enum Network {
    Alone,
    Peers(Peers),
    Member(Box<Status>),
}

impl Network {
    /// The peers or the members, each with its `address` and its `state`.
    pub(crate) fn describe(&self) -> Value {
        match self {
            Self::Alone => json!({}),
            Self::Peers(peers) => {
                let each = peers.status().into_iter().map(|peer| {
                    let state = if peer.connected { "connected" } else { "connecting" };
                    json!({"address": peer.address, "state": state, "lag": peer.lag})
                });
                json!({"peers": Value::from_iter(each)})
            }
            Self::Member(status) => {
                let each = status.members.iter().map(|(id, address)| {
                    let state = match () {
                        () if status.leader == Some(*id) => "leader",
                        () if status.voters.contains(id) => "voter",
                        () => "learner",
                    };
                    json!({"id": id, "address": address, "state": state})
                });
                json!({"id": status.id, "members": Value::from_iter(each)})
            }
        }
    }
}
