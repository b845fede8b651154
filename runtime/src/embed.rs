//! The Rust API. Its types wrap the inner ones, so that those stay free to change.

use kc3_lang::value::{Code, Form, Handle};
use kc3_lang::{Fault, Source, Sym, sym};
use kc3_library::facts;
use kc3_scheduler::Pool;
use kc3_vm::{Builtin, Evaluation, Process, Session, Stop, World};
use parking_lot::Mutex;
use std::fmt;
use std::num::NonZero;

type Inner = kc3_lang::Value;

/// A KC3 value. It prints in its source form, and copies are cheap.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(Inner);

impl Value {
    pub fn symbol(name: &str) -> Self {
        Self(Sym::new(name).into())
    }

    pub fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self(items.into_iter().map(|item| item.0).collect())
    }

    pub fn tuple(items: impl IntoIterator<Item = Self>) -> Self {
        Self(Inner::tuple(items.into_iter().map(|item| item.0).collect::<Vec<_>>()))
    }

    pub fn map(entries: impl IntoIterator<Item = (Self, Self)>) -> Self {
        Self(Inner::map(entries.into_iter().map(|(key, value)| (key.0, value.0))))
    }

    /// By KC3's rule: all but `void`, `false`, zero and the NUL character.
    pub fn is_true(&self) -> bool {
        self.0.is_true()
    }

    pub fn as_int(&self) -> Option<i64> {
        self.0.as_int()
    }

    /// The nearest float to any real number.
    pub fn as_float(&self) -> Option<f64> {
        kc3_lang::number::to_f64(&self.0)
    }

    /// A string that is valid UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        self.0.as_str()
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        self.0.as_bytes()
    }

    pub fn as_symbol(&self) -> Option<&str> {
        self.0.as_sym().map(Sym::as_str)
    }

    pub fn as_database(&self) -> Option<Database> {
        facts::database(&self.0).ok().map(|database| Database(database.clone(), self.0.clone()))
    }

    /// The items of a list or a tuple.
    pub fn items(&self) -> Option<Vec<Self>> {
        let tuple = self.0.as_tuple().or(self.0.is_list().then_some(&[]))?;
        Some(tuple.iter().chain(self.0.items()).cloned().map(Self).collect())
    }

    /// The keys and values of a map, in key order, or the fields of a struct.
    pub fn entries(&self) -> Option<Vec<(Self, Self)>> {
        let of_struct = || {
            Some(self.0.as_struct()?.entries().map(|(key, value)| (key.into(), value)).collect())
        };
        let entries = self.0.as_map().map(|map| map.entries()).or_else(of_struct)?;
        Some(entries.into_iter().map(|(key, value)| (Self(key), Self(value.clone()))).collect())
    }
}

macro_rules! conversions {
    ($($type:ty),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self(value.into())
            }
        }
    )*};
}

conversions!((), bool, i32, i64, u64, i128, f64, char, &str, String);

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self(Inner::from_bytes(bytes))
    }
}

impl From<Database> for Value {
    fn from(database: Database) -> Self {
        Self(database.1)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, out)
    }
}

/// A KC3 error. It prints as one line, or with `{:#}` as the whole diagnostic.
#[derive(Clone)]
pub struct Error(Fault);

impl Error {
    pub fn message(&self) -> &str {
        self.0.message()
    }

    /// The raised value, or a symbol such as `:type`.
    pub fn data(&self) -> Value {
        Value(self.0.data().clone())
    }
}

/// The error that `raise(message)` makes.
impl From<&str> for Error {
    fn from(message: &str) -> Self {
        Self(Fault::raised(message.into(), message))
    }
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        message.as_str().into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if out.alternate() { out.write_str(&self.0.render(false)) } else { self.0.fmt(out) }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{self:#}")
    }
}

impl std::error::Error for Error {}

/// A Facts database, which Rust threads and KC3 actors can share. Clones are the same database.
#[derive(Clone)]
pub struct Database(kc3_facts::Database, Inner);

fn store_error(error: kc3_facts::Error) -> Error {
    Error(error.into())
}

impl Database {
    /// An empty database in memory.
    pub fn new() -> Self {
        let database = kc3_facts::Database::new();
        Self(database.clone(), facts::to_value(database))
    }

    /// Opens or creates a file, to which every commit is logged.
    pub fn open(path: impl AsRef<std::path::Path>) -> Result<Self, Error> {
        let database = Self::new();
        database.0.open(path.as_ref(), &Default::default()).map_err(store_error)?;
        Ok(database)
    }

    /// Runs `body` as one serializable transaction: again after a conflict, and undone if it fails.
    pub fn transaction<T>(
        &self,
        mut body: impl FnMut(&mut Transaction<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut failure: Option<Error> = None;
        let outcome = self.0.transaction(|inner| {
            let mut transaction = Transaction { inner, lost: false };
            match (body(&mut transaction), transaction.lost) {
                (_, true) => Err(kc3_facts::Error::Conflict),
                (result, false) => result
                    .map_err(|error| kc3_facts::Error::Usage(failure.insert(error).to_string())),
            }
        });
        outcome.map_err(|error| failure.unwrap_or_else(|| store_error(error)))
    }
}

impl Default for Database {
    fn default() -> Self {
        Self::new()
    }
}

/// See [`Database::transaction`].
pub struct Transaction<'a> {
    inner: &'a mut kc3_facts::Transaction,
    lost: bool,
}

