//! Peers and clusters.

use super::file::{at_rest, path};
use super::{database, tell};
use crate::module::Module;
use crate::network::listener;
use kc3_cluster::{self as cluster, Cluster, Config};
use kc3_facts::Database;
use kc3_host::Network;
use kc3_lang::{Fault, FaultKind, Value, sym};
use kc3_net::peer::{self, PeerStatus, Peers};
use kc3_net::secure::Secret;
use kc3_scheduler::offload;
use kc3_vm::arguments::{Argument, check_options, out_of_range};
use kc3_vm::{Builtin, Context, Outcome, Stop};
use parking_lot::Mutex;
use std::collections::BTreeMap;

pub(crate) static NETWORK: Module = Module {
    name: "Facts",
    builtins: &[
        Builtin::effect(
            "connect(db, host, port)",
            "Replicates with the peer there, and connects again whenever the link is lost. Gives `true`.",
            connect,
        ),
        Builtin::effect(
            "accept(db, server)",
            "Waits for one peer on a listening socket. Gives `true`.",
            accept,
        ),
        Builtin::effect(
            "serve(db, server)",
            "Accepts peers in the background. Gives `true`.",
            serve,
        ),
        Builtin::effect("acceptor_loop(db, server)", "Another name for `Facts.serve`.", serve),
        Builtin::effect(
            "sync(db, ms)",
            "Whether, within the time, the database, each connected peer and each that it dials hold what the other had at the call.",
            sync,
        ),
        Builtin::blocking(
            "peers(db)",
            "A map for each peer: `address`, `state` (`:connected` or `:connecting`), `lag` in transactions, `error`.",
            |a| {
                let peers = existing_peers(database(&a[0])?).map(|peers| peers.status());
                Ok(peers.into_iter().flatten().map(describe).collect())
            },
        ),
        Builtin::blocking(
            "set_secret(db, secret)",
            "Protects the database's links with TLS and a secret that each peer must prove. Gives `true`.",
            |a| {
                let (database, secret) = (database(&a[0])?, secret(&a[1])?);
                peers(database).set_secret(secret);
                Ok(true.into())
            },
        ),
        Builtin::effect(
            "set_priority(db, n)",
            "Of concurrent `replace_tags` on two peers, the one with the higher priority stays. Gives `true`.",
            |_, a| {
                let priority = i16::try_from(a[1].int()?);
                let priority =
                    priority.map_err(|_| out_of_range("a priority is from -32768 to 32767"))?;
                database(&a[0])?.set_priority(priority);
                Ok(true.into())
            },
        ),
        Builtin::blocking(
            "close_all(db)",
            "Sends what is pending, and closes the connections and listeners of the database's peers.",
            |a| {
                let database = database(&a[0])?;
                existing_peers(database).iter().for_each(Peers::close_all);
                PEERS.lock().retain(|identity, peers| {
                    *identity != database.identity() || peers.has_secret()
                });
                Ok(Value::VOID)
            },
        ),
        Builtin::effect(
            "cluster(db, options)",
            "Makes the database a member of a Raft cluster: `%{id: 1, members: %{1 => \"host:port\"}, \
             dir: path, secret: s}`. Gives `true`, without waiting for the others.",
            join_cluster,
        ),
    ],
    source: "",
};

/// By the identity of their database, which they keep alive: a service goes on without a variable.
static PEERS: Mutex<BTreeMap<u64, Peers>> = Mutex::new(BTreeMap::new());
static MEMBERS: Mutex<BTreeMap<u64, Cluster>> = Mutex::new(BTreeMap::new());

/// Sends peers what is pending and stops the members, for a process that is about to exit.
pub(crate) fn close_networks() {
    let peers = std::mem::take(&mut *PEERS.lock());
    // What was acknowledged after the goodbye would never be sent.
    peers.values().for_each(|peers| peers.database().stop_writes());
    std::thread::scope(|scope| {
        peers.values().for_each(|peers| _ = scope.spawn(|| peers.close_all()))
    });
    let _stopped = std::mem::take(&mut *MEMBERS.lock());
}

/// With whom the database of that identity is shared.
pub(crate) fn network_of(identity: u64) -> Network {
    let member = MEMBERS.lock().get(&identity).map(|it| Network::Member(Box::new(it.status())));
    member
        .or_else(|| PEERS.lock().get(&identity).cloned().map(Network::Peers))
        .unwrap_or(Network::Alone)
}

