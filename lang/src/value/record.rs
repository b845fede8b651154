//! Records: structs, and small maps with symbol keys. A record is a shape and a value for each key.

use super::{Kind, Value};
use crate::number::IntType;
use crate::{Fault, FaultKind, Sym, sym};
use dashmap::DashMap;
use std::collections::HashMap;
use std::sync::LazyLock;

/// The keys of a record, in the order written.
pub struct Shape {
    module: Option<Sym>,
    keys: Box<[Sym]>,
    /// Empty for a map.
    fields: Box<[Field]>,
    /// The positions of a struct's keys in the order in which they are compared, unless that is
    /// the order written.
    compared: Option<Box<[usize]>>,
    /// See [`Shape::of_literal_struct`].
    is_literal: bool,
}

/// What `defstruct` says of one key.
#[derive(Clone, Default)]
pub struct Field {
    pub default: Value,
    /// The type to which the field converts what it is given.
    pub cast: Option<Sym>,
}

const NANOSECONDS: i128 = 1_000_000_000;

static TIME: LazyLock<Value> = LazyLock::new(|| {
    let field = Field { default: IntType::Sw.wrap(0), cast: Some(sym!("Sw")) };
    let shape =
        Shape::of_struct(sym!("Time"), [(sym!("tv_sec"), field.clone()), (sym!("tv_nsec"), field)]);
    let shape = Value::from(shape);
    shape.pin();
    shape
});

/// Structs of one module with the same keys are compared key by key in the order in which this
/// process first met those keys. So one that was stored under another `defstruct` is still equal.
fn compared_positions(module: Sym, keys: &[Sym]) -> Option<Box<[usize]>> {
    type FirstOrders = DashMap<(Sym, Box<[Sym]>), Box<[Sym]>>;
    static FIRST_ORDERS: LazyLock<FirstOrders> = LazyLock::new(|| {
        let [seconds, nanoseconds] = [sym!("tv_sec"), sym!("tv_nsec")];
        let time = ((sym!("Time"), [nanoseconds, seconds].into()), [seconds, nanoseconds].into());
        DashMap::from_iter([time])
    });
    let mut set: Box<[Sym]> = keys.into();
    set.sort_unstable();
    let first = FIRST_ORDERS.entry((module, set)).or_insert_with(|| keys.into());
    (**first != *keys).then(|| {
        let positions: HashMap<Sym, usize> = keys.iter().copied().zip(0..).collect();
        first.iter().map(|key| positions[key]).collect()
    })
}

impl Shape {
    /// The keys are distinct.
    pub fn of_map(keys: impl Into<Box<[Sym]>>) -> Self {
        let (keys, fields) = (keys.into(), Box::default());
        Self { module: None, keys, fields, compared: None, is_literal: false }
    }

    /// The keys are distinct.
    pub fn of_struct(module: Sym, fields: impl IntoIterator<Item = (Sym, Field)>) -> Self {
        let shape = Self::of_literal_struct(module, fields);
        Self { compared: compared_positions(module, &shape.keys), is_literal: false, ..shape }
    }

    /// For structs that are equal only with the same fields in the same order, times too, as all
    /// were in release 43f28d9. They serve to replay its files, and must meet no other struct.
    pub fn of_literal_struct(module: Sym, fields: impl IntoIterator<Item = (Sym, Field)>) -> Self {
        let (keys, fields): (Vec<Sym>, Vec<Field>) = fields.into_iter().unzip();
        let (keys, fields) = (keys.into(), fields.into());
        Self { module: Some(module), keys, fields, compared: None, is_literal: true }
    }

    /// The shape of `%Time{}`.
    pub fn time() -> &'static Value {
        &TIME
    }

    #[inline]
    pub fn module(&self) -> Option<Sym> {
        self.module
    }

    #[inline]
    pub fn keys(&self) -> &[Sym] {
        &self.keys
    }

    #[inline]
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    #[inline]
    pub fn position(&self, key: Sym) -> Option<usize> {
        self.keys.iter().position(|&other| other == key)
    }

    /// The position of a struct's field, or an error that lists the fields.
    pub fn field_position(&self, key: &Value) -> Result<usize, Fault> {
        key.as_sym().and_then(|key| self.position(key)).ok_or_else(|| self.no_field(key))
    }

    pub fn no_field(&self, key: &Value) -> Fault {
        let module = self.module.unwrap_or(sym!("Struct"));
        let names: Vec<&str> = self.keys.iter().map(|key| key.as_str()).collect();
        Fault::new(
            FaultKind::Type,
            format!("%{module}{{}} has no field {}", crate::print::brief(key)),
        )
        .with_hint(format!("its fields are {}", names.join(", ")))
    }
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub shape: &'a Shape,
    pub values: &'a [Value],
}

impl<'a> Record<'a> {
    #[inline]
    pub fn module(self) -> Option<Sym> {
        self.shape.module
    }

