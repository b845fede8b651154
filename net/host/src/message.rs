//! A request, its reply, and its refusal.

use bytes::Bytes;
use kc3_lang::{Fault, FaultKind, Value};
use kc3_net::http::{Body, Caller, Failure, Incoming};
use serde_json::json;

pub(crate) const JSON: &str = "application/json";
/// Of a query, an update or a transaction. An import is streamed, and has no limit.
const BODY_BYTES: usize = 32 << 20;

pub struct Ask {
    pub method: String,
    pub path: String,
    /// Still percent-encoded.
    pub query: String,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Incoming,
    pub caller: Caller,
    pub is_from_loopback: bool,
}

impl Ask {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.trim())
    }

    pub(crate) fn parameters(&self) -> Result<Vec<(String, String)>, Refusal> {
        form(self.query.as_bytes())
    }

    /// In lower case, and without its parameters.
    pub(crate) fn content_type(&self) -> String {
        let whole = self.header("content-type").unwrap_or_default();
        whole.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    pub(crate) fn charset(&self) -> Option<&str> {
        let mut parameters =
            self.header("content-type")?.split(';').filter_map(|it| it.split_once('='));
        let (_, name) = parameters.find(|(key, _)| key.trim().eq_ignore_ascii_case("charset"))?;
        Some(name.trim().trim_matches('"'))
    }

    /// The offer that `Accept` ranks highest, and of equals the first.
    pub(crate) fn preferred<T: Copy>(
        &self,
        offers: &[(&'static str, T)],
    ) -> Option<(&'static str, T)> {
        let accept = self.header("accept").filter(|it| !it.is_empty()).unwrap_or("*/*");
        let accept = accept.to_ascii_lowercase();
        let rank = |offer: &str| {
            let ranges = accept.split(',').filter_map(|range| {
                let mut parts = range.split(';').map(str::trim);
                let exactness = match parts.next()? {
                    name if name == offer => 2,
                    name if name.strip_suffix("/*") == offer.split('/').next() => 1,
                    "*/*" => 0,
                    _ => return None,
                };
                let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
                Some((exactness, (weight.unwrap_or(1.0) * 1000.0) as u32))
            });
            ranges.max().map_or((0, 0), |(exactness, weight)| (weight, exactness))
        };
        offers.iter().rev().copied().max_by_key(|it| rank(it.0)).filter(|it| rank(it.0).0 > 0)
    }

    pub(crate) async fn whole_body(&mut self) -> Result<Bytes, Refusal> {
        let announced = self.header("content-length").and_then(|it| it.parse::<u64>().ok());
        let body = match announced.is_some_and(|length| length > BODY_BYTES as u64) {
            true => Err(Failure::Refused(413, "")),
            false => self.body.whole(BODY_BYTES).await,
        };
        body.map_err(|failure| match failure {
            Failure::Refused(413, _) => {
                let message = format!(
                    "the body is too large; it may take {} MiB, and /import any size",
                    BODY_BYTES >> 20
                );
                Refusal::new(413, "too_large", message)
            }
            failure => failure.into(),
        })
    }
}

/// The fields of a query string or a form.
pub(crate) fn form(text: &[u8]) -> Result<Vec<(String, String)>, Refusal> {
    let fields: Vec<(String, String)> = form_urlencoded::parse(text).into_owned().collect();
    // Bytes that are not UTF-8 have become U+FFFD, and would be stored so.
    let written = String::from_utf8_lossy(text).to_ascii_uppercase().matches("%EF%BF%BD").count();
    let found: usize = fields.iter().map(|(_, value)| value.matches('\u{fffd}').count()).sum();
    match found > written {
        true => Err(Refusal::bad("a parameter is not UTF-8")),
        false => Ok(fields),
    }
}

/// The members of a JSON object, which must all be among `known`.
pub(crate) fn members<const N: usize>(
    body: &[u8],
    known: [&str; N],
) -> Result<[Option<Value>; N], Refusal> {
    let object = kc3_exchange::json::parse_terms(body)?;
    let keys = known.join(", ");
    let object = object
        .as_map()
        .ok_or_else(|| Refusal::bad(format!("expected a JSON object; its keys are {keys}")))?;
    let is_known = |key: &Value| key.as_str().is_some_and(|key| known.contains(&key));
    match object.entries().iter().find(|(key, _)| !is_known(key)) {
        Some((key, _)) => {
            let key = kc3_lang::print::brief(key);
            Err(Refusal::bad(format!("the key {key} is not known here; the keys are {keys}")))
        }
        None => Ok(known.map(|key| object.get(&key.into()).filter(|it| !it.is_void()).cloned())),
    }
}

pub enum Content {
    Whole(Bytes),
    Streamed(Body),
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub content: Content,
}

impl Reply {
    pub(crate) fn new(content_type: &str, content: Content) -> Self {
        let charset = if content_type.starts_with("text/") { "; charset=utf-8" } else { "" };
        let headers = vec![
            ("content-type", format!("{content_type}{charset}")),
            ("x-content-type-options", "nosniff".into()),
            ("cache-control", "no-store".into()),
        ];
        Self { status: 200, headers, content }
    }

    pub(crate) fn whole(content_type: &str, bytes: impl Into<Bytes>) -> Self {
        Self::new(content_type, Content::Whole(bytes.into()))
    }

    pub(crate) fn json(value: &serde_json::Value) -> Self {
        Self::whole(JSON, format!("{value}\n"))
    }

    pub(crate) fn with_header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

pub(crate) type Answered = Result<Reply, Refusal>;

/// An error as its client gets it.
pub(crate) struct Refusal {
    status: u16,
    fields: serde_json::Value,
    header: Option<(&'static str, &'static str)>,
}

impl Refusal {
    pub fn new(status: u16, error: &str, message: impl Into<String>) -> Self {
        Self { status, fields: json!({"error": error, "message": message.into()}), header: None }
    }

    pub fn bad(message: impl Into<String>) -> Self {
        Self::new(400, "type", message)
    }

    pub fn with(mut self, key: &str, value: impl Into<serde_json::Value>) -> Self {
        self.fields[key] = value.into();
        self
    }

    pub fn with_header(self, name: &'static str, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    pub fn into_reply(self) -> Reply {
        let reply = Reply { status: self.status, ..Reply::json(&self.fields) };
        self.header.into_iter().fold(reply, |reply, (name, value)| reply.with_header(name, value))
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let status = match () {
            () if fault.is(FaultKind::Unavailable) || fault.is(FaultKind::Unknown) => 503,
            () if fault.is(FaultKind::Io) || fault.is(FaultKind::Panic) => 500,
            () => 400,
        };
        let error = fault.data().as_sym().map_or("type", |kind| kind.as_str());
        let mut refusal = Self::new(status, error, fault.to_string());
        if let Some((line, column)) = fault.place().map(|place| place.line_and_column()) {
            refusal = refusal.with("line", line).with("column", column);
        }
        fault.hint().into_iter().fold(refusal, |refusal, hint| refusal.with("hint", hint))
    }
}

impl From<kc3_facts::Error> for Refusal {
    fn from(error: kc3_facts::Error) -> Self {
        let status = match error {
            kc3_facts::Error::Limit(_) => Some(413),
            kc3_facts::Error::Timeout { .. } | kc3_facts::Error::Deadlock { .. } => Some(503),
            _ => None,
        };
        let refusal = Self::from(Fault::from(error));
        Self { status: status.unwrap_or(refusal.status), ..refusal }
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::new(500, "io", error.to_string())
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(413, why) => Self::new(413, "too_large", why),
            Failure::Refused(status, why) => Self::new(status, "request", why),
            Failure::Closed => Self::new(400, "request", "the request ends early"),
        }
    }
}
