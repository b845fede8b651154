//! The end of the process.

use crate::testing::UnfinishedTests;
use crate::{facts, node, signals};
use kc3_net::http::Server;
use kc3_net::socket::within;
use kc3_scheduler::block_on;
use kc3_vm::output::{self, Standard};
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// How long a stop waits for the requests that are running.
const GRACE: Duration = Duration::from_secs(30);

static SERVERS: Mutex<Vec<Weak<Server>>> = Mutex::new(Vec::new());

/// From now on the end of the process lets this server's requests finish.
pub(crate) fn watch(server: &Arc<Server>) -> std::io::Result<()> {
    let mut servers = SERVERS.lock();
    servers.retain(|server| server.strong_count() > 0);
    servers.push(Arc::downgrade(server));
    signals::set_last_resort(stop_for_signal)
}

pub(crate) fn servers() -> Vec<Arc<Server>> {
    SERVERS.lock().iter().filter_map(Weak::upgrade).collect()
}

/// Stops accepting, and waits for the requests that are running.
pub(crate) async fn stop_servers(servers: Vec<Arc<Server>>) {
    servers.iter().for_each(|server| server.listener.close());
    let stops = async {
        for server in &servers {
            server.stop().await;
        }
    };
    if within(GRACE, stops).await.is_none()
        && let busy @ 1.. = servers.iter().map(|server| server.give_up()).sum::<usize>()
    {
        output::post(
            Standard::shared(),
            format!("warning: {busy} HTTP requests have not ended in {} s\n", GRACE.as_secs()),
        );
    }
}

/// For a script that ends after it has closed a server.
pub fn finish_closed_servers() {
    let closed = servers().into_iter().filter(|server| server.listener.is_closed());
    block_on(stop_servers(closed.collect()));
}

/// A program that serves and does not wait for signals still answers what it has begun.
fn stop_for_signal(signal: i32) -> bool {
    let open: Vec<Arc<Server>> =
        servers().into_iter().filter(|it| !it.listener.is_closed()).collect();
    let is_serving = !open.is_empty();
    if is_serving {
        open.iter().for_each(|server| server.listener.close());
        kc3_scheduler::offload(move || {
            block_on(stop_servers(open));
            finish(0);
            signals::have_usual_effect(signal);
        });
    }
    is_serving
}

/// Sends peers what is pending, and closes every database file. Gives what went wrong.
pub(crate) fn close_databases() -> Vec<kc3_facts::Error> {
    facts::close_networks();
    kc3_facts::file::close_all()
}

type Farewell = Box<dyn FnOnce() -> Result<(), String> + Send>;

static FAREWELL: Mutex<Option<Farewell>> = Mutex::new(None);

/// Has `action` run however the program ends the process. Its error makes that a failure.
pub fn before_exit(action: impl FnOnce() -> Result<(), String> + Send + 'static) {
    *FAREWELL.lock() = Some(Box::new(action));
}

/// Closes the databases, and ends the process.
pub fn exit(status: i32) -> ! {
    std::process::exit(finish(status))
}

/// Gives the status, which is not 0 if something is found to have failed.
fn finish(mut status: i32) -> i32 {
    node::leave_all();
    let mut errors: Vec<String> = close_databases().iter().map(ToString::to_string).collect();
    if UnfinishedTests::exist() {
        errors.push("the process was ended before its tests were".into());
    }
    output::report_unheard();
    errors.extend(FAREWELL.lock().take().and_then(|action| action().err()));
    for error in errors {
        output::post(Standard::shared(), format!("error: {error}\n"));
        // The system keeps only the low byte.
        status = if status as u8 == 0 { 1 } else { status };
    }
    output::flush();
    status
}
