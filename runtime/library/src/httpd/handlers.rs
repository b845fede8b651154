//! The framework's forms and files, for the handlers of `HTTP.serve`.

use super::body::read_form;
use super::parts::{Parsed, Refusal, Uploads, read_parts};
use crate::http::request::{grouped, header, incoming, unreadable, whole};
use crate::http::response::refusal;
use crate::module::{Module, flag, option, options};
use crate::os::os_str;
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::{Builtin, Context, Outcome, Stop};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[Builtin::effect(
        "read_form(request[, options])",
        "A map of the fields of a form, in which a file is an `%HTTP.Upload{}` that is deleted when this actor ends. \
         With `all: true` each name has the list of its values; `folder` is where files go.",
        form,
    )],
    source: r#"
## file(request, root[, path])
## A response with the file at `root`, or at `path` below it: a string or a list of segments. It follows `Range` and
## `If-Modified-Since`, and refuses with 404 what is missing, hidden or outside `root`.
def file = fn {
  (request, root) { found_file(request, root, void) }
  (request, root, path) {
    segments = if type(path) == List do path else Str.split(path, "/") end
    is_hidden = List.any?(segments, fn (segment) { Str.starts_with?(segment, ".") || Str.has_str?(segment, "/") })
    if is_hidden do refuse(404, "Not Found") end
    found_file(request, root, "/#{List.join(segments, "/")}")
  }
}

def found_file = fn (request, root, path) {
  asked = %HTTP.Request{method: if request.method == "HEAD" do HEAD else if request.method == "GET" do GET else POST end end,
    headers: Map.to_list(request.headers)}
  match HTTPd.Static.find(asked, root, path) do
    %HTTP.Response{code: code, headers: headers, body: body} ->
      fields = %{"accept-ranges" => "bytes", "x-content-type-options" => "nosniff"}
      List.do(headers, {name, value}, fields = Map.put(fields, Str.to_lower(name), value))
      %{status: code, headers: fields, body: body}
    :forbidden -> refuse(403, "Forbidden")
    _ -> refuse(404, "Not Found")
  end
}
"#,
};

fn form(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let options = options(arguments.get(1), &["all", "folder"])?;
    let (wants_all, folder) = (flag(options, "all", false)?, option(options, "folder", os_str)?);
    let prefix = folder.map_or_else(std::env::temp_dir, PathBuf::from).join("kc3-upload-");
    let content_type = header(&arguments[0], "content-type")?.and_then(Value::as_str);
    let content_type = content_type.unwrap_or_default().to_owned();
    let mut body = incoming(&arguments[0])?;
    let mut reading = Box::pin(async move {
        let (mut uploads, prefix) = (Uploads::default(), prefix.into_os_string().into_vec());
        let kind = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let fields: Vec<(Value, Value)> = match kind.as_str() {
            "multipart/form-data" => {
                match read_parts(&content_type, &mut body, &prefix, &mut uploads).await {
                    Ok(parts) => {
                        parts.into_vec()?.into_iter().rev().map(Value::into_pair).collect()
                    }
                    Err(Refusal(_, Some(report))) => {
                        return Err(Fault::new(
                            FaultKind::Io,
                            report.trim_start_matches("error: ").trim_end(),
                        ));
                    }
                    Err(Refusal(failure, None)) => return Err(unreadable(failure)),
                }
            }
            "" | "application/x-www-form-urlencoded" => {
                read_form(whole(body).await?.into()).await.map_err(unreadable)?
            }
            _ => return Err(refusal(415, "the body is not a form")),
        };
        Ok((if wants_all { grouped(fields.into_iter()) } else { Value::map(fields) }, uploads))
    });
    Err(Stop::poll(move |cx| {
        let (fields, uploads) = cx.poll(|cx| reading.as_mut().poll(cx))??;
        cx.state.owned::<Parsed>().0.extend(Some(uploads).filter(|it| !it.is_empty()));
        Ok(fields)
    }))
}
