//! Reading the arguments of built-ins, with errors that say what was expected.

use kc3_lang::value::{Handle, Items, Map};
use kc3_lang::{Fault, FaultKind, Sym, Value, number};
use std::time::Duration;

pub trait Argument {
    fn value(&self) -> &Value;

    /// A string, or the name of a symbol.
    #[inline]
    fn bytes(&self) -> Result<&[u8], Fault> {
        self.value()
            .as_bytes()
            .or_else(|| self.value().as_sym().map(Sym::as_bytes))
            .ok_or_else(|| Fault::expected("a string", self.value()))
    }

    fn text(&self) -> Result<&str, Fault> {
        str::from_utf8(self.bytes()?)
            .map_err(|_| Fault::expected("a string in UTF-8", self.value()))
    }

    #[inline]
    fn int(&self) -> Result<i64, Fault> {
        let what =
            if self.value().is_integer() { "an integer of at most 64 bits" } else { "an integer" };
        self.value().as_int().ok_or_else(|| Fault::expected(what, self.value()))
    }

    /// A number of things.
    fn count(&self) -> Result<usize, Fault> {
        match number::to_big(self.value()) {
            Some(_) if *self.value() < Value::from(0) => {
                Err(Fault::expected("an integer that is not negative", self.value()))
            }
            Some(_) => Ok(self.value().as_int().map_or(usize::MAX, |count| count as usize)),
            None => Err(Fault::expected("an integer", self.value())),
        }
    }

    fn float(&self) -> Result<f64, Fault> {
        number::to_finite_f64(self.value())
    }

    fn sym(&self) -> Result<Sym, Fault> {
        self.value().as_sym().ok_or_else(|| Fault::expected("a symbol", self.value()))
    }

    fn character(&self) -> Result<char, Fault> {
        self.value().as_char().ok_or_else(|| Fault::expected("a character", self.value()))
    }

    /// The value itself, if it is a list.
    #[inline]
    fn listed(&self) -> Result<&Value, Fault> {
        Some(self.value())
            .filter(|value| value.is_list())
            .ok_or_else(|| Fault::expected("a list", self.value()))
    }

    /// The items of a list that ends with `[]`.
    fn all_items(&self) -> Result<Items<'_>, Fault> {
        let mut items = self.listed()?.items();
        items.by_ref().for_each(drop);
        match items.rest() {
            end if end.is_nil() => Ok(self.value().items()),
            end => Err(Fault::expected("a list that ends with []", end)),
        }
    }

    #[inline]
    fn keyed(&self) -> Result<Map<'_>, Fault> {
        self.value().as_map().ok_or_else(|| Fault::expected("a map", self.value()))
    }

    /// The value itself, if it is a function.
    #[inline]
    fn callable(&self) -> Result<&Value, Fault> {
        self.value()
            .as_function()
            .map(|_| self.value())
            .ok_or_else(|| Fault::expected("a function", self.value()))
    }

    #[inline]
    fn handle_of<T: Handle>(&self, what: &str) -> Result<&T, Fault> {
        self.value().as_handle().ok_or_else(|| Fault::expected(what, self.value()))
    }

    fn milliseconds(&self) -> Result<Duration, Fault> {
        let time = number::to_f64(self.value()).filter(|time| *time >= 0.0);
        let time =
            time.ok_or_else(|| Fault::expected("a time that is not negative", self.value()))?;
        Ok(Duration::try_from_secs_f64(time / 1e3).unwrap_or(Duration::MAX))
    }

    /// Milliseconds, or `None` for `:infinity`.
    fn time_limit(&self) -> Result<Option<Duration>, Fault> {
        (self.value().as_sym() != Some(kc3_lang::sym!("infinity")))
            .then(|| self.milliseconds())
            .transpose()
    }
}

impl Argument for Value {
    #[inline]
    fn value(&self) -> &Value {
        self
    }
}

pub fn out_of_range(message: impl Into<String>) -> Fault {
    Fault::new(FaultKind::Range, message)
}

/// A map whose keys are all among `known`, so that a misspelt option is not passed over.
pub fn check_options<'a>(options: &'a Value, known: &[&str]) -> Result<Map<'a>, Fault> {
    let (map, mut unknown) = (options.keyed()?, None);
    map.for_each(|key, _| {
        if !key.as_sym().is_some_and(|key| known.contains(&key.as_str())) {
            unknown = Some(kc3_lang::print::brief(key));
        }
    });
    unknown.map_or(Ok(map), |key| {
        Err(Fault::new(FaultKind::Type, format!("the key {key} is not known here"))
            .with_hint(format!("the keys are {}", known.join(", "))))
    })
}
