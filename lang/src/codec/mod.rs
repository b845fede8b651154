//! The binary form of values, for files and peers. `docs/file-format.md` describes it.
//!
//! A decoded value is identical to the one encoded. Decoding evaluates nothing, and allocates in
//! proportion to its input.

mod decode;
mod encode;

pub use decode::{Decoder, Malformed, Spellings};
pub use encode::Encoder;

use crate::value::Kind;
use crate::{Fault, FaultKind, Sym, Value, View, deep, limits};

/// The most that one value may take, roughly, so that a reader can bound what it buffers.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// The same for a message between nodes, with room for what wraps a value of the full size.
pub const MAX_MESSAGE_BYTES: usize = MAX_VALUE_BYTES + (64 << 10);

mod tag {
    pub const VOID: u8 = 0;
    pub const FALSE: u8 = 1;
    pub const TRUE: u8 = 2;
    pub const INT: u8 = 3;
    pub const BIG_INT: u8 = 4;
    pub const CAST: u8 = 5;
    pub const RATIO: u8 = 6;
    pub const F32: u8 = 7;
    pub const F64: u8 = 8;
    pub const F128: u8 = 9;
    pub const COMPLEX: u8 = 10;
    pub const CHAR: u8 = 11;
    pub const SYM: u8 = 12;
    pub const STR: u8 = 13;
    pub const NIL: u8 = 14;
    pub const LIST: u8 = 15;
    pub const TUPLE: u8 = 16;
    pub const MAP: u8 = 17;
    pub const STRUCT: u8 = 18;
    pub const ARRAY: u8 = 19;
    pub const CODE: u8 = 20;
    /// Only in messages between nodes: the next of the handles that travel beside the piece.
    pub const HANDLE: u8 = 21;
}

/// Whether an array may have these dimensions and so many items.
fn dimensions_fit(dimensions: &[usize], count: usize) -> bool {
    // The lengths around a zero are printed too, so they are bounded though they take no room.
    const MOST_EMPTY_PLACES: usize = 1 << 28;
    let places = dimensions.iter().try_fold(1usize, |n, length| n.checked_mul(*length.max(&1)));
    match dimensions.is_empty() || dimensions.contains(&0) {
        true => count == 0 && places.is_some_and(|places| places <= MOST_EMPTY_PLACES),
        false => places == Some(count),
    }
}

/// Refuses a new value that has no meaning outside this process, or is too large or too deep.
#[inline]
pub fn check_portable(value: &Value) -> Result<(), Fault> {
    if is_small(value) { Ok(()) } else { Check::new(limits::NESTING.get()).value(value, 0) }
}

/// As [`check_portable`], for a value that may have been stored under another limit of nesting.
#[inline]
pub fn check_storable(value: &Value) -> Result<(), Fault> {
    if is_small(value) { Ok(()) } else { Check::new(usize::MAX).value(value, 0) }
}

/// A message for another node, and the handles in it, which [`Decoder::with_handles`] puts back.
pub fn encode_message(value: &Value) -> Result<(Vec<u8>, Vec<Value>), Fault> {
    let mut check = Check { is_message: true, ..Check::new(limits::NESTING.get()) };
    check.value(value, 0)?;
    let mut encoder = Encoder::keeping_handles(check.bytes + 32);
    encoder.value(value)?;
    if encoder.bytes().len() > MAX_MESSAGE_BYTES {
        return Err(check.too_large());
    }
    Ok(encoder.into_parts())
}

#[inline]
fn is_small(value: &Value) -> bool {
    match value.kind() {
        Kind::Int | Kind::ShortStr | Kind::F64 | Kind::Bool => true,
        _ => value.as_sym().is_some_and(|name| name.as_bytes().len() < MAX_VALUE_BYTES),
    }
}

struct Check {
    most_depth: usize,
    /// At least a quarter of what the value takes when it is encoded.
    bytes: usize,
    is_message: bool,
}

impl Check {
    fn new(most_depth: usize) -> Check {
        Check { most_depth, bytes: 0, is_message: false }
    }

