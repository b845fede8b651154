//! `HTTPS.Client`: JSON from another server.

use crate::module::Module;
use crate::network::port;
use crate::web::url::encode_form;
use bytes::Bytes;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_net::http::Client;
use kc3_net::socket::within;
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Outcome, Stop};
use parking_lot::Mutex;
use std::io;
use std::time::Duration;

const TIME_LIMIT: Duration = Duration::from_secs(30);
const ANSWER_BYTES: usize = 64 << 20;

pub(crate) static CLIENT: Module = Module {
    name: "HTTPS.Client",
    builtins: &[
        Builtin::effect(
            "connect(host[, port])",
            "A client of that server, whose certificate the system's roots must vouch for.",
            |_, a| {
                let (host, port) = (a[0].text()?.to_owned(), a.get(1).map_or(Ok(443), port)?);
                Err(Stop::future(async move {
                    let client = limited(&host, port, Client::connect(&host, port)).await?;
                    Ok::<_, Fault>(Value::handle(Kept {
                        host,
                        port,
                        client: Mutex::new(Some(client)),
                    }))
                }))
            },
        ),
        Builtin::effect("close(client)", "Closes its connection. Gives `void`.", |_, a| {
            a[0].handle_of::<Kept>(A_CLIENT)?.client.lock().take();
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

/// A request takes the connection, so one that finds none makes its own.
struct Kept {
    host: String,
    port: u16,
    client: Mutex<Option<Client>>,
}

impl Handle for Kept {
    fn type_name(&self) -> Sym {
        sym!("HTTPS.Client")
    }
}

async fn limited<T>(
    host: &str,
    port: u16,
    work: impl Future<Output = io::Result<T>>,
) -> Result<T, Fault> {
    let late =
        || Fault::new(FaultKind::Timeout, format!("no answer in {} s", TIME_LIMIT.as_secs()));
    let outcome = within(TIME_LIMIT, work).await.ok_or_else(late).and_then(|it| Ok(it?));
    outcome.map_err(|fault| fault.within(format!("{host} port {port}")))
}

/// The arguments are a URL, or a client and a URL or a path.
fn ask(arguments: &[Value], form: Option<Bytes>) -> Outcome {
    let url = &arguments[arguments.len() - 1];
    let handle = (arguments.len() > 1).then(|| arguments[0].clone());
    let kept = handle.as_ref().map(|it| it.handle_of::<Kept>(A_CLIENT)).transpose()?;
    let (host, port, target) = match (kept, url.text()?) {
        (Some(kept), path) if path.starts_with('/') => {
            (kept.host.clone(), kept.port, path.to_owned())
        }
        (_, whole) => {
            Client::split_url(whole).ok_or_else(|| Fault::expected("an https:// URL", url))?
        }
    };
    Err(Stop::future(async move {
        let kept = handle.as_ref().and_then(Value::as_handle::<Kept>);
        let kept = kept.filter(|kept| kept.port == port && kept.host.eq_ignore_ascii_case(&host));
        let connected = kept.and_then(|kept| kept.client.lock().take());
        let exchange = async {
            let mut client = match connected {
                Some(client) => client,
                None => Client::connect(&host, port).await?,
            };
            client.ask(&target, form, ANSWER_BYTES).await.map(|body| (client, body))
        };
        let (client, body) = limited(&host, port, exchange).await?;
        kept.map(|kept| kept.client.lock().replace(client));
        Ok::<_, Fault>(
            kc3_scheduler::compute(move || kc3_exchange::json::parse(&body).ok()).await.into(),
        )
    }))
}
