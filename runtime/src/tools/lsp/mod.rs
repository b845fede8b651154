//! `kc3 lsp`: the protocol, and the texts that are open.

mod features;
mod text;

use crate::analysis::{Checked, Workspace};
use kc3_lang::Fault;
use lsp_server::{ErrorCode, Message, Notification, Request, Response};
use serde_json::{Value as Json, json};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::channel;
use text::Text;

struct Server {
    workspace: Workspace,
    /// By URI, each with what is known of it as it now is.
    open: BTreeMap<String, (Text, Option<Checked>)>,
    /// Those whose diagnostics are still to be sent.
    stale: BTreeSet<String>,
    is_shut_down: bool,
}

/// The body of the next message. Editors send the bytes of a binary file as they are, which
/// `Message::read` would take for a broken link.
fn receive(input: &mut impl BufRead) -> io::Result<Option<String>> {
    let (mut length, mut line): (Option<u64>, String) = Default::default();
    while length.is_none() || !line.trim().is_empty() {
        line.clear();
        if input.read_line(&mut line)? == 0 {
            return Ok(None);
        } else if let Some((name, value)) = line.split_once(':')
            && name.eq_ignore_ascii_case("Content-Length")
        {
            length = Some(value.trim().parse().map_err(io::Error::other)?);
        }
    }
    let mut body: Vec<u8> = Vec::new();
    input.take(length.unwrap_or(0)).read_to_end(&mut body)?;
    Ok(Some(String::from_utf8_lossy(&body).into_owned()))
}

fn send(message: impl Into<Message>) -> io::Result<()> {
    message.into().write(&mut io::stdout().lock())
}

/// Tells whether the editor has said `shutdown` before it left.
pub fn serve() -> Result<bool, Fault> {
    let (sender, bodies) = channel::<io::Result<String>>();
    std::thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        std::iter::from_fn(|| receive(&mut input).transpose())
            .try_for_each(|it| sender.send(it))
            .is_ok()
    })?;
    let (open, stale) = Default::default();
    let mut server = Server { workspace: Workspace::new(&[]), open, stale, is_shut_down: false };
    loop {
        // Texts are checked only once the typing that has arrived is taken in.
        let body = match bodies.try_recv() {
            Ok(body) => body,
            Err(_) if let Some(uri) = server.stale.pop_first() => {
                server.publish(&uri)?;
                continue;
            }
            Err(_) if let Ok(body) = bodies.recv() => body,
            Err(_) => return Ok(server.is_shut_down),
        };
        match serde_json::from_str(&body?) {
            Ok(Message::Request(request)) => send(server.respond(request))?,
            Ok(Message::Notification(it)) if it.method == "exit" => return Ok(server.is_shut_down),
            Ok(Message::Notification(notification)) => server.note(&notification),
            Ok(Message::Response(_)) => {}
            Err(error) => eprintln!("kc3 lsp: a message is left out: {error}"),
        }
    }
}

impl Server {
    fn note(&mut self, Notification { method, params }: &Notification) {
        let document = &params["textDocument"];
        let Some(uri) = document["uri"].as_str() else { return };
        let content = match method.as_str() {
            "textDocument/didOpen" => document["text"].as_str(),
            "textDocument/didChange" => {
                params["contentChanges"].as_array().and_then(|all| all.last()?["text"].as_str())
            }
            "textDocument/didClose" | "textDocument/didSave" => None,
            _ => return,
        };
        if let Some(content) = content {
            self.open.insert(uri.into(), (Text::new(uri, content), None));
        } else {
            let closed = method.ends_with("didClose").then(|| self.open.remove(uri)).flatten();
            self.workspace.refresh(closed.as_ref().map(|it| it.0.path.as_path()));
            // The others may use what it defines.
            self.open.values_mut().for_each(|(_, checked)| *checked = None);
            self.stale.extend(self.open.keys().cloned());
        }
        self.stale.insert(uri.into());
    }

    /// `None` if the text is not open, or the server has a fault, which is then on standard error.
    fn with<T>(
        &mut self,
        uri: &str,
        work: impl FnOnce(&mut Workspace, &Text, &Checked) -> T,
    ) -> Option<T> {
        let ((text, checked), workspace) = (self.open.get_mut(uri)?, &mut self.workspace);
        let attempt = AssertUnwindSafe(|| {
            let checked = checked.get_or_insert_with(|| {
                workspace.refresh(None);
                workspace.check(&text.path, text.source.clone(), false)
            });
            work(workspace, text, checked)
        });
        catch_unwind(attempt).ok()
    }

    fn publish(&mut self, uri: &str) -> io::Result<()> {
        let diagnostics = self.with(uri, |_, text, checked| features::diagnostics(text, checked));
        let params = json!({"uri": uri, "diagnostics": diagnostics.unwrap_or_default()});
        send(Notification::new("textDocument/publishDiagnostics".into(), params))
    }

    fn respond(&mut self, Request { id, method, params }: Request) -> Response {
        let refusal =
            |code: ErrorCode, message: String| Response::new_err(id.clone(), code as i32, message);
        let feature: features::Feature = match method.as_str() {
            _ if self.is_shut_down => {
                return refusal(ErrorCode::InvalidRequest, "the server is shut down".into());
            }
            "initialize" => return Response::new_ok(id, introduction()),
            "shutdown" => {
                self.is_shut_down = true;
                return Response::new_ok(id, Json::Null);
            }
            "textDocument/completion" => features::completion,
            "textDocument/hover" => features::hover,
            "textDocument/definition" => features::definition,
            "textDocument/documentSymbol" => features::outline,
            "textDocument/formatting" => features::formatting,
            _ => return refusal(ErrorCode::MethodNotFound, format!("kc3 lsp has no {method}")),
        };
        let uri = params["textDocument"]["uri"].as_str().unwrap_or_default();
        let answer = self.with(uri, |workspace, text, checked| {
            feature(features::Asking {
                workspace,
                text,
                checked,
                at: text.offset(&params["position"]),
            })
        });
        match answer {
            Some(Ok(answer)) => Response::new_ok(id, answer),
            Some(Err(fault)) => refusal(ErrorCode::RequestFailed, fault.to_string()),
            None if self.open.contains_key(uri) => {
                refusal(ErrorCode::InternalError, "see the server's log".into())
            }
            None => refusal(ErrorCode::InvalidParams, format!("{uri} is not open")),
        }
    }
}

fn introduction() -> Json {
    const WHOLE_TEXT: u8 = 1;
    json!({
        "serverInfo": {"name": "kc3", "version": env!("CARGO_PKG_VERSION")},
        "capabilities": {
            "textDocumentSync": {"openClose": true, "change": WHOLE_TEXT, "save": true},
            "completionProvider": {"triggerCharacters": ["."]},
            "hoverProvider": true,
            "definitionProvider": true,
            "documentSymbolProvider": true,
            "documentFormattingProvider": true,
        },
    })
}
