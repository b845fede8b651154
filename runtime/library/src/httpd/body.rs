//! Reading a request: its body as a form, as uploads or as text.

use super::parts::{MOST_FIELDS, Refusal, TOO_MANY, Uploads, read_parts};
use super::structs::{self, pair};
use crate::web::url::decode_form;
use kc3_lang::bytecode::Global;
use kc3_lang::{Value, sym};
use kc3_net::http::{Connection, Failure, Limits, Request};
use kc3_vm::World;

pub(super) fn limits() -> Limits {
    Limits { body_bytes: (64 << 20).min(kc3_lang::limits::BYTES.get()), ..Limits::default() }
}

/// The definitions by which requests are read, which an app may replace.
pub(super) struct Reader {
    allowed_methods: &'static Global,
    upload_prefix: &'static Global,
}

impl Reader {
    pub fn new(world: &World) -> Self {
        Self {
            allowed_methods: world.global(sym!("HTTP.Request"), sym!("allowed_methods"), false),
            upload_prefix: world.global(sym!("HTTP.Upload"), sym!("tmp_filename_prefix"), false),
        }
    }

    /// The `%HTTP.Request{}` for a head and the body that follows it.
    pub async fn read(
        &self,
        head: &Request,
        connection: &mut Connection,
        uploads: &mut Uploads,
    ) -> Result<Value, Refusal> {
        if head.path.contains("%00") {
            return Err(Failure::Refused(400, "the path holds a NUL").into());
        }
        let content_type =
            String::from_utf8_lossy(head.values("content-type").next().unwrap_or_default());
        let is = |wanted: &str| {
            content_type.split(';').next().is_some_and(|it| it.trim().eq_ignore_ascii_case(wanted))
        };
        let mut method = head.method.as_bytes().to_vec();
        let body = if is("multipart/form-data") && connection.expects_body() {
            let prefix = self.upload_prefix.get().unwrap_or_default();
            let prefix = prefix.as_bytes().unwrap_or_default();
            Box::pin(read_parts(&content_type, connection, prefix, uploads)).await?
        } else {
            match connection.whole_body().await? {
                bytes if bytes.is_empty() => Value::VOID,
                form if is("application/x-www-form-urlencoded") => {
                    let fields = Box::pin(read_form(form)).await?;
                    let wanted =
                        fields.iter().find(|(name, _)| name.as_bytes() == Some(b"_method"));
                    method = wanted
                        .and_then(|(_, it)| it.as_bytes())
                        .map_or(method, <[u8]>::to_ascii_uppercase);
                    fields.into_iter().map(|(name, value)| pair(name, value)).collect()
                }
                bytes => Value::from_bytes(&bytes),
            }
        };
        let client = structs::client_address(head, connection.peer().ip().to_canonical());
        Ok(structs::request(
            head,
            &method,
            &self.allowed_methods.get().unwrap_or_default(),
            client,
            body,
        ))
    }
}

pub(super) async fn read_form(form: Vec<u8>) -> Result<Vec<(Value, Value)>, Failure> {
    let is_long = form.len() > kc3_vm::LONG_WORK;
    let decode = move || decode_form(&form).take(MOST_FIELDS + 1).collect::<Vec<_>>();
    let fields = if is_long { kc3_scheduler::compute(decode).await } else { decode() };
    if fields.len() > MOST_FIELDS { Err(TOO_MANY) } else { Ok(fields) }
}
