//! The binary form of values, for files and peers. `docs/file-format.md` describes it.
//!
//! A decoded value is identical to the one encoded. Decoding evaluates nothing, and allocates in
//! proportion to its input.

mod decode;
mod encode;

pub use decode::{Decoder, Malformed};
pub use encode::Encoder;

use crate::value::Kind;
use crate::{Fault, FaultKind, Value, View, deep, limits};

/// The most that one value may take, roughly, so that a reader can bound what it buffers.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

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
}

/// Refuses a value that has no meaning outside this process, or that a reader would refuse.
#[inline]
pub fn check_portable(value: &Value) -> Result<(), Fault> {
    match value.kind() {
        Kind::Int | Kind::ShortStr | Kind::F64 | Kind::Bool => Ok(()),
        Kind::Sym if value.as_sym().is_some_and(|name| name.as_bytes().len() < MAX_VALUE_BYTES) => {
            Ok(())
        }
        _ => check(value, 0, &mut 0),
    }
}

fn check(value: &Value, depth: usize, bytes: &mut usize) -> Result<(), Fault> {
    limits::NESTING.check(depth)?;
    let view = value.view();
    *bytes += 4 + match view {
        View::Str(text) => text.len(),
        View::Sym(name) => name.as_bytes().len(),
        View::BigInt(big) => big.bits() as usize / 8,
        View::Ratio(ratio) => (ratio.numer().bits() + ratio.denom().bits()) as usize / 8,
        _ => 0,
    };
    if *bytes > MAX_VALUE_BYTES {
        let message = format!("a stored value may take {} MiB at most", MAX_VALUE_BYTES >> 20);
        return Err(Fault::new(FaultKind::Limit, message));
    }
    let mut inner = |item: &Value| deep(|| check(item, depth + 1, bytes));
    match view {
        View::Cons(..) => {
            let mut items = value.items();
            items.by_ref().try_for_each(&mut inner)?;
            inner(items.rest())
        }
        View::Tuple(items) => items.iter().try_for_each(inner),
        View::Complex(re, im) => [re, im].into_iter().try_for_each(inner),
        View::Struct(record) => record.values.iter().try_for_each(inner),
        View::Array(array) => array.items.iter().try_for_each(inner),
        View::Code(code) => code.items.iter().try_for_each(inner),
        View::Map(map) => {
            let mut outcome = Ok(());
            map.for_each(|key, item| {
                if outcome.is_ok() {
                    outcome = inner(key).and_then(|()| inner(item));
                }
            });
            outcome
        }
        View::Function(_) | View::Cow(_) | View::Var(_) | View::Pointer(_) | View::Handle(_) => {
            Err(foreign(value))
        }
        _ => Ok(()),
    }
}

fn foreign(value: &Value) -> Fault {
    let message = format!(
        "a value of type {} has no meaning outside this process, so it cannot be stored or sent",
        value.type_name()
    );
    Fault::new(FaultKind::Type, message)
}