    #[inline]
    pub fn get(self, key: Sym) -> Option<&'a Value> {
        self.values.get(self.shape.position(key)?)
    }

    /// In the order written.
    pub fn entries(self) -> impl ExactSizeIterator<Item = (Sym, &'a Value)> {
        self.shape.keys.iter().copied().zip(self.values)
    }

    /// The entries of a struct, in an order that is the same for all with these keys.
    pub(super) fn compared(self) -> impl Iterator<Item = (Sym, &'a Value)> {
        (0..self.values.len()).map(move |step| {
            let at = self.shape.compared.as_ref().map_or(step, |positions| positions[step]);
            (self.shape.keys[at], &self.values[at])
        })
    }

    pub fn is_time(self) -> bool {
        self.module() == Some(sym!("Time")) && !self.shape.is_literal
    }
}

impl Value {
    /// `shape` is a value made from a [`Shape`]; `value` gives what each of its keys holds.
    #[inline]
    pub fn record(shape: &Self, mut value: impl FnMut(usize) -> Self) -> Self {
        let len = shape.as_shape().expect("a record is made from a shape").keys.len();
        Self::slab(Kind::Record, 0, len + 1, |index| match index {
            0 => shape.clone(),
            _ => value(index - 1),
        })
    }

    /// A struct that needs no `defstruct`. Its keys are distinct.
    pub fn structure(module: Sym, fields: impl IntoIterator<Item = (Sym, Self)>) -> Self {
        let (keys, mut values): (Vec<Sym>, Vec<Self>) = fields.into_iter().unzip();
        let shape = Shape::of_struct(module, keys.into_iter().map(|key| (key, Field::default())));
        Self::record(&shape.into(), |index| values[index].take())
    }

    pub fn time(seconds: i64, nanoseconds: i64) -> Self {
        Self::record(&TIME, |index| IntType::Sw.wrap([seconds, nanoseconds][index].into()))
    }

    /// The seconds and nanoseconds of a `%Time{}`.
    pub fn as_time(&self) -> Option<(i64, i64)> {
        let time =
            self.as_record().filter(|record| record.is_time() && record.values.len() == 2)?;
        Some((time.get(sym!("tv_sec"))?.as_int()?, time.get(sym!("tv_nsec"))?.as_int()?))
    }

    /// A `%Time{}` in nanoseconds, however its two fields share them.
    pub fn as_instant(&self) -> Option<i128> {
        let (seconds, nanoseconds) = self.as_time()?;
        Some(i128::from(seconds) * NANOSECONDS + i128::from(nanoseconds))
    }

    /// Whether it is a struct that is not written as the usual one of those equal to it.
    pub fn is_respelled(&self) -> bool {
        let carries =
            |(_, nanoseconds): (i64, i64)| !(0..NANOSECONDS).contains(&nanoseconds.into());
        self.as_struct().is_some_and(|record| record.shape.compared.is_some())
            || self.as_time().is_some_and(carries)
    }

    /// The `%Time{}` of that many nanoseconds, if its seconds fit their field.
    pub fn instant(nanoseconds: i128) -> Option<Self> {
        let seconds = nanoseconds.div_euclid(NANOSECONDS).try_into().ok()?;
        Some(Self::time(seconds, nanoseconds.rem_euclid(NANOSECONDS) as i64))
    }

    #[inline(always)]
    pub fn as_shape(&self) -> Option<&Shape> {
        self.payload()
    }

    #[inline(always)]
    pub fn as_record(&self) -> Option<Record<'_>> {
        if self.kind() != Kind::Record {
            return None;
        }
        let (shape, values) = self.slots().split_first()?;
        Some(Record { shape: shape.payload()?, values })
    }

    /// The shape of a record, as a value.
    pub fn record_shape(&self) -> Option<&Self> {
        self.slots().first().filter(|_| self.kind() == Kind::Record)
    }

    #[inline]
    pub fn as_struct(&self) -> Option<Record<'_>> {
        self.as_record().filter(|record| record.module().is_some())
    }

    /// The values of a record, which is copied first if it is shared.
    #[doc(hidden)]
    #[inline(always)]
    pub fn record_values_mut(&mut self) -> &mut [Self] {
        if self.kind() == Kind::Record {
            self.slots_mut().get_mut(1..).unwrap_or_default()
        } else {
            &mut []
        }
    }

    /// Changes one field of a struct, converting the value to the field's type.
    pub fn put_field(&mut self, key: &Self, value: Self) -> Result<(), Fault> {
        let shape = self.as_struct().ok_or_else(|| Fault::expected("a struct", self))?.shape;
        let position = shape.field_position(key)?;
        let value = match shape.fields[position].cast {
            Some(type_name) => crate::cast::cast(type_name, value)
                .map_err(|fault| fault.within(format_args!("field {key}")))?,
            None => value,
        };
        self.slots_mut()[position + 1] = value;
        Ok(())
    }
}
