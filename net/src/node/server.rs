//! Which NATS servers a node uses, and connecting to them.

use super::envelope::Subjects;
use super::limits::{LEAST_PAYLOAD, LONGEST_RECONNECT_DELAY, NAME_BYTES, PING, SERVER_PATIENCE};
use async_nats::{Client, ConnectOptions, Event, ServerAddr};
use kc3_lang::Sym;
use percent_encoding::percent_decode_str;
use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub struct Settings {
    servers: Vec<ServerAddr>,
    pub(super) subjects: Subjects,
    /// A `.creds` file.
    pub credentials: Option<PathBuf>,
    pub token: Option<String>,
    /// With this, TLS is required.
    pub ca_file: Option<PathBuf>,
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

/// Without a password that its URL may have.
fn shown(server: &ServerAddr) -> String {
    format!("{}:{}", server.host(), server.port())
}

impl Settings {
    pub fn new(name: Sym, realm: &[u8], urls: &[String]) -> io::Result<Self> {
        for (what, bytes) in [("name", name.as_bytes()), ("realm", realm)] {
            if !(1..=NAME_BYTES).contains(&bytes.len()) {
                return Err(invalid(format!("a node's {what} takes 1 to {NAME_BYTES} bytes")));
            }
        }
        let parse = |url: &String| {
            let without_password = url.rsplit('@').next().unwrap_or_default();
            let server = url.parse::<ServerAddr>().ok();
            server.filter(|it| !it.is_websocket() && it.clone().into_inner().has_host()).ok_or_else(
                || invalid(format!("{without_password:?} is no URL like nats://host:4222")),
            )
        };
        let servers = urls.iter().map(parse).collect::<io::Result<Vec<_>>>()?;
        if servers.is_empty() {
            return Err(invalid("the list of URLs is empty".into()));
        }
        let subjects = Subjects::new(realm);
        Ok(Self { servers, subjects, credentials: None, token: None, ca_file: None })
    }

    /// A server off loopback that would be used with neither credentials nor TLS.
    pub fn unprotected_server(&self) -> Option<String> {
        let is_protected = |server: &ServerAddr| {
            let host = server.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost")
                || host.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback())
                || server.tls_required()
                || server.has_user_pass()
        };
        let has_protection =
            self.credentials.is_some() || self.token.is_some() || self.ca_file.is_some();
        self.servers.iter().find(|server| !has_protection && !is_protected(server)).map(shown)
    }

    /// Also gives the place of the server's first complaint, such as a subject that it denies.
    pub(super) async fn connect(
        &self,
        name: Sym,
        host: Arc<dyn super::Host>,
    ) -> io::Result<(Client, Arc<OnceLock<String>>)> {
        let complaint: Arc<OnceLock<String>> = Arc::default();
        let (noted, is_told) = (complaint.clone(), AtomicBool::new(false));
        let note = move |event: Event| {
            match event {
                Event::ServerError(error) => _ = noted.get_or_init(|| error.to_string()),
                Event::Connected => is_told.store(false, Relaxed),
                // Only the text tells a refusal from a server that is not there.
                Event::ClientError(async_nats::ClientError::Other(cause))
                    if (cause.starts_with("auth") || cause.starts_with("TLS"))
                        && !is_told.swap(true, Relaxed) =>
                {
                    host.refused(&cause)
                }
                _ => {}
            }
            std::future::ready(())
        };
        let delay = |attempts: usize| {
            (Duration::from_millis(20) * attempts.min(100) as u32).min(LONGEST_RECONNECT_DELAY)
        };
        let mut options = ConnectOptions::new()
            .name(format!("kc3 {}", name.as_str()))
            .custom_inbox_prefix(self.subjects.inbox())
            .connection_timeout(SERVER_PATIENCE)
            .ping_interval(PING)
            .event_callback(note)
            .reconnect_delay_callback(delay);
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        options = match self.servers.iter().find_map(|it| Some((it.username()?, it.password()))) {
            Some((user, Some(word))) => options.user_and_password(decoded(user), decoded(word)),
            Some((token, None)) => options.token(decoded(token)),
            None => options,
        };
        if let Some(token) = &self.token {
            options = options.token(token.clone());
        }
        let unreadable = |path: &PathBuf, error: io::Error| {
            io::Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
        };
        if let Some(path) = &self.credentials {
            options = options.credentials_file(path).await.map_err(|it| unreadable(path, it))?;
        }
        if let Some(path) = &self.ca_file {
            std::fs::File::open(path).map_err(|error| unreadable(path, error))?;
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        let client = options.connect(&self.servers[..]).await.map_err(|error| {
            let servers: Vec<String> = self.servers.iter().map(shown).collect();
            io::Error::other(format!("cannot connect to NATS at {}: {error}", servers.join(", ")))
        })?;
        if client.max_payload() < LEAST_PAYLOAD {
            let message = format!("the NATS server's max_payload is below {LEAST_PAYLOAD} bytes");
            return Err(io::Error::other(message));
        }
        Ok((client, complaint))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_off_loopback_without_credentials_or_tls_is_unprotected() {
        let settings = |url| {
            Settings::new(Sym::new("a"), b"kc3", &["127.0.0.1", url].map(String::from)).unwrap()
        };
        for url in ["localhost", "nats://[::1]:1", "tls://a.invalid", "nats://u:p@a.invalid"] {
            assert_eq!(settings(url).unprotected_server(), None, "{url}");
        }
        let mut far = settings("nats://a.invalid");
        assert_eq!(far.unprotected_server().as_deref(), Some("a.invalid:4222"));
        far.token = Some("word".into());
        assert_eq!(far.unprotected_server(), None);
    }
}
