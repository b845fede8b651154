//! One round: validating the commits that wait, and having them agreed as one entry.

use std::collections::HashSet;

use super::member::{Member, not_now};
use super::protocol::{Commit, Reply};
use super::staging::Ready;
use super::state_machine::Applied;
use super::stored::Command;
use super::surroundings::sized;

/// A reply for each commit. With `large`, there is that one commit alone.
pub async fn run(member: &Member, commits: &[Commit], large: Option<&Ready>) -> Vec<Reply> {
    let all = |reply: &dyn Fn() -> Reply| commits.iter().map(|_| reply()).collect();
    let bytes = commits.iter().map(|commit| commit.request.len()).sum();
    loop {
        let Ok(raft) = member.leading() else {
            return all(&|| not_now("the leader changed, or hears from no majority"));
        };
        let applied = member.state.applied.lock().await;
        let (replies, command) = sized(bytes, || validate(&applied, commits, large));
        drop(applied);
        let Some(command) = command else { return replies };
        match member.in_this_term(raft.client_write(command)).await {
            Some(Ok(written)) if written.data => return replies,
            // Entries of an earlier leader came first. They are applied now.
            Some(Ok(_)) => {}
            _ => return all(&|| Reply::InDoubt),
        }
    }
}

/// The replies, and the entry that must take effect before they are true.
fn validate(
    applied: &Applied,
    commits: &[Commit],
    large: Option<&Ready>,
) -> (Vec<Reply>, Option<Command>) {
    let (mut round, mut verdicts, mut taken) =
        (applied.machine.round(), Vec::new(), HashSet::new());
    let (mut bytes, mut is_first) = (round.head(), true);
    let key = large.and_then(|large| large.key);
    let mut judge = |Commit { id, request, lease, in_doubt }: &Commit| {
        let settled = |committed| if committed { Reply::Done } else { Reply::Conflict };
        if let Some(committed) = applied.ledger.verdict(*id) {
            return settled(committed);
        }
        if !taken.insert((id.session, id.serial)) {
            return Reply::InDoubt;
        }
        let read = match large {
            Some(large) => &large.request,
            None => &match applied.machine.read_request(request) {
                Ok(read) => read,
                Err(error) => return Reply::Refused(error.to_string()),
            },
        };
        if key.is_some_and(|key| {
            (key, read.commit_bytes) != (applied.staged.key, applied.staged.bytes())
        }) {
            return not_now("the leader changed");
        }
        let has_lost_lease =
            lease.is_some_and(|grant| !is_first || grant.version != applied.machine.version());
        let is_valid = !has_lost_lease && round.admit(read, lease.is_some());
        if is_valid && key.is_none() {
            bytes.extend_from_slice(&request[..read.commit_bytes]);
        }
        is_first &= !is_valid;
        verdicts.extend((is_valid || *in_doubt).then_some((*id, is_valid)));
        settled(is_valid)
    };
    let replies = commits.iter().map(&mut judge).collect();
    let number = applied.ledger.rounds;
    let command = (!verdicts.is_empty()).then(|| match key.filter(|_| !is_first) {
        Some(key) => Command::StagedRound { number, verdicts, head: bytes.into(), key },
        None => Command::Round { number, verdicts, commits: bytes.into() },
    });
    (replies, command)
}

#[cfg(test)]
mod tests;