impl Transaction<'_> {
    pub fn add(&mut self, fact: [Value; 3]) -> Result<(), Error> {
        self.inner.add(fact.map(|term| term.0)).map_err(store_error)
    }

    pub fn remove(&mut self, fact: [Value; 3]) {
        self.inner.remove(fact.map(|term| term.0));
    }

    /// Makes the object the only one of its subject and predicate.
    pub fn replace(&mut self, fact: [Value; 3]) -> Result<(), Error> {
        self.inner.replace(fact.map(|term| term.0)).map_err(store_error)
    }

    /// The facts that match, in order. `None` matches anything.
    pub fn matches(&mut self, pattern: [Option<&Value>; 3]) -> Result<Vec<[Value; 3]>, Error> {
        let ready = kc3_facts::block_on(std::future::poll_fn(|cx| self.inner.poll_ready(cx)));
        let found =
            ready.and_then(|()| self.inner.matches(pattern.map(|term| term.map(|term| &term.0))));
        self.lost |= matches!(found, Err(kc3_facts::Error::Conflict));
        Ok(found.map_err(store_error)?.map(|fact| fact.to_terms().map(Value)).collect())
    }
}

type HostFunction = dyn Fn(&[Value]) -> Result<Value, Error> + Send + Sync;

struct Host(Box<HostFunction>);

impl Handle for Host {
    fn type_name(&self) -> Sym {
        sym!("Host")
    }
}

static HOST_FUNCTION: Builtin = Builtin::effect("host(…)", "", |cx, arguments| {
    let (host, arguments): (Inner, Vec<Value>) =
        (cx.captured.take(), arguments.iter_mut().map(|it| Value(it.take())).collect());
    Err(Stop::offload(move || {
        let result =
            host.as_handle::<Host>().map(|Host(function)| function(&arguments)).transpose();
        result.map(|value| value.unwrap_or_default().0).map_err(|error| error.0)
    }))
});

/// Definitions, top-level variables and a pool of threads. Dropping it ends its actors.
pub struct Runtime {
    session: Mutex<Session>,
    world: &'static World,
    pool: Option<Pool<Process>>,
}

impl Runtime {
    /// With one thread for each core.
    pub fn new() -> Self {
        Self::with_threads(std::thread::available_parallelism().map_or(1, NonZero::get))
    }

    pub fn with_threads(threads: usize) -> Self {
        if let Err(fault) = kc3_native::install() {
            eprintln!("warning: {}, so code is only interpreted", fault.message());
        }
        let (world, pool) = (kc3_library::new_world(Default::default()), Pool::new(threads));
        Self {
            session: Mutex::new(Session::new(world, pool.handle().clone(), None)),
            world,
            pool: Some(pool),
        }
    }

    /// Evaluates source text and gives its last value. Its definitions and variables remain.
    /// Evaluations take turns, so a registered function must not call this.
    pub fn eval(&self, source: &str) -> Result<Value, Error> {
        self.session
            .lock()
            .run(Evaluation::of_source(Source::new("eval", source)))
            .into_result()
            .map(Value)
            .map_err(Error)
    }

    /// Calls a KC3 function in a new actor. Any number of threads may do so at once.
    pub fn call(&self, function: &Value, arguments: &[Value]) -> Result<Value, Error> {
        let Some(pool) = &self.pool else { return Err("the runtime has ended".into()) };
        let names: Vec<Sym> =
            (0..=arguments.len()).map(|index| Sym::new(&format!("argument_{index}"))).collect();
        let values = std::iter::once(function).chain(arguments).map(|value| value.0.clone());
        let code = Code::node(
            Form::Call,
            names.iter().map(|&name| Code::ident(None, name, None)).collect::<Vec<_>>(),
            None,
        );
        let session = Session::new(self.world, pool.handle().clone(), None);
        let answer = session.run(
            Evaluation::of_code(code, None).with_variables(names.into_iter().zip(values).collect()),
        );
        session.close();
        answer.into_result().map(Value).map_err(Error)
    }

    /// Defines `name` or `Module.name`, as `def` does.
    pub fn define(&self, name: &str, value: impl Into<Value>) {
        let (module, name) = name.rsplit_once('.').unwrap_or(("KC3", name));
        facts::define_from_outside(self.world, Sym::new(module), Sym::new(name), value.into().0);
    }

    /// Defines a function written in Rust. It runs beside the pool, so it may block.
    pub fn register(
        &self,
        name: &str,
        function: impl Fn(&[Value]) -> Result<Value, Error> + Send + Sync + 'static,
    ) {
        let source = Code::node(Form::Cfn, [sym!("Tag").into(), name.into(), Inner::NIL], None);
        self.define(
            name,
            Value(HOST_FUNCTION.with_captured(Inner::handle(Host(Box::new(function))), source)),
        );
    }
}

impl Default for Runtime {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        kc3_library::stop_node(self.world);
        self.pool = None;
        self.session.lock().with_variables(std::mem::take);
        self.world.clear();
    }
}
