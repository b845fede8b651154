//! Requests to other servers.

use super::request::joined_headers;
use super::response::{JSON_TYPE, answer, bad_response, each_header, each_parameter, shared_bytes};
use crate::module::{Module, option, options};
use crate::network::trust;
use crate::web::url::escape_component;
use bytes::Bytes;
use kc3_lang::value::Map;
use kc3_lang::{Fault, FaultKind, Value, limits, print};
use kc3_net::http::check_header;
use kc3_net::http::client::{Answer, Ask, HeaderValue, Method, Url, header};
use kc3_net::socket::within;
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop};
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::time::Duration;

pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(30);
pub(crate) const ANSWER_BYTES: usize = 64 << 20;
const MOST_HEADERS: usize = 1000;
/// Before the first retry. It doubles for each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// What a request counts for in a turn.
const REQUEST_COST: usize = 1000;

/// `request` takes all of these, and the others what their arguments leave.
const OPTIONS: [&str; 12] = [
    "url",
    "method",
    "body",
    "json",
    "form",
    "query",
    "headers",
    "timeout",
    "max_body",
    "redirects",
    "retries",
    "ca_file",
];

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[
        Builtin::effect("get(url[, options])", "As `request`, with `GET`.", |cx, a| {
            send(cx, Method::GET, &a[0], None, options(a.get(1), &OPTIONS[5..])?)
        }),
        Builtin::effect(
            "post(url, body[, options])",
            "As `request`, with `POST`. The body is a string, `%{json: x}` or `%{form: map}`; or `void`, if an option gives it.",
            |cx, a| {
                let known = &OPTIONS[3..];
                if a[1].as_map().is_none() {
                    return send(cx, Method::POST, &a[0], Some(&a[1]), options(a.get(2), known)?);
                }
                let mut all = a.get(2).cloned().unwrap_or(Value::map([]));
                let hint = "to send a map, write `%{json: map}` or `%{form: map}`";
                let body = options(Some(&a[1]), known).map_err(|fault| fault.with_hint(hint))?;
                body.for_each(|key, value| all.map_put(key.clone(), value.clone()));
                send(cx, Method::POST, &a[0], None, options(Some(&all), known)?)
            },
        ),
        Builtin::effect(
            "request(options)",
            "Gives `%{status:, headers:, body:}`, whatever the status. The options are `url`, `method`, `query`, `headers`; one of \
             `body`, `json` and `form`; `timeout`, `max_body`, `redirects`, `retries` and `ca_file`.",
            |cx, a| {
                let options = options(a.first(), &OPTIONS)?;
                let url = options
                    .field("url")
                    .ok_or_else(|| Fault::expected("a map with a `url`", &a[0]))?;
                let method = option(options, "method", |name| {
                    Method::from_bytes(&name.bytes()?.to_ascii_uppercase())
                        .map_err(|_| Fault::expected("a method such as GET", name))
                })?;
                send(cx, method.unwrap_or(Method::GET), url, options.field("body"), options)
            },
        ),
    ],
    source: "",
};