    fn too_large(&self) -> Fault {
        let what = if self.is_message { "a message to another node" } else { "a stored value" };
        let message = format!("{what} may take {} MiB at most", MAX_VALUE_BYTES >> 20);
        Fault::new(FaultKind::Limit, message)
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Fault> {
        if depth > self.most_depth {
            return Err(limits::NESTING.exceeded());
        }
        let name = |name: &Sym| name.as_bytes().len() / 4;
        self.bytes += 4 + match value.view() {
            View::Handle(_) if self.is_message => 0,
            View::Function(_)
            | View::Cow(_)
            | View::Var(_)
            | View::Pointer(_)
            | View::Handle(_) => {
                return Err(foreign(value));
            }
            View::Array(array) if !dimensions_fit(&array.dimensions, array.items.len()) => {
                return Err(Fault::new(FaultKind::Limit, "the array's dimensions are too large"));
            }
            View::Array(array) => 3 * array.dimensions.len() + name(&array.item_type),
            View::Struct(record) => {
                let casts = record.shape.fields().iter().filter_map(|field| field.cast.as_ref());
                let names = record.shape.keys().iter().chain(casts).map(|key| 1 + name(key));
                names.sum::<usize>() + record.module().as_ref().map_or(0, name)
            }
            View::F128(_) => 1,
            view => own_bytes(view),
        };
        if self.bytes > if self.is_message { MAX_MESSAGE_BYTES } else { MAX_VALUE_BYTES } {
            return Err(self.too_large());
        }
        let mut outcome = Ok(());
        for_each_item(value, |item| {
            if outcome.is_ok() {
                outcome = deep(|| self.value(item, depth + 1));
            }
        });
        outcome
    }
}

/// The bytes of a text or of a big number.
fn own_bytes(view: View<'_>) -> usize {
    match view {
        View::Str(text) => text.len(),
        View::Sym(name) => name.as_bytes().len(),
        View::BigInt(big) => big.bits() as usize / 8,
        View::Ratio(ratio) => (ratio.numer().bits() + ratio.denom().bits()) as usize / 8,
        _ => 0,
    }
}

fn for_each_item(value: &Value, mut visit: impl FnMut(&Value)) {
    match value.view() {
        View::Cons(..) => {
            let mut items = value.items();
            items.by_ref().for_each(&mut visit);
            visit(items.rest());
        }
        View::Tuple(items) => items.iter().for_each(visit),
        View::Complex(re, im) => [re, im].into_iter().for_each(visit),
        View::Struct(record) => record.values.iter().for_each(visit),
        View::Array(array) => array.items.iter().for_each(visit),
        View::Code(code) => code.items.iter().for_each(visit),
        View::Map(map) => map.for_each(|key, item| [key, item].into_iter().for_each(&mut visit)),
        _ => {}
    }
}

/// About the bytes that a value takes in memory beyond its own sixteen, if it shares none.
#[inline(always)]
pub fn weight(value: &Value) -> u64 {
    /// A shorter symbol is a name that many values share.
    const LONG_SYMBOL: usize = 64;
    match value.as_sym().map(|name| name.as_bytes().len()) {
        Some(len @ LONG_SYMBOL..) => len as u64,
        _ if value.is_heap() => heap_weight(value),
        _ => 0,
    }
}

fn heap_weight(value: &Value) -> u64 {
    const HEADER: u64 = 24;
    let slot = if value.as_cons().is_some() { limits::LIST_CELL_BYTES } else { size_of::<Value>() };
    let mut bytes = HEADER + own_bytes(value.view()) as u64;
    for_each_item(value, |item| {
        bytes +=
            slot as u64 + if item.is_heap() { deep(|| heap_weight(item)) } else { weight(item) };
    });
    bytes
}

/// The error for a value that cannot leave this process.
pub fn foreign(value: &Value) -> Fault {
    let message = format!(
        "a value of type {} has no meaning outside this process, so it cannot be stored or sent",
        value.type_name()
    );
    Fault::new(FaultKind::Type, message)
}
