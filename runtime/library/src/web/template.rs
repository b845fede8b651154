//! EKC3 templates. A template becomes the code of a function, which is compiled when it is
//! first rendered, since only then is it known which of its names are the caller's variables.

use crate::module::{Module, variables_of};
use kc3_lang::compile::Variables;
use kc3_lang::read::Reader;
use kc3_lang::value::{Code, Form, Handle};
use kc3_lang::{Fault, FaultKind, Source, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Evaluation, Reusable, Stop, World, offload_above};
use std::pin::Pin;
use std::sync::Arc;

/// A tag further right than this is reported at this column.
const FURTHEST_COLUMN: usize = 400;

pub(crate) static EKC3: Module = Module {
    name: "EKC3",
    builtins: &[
        Builtin::native(
            "parse_str(text)",
            "A template: a function that gives a string. `<%= x %>` inserts `HTML.escape(x)`, `<%= raw x %>` the text of `x`, and `<% code %>` nothing.",
            |cx, a| {
                let (text, world) = (a[0].take(), cx.world());
                offload_above(cx, text.bytes()?.len() * 32, move || {
                    parse("template", text.bytes()?, world)
                })
            },
        ),
        Builtin::effect("parse_file(path)", "As `parse_str`, from a file.", |cx, a| {
            Err(Stop::offload(loading(cx, &a[0])?))
        }),
        Builtin::effect("load(path)", "As `parse_file`.", |cx, a| {
            Err(Stop::offload(loading(cx, &a[0])?))
        }),
        Builtin::native(
            "render(template[, variables])",
            "Runs a template. It sees the caller's variables, and those of the map.",
            |_, a| Err(render(a[0].callable()?, merged(&a[1..])?)),
        )
        .taking_variables(),
        Builtin::effect(
            "render_file(path[, variables])",
            "Loads a template and runs it.",
            |cx, a| {
                let (mut job, mut variables) =
                    (kc3_scheduler::offload(loading(cx, &a[0])?), merged(&a[1..])?);
                Err(Stop::poll(move |cx| {
                    let template = cx.poll(|cx| Pin::new(&mut job).poll(cx))??;
                    Err(render(&template, std::mem::take(&mut variables)))
                }))
            },
        )
        .taking_variables(),
    ],
    source: "",
};

struct Template(Value, Arc<Reusable>);

impl Template {
    fn run(&self, variables: Variables) -> Stop {
        Evaluation::of_code(self.0.clone(), None)
            .with_variables(variables)
            .reusing(self.1.clone())
            .start()
    }
}

impl Handle for Template {
    fn type_name(&self) -> Sym {
        sym!("EKC3")
    }
}

static RUN: Builtin = Builtin::native("template()", "", |cx, _| {
    cx.captured
        .take()
        .as_handle()
        .map_or(Ok(Value::VOID), |it: &Template| Err(it.run(Variables::default())))
});

/// Of two maps with one name, the earlier gives its value.
fn merged(maps: &[Value]) -> Result<Variables, Fault> {
    let mut variables = Variables::default();
    for map in maps.iter().rev() {
        variables.extend(variables_of(map)?);
    }
    Ok(variables)
}

fn render(function: &Value, variables: Variables) -> Stop {
    match function.as_function().and_then(|function| function.captures.first()?.as_handle()) {
        Some(template) => Template::run(template, variables),
        None => Stop::call(function.clone(), []),
    }
}

fn loading(
    cx: &Context<'_, '_>,
    path: &Value,
) -> Result<impl FnOnce() -> Result<Value, Fault> + use<>, Fault> {
    let (path, world) = (path.text()?.to_owned(), cx.world());
    Ok(move || {
        let bytes = std::fs::read(&path)
            .map_err(|error| Fault::new(FaultKind::Io, format!("cannot read {path}: {error}")))?;
        match bytes[..] {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
                parse(&path, Source::decode(&path, &bytes)?.text().as_bytes(), world)
            }
            _ => parse(&path, bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes), world),
        }
    })
}

/// Where the tag ends: at the first `%>` outside a string.
fn tag_end(tag: &[u8]) -> Option<usize> {
    let (mut at, mut in_string) = (0, false);
    while at < tag.len() {
        match tag[at..] {
            [b'%', b'>', ..] if !in_string => return Some(at),
            [b'\'', b'"', b'\'', ..] if !in_string => at += 2,
            [b'\\', ..] => at += 1,
            [b'"', ..] => in_string = !in_string,
            _ => {}
        }
        at += 1;
    }
    memchr::memmem::find(tag, b"%>")
}

