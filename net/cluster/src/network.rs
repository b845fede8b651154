//! openraft's calls, on our links.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, LogId, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};

use super::limits::REDIAL;
use super::member::Member;
use super::protocol::{Reply, Request, SnapshotData, Types};
use super::surroundings::{Lane, blocking};
use super::transport::{Call, Failure};

type Answer<T> = Result<T, RPCError<u64, BasicNode, RaftError<u64>>>;

pub struct Network(pub Arc<Member>);

/// Entries that are on their way.
struct Appending {
    vote: Vote<u64>,
    after: Option<LogId<u64>>,
    last: Option<LogId<u64>>,
    call: Call,
}

pub struct Route {
    member: Arc<Member>,
    target: u64,
    address: String,
    /// openraft gives an append one heartbeat's time and then makes it again. A large one, or one
    /// to a slow disk, would never arrive if the second try did not wait for the first.
    appending: Option<Appending>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Route;

    async fn new_client(&mut self, target: u64, node: &BasicNode) -> Route {
        let address = self.0.config.members.get(&target).unwrap_or(&node.addr).clone();
        Route { member: self.0.clone(), target, address, appending: None }
    }
}

fn unreachable(outcome: Result<Reply, Failure>) -> Unreachable {
    Unreachable::new(&match outcome {
        Ok(Reply::NotNow(cause) | Reply::Refused(cause)) => Failure::NotSent(cause),
        Ok(_) => Failure::Lost("the reply does not fit the request".into()),
        Err(failure) => failure,
    })
}

impl Route {
    async fn send(&self, lane: Lane, request: Request) -> Result<Call, Failure> {
        self.member.send(self.target, &self.address, lane, request).await
    }

    async fn call(&self, lane: Lane, request: Request) -> Result<Reply, Failure> {
        self.send(lane, request).await?.reply().await
    }
}

impl RaftNetwork<Types> for Route {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<u64>> {
        let (vote, after) = (request.vote, request.prev_log_id);
        let last = request.entries.last().map(|entry| entry.log_id).or(after);
        let earlier = self.appending.take().filter(|sent| {
            (sent.vote, sent.after) == (vote, after) && after < sent.last && sent.last <= last
        });
        let appending = self.appending.insert(match earlier {
            Some(earlier) => earlier,
            None => {
                let sent = self.send(Lane::Raft, Request::Append(request)).await;
                Appending {
                    vote,
                    after,
                    last,
                    call: sent.map_err(|failure| unreachable(Err(failure)))?,
                }
            }
        });
        let (outcome, sent_last) = (appending.call.reply().await, appending.last);
        self.appending = None;
        match outcome {
            Ok(Reply::Append(AppendEntriesResponse::Success)) if sent_last < last => {
                Ok(AppendEntriesResponse::PartialSuccess(sent_last))
            }
            Ok(Reply::Append(response)) => Ok(response),
            other => Err(unreachable(other).into()),
        }
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Answer<VoteResponse<u64>> {
        match self.call(Lane::Raft, Request::Vote(request)).await {
            Ok(Reply::Vote(response)) => Ok(response),
            other => Err(unreachable(other).into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<u64>,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        let send = async {
            // The file is read only for a member that is there to take it.
            let status = self.member.probe(self.target, &self.address).await?;
            if status.is_blank {
                return Err(Failure::NotSent(format!("member {} is waiting", self.target)));
            }
            let (meta, data) = match *snapshot.snapshot {
                SnapshotData::Received(data) => (snapshot.meta, data),
                SnapshotData::Shelved(load) => blocking(&*load).map_err(|error| {
                    self.member.tell_once(format!("the member cannot send its snapshot: {error}"));
                    Failure::NotSent(error.to_string())
                })?,
            };
            self.call(Lane::Snapshot, Request::Snapshot(vote, meta, data)).await
        };
        tokio::select! {
        biased;
                   closed = cancel => Err(closed.into()),
                   outcome = send => match outcome {
                       Ok(Reply::Snapshot(vote)) => Ok(SnapshotResponse::new(vote)),
                       other => Err(unreachable(other).into()),
                   },
               }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat::<Duration>(REDIAL))
    }
}
