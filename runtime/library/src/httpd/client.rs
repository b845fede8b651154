//! `HTTPS.Client`: JSON from another server.

use crate::http::client::{ANSWER_BYTES, TIME_LIMIT, limited};
use crate::module::Module;
use crate::network::port;
use crate::web::url::encode_form;
use bytes::Bytes;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_net::http::client::{Ask, HeaderValue, Method, Origin, Url, header, prepare};
use kc3_net::tls::Trust;
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Outcome, Stop};

pub(crate) static CLIENT: Module = Module {
    name: "HTTPS.Client",
    builtins: &[
        Builtin::effect(
            "connect(host[, port])",
            "A client of that server, whose certificate the system's roots must vouch for.",
            |_, a| {
                let (host, port) = (a[0].text()?.to_owned(), a.get(1).map_or(Ok(443), port)?);
                let host = if host.contains(':') && !host.starts_with('[') {
                    format!("[{host}]")
                } else {
                    host
                };
                let origin = Origin { is_secure: true, host: host.to_ascii_lowercase(), port };
                Err(Stop::future(async move {
                    limited(&origin, Some(TIME_LIMIT), prepare(origin.clone(), Trust::System))
                        .await?;
                    Ok::<_, Fault>(Value::handle(Server(origin)))
                }))
            },
        ),
        Builtin::effect("close(client)", "Closes its connections. Gives `void`.", |_, a| {
            kc3_net::http::client::forget(&a[0].handle_of::<Server>(A_CLIENT)?.0);
            Ok(Value::VOID)
        }),
        Builtin::effect(
            "get([client, ]url)",
            "The decoded JSON of the answer, or `void` if it is not JSON.",
            |_, a| ask(a, None),
        ),
        Builtin::effect(
            "post([client, ]url, form)",
            "The same for a map or a list of pairs, sent as a form.",
            |_, a| {
                let (rest, form) = a.split_at(a.len() - 1);
                let form = match form[0].as_map() {
                    Some(map) => {
                        encode_form(map.entries().iter().map(|(name, value)| (name, *value)))?
                    }
                    None if form[0].is_list() => {
                        encode_form(super::structs::pairs(&form[0])?.into_iter())?
                    }
                    None => form[0].bytes()?.to_vec(),
                };
                ask(rest, Some(form.into()))
            },
        ),
    ],
    source: "",
};

const A_CLIENT: &str = "a client from HTTPS.Client.connect";

struct Server(Origin);

impl Handle for Server {
    fn type_name(&self) -> Sym {
        sym!("HTTPS.Client")
    }
}

/// The arguments are a URL, or a client and a URL or a path.
fn ask(arguments: &[Value], form: Option<Bytes>) -> Outcome {
    let given = &arguments[arguments.len() - 1];
    let server = (arguments.len() > 1).then(|| arguments[0].handle_of::<Server>(A_CLIENT));
    let whole = match (server.transpose()?, given.text()?) {
        (Some(Server(origin)), path) if path.starts_with('/') => format!("{origin}{path}"),
        (_, whole) => whole.to_owned(),
    };
    let url = Url::parse(whole.as_bytes(), "").ok().filter(|url| url.origin.is_secure);
    let url = url.ok_or_else(|| Fault::expected("an https:// URL", given))?;
    let mut ask = Ask { redirects: 0, ..Ask::new(Method::GET, url.clone()) };
    ask.headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
    if let Some(form) = form {
        (ask.method, ask.body) = (Method::POST, form.into());
        let kind = HeaderValue::from_static("application/x-www-form-urlencoded");
        ask.headers.insert(header::CONTENT_TYPE, kind);
    }
    Err(Stop::future(async move {
        let exchange = async { ask.send().await?.whole_body(ANSWER_BYTES).await };
        let body = limited(&url, Some(TIME_LIMIT), exchange).await?;
        let decoding = kc3_scheduler::compute(move || kc3_exchange::json::parse(&body).ok());
        Ok::<_, Fault>(decoding.await.into())
    }))
}
