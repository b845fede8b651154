//! Sessions in signed cookies, and tokens against forged forms.
//!
//! A cookie is `PAYLOAD.MAC` in URL-safe Base64. The payload is the second of its expiry (eight bytes,
//! big-endian), a random id, and the data in the binary codec. The MAC covers the cookie's name too.

use super::request::{header, part};
use super::response::{each_header, refusal};
use crate::module::{Module, option, options};
use data_encoding::BASE64URL_NOPAD as BASE64;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, codec, sym};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use ring::hmac;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const FEWEST_SECRET_BYTES: usize = 32;
/// Browsers drop a longer name and value in silence.
const COOKIE_BYTES: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(14 * 86_400);

type Id = [u8; 16];

pub(crate) static SESSION: Module = Module {
    name: "Session",
    builtins: &[
        Builtin::pure("settings(handler, secret, options)", "", |a| {
            let settings = a[0].callable().and_then(|_| Settings::new(&a[1], &a[2]));
            settings.map(Value::handle).map_err(|fault| fault.within("Session.wrap"))
        }),
        Builtin::pure("open(settings, request)", "", open),
        Builtin::heavy("close(request, response)", "", |a| close(a).map_err(|it| it.within("session"))),
        Builtin::pure(
            "token(request)",
            "A text for a hidden field of a form, which only this visitor's session fits.",
            |a| {
                let (visit, salt) = (visit_of(&a[0])?, random()?);
                visit.is_id_used.store(true, Relaxed);
                let proof = hmac::sign(&visit.settings()?.keys[0], &visit.token_text(&salt));
                Ok(BASE64.encode(&[&salt, proof.as_ref()].concat()).into())
            },
        ),
        Builtin::pure(
            "check_token(request, token)",
            "Refuses the request with 403 unless `Session.token` made this for its session. Gives `true`.",
            |a| {
                let visit = visit_of(&a[0])?;
                let token = a[1].as_bytes().and_then(|it| BASE64.decode(it).ok()).unwrap_or_default();
                match token.split_first_chunk() {
                    Some((salt, proof)) if visit.settings()?.signed(&visit.token_text(salt), proof) => Ok(true.into()),
                    _ => Err(refusal(403, "the form's token is missing or wrong")),
                }
            },
        ),
    ],
    source: "
## wrap(handler, secret[, options])
## A handler whose requests have `session`: the data of a valid cookie, or `void`. A response with `session: data` stores that,
## and `session: void` ends it. A list of secrets signs with the first. The options are `name`, `lifetime`, `same_site`, `secure` and `path`.
def wrap = fn {
  (handler, secret) { wrap(handler, secret, %{}) }
  (handler, secret, options) {
    given = settings(handler, secret, options)
    followed = Supervisor.follow(handler)
    fn (request) {
      request = open(given, request)
      close(request, Supervisor.current(followed)(request))
    }
  }
}
",
};

struct Settings {
    keys: Vec<hmac::Key>,
    name: String,
    path: String,
    lifetime: Duration,
    same_site: &'static str,
    /// `None` goes by each request.
    is_secure: Option<bool>,
}

impl Handle for Settings {
    fn type_name(&self) -> Sym {
        sym!("Session")
    }
}

impl Settings {
    fn new(secret: &Value, given: &Value) -> Result<Self, Fault> {
        let options = options(Some(given), &["name", "lifetime", "same_site", "secure", "path"])?;
        let secrets =
            if secret.as_cons().is_some() { secret.items().collect() } else { vec![secret] };
        let key = |secret: &Value| match secret.as_bytes() {
            Some(bytes) if bytes.len() >= FEWEST_SECRET_BYTES => {
                Ok(hmac::Key::new(hmac::HMAC_SHA256, bytes))
            }
            _ => Err(Fault::new(
                FaultKind::Type,
                format!("a secret is a string of at least {FEWEST_SECRET_BYTES} bytes"),
            )
            .with_hint("`openssl rand -hex 32` makes one")),
        };
        let word = |also: &'static str| {
            move |value: &Value| match value.text()? {
                text if !text.is_empty()
                    && text.chars().all(|it| it.is_ascii_alphanumeric() || also.contains(it)) =>
                {
                    Ok(text.to_owned())
                }
                _ => Err(Fault::expected(&format!("letters, digits and `{also}`"), value)),
            }
        };
        let same_site = |value: &Value| match value.sym()?.as_str() {
            "lax" => Ok("Lax"),
            "strict" => Ok("Strict"),
            "none" => Ok("None"),
            _ => Err(Fault::expected(":lax, :strict or :none", value)),
        };
        Ok(Self {
            keys: secrets.into_iter().map(key).collect::<Result<_, Fault>>()?,
            name: option(options, "name", word("-_."))?.unwrap_or("session".into()),
            path: option(options, "path", word("-_.~%/"))?.unwrap_or("/".into()),
            lifetime: option(options, "lifetime", Argument::milliseconds)?.unwrap_or(LIFETIME),
            same_site: option(options, "same_site", same_site)?.unwrap_or("Lax"),
            is_secure: options
                .field("secure")
                .map(|_| crate::module::flag(options, "secure", true))
                .transpose()?,
        })
    }

    fn signed(&self, text: &[u8], proof: &[u8]) -> bool {
        self.keys.iter().any(|key| hmac::verify(key, text, proof).is_ok())
    }

    fn cookie_text(&self, payload: &[u8]) -> Vec<u8> {
        [b"cookie\0", self.name.as_bytes(), b"\0", payload].concat()
    }

    /// `None` if it is forged, damaged or expired.
    fn read(&self, cookie: &[u8]) -> Option<(Id, Value)> {
        let (payload, proof) = crate::web::url::split_once(cookie, b'.')?;
        let (payload, proof) = (BASE64.decode(payload).ok()?, BASE64.decode(proof).ok()?);
        let (expiry, rest) = self
            .signed(&self.cookie_text(&payload), &proof)
            .then(|| payload.split_first_chunk())??;
        let (id, data) =
            (u64::from_be_bytes(*expiry) > now().as_secs()).then(|| rest.split_first_chunk())??;
        Some((*id, codec::Decoder::new(data).value().ok()?))
    }

    /// The value of a cookie.
    fn write(&self, id: &Id, data: &Value) -> Result<String, Fault> {
        let expiry = whole_seconds(now().saturating_add(self.lifetime));
        let mut encoder = codec::Encoder::default();
        codec::check_portable(data).and_then(|()| encoder.value(data))?;
        let payload = [&expiry.to_be_bytes()[..], id, encoder.bytes()].concat();
        let proof = hmac::sign(&self.keys[0], &self.cookie_text(&payload));
        let cookie = format!("{}.{}", BASE64.encode(&payload), BASE64.encode(proof.as_ref()));
        match self.name.len() + cookie.len() {
            ..=COOKIE_BYTES => Ok(cookie),
            size => Err(Fault::new(
                FaultKind::Limit,
                format!("the cookie would take {size} bytes, and may take {COOKIE_BYTES}"),
            )
            .with_hint("keep the data in a database, and only its key in the session")),
        }
    }
}

