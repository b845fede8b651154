//! A store that `kc3db serve --http` hosts, in the place of a file.

use crate::Outcome;
use crate::serve::read_secret_text;
use clap::Args;
use kc3_lang::{Fault, FaultKind};
use kc3_net::http::Body;
use kc3_net::http::client::{Ask, HeaderValue, Method, Url, header};
use kc3_net::socket::within;
use kc3_net::tls::Trust;
use kc3_scheduler::block_on;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// For an answer to begin, and for each pause in it. A large import takes minutes.
const PATIENCE: Duration = Duration::from_secs(3600);
const ERROR_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Access {
    /// For a URL: a file with the server's token
    #[arg(long, value_name = "F")]
    token_file: Option<PathBuf>,
    /// For a URL: the only certificates to trust, in PEM
    #[arg(long, value_name = "F")]
    ca_file: Option<PathBuf>,
}

pub struct Remote<'a> {
    url: &'a str,
    access: &'a Access,
}

impl Access {
    /// `None` if `place` is a file.
    pub fn remote<'a>(&'a self, place: &'a Path) -> Outcome<Option<Remote<'a>>> {
        match place.to_str().filter(|it| it.starts_with("http://") || it.starts_with("https://")) {
            Some(url) => Ok(Some(Remote { url: url.trim_end_matches('/'), access: self })),
            None if self.token_file.is_none() && self.ca_file.is_none() => Ok(None),
            None => Err(Fault::new(
                FaultKind::Type,
                "--token-file and --ca-file are for a URL, which starts with http",
            )),
        }
    }
}

impl Remote<'_> {
    /// Sends `body` with its type if there is one, and copies the answer to `out`.
    pub fn ask(
        &self,
        route: &str,
        accept: &str,
        body: Option<(&str, Body)>,
        out: &mut dyn Write,
    ) -> Outcome {
        let failed = |cause: &dyn std::fmt::Display| {
            Fault::new(FaultKind::Io, format!("{}: {cause}", self.url))
        };
        let value = |text: &[u8]| {
            HeaderValue::from_bytes(text).map_err(|_| failed(&"the token is not one line"))
        };
        let url = Url::parse(format!("{}{route}", self.url).as_bytes(), "")
            .map_err(|why| failed(&why))?;
        let mut ask = Ask::new(if body.is_some() { Method::POST } else { Method::GET }, url);
        (ask.trust, ask.redirects) =
            (self.access.ca_file.clone().map_or(Trust::System, Trust::File), 0);
        ask.headers.insert(header::ACCEPT, value(accept.as_bytes())?);
        if let Some(path) = &self.access.token_file {
            ask.headers.insert(
                header::AUTHORIZATION,
                value(&[b"Bearer ", &read_secret_text(path)?[..]].concat())?,
            );
        }
        if let Some((content_type, body)) = body {
            ask.headers.insert(header::CONTENT_TYPE, value(content_type.as_bytes())?);
            ask.body = body;
        }
        let mut answer = patiently(ask.send()).map_err(|error| failed(&error))?;
        if answer.status != 200 {
            let said = patiently(answer.whole_body(ERROR_BYTES)).unwrap_or_default();
            let said: serde_json::Value = serde_json::from_slice(&said).unwrap_or_default();
            let fault = failed(&format_args!(
                "{} {}",
                answer.status,
                said["message"].as_str().unwrap_or("from something that is no store")
            ));
            let hint = said["hint"]
                .as_str()
                .or((answer.status == 401).then_some("--token-file names a file with the token"));
            return Err(hint.into_iter().fold(fault, Fault::with_hint));
        }
        while let Some(piece) = patiently(answer.next_piece()).map_err(|error| failed(&error))? {
            out.write_all(&piece)?;
        }
        Ok(())
    }

    pub fn ask_json(&self, route: &str, body: Option<(&str, Body)>) -> Outcome<serde_json::Value> {
        let mut text: Vec<u8> = Vec::new();
        self.ask(route, "application/json", body, &mut text)?;
        serde_json::from_slice(&text).map_err(|_| self.no_store())
    }

    pub fn no_store(&self) -> Fault {
        Fault::new(FaultKind::Io, format!("{}: the answer is not that of a store", self.url))
    }
}

fn patiently<T>(step: impl Future<Output = std::io::Result<T>>) -> std::io::Result<T> {
    block_on(within(PATIENCE, step)).unwrap_or_else(|| Err(std::io::ErrorKind::TimedOut.into()))
}