/// The outcome of `work` within the time, with `place` in any error.
pub(crate) async fn limited<T>(
    place: &(impl Display + Sync),
    limit: Option<Duration>,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, Fault> {
    let outcome = match limit {
        Some(limit) => within(limit, work).await.unwrap_or_else(|| {
            let message = format!("no whole answer in {} ms", limit.as_millis());
            Err(io::Error::new(ErrorKind::TimedOut, message))
        }),
        None => work.await,
    };
    outcome.map_err(|error| {
        match error.kind() {
            ErrorKind::QuotaExceeded => Fault::new(FaultKind::Limit, error.to_string()),
            _ => error.into(),
        }
        .within(place)
    })
}

fn encoded(fields: &Value) -> Result<String, Fault> {
    let mut pairs: Vec<String> = Vec::new();
    each_parameter(fields, |name, value| {
        pairs.push(format!("{}={}", escape_component(name), escape_component(value)));
        Ok(())
    })?;
    Ok(pairs.join("&"))
}

/// A request without a body, by the options `query`, `headers` and `ca_file`.
pub(super) fn ask(method: Method, url: &Value, options: Map<'_>) -> Result<Ask, Fault> {
    let query = option(options, "query", encoded)?.unwrap_or_default();
    let url = Url::parse(url.bytes()?, &query).map_err(|why| {
        Fault::new(FaultKind::Syntax, format!("{} cannot be asked for: {why}", print::brief(url)))
    })?;
    let mut ask = Ask { trust: trust(options)?, ..Ask::new(method, url) };
    option(options, "headers", |headers| {
        each_header(headers, |name, value| {
            if ask.headers.len() == MOST_HEADERS {
                return Err(Fault::new(
                    FaultKind::Limit,
                    format!("there are more than {MOST_HEADERS}"),
                ));
            }
            let (name, value) = check_header(name, value).map_err(bad_response)?;
            ask.headers.append(name, value);
            Ok(())
        })
    })?;
    Ok(ask)
}

fn send(
    cx: &mut Context<'_, '_>,
    method: Method,
    url: &Value,
    body: Option<&Value>,
    options: Map<'_>,
) -> Outcome {
    let mut ask = ask(method, url, options)?;
    let json = option(options, "json", kc3_exchange::json::encode)?.map(Bytes::from);
    let form = option(options, "form", encoded)?.map(Bytes::from);
    let body = body.filter(|body| !body.is_void()).map(shared_bytes).transpose();
    let body = body.map_err(|fault| fault.within("body"))?;
    let (body, content_type) = match (body.filter(|body| !body.is_empty()), json, form) {
        (body, None, None) => (body.unwrap_or_default(), None),
        (None, Some(json), None) => (json, Some(JSON_TYPE)),
        (None, None, Some(form)) => (form, Some("application/x-www-form-urlencoded")),
        _ => {
            return Err(Fault::new(
                FaultKind::Type,
                "only one of a body, `json` and `form` can be sent",
            )
            .into());
        }
    };
    if let Some(content_type) = content_type {
        ask.headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
        cx.charge(body.len() / 2);
    }
    ask.body = body.into();
    ask.redirects = option(options, "redirects", Argument::count)?.unwrap_or(ask.redirects);
    let limit = option(options, "timeout", Argument::time_limit)?.unwrap_or(Some(TIME_LIMIT));
    let most_bytes = option(options, "max_body", Argument::count)?.unwrap_or(ANSWER_BYTES);
    let retries = option(options, "retries", Argument::count)?.unwrap_or(0);
    if retries > 0 && !ask.method.is_idempotent() {
        let message =
            format!("retries: a {} is never repeated, as it might then count twice", ask.method);
        return Err(Fault::new(FaultKind::Type, message).into());
    }
    cx.charge(REQUEST_COST);
    Err(Stop::future(async move {
        let url = ask.url.clone();
        let exchange = persist(ask, retries, most_bytes.min(limits::BYTES.get()));
        let (head, body) = limited(&url, limit, exchange).await?;
        let headers = head.headers.iter().map(|(name, value)| (name.as_ref(), value.as_bytes()));
        Ok::<_, Fault>(answer(head.status, joined_headers(headers, true), Value::from_bytes(&body)))
    }))
}

/// Tries again after a broken connection, and after a status that says to.
async fn persist(
    mut ask: Ask,
    mut retries: usize,
    most_bytes: usize,
) -> io::Result<(Answer, Vec<u8>)> {
    let mut pause = FIRST_PAUSE;
    loop {
        let again = (retries > 0).then(|| ask.again()).flatten();
        let outcome = match ask.send().await {
            Ok(mut head) => head.whole_body(most_bytes).await.map(|body| (head, body)),
            Err(error) => Err(error),
        };
        let wanted_pause = match &outcome {
            Ok((head, _)) if matches!(head.status, 429 | 502 | 503 | 504) => {
                let seconds = head
                    .headers
                    .get(header::RETRY_AFTER)
                    .and_then(|it| it.to_str().ok()?.parse().ok());
                Some(Duration::from_secs(seconds.unwrap_or(0)))
            }
            Err(error)
                if !matches!(error.kind(), ErrorKind::QuotaExceeded | ErrorKind::InvalidData) =>
            {
                Some(Duration::ZERO)
            }
            _ => None,
        };
        let (Some(again), Some(wanted_pause)) = (again, wanted_pause) else { return outcome };
        // By chance a little longer, so that many clients do not come back together.
        kc3_scheduler::sleep(wanted_pause.max(pause.mul_f32(1.0 + fastrand::f32() / 2.0))).await;
        (ask, retries, pause) = (again, retries - 1, (pause * 2).min(TIME_LIMIT));
    }
}
