//! A large commit goes into the log in parts, between which other commits and heartbeats pass.
//! Only its last, small entry has to wait for its turn.

use std::sync::Arc;

use bytes::Bytes;
use kc3_facts::cluster::{Machine, Request};
use kc3_facts::fresh_name;

use super::member::{Member, not_now};
use super::protocol::Reply;
use super::stored::Command;
use super::surroundings::blocking;

/// A large commit that is ready for a round.
pub struct Ready {
    pub request: Request,
    /// The key of its parts. `None` if a member's release knows none, so that it goes whole.
    pub key: Option<u64>,
}

async fn write_part(member: &Member, key: u64, bytes: Bytes) -> Result<(), Reply> {
    match member.in_this_term(member.leading()?.client_write(Command::Part { key, bytes })).await {
        Some(Ok(_)) => Ok(()),
        _ => Err(not_now("the leader changed")),
    }
}

pub async fn stage(member: Arc<Member>, machine: Machine, bytes: Bytes) -> Result<Ready, Reply> {
    let request = blocking(|| machine.read_request(&bytes));
    let request = request.map_err(|error| Reply::Refused(error.to_string()))?;
    if member.probe_all(member.others()).await.iter().flatten().any(|other| !other.can_stage) {
        return Ok(Ready { request, key: None });
    }
    let key = fresh_name() | 1;
    for part in bytes[..request.commit_bytes].chunks(member.setup.sizes.round_bytes) {
        // A copy, or the last part in the log would keep the whole request in memory.
        write_part(&member, key, Bytes::copy_from_slice(part)).await?;
    }
    Ok(Ready { request, key: Some(key) })
}

/// Has every member drop the parts of a commit that was not made.
pub async fn discard(member: &Member) {
    if !member.state.applied.lock().await.staged.parts.is_empty() {
        let _ = write_part(member, 0, Bytes::new()).await;
    }
}
