//! The one error type of the language, and how it is shown.

use crate::{Place, Sym, Value};
use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use std::fmt;

/// Why something failed. `try` gives it as a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultKind {
    Assertion,
    Deadlock,
    DivisionByZero,
    Exit,
    Interrupt,
    Io,
    Limit,
    NoClause,
    Panic,
    Range,
    Syntax,
    Timeout,
    Type,
    Unavailable,
    Unbound,
    Unknown,
}

impl FaultKind {
    pub fn symbol(self) -> Sym {
        Sym::new(match self {
            Self::Assertion => "assertion",
            Self::Deadlock => "deadlock",
            Self::DivisionByZero => "division_by_zero",
            Self::Exit => "exit",
            Self::Interrupt => "interrupt",
            Self::Io => "io",
            Self::Limit => "limit",
            Self::NoClause => "no_clause",
            Self::Panic => "panic",
            Self::Range => "range",
            Self::Syntax => "syntax",
            Self::Timeout => "timeout",
            Self::Type => "type",
            Self::Unavailable => "unavailable",
            Self::Unbound => "unbound",
            Self::Unknown => "unknown",
        })
    }
}

/// An error, with its cause, its place and the calls that led there.
#[derive(Clone)]
pub struct Fault(Box<Details>);

#[derive(Clone)]
struct Details {
    data: Value,
    message: String,
    hint: Option<String>,
    place: Option<Place>,
    trace: Vec<String>,
    wants_more_input: bool,
}

/// Longer source lines are not quoted: nobody reads them, and laying them out is slow.
const LONGEST_QUOTED_LINE: usize = 10_000;

impl Fault {
    #[cold]
    pub fn new(kind: FaultKind, message: impl Into<String>) -> Self {
        Self::raised(kind.symbol().into(), message)
    }

    /// An error that carries any value, as `raise` makes.
    #[cold]
    pub fn raised(data: Value, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            data,
            message: message.into(),
            hint: None,
            place: None,
            trace: Vec::new(),
            wants_more_input: false,
        }))
    }

    /// A `:type` error, such as `expected("a list", value)`.
    #[cold]
    pub fn expected(what: &str, got: &Value) -> Self {
        Self::new(FaultKind::Type, format!("expected {what}, got {}", crate::print::brief(got)))
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    /// Puts `context: ` before the message.
    pub fn within(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// Gives the error a place, unless it has a more exact one already.
    pub fn at(mut self, place: Option<&Place>) -> Self {
        if self.0.place.is_none() {
            self.0.place = place.cloned();
        }
        self
    }

    pub fn with_trace(mut self, trace: Vec<String>) -> Self {
        self.0.trace = trace;
        self
    }

    /// Marks a syntax error that more lines could mend.
    pub fn at_end_of_input(mut self) -> Self {
        self.0.wants_more_input = true;
        self
    }

    pub fn wants_more_input(&self) -> bool {
        self.0.wants_more_input
    }

    pub fn is(&self, kind: FaultKind) -> bool {
        self.0.data.as_sym() == Some(kind.symbol())
    }

    /// The raised value, or the symbol of the fault's kind.
    pub fn data(&self) -> &Value {
        &self.0.data
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    pub fn place(&self) -> Option<&Place> {
        self.0.place.as_ref()
    }

    /// The calls in progress, innermost first.
    pub fn trace(&self) -> &[String] {
        &self.0.trace
    }

    /// `{:error, message, data, trace}`.
    pub fn to_value(&self) -> Value {
        let trace = Value::list(self.trace().iter().map(|line| Value::from(line.as_str())));
        Value::tuple([
            crate::sym!("error").into(),
            self.message().into(),
            self.data().clone(),
            trace,
        ])
    }

    /// The inverse of [`Self::to_value`], but for the place.
    pub fn from_value(value: &Value) -> Option<Self> {
        let [tag, message, data, trace] = value.as_tuple()? else {
            return None;
        };
        if tag.as_sym()? != crate::sym!("error") {
            return None;
        }
        let lines = trace.items().filter_map(|line| line.as_str().map(str::to_owned));
        let message = String::from_utf8_lossy(message.as_bytes()?);
        Some(Self::raised(data.clone(), message).with_trace(lines.collect()))
    }

    /// The whole diagnostic: the message, the marked source line, a hint and the call stack.
    pub fn render(&self, colour: bool) -> String {
        self.render_as(Level::ERROR, colour)
    }

    pub fn render_as_warning(&self, colour: bool) -> String {
        self.render_as(Level::WARNING, colour)
    }

    fn render_as(&self, level: Level<'_>, colour: bool) -> String {
        let mut group = Group::with_title(level.primary_title(self.message()));
        let mut notes: Vec<String> = Vec::new();
        if let Some(place) = self.place() {
            let (line, marked) = place.line_and_span();
            if line.len() <= LONGEST_QUOTED_LINE {
                group = group.element(
                    Snippet::source(line)
                        .line_start(place.line_and_column().0)
                        .path(place.source().name())
                        .fold(false)
                        .annotation(AnnotationKind::Primary.span(marked)),
                );
            } else {
                notes.push(format!("at {place}"));
            }
        }
        if let Some(hint) = self.hint() {
            group = group.element(Level::HELP.message(hint));
        }
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        let mut text = renderer.render(&[group]);
        for line in notes.iter().chain(self.trace()) {
            text.push_str("\n    ");
            text.push_str(line);
        }
        text
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = self.place() {
            write!(out, "{place}: ")?;
        }
        out.write_str(self.message())
    }
}

impl fmt::Debug for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.render(false))
    }
}

impl std::error::Error for Fault {}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        let timed_out = error.kind() == std::io::ErrorKind::TimedOut;
        Self::new(if timed_out { FaultKind::Timeout } else { FaultKind::Io }, error.to_string())
    }
}
