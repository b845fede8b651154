//! Who may read, and who may write.

use crate::message::{Ask, Refusal};
use ring::digest::{SHA256, digest};
use std::net::IpAddr;

/// What a route asks of its client.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Right {
    Nothing,
    Read,
    Write,
}

/// Digests are compared, so that the time of a comparison tells nothing of a token.
#[derive(Default)]
pub struct Tokens(Vec<(Vec<u8>, Right)>);

impl Tokens {
    /// Fails for a token that no header can carry.
    pub fn new(write: Option<&[u8]>, read: Option<&[u8]>) -> Result<Self, &'static str> {
        let given = [(write, Right::Write), (read, Right::Read)].into_iter();
        let tokens =
            given.filter_map(|(token, right)| Some((token?, right))).map(|(token, right)| {
                match !token.is_empty() && token.iter().all(u8::is_ascii_graphic) {
                    true => Ok((digest(&SHA256, token).as_ref().to_vec(), right)),
                    false => Err("a token is one word of printable ASCII"),
                }
            });
        if write.is_some() && write == read {
            return Err("the token for reading is also the one for writing");
        }
        tokens.collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The client's right, if that is at least `needed`.
    pub(crate) fn admit(&self, ask: &Ask, needed: Right) -> Result<Right, Refusal> {
        if self.is_empty() {
            return check_local(ask, needed).map(|()| Right::Write);
        }
        let shown = ask.header("authorization").and_then(|it| it.split_once(' '));
        let shown = shown.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let shown = shown.map(|(_, token)| digest(&SHA256, token.trim().as_bytes()));
        match self.0.iter().find(|(known, _)| shown.is_some_and(|it| it.as_ref() == known)) {
            Some((_, right)) => right.allows(needed).map(|()| *right),
            None if needed == Right::Nothing => Ok(needed),
            None => {
                let message = match shown {
                    Some(_) => "the token is not known",
                    None => "this needs the header `Authorization: Bearer TOKEN`",
                };
                Err(Refusal::new(401, "unauthorized", message)
                    .with_header("www-authenticate", "Bearer"))
            }
        }
    }
}

impl Right {
    pub fn allows(self, needed: Self) -> Result<(), Refusal> {
        if self >= needed {
            Ok(())
        } else {
            Err(Refusal::new(403, "forbidden", "this token may only read"))
        }
    }
}

fn is_loopback(authority: &str) -> bool {
    let without_port = authority.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = without_port.map_or(authority, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
            .is_ok_and(|it| it.to_canonical().is_loopback())
}

/// Without a token, only programs of this machine are served, and no page but the store's own.
fn check_local(ask: &Ask, needed: Right) -> Result<(), Refusal> {
    let host = ask.header("host");
    let is_own =
        |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| Some(rest) == host);
    let is_led_here = matches!(ask.header("sec-fetch-site"), Some("cross-site" | "same-site"));
    let foreign = match () {
        () if !ask.is_from_loopback => "another machine",
        () if !host.is_none_or(is_loopback) => "a foreign Host",
        () if !ask.header("origin").is_none_or(is_own) => "a foreign Origin",
        () if is_led_here && needed != Right::Nothing => "another site's page",
        () => return Ok(()),
    };
    Err(Refusal::new(403, "forbidden", format!("a server without a token refuses {foreign}")))
}
