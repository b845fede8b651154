//! A handler that passes each request to the first route that fits.

use super::request::{header, part, segments};
use super::response::{answer, refusal_text};
use crate::actor::supervisor::Redefinable;
use crate::module::Module;
use kc3_lang::value::{Code, Form, Handle, Shape};
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop, World};

pub(crate) static HTTP: Module = Module {
    name: "HTTP",
    builtins: &[Builtin::native(
        "router(routes)",
        "A handler from routes such as `{GET, \"/users/:id\", f}` and `{ANY, \"/files/*rest\", f}`, which fill `request.params`. \
         It answers 404, or 405 with `Allow`, where none fits.",
        router,
    )],
    source: "",
};

enum Step {
    Literal(Value),
    One,
    /// All that is left, as a list.
    Rest,
}

struct Route {
    /// `None` for any.
    method: Option<String>,
    steps: Vec<Step>,
    /// The shape of its `params`.
    names: Value,
    function: Redefinable,
}

struct Routes(Vec<Route>);

impl Handle for Routes {
    fn type_name(&self) -> Sym {
        sym!("HTTP.Routes")
    }
}

impl Route {
    fn new(world: &World, route: &Value) -> Result<Self, Fault> {
        let Some([method, path, function]) = route.as_tuple() else {
            return Err(Fault::expected("a route such as {GET, \"/users/:id\", f}", route));
        };
        let name = method.text()?.to_ascii_uppercase();
        if name.is_empty() || !name.bytes().all(|it| it.is_ascii_uppercase() || it == b'-') {
            return Err(Fault::expected("a method such as GET, or ANY", method));
        }
        let bad = |what: &str| Fault::expected(&format!("a path {what}"), path);
        let text = path.text()?.strip_prefix('/').ok_or_else(|| bad("that starts with /"))?;
        let (mut steps, mut names): (Vec<Step>, Vec<Sym>) = Default::default();
        for segment in text.split('/').filter(|segment| !segment.is_empty()) {
            if matches!(steps.last(), Some(Step::Rest)) {
                return Err(bad("in which nothing follows a `*`"));
            }
            let Some(name) = segment.strip_prefix([':', '*']) else {
                steps.push(Step::Literal(segment.into()));
                continue;
            };
            if name.is_empty() || names.contains(&Sym::new(name)) {
                return Err(bad("in which each `:` and `*` has a name of its own"));
            } else if names.len() == kc3_lang::value::Map::RECORD_KEYS {
                return Err(bad("with fewer names"));
            }
            names.push(Sym::new(name));
            steps.push(if segment.starts_with(':') { Step::One } else { Step::Rest });
        }
        let (method, names) = ((name != "ANY").then_some(name), Shape::of_map(names).into());
        Ok(Self { method, steps, names, function: Redefinable::new(world, function)? })
    }

    fn params(&self, mut rest: &Value) -> Option<Value> {
        let mut found: smallvec::SmallVec<[&Value; 4]> = smallvec::SmallVec::new();
        for step in &self.steps {
            if let Step::Rest = step {
                found.push(rest);
                return Some(Value::record(&self.names, |index| found[index].clone()));
            }
            let segment;
            (segment, rest) = rest.as_cons()?;
            match step {
                Step::Literal(literal) if literal != segment => return None,
                Step::Literal(_) => {}
                _ => found.push(segment),
            }
        }
        rest.is_nil().then(|| Value::record(&self.names, |index| found[index].clone()))
    }
}

fn router(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    static DISPATCH: Builtin = Builtin::native("router(request)", "", dispatch);
    let routes = arguments[0].all_items()?.map(|route| Route::new(cx.world(), route));
    let routes = Routes(routes.collect::<Result<_, Fault>>()?);
    let name = Code::ident(Some(sym!("HTTP")), sym!("router"), None);
    let source = Code::node(Form::Call, [name, arguments[0].take()], None);
    Ok(DISPATCH.with_captured(Value::handle(routes), source))
}

fn dispatch(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (Routes(routes), mut request) = (cx.captured.handle_of("routes")?, arguments[0].take());
    let method = part(&request, "method")?.text()?;
    // A test may call it with only a method and a path.
    let path = match part(&request, "segments") {
        Ok(segments) => segments.clone(),
        Err(_) => segments(part(&request, "path")?.bytes()?),
    };
    let find = |wanted: &str| {
        let mut fitting =
            routes.iter().filter(|it| it.method.as_ref().is_none_or(|it| it == wanted));
        fitting
            .find_map(|route| route.params(&path).map(|params| (route.function.current(), params)))
    };
    if let Some((function, params)) =
        find(method).or_else(|| (method == "HEAD").then(|| find("GET"))?)
    {
        request.map_put(sym!("params").into(), params);
        return Err(Stop::call(function, [request]));
    }
    let others = routes.iter().filter(|route| route.params(&path).is_some());
    let mut allowed: Vec<&str> = others.filter_map(|route| route.method.as_deref()).collect();
    allowed.extend(allowed.contains(&"GET").then_some("HEAD"));
    allowed.sort_unstable();
    allowed.dedup();
    let (status, message) =
        if allowed.is_empty() { (404, "Not Found") } else { (405, "Method Not Allowed") };
    let wishes = ["accept", "content-type"].map(|name| header(&request, name).ok()??.as_bytes());
    let (content_type, text) = refusal_text(message, wishes.into_iter().flatten());
    let allow = (status == 405).then(|| ("allow".into(), allowed.join(", ").into()));
    let headers =
        Value::map([("content-type".into(), content_type.into())].into_iter().chain(allow));
    Ok(answer(status, headers, Value::from_bytes(&text)))
}
