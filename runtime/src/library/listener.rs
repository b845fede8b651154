//! A listening socket as a value.

use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_net::socket::Listener;
use std::sync::Arc;

pub(crate) struct ListenerHandle(pub Arc<Listener>);

impl Handle for ListenerHandle {
    fn type_name(&self) -> Sym {
        sym!("Socket")
    }
}

pub(crate) fn listener(value: &Value) -> Result<Arc<Listener>, Fault> {
    let handle = value.as_handle::<ListenerHandle>();
    handle
        .map(|it| it.0.clone())
        .ok_or_else(|| Fault::expected("a socket from Socket.listen", value))
}
