//! `--metrics`.

use super::Pool;
use super::databases::databases;
use kc3_facts::Database;
use kc3_host::Network;
use kc3_host::metrics::{Page, label, serve};
use kc3_lang::Fault;
use kc3_library::census;
use kc3_vm::World;
use std::net::SocketAddr;

/// Serves in the background for as long as the process lives.
pub fn serve_metrics(
    world: &'static World,
    pool: Pool,
    address: &str,
) -> Result<SocketAddr, Fault> {
    let listener =
        kc3_net::listen(address).map_err(|error| Fault::from(error).within("--metrics"))?;
    let address = listener.local_addr();
    serve(listener, move || page(world, &pool))?;
    Ok(address)
}

fn page(world: &World, pool: &Pool) -> Page {
    let (mut page, actors) = (Page::default(), pool.actors());
    let (mut active, mut messages, mut longest): (u64, u64, u64) = (0, 0, 0);
    for info in actors.iter().filter_map(|actor| actor.info()) {
        active += u64::from(!info.waiting);
        messages += info.mailbox_len as u64;
        longest = longest.max(info.mailbox_len as u64);
    }
    page.one("actors", "Actors that have not ended.", actors.len() as u64);
    page.one("actors_active", "Actors that run, or are ready to.", active);
    page.one("mailbox_messages", "Messages in all mailboxes.", messages);
    page.one("mailbox_longest", "Messages in the fullest mailbox.", longest);
    page.one("threads", "Threads that run actors.", pool.threads() as u64);
    let workers = (0..pool.threads()).map(|it| it.to_string()).chain(["any".to_owned()]);
    let queues =
        workers.zip(pool.run_queues()).map(|(name, len)| (label("worker", &name), len as u64));
    page.family("run_queue_actors", "Actors that wait for a thread.", queues);
    let classes = (1..).map(|class| label("status", &format!("{class}xx")));
    page.family(
        "http_requests_total",
        "Requests that were answered.",
        classes.zip(census::responses()),
    );
    page.one("http_connections", "Open connections of HTTP servers.", census::connections() as u64);
    page.one("conflicts_total", "Transactions that were run again.", kc3_vm::conflicts());

    let databases = databases(world, actors.iter());
    let mut each = |name: &str, help: &str, value: fn(&Database) -> Option<u64>| {
        let samples =
            databases.iter().filter_map(|it| Some((label("database", &it.0), value(&it.1)?)));
        page.family(name, help, samples);
    };
    each("facts", "Facts in the database.", |it| Some(it.len() as u64));
    each("memory_bytes", "About the bytes that the facts take.", |it| Some(it.memory()));
    each("file_bytes", "The size of the database's file.", |it| it.file_size()?.ok());
    each("peers", "Peers that are connected.", |database| match census::network(database) {
        Network::Peers(peers) => {
            Some(peers.status().iter().filter(|it| it.connected).count() as u64)
        }
        _ => None,
    });
    page
}
