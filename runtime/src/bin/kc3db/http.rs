//! The part of `kc3db serve` that speaks HTTP.

use crate::serve::{bytes, log, read_secret_text};
use crate::{Outcome, cluster};
use clap::Args;
use kc3_facts::Database;
use kc3_host::metrics::Exporter;
use kc3_host::{Host, QueryLimits, Server, Tokens};
use kc3_lang::{Fault, FaultKind};
use kc3_net::socket::Listener;
use kc3_net::tls::Identity;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Args)]
#[command(next_help_heading = "HTTP")]
pub struct Flags {
    /// Serve queries, transactions, SPARQL and a page
    #[arg(long, value_name = "HOST:PORT", value_parser = cluster::address)]
    pub http: Option<String>,
    /// A file with the bearer token that allows all
    #[arg(long, value_name = "F", requires = "http")]
    token_file: Option<PathBuf>,
    /// A file with a bearer token that allows only reading
    #[arg(long, value_name = "F", requires = "http")]
    read_token_file: Option<PathBuf>,
    /// The certificate for HTTPS, in PEM
    #[arg(long, value_name = "F", requires_all = ["http", "tls_key"])]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "F", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Stop a query after so many seconds [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "http")]
    query_timeout: Option<Duration>,
    /// Stop a query that takes more memory [default: 1G]
    #[arg(long, value_name = "BYTES", value_parser = bytes, requires = "http")]
    query_memory: Option<u64>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let time = number.and_then(|it| Duration::try_from_secs_f64(it).ok());
    time.filter(|time| !time.is_zero()).ok_or("expected a number of seconds above zero")
}

/// All that can fail, done before the database is opened.
pub struct Prepared {
    listener: Arc<Listener>,
    tokens: Tokens,
    identity: Option<Identity>,
    limits: QueryLimits,
}

impl Flags {
    pub fn prepare(&self) -> Outcome<Option<Prepared>> {
        let Some(address) = &self.http else { return Ok(None) };
        let [write, read] = [&self.token_file, &self.read_token_file]
            .map(|it| it.as_deref().map(read_secret_text).transpose());
        let tokens = Tokens::new(write?.as_deref(), read?.as_deref())
            .map_err(|cause| Fault::new(FaultKind::Io, cause))?;
        let report = |error| log(format_args!("warning: HTTP keeps its old certificate: {error}"));
        let files = self.tls_cert.clone().zip(self.tls_key.clone());
        let identity =
            files.map(|(certificate, key)| Identity::load(certificate, key, report)).transpose()?;
        if !crate::serve::is_loopback(address) {
            if tokens.is_empty() {
                let fault = Fault::new(
                    FaultKind::Io,
                    format!("{address} is not on loopback, and there is no token"),
                );
                return Err(fault.with_hint("give --token-file or --read-token-file"));
            } else if identity.is_none() {
                log("warning: without --tls-cert, tokens and facts cross the network in the clear");
            }
        }
        let usual = QueryLimits::default();
        let limits = QueryLimits {
            time: self.query_timeout.unwrap_or(usual.time),
            bytes: self.query_memory.map_or(usual.bytes, |bytes| bytes as usize),
        };
        Ok(Some(Prepared { listener: kc3_net::listen(address)?, tokens, identity, limits }))
    }
}

impl Prepared {
    /// Gives the server and its URL.
    pub fn start(self, database: &Database, exporter: Arc<Exporter>) -> Outcome<(Server, String)> {
        let Self { listener, tokens, identity, limits } = self;
        let url = format!(
            "{}://{}",
            if identity.is_some() { "https" } else { "http" },
            listener.local_addr()
        );
        let host = Host { database: database.clone(), tokens, limits, exporter };
        Ok((Server::start(host, listener, identity)?, url))
    }
}
