//! The `Node` module, and what lets actors reach those of other nodes.
//!
//! Locks are taken in this order: a site's groups or a peer's ties or calls, its timers' messages, a node's tables, a link, an actor.

mod address;
mod calls;
mod groups;
mod outgoing;
mod peer;
mod site;
mod ties;
mod wire;

pub(crate) use address::{Address, Caller, FarCaller, Place, place};
pub(crate) use calls::Request;
pub(crate) use groups::{Member, group_name};
pub(crate) use outgoing::{Message, Parcel};
pub(crate) use peer::{Peer, no_connection};
pub(crate) use site::{Site, leave_all};
pub(crate) use ties::break_link;

use crate::module::{Module, option, options};
use crate::os::file::path;
use kc3_lang::{Fault, FaultKind, Value};
use kc3_net::node::Settings;
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop, World, as_actor};

const DEFAULT_URL: &str = "nats://127.0.0.1:4222";

pub(crate) static NODE: Module = Module {
    name: "Node",
    builtins: &[
        Builtin::effect(
            "start(name[, options])",
            "Joins the other nodes under a symbol, and gives `true`. The options are `url` (of a NATS server, or a list), `realm`, \
             `credentials` (a file) or `token`, and `ca_file`.",
            start,
        ),
        Builtin::effect(
            "stop()",
            "Sends what is pending and leaves. Gives `false` if this was no node.",
            |cx, _| {
                let Some(node) = Site::of(cx.world()).node() else { return Ok(false.into()) };
                let left = node.leave();
                Err(Stop::poll(move |cx| {
                    Stop::unless_ready(left.poll_cloned(&cx.turn.waker())).map(|_| true.into())
                }))
            },
        ),
        Builtin::native("self()", "This node's name, or `void`.", |cx, _| Ok(own_name(cx))),
        Builtin::native("list()", "The other nodes that are up, sorted.", |cx, _| {
            let names = Site::of(cx.world()).node().map(|node| node.others());
            Ok(names.into_iter().flatten().map(Value::from).collect())
        }),
        Builtin::native("of(actor)", "The name of the node where it lives.", of),
        Builtin::effect(
            "watch()",
            "From now on the running actor gets `{:node, :up, name}` and `{:node, :down, name}`. Gives `true`.",
            |cx, _| {
                Site::of(cx.world()).watch(cx.turn.me());
                Ok(true.into())
            },
        ),
        Builtin::native(
            "info()",
            "A map of this node's `name` and the count of foreign messages that it has `dropped`, or `void`.",
            |cx, _| {
                let info = Site::of(cx.world()).node().map(|node| {
                    let (name, dropped) = (node.transport.name, node.transport.dropped() as usize);
                    Value::map_of([("name", name.into()), ("dropped", dropped.into())])
                });
                Ok(info.into())
            },
        ),
    ],
    source: "",
};

fn own_name(cx: &Context<'_, '_>) -> Value {
    Site::of(cx.world()).node().map(|node| node.transport.name).into()
}

fn of(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let actor = &arguments[0];
    let is_task = actor.type_name() == kc3_lang::sym!("Task");
    match place(cx.world(), actor) {
        Some(Place::Far(address)) => Ok(address.node.into()),
        None if !is_task && as_actor(actor).is_none() && actor.as_sym().is_none() => {
            Err(Fault::expected("an actor or its name", actor).into())
        }
        _ => Ok(own_name(cx)),
    }
}

fn start(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let name = arguments[0].sym()?;
    let options = options(arguments.get(1), &["url", "realm", "credentials", "token", "ca_file"])?;
    let urls = option(options, "url", |url| match url.is_list() {
        true => url.clone().into_vec()?.iter().map(|url| Ok(url.text()?.to_owned())).collect(),
        false => Ok(vec![url.text()?.to_owned()]),
    })?;
    let realm = option(options, "realm", Argument::bytes)?.unwrap_or(b"kc3");
    let mut settings = Settings::new(name, realm, &urls.unwrap_or(vec![DEFAULT_URL.into()]))?;
    settings.credentials = option(options, "credentials", path)?.map(Into::into);
    settings.ca_file = option(options, "ca_file", path)?.map(Into::into);
    settings.token = option(options, "token", Argument::text)?.map(Into::into);
    if settings.credentials.is_some() && settings.token.is_some() {
        return Err(Fault::new(FaultKind::Type, "give `credentials` or `token`, not both").into());
    }
    if let Some(server) = settings.unprotected_server() {
        cx.warn(|| {
            let message = format!(
                "NATS at {server} is used without credentials or TLS, so whoever reaches it can message and kill this node's actors"
            );
            Fault::new(FaultKind::Io, message).with_hint("give `credentials` or `token`, and `ca_file`")
        })?;
    }
    let joined = Site::of(cx.world()).start(name, settings, cx.turn.pool())?;
    Err(Stop::future(async move {
        let ended = || Err(std::io::Error::other("the node's thread has ended"));
        joined.await.unwrap_or_else(ended).map(|()| true.into())
    }))
}

/// Ends the node of a runtime, if it has one, and waits for that.
pub fn stop_node(world: &'static World) {
    Site::existing(world).into_iter().for_each(Site::leave);
}
