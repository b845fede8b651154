//! Which path does what, and for whom.

use crate::access::{Right, Tokens};
use crate::message::{Answered, Ask, Refusal, Reply};
use crate::metrics::Exporter;
use crate::network::Network;
use crate::query::QueryLimits;
use crate::{bulk, changes, page, query, sparql, summary, transact};
use kc3_facts::Database;
use kc3_net::socket::within;
use kc3_scheduler::{compute, offload};
use serde_json::json;
use std::sync::Arc;
use std::time::Duration;

/// How long `/health` waits for a cluster's majority.
const HEALTH_TIME: Duration = Duration::from_secs(2);
const READ: &str = "GET, HEAD";

pub struct Host {
    pub database: Database,
    pub tokens: Tokens,
    pub limits: QueryLimits,
    pub exporter: Arc<Exporter>,
}

impl Host {
    pub async fn answer(&self, ask: Ask) -> Reply {
        self.route(ask).await.unwrap_or_else(Refusal::into_reply)
    }

    async fn route(&self, ask: Ask) -> Answered {
        let (methods, needed) = match ask.path.as_str() {
            "/query" => ("POST", Right::Read),
            "/transact" | "/import" => ("POST", Right::Write),
            "/sparql" => ("GET, HEAD, POST", Right::Read),
            "/changes" | "/export" | "/backup" | "/metrics" | "/stats" | "/status" => {
                (READ, Right::Read)
            }
            path if path == "/health" || page::file(path).is_some() => (READ, Right::Nothing),
            _ => ("", Right::Read),
        };
        let right = self.tokens.admit(&ask, needed)?;
        if !methods.is_empty() && !methods.split(", ").any(|method| method == ask.method) {
            let refusal = Refusal::new(405, "method", format!("{} takes {methods}", ask.path));
            return Err(refusal.with_header("allow", methods));
        }
        let (database, exporter) = (self.database.clone(), self.exporter.clone());
        match ask.path.as_str() {
            "/query" => query::answer(database, self.limits, ask).await,
            "/transact" => transact::answer(database, ask).await,
            "/sparql" => sparql::answer(database, self.limits, right, ask).await,
            "/changes" => changes::answer(database, ask).await,
            "/import" => bulk::import(database, ask).await,
            "/export" => bulk::export(database, ask).await,
            "/backup" => {
                let is_member =
                    offload(move || matches!((exporter.network)(), Network::Member(_))).await;
                bulk::backup(database, is_member).await
            }
            "/health" => health(database).await,
            "/metrics" => Ok(Reply::whole("text/plain", offload(move || exporter.page().0).await)),
            "/stats" => {
                database.caught_up().await?;
                let numbers = compute(move || summary::numbers(&database)).await;
                Ok(Reply::json(&summary::NAMES.into_iter().zip(numbers).collect()))
            }
            "/status" => Ok(offload(move || {
                let mut status = (exporter.network)().describe();
                status["facts"] = database.len().into();
                Reply::json(&status)
            })
            .await),
            path => page::file(path)
                .ok_or_else(|| Refusal::new(404, "not_found", "there is no such route")),
        }
    }
}

/// It tells no more than that, since it needs no token.
async fn health(database: Database) -> Answered {
    let has_majority = within(HEALTH_TIME, database.caught_up()).await.is_some_and(|it| it.is_ok());
    let has_failed = offload(move || matches!(database.file_size(), Some(Err(_)))).await;
    match (has_majority, has_failed) {
        (false, _) => Err(Refusal::new(503, "unavailable", "the cluster has no majority")),
        (_, true) => Err(Refusal::new(503, "io", "the database's file has failed")),
        _ => Ok(Reply::json(&json!({"healthy": true}))),
    }
}