/// The line and the column that the text so far has reached.
#[derive(Default)]
struct Position {
    line: usize,
    column: usize,
}

impl Position {
    fn pass(&mut self, text: &[u8]) {
        for character in String::from_utf8_lossy(text).chars() {
            *self = if character == '\n' {
                Self { line: self.line + 1, column: 0 }
            } else {
                Self { column: self.column + 1, ..*self }
            };
        }
    }

    fn error(&self, name: &str, problem: &str) -> Fault {
        Fault::new(
            FaultKind::Syntax,
            format!("{name}:{}:{}: {problem}", self.line + 1, self.column + 1),
        )
    }

    fn read(&self, name: &str, code: &[u8], world: &World) -> Result<Vec<Value>, Fault> {
        let code = str::from_utf8(code).map_err(|_| self.error(name, "the tag is not UTF-8"))?;
        let indented = " ".repeat(self.column.min(FURTHEST_COLUMN)) + code;
        let mut reader = Reader::new(Source::from_line(name, &indented, self.line + 1));
        reader.set_grammar(world.grammar());
        let mut statements: Vec<Value> = Vec::new();
        let unfinished = |fault: Fault| match fault.wants_more_input() {
            true => fault.within("each tag holds whole expressions").with_hint(
                "an `if` or a loop cannot span tags; write `<%= raw str(List.map(…)) %>` to repeat",
            ),
            false => fault,
        };
        while let Some((statement, _)) = reader.statement().map_err(unfinished)? {
            reader.take_warnings().into_iter().try_for_each(|it| world.warn(it, world.output()))?;
            statements.push(statement);
        }
        Ok(statements)
    }
}

fn parse(name: &str, mut text: &[u8], world: &World) -> Result<Value, Fault> {
    let library_call = |module: &str, name: &str, argument: Value| {
        let function = world.library.value(Sym::new(module), Sym::new(name));
        Code::node(Form::Call, [function.into(), argument], None)
    };
    let parse_str = Code::ident(Some(sym!("EKC3")), sym!("parse_str"), None);
    let source = Code::node(Form::Call, [parse_str, Value::from_bytes(text)], None);
    // No template is likely to spell this name.
    let parts = Code::ident(None, sym!("template parts"), None);
    let assign = |list: Value| {
        Code::node(Form::Operator, [Code::ident(None, sym!("="), None), parts.clone(), list], None)
    };
    let insert = |part: Value| assign(Value::cons(part, parts.clone()));
    let (mut body, mut position) = (vec![assign(Value::NIL)], Position::default());
    while let Some(start) = memchr::memmem::find(text, b"<%") {
        body.push(insert(Value::from_bytes(&text[..start])));
        position.pass(&text[..start]);
        let end = start
            + 2
            + tag_end(&text[start + 2..])
                .ok_or_else(|| position.error(name, "this <% has no %>"))?;
        let shown = text[start + 2..end].strip_prefix(b"=").map(<[u8]>::trim_ascii_start);
        let raw = shown.and_then(|code| code.strip_prefix(b"raw"));
        let raw = raw.filter(|code| {
            code.first().is_some_and(|next| next.is_ascii_whitespace() || *next == b'(')
                && !code.trim_ascii().is_empty()
        });
        let code = raw.or(shown).unwrap_or(&text[start + 2..end]);
        position.pass(&text[start..end - code.len()]);
        let block = Code::node(Form::Block, position.read(name, code, world)?, None);
        body.push(match (raw, shown) {
            (Some(_), _) => insert(block),
            (_, Some(_)) => insert(library_call("HTML", "escape", block)),
            _ => block,
        });
        position.pass(&text[end - code.len()..end + 2]);
        text = &text[end + 2..];
    }
    body.push(insert(Value::from_bytes(text)));
    body.push(library_call("KC3", "str", library_call("List", "reverse", parts.clone())));
    let clause = Code::node(Form::Clause, [Value::NIL, Code::node(Form::Braces, body, None)], None);
    let function = Code::node(Form::Fn, [clause], None);
    let call = Code::node(Form::Call, [function], None);
    Ok(RUN.with_captured(Value::handle(Template(call, Arc::default())), source))
}