pub(super) fn leave_cluster(database: &Database) {
    let member = MEMBERS.lock().remove(&database.identity());
    member.into_iter().for_each(Cluster::leave);
}

fn existing_peers(database: &Database) -> Option<Peers> {
    PEERS.lock().get(&database.identity()).cloned()
}

fn peers(database: &Database) -> Peers {
    let observe = |event: &peer::Event| {
        if matches!(event, peer::Event::Unprotected { .. }) {
            tell("warning", event);
        }
    };
    PEERS.lock().entry(database.identity()).or_insert_with(|| Peers::new(database, observe)).clone()
}

/// No error shows the value, which may be the secret in the wrong form.
fn secret(value: &Value) -> Result<Secret, Fault> {
    match value.as_bytes() {
        Some(bytes) if !bytes.is_empty() => Ok(Secret::new(bytes)),
        _ => Err(Fault::new(FaultKind::Type, "a secret is a string that is not empty")),
    }
}

fn describe(peer: PeerStatus) -> Value {
    let state = if peer.connected { sym!("connected") } else { sym!("connecting") };
    Value::map_of([
        ("address", peer.address.into()),
        ("state", state.into()),
        ("lag", peer.lag.into()),
        ("error", peer.error.into()),
    ])
}

fn connect(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, host, port) = (at_rest(cx, &arguments[0])?, arguments[1].text()?, &arguments[2]);
    let number = port.as_int().or_else(|| port.as_str()?.parse().ok());
    let port = number
        .and_then(|number| u16::try_from(number).ok())
        .ok_or_else(|| Fault::expected("a port", port))?;
    let address =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    Err(Stop::offload(move || Ok(peers(&database).connect(&address).map(|()| true.into())?)))
}

fn accept(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, listener) = (at_rest(cx, &arguments[0])?, listener(&arguments[1])?);
    Err(Stop::future(async move {
        let stream = listener.accept_blocking().await?;
        offload(move || peers(&database).adopt(stream)).await?;
        Ok::<Value, Fault>(true.into())
    }))
}

fn serve(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, listener) = (at_rest(cx, &arguments[0])?, listener(&arguments[1])?);
    Err(Stop::offload(move || Ok(peers(&database).serve(listener).map(|()| true.into())?)))
}

fn sync(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let time = arguments[1].time_limit()?.unwrap_or(std::time::Duration::MAX);
    match existing_peers(database(&arguments[0])?) {
        Some(peers) => Err(Stop::offload(move || Ok(peers.sync(time).into()))),
        None => Ok(true.into()),
    }
}

fn cluster_config(options: &Value) -> Result<Config, Fault> {
    if options.as_map().is_none() {
        return Err(Fault::new(FaultKind::Type, "expected a map of options"));
    }
    check_options(options, &["id", "members", "dir", "secret", "listen"])?;
    let options = options.keyed()?;
    let needed = |name| {
        options
            .field(name)
            .ok_or_else(|| Fault::new(FaultKind::Type, format!("the option `{name}` is missing")))
    };
    let id = |value: &Value| {
        let id = value.as_int().and_then(|id| u64::try_from(id).ok());
        id.ok_or_else(|| Fault::expected("a member's id, which is a whole number", value))
    };
    let member = |(key, address): (Value, &Value)| Ok((id(&key)?, address.text()?.to_owned()));
    let members = needed("members")?.keyed()?.entries().into_iter().map(member);
    let members = members.collect::<Result<_, Fault>>()?;
    let mut config = Config::new(id(needed("id")?)?, members, path(needed("dir")?)?);
    config.secret = options.field("secret").map(secret).transpose()?;
    config.listen = options.field("listen").map(|at| at.text().map(String::from)).transpose()?;
    Ok(config)
}

fn join_cluster(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, options) = (at_rest(cx, &arguments[0])?, arguments[1].take());
    let observe = |event: &cluster::Event| match event {
        cluster::Event::Unprotected | cluster::Event::NotSeeded | cluster::Event::Warning(_) => {
            tell("warning", event)
        }
        cluster::Event::Failed(_) => tell("error", event),
        _ => {}
    };
    Err(Stop::offload(move || {
        let member = Cluster::start(&database, cluster_config(&options)?, observe)?;
        MEMBERS.lock().insert(database.identity(), member);
        Ok(true.into())
    }))
}