fn now() -> Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn whole_seconds(time: Duration) -> u64 {
    time.as_secs().saturating_add(u64::from(time.subsec_nanos() > 0))
}

fn random() -> Result<Id, Fault> {
    let mut bytes: Id = Id::default();
    getrandom::fill(&mut bytes).map_err(|error| Fault::new(FaultKind::Io, error.to_string()))?;
    Ok(bytes)
}

/// One request's part in a session.
struct Visit {
    settings: Value,
    id: Id,
    has_cookie: bool,
    /// A token was made, so the visitor needs the id even without data.
    is_id_used: AtomicBool,
}

impl Handle for Visit {
    fn type_name(&self) -> Sym {
        sym!("Session")
    }
}

impl Visit {
    fn settings(&self) -> Result<&Settings, Fault> {
        self.settings.handle_of("the settings of a session")
    }

    /// The salt makes each token differ, so that the size of a packed page tells nothing of it.
    fn token_text(&self, salt: &Id) -> Vec<u8> {
        [&b"token\0"[..], &self.id, salt].concat()
    }
}

fn visit_of(request: &Value) -> Result<&Visit, Fault> {
    let visit = request.as_map().and_then(|request| request.field("visit")?.as_handle());
    visit.ok_or_else(|| Fault::expected("a request that has passed through Session.wrap", request))
}

fn open(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (given, mut request) = (arguments[0].take(), arguments[1].take());
    let settings: &Settings = given.handle_of("the settings of a session")?;
    let cookie = part(&request, "cookies")?.keyed()?.get(&settings.name.as_str().into());
    let found = cookie.and_then(|cookie| settings.read(cookie.as_bytes()?));
    let has_cookie = found.is_some();
    let (id, data) = found.map_or_else(|| random().map(|id| (id, Value::VOID)), Ok)?;
    let visit = Visit { settings: given, id, has_cookie, is_id_used: false.into() };
    request.map_put(sym!("session").into(), data);
    request.map_put(sym!("visit").into(), Value::handle(visit));
    Ok(request)
}

fn close(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (request, mut response) = (arguments[0].take(), arguments[1].take());
    let (visit, key) = (visit_of(&request)?, Value::from(sym!("session")));
    let (settings, is_id_used) = (visit.settings()?, visit.is_id_used.load(Relaxed));
    let (value, seconds) = match response.as_map().and_then(|response| response.get(&key)) {
        None if visit.has_cookie || !is_id_used => return Ok(response),
        Some(data) if data.is_void() && !is_id_used => (String::new(), 0),
        data => (
            settings.write(&visit.id, data.unwrap_or(&Value::VOID))?,
            whole_seconds(settings.lifetime),
        ),
    };
    let https = Value::from("https");
    let came_securely = part(&request, "scheme").ok() == Some(&https)
        || header(&request, "x-forwarded-proto").ok().flatten() == Some(&https);
    let is_secure = settings.is_secure.unwrap_or(came_securely || settings.same_site == "None");
    let Settings { name, path, same_site, .. } = settings;
    let secure = if is_secure { "; Secure" } else { "" };
    let cookie = format!(
        "{name}={value}; Path={path}; Max-Age={seconds}; HttpOnly; SameSite={same_site}{secure}"
    );
    if response.as_bytes().is_some() {
        response = Value::map_of([("body", response)]);
    }
    let (mut headers, mut cookies): (Value, Vec<Value>) = (Value::map([]), Vec::new());
    if let Some(given) = response.keyed()?.field("headers") {
        let mut pairs: Vec<(Value, Value)> = Vec::new();
        each_header(given, |name, value| {
            match name.eq_ignore_ascii_case(b"set-cookie") {
                true => cookies.push(Value::from_bytes(value)),
                false => pairs.push((Value::from_bytes(name), Value::from_bytes(value))),
            }
            Ok(())
        })?;
        for (name, values) in super::request::grouped(pairs.into_iter()).keyed()?.entries() {
            let only = values.as_cons().filter(|(_, more)| more.is_nil());
            headers.map_put(name, only.map_or(values, |(only, _)| only).clone());
        }
    }
    cookies.push(cookie.into());
    headers.map_put("set-cookie".into(), Value::list(cookies));
    response.map_delete(&key);
    response.map_put(sym!("headers").into(), headers);
    Ok(response)
}
