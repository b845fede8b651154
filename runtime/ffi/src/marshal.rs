//! Values to C's bytes and back.

use kc3_lang::number::{to_big, to_f32, to_finite_f64};
use kc3_lang::value::{Array, Pointer};
use kc3_lang::{Fault, FaultKind, Sym, Value, View, deep, limits};
use num_traits::ToPrimitive;

use crate::Reference;
use crate::layout::{CType, Structs, cannot_cross, pointee};
use crate::raw::{Block, read_memory};

/// The memory that the arguments of one call point to.
#[derive(Default)]
pub(crate) struct Arena {
    blocks: Vec<Block>,
    /// Each reference that C may write through, with the type and index of its block.
    lent: Vec<(Value, CType, usize)>,
    depth: usize,
}

impl Arena {
    pub fn block(
        &mut self,
        ctype: &CType,
        value: &Value,
        structs: Structs<'_>,
    ) -> Result<Block, Fault> {
        limits::BYTES.check(ctype.size())?;
        let mut block = Block::new(ctype.size());
        self.write(ctype, value, block.bytes(), structs)?;
        Ok(block)
    }

    fn keep(&mut self, mut block: Block) -> usize {
        let address = block.address();
        self.blocks.push(block);
        address
    }

    fn write(
        &mut self,
        ctype: &CType,
        value: &Value,
        out: &mut [u8],
        structs: Structs<'_>,
    ) -> Result<(), Fault> {
        let mut put = |bytes: &[u8]| out[..bytes.len()].copy_from_slice(bytes);
        let real = || to_finite_f64(value);
        match ctype {
            CType::Void => {}
            CType::Bool => {
                put(&[value.as_bool().ok_or_else(|| Fault::expected("a Bool", value))?.into()])
            }
            CType::Character => {
                let character =
                    value.as_char().ok_or_else(|| Fault::expected("a Character", value))?;
                put(&u32::from(character).to_ne_bytes());
            }
            CType::Int(int, bytes) => {
                let integer = to_big(value).and_then(|big| big.to_i128());
                let integer =
                    (integer.filter(|integer| int.wrap(*integer) == *value)).ok_or_else(|| {
                        Fault::expected(&format!("an integer that fits {}", int.name()), value)
                    })?;
                put(&integer.to_ne_bytes()[low_bytes(*bytes, 16)]);
            }
            CType::F32 => put(&to_f32(value).unwrap_or(real()? as f32).to_ne_bytes()),
            CType::F64 => put(&real()?.to_ne_bytes()),
            CType::LongDouble => put(&crate::long_double::to_bytes(real()?)),
            CType::Text => put(&self.text(value, structs)?.to_ne_bytes()),
            CType::Pointer(name) => {
                put(&self.pointer(pointee(*name), value, structs)?.to_ne_bytes())
            }
            CType::Struct(shape, fields) => {
                let shape = shape.as_shape().expect("a struct type holds a shape");
                let record = (value.as_struct())
                    .filter(|it| it.module() == shape.module() && it.shape.keys() == shape.keys())
                    .ok_or_else(|| {
                        Fault::expected(
                            &format!("a %{}{{}}", shape.module().map_or("", Sym::as_str)),
                            value,
                        )
                    })?;
                for ((offset, field), (key, value)) in fields.iter().zip(record.entries()) {
                    deep(|| self.write(field, value, &mut out[*offset..], structs))
                        .map_err(|fault| fault.within(format_args!("field {key}")))?;
                }
            }
            CType::Array(_, item, dimensions) => {
                let array = (value.as_array().filter(|array| array.dimensions == *dimensions))
                    .ok_or_else(|| {
                        Fault::expected(&format!("an array of dimensions {dimensions:?}"), value)
                    })?;
                for (index, value) in array.items.iter().enumerate() {
                    self.write(item, value, &mut out[index * item.size()..], structs)?;
                }
            }
            CType::Opaque(name, _) => return Err(cannot_cross(*name)),
        }
        Ok(())
    }

    fn text(&mut self, value: &Value, structs: Structs<'_>) -> Result<usize, Fault> {
        let bytes = match value.view() {
            View::Str(bytes) => bytes,
            View::Sym(sym) => sym.as_bytes(),
            View::Pointer(pointer) => return Ok(pointer.address),
            _ if value.as_handle::<Reference>().is_some() => {
                return self.pointer(Some(Sym::new("U8")), value, structs);
            }
            _ => return Err(Fault::expected("a string or a symbol", value)),
        };
        let mut block = Block::new(bytes.len() + 1);
        block.bytes()[..bytes.len()].copy_from_slice(bytes);
        Ok(self.keep(block))
    }

    /// The address to pass for a pointer, an array, a struct or a reference. `target` is the type
    /// that C expects there, if the declaration names one.
    pub fn pointer(
        &mut self,
        target: Option<Sym>,
        value: &Value,
        structs: Structs<'_>,
    ) -> Result<usize, Fault> {
        let reference = value.as_handle::<Reference>();
        let content = match value.view() {
            View::Pointer(pointer) => return Ok(pointer.address),
            View::Array(_) | View::Struct(_) => value.clone(),
            _ => reference
                .ok_or_else(|| Fault::expected("a pointer, an array or a struct", value))?
                .get(),
        };
        let ctype = match content.as_array() {
            Some(array) => {
                let item = target.unwrap_or(array.item_type);
                CType::Array(item, CType::named(item, structs)?.into(), array.dimensions.clone())
            }
            None => CType::named(target.unwrap_or_else(|| content.type_name()), structs)?,
        };
        // References can form a ring.
        self.depth += 1;
        limits::NESTING.check(self.depth)?;
        let block = deep(|| self.block(&ctype, &content, structs))?;
        self.depth -= 1;
        if reference.is_some() {
            self.lent.push((value.clone(), ctype, self.blocks.len()));
        }
        Ok(self.keep(block))
    }

    /// Gives each reference what C left in its memory.
    pub fn write_back(&mut self) -> Result<(), Fault> {
        for (value, ctype, index) in &self.lent {
            if let Some(reference) = value.as_handle::<Reference>() {
                reference.set(read(ctype, self.blocks[*index].bytes())?);
            }
        }
        Ok(())
    }
}

/// Where the `count` least significant bytes lie in an integer of `width` bytes.
pub(crate) fn low_bytes(count: usize, width: usize) -> std::ops::Range<usize> {
    if cfg!(target_endian = "little") { 0..count } else { width - count..width }
}

fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

pub(crate) fn read(ctype: &CType, bytes: &[u8]) -> Result<Value, Fault> {
    Ok(match ctype {
        CType::Void => Value::VOID,
        CType::Bool => (bytes[0] != 0).into(),
        CType::Character => {
            let code = u32::from_ne_bytes(first(bytes));
            char::from_u32(code)
                .ok_or_else(|| Fault::expected("a character from C", &code.into()))?
                .into()
        }
        CType::Int(int, count) => {
            let mut wide = [0; 16];
            wide[low_bytes(*count, 16)].copy_from_slice(&bytes[..*count]);
            int.wrap(i128::from_ne_bytes(wide))
        }
        CType::F32 => f32::from_ne_bytes(first(bytes)).into(),
        CType::F64 => f64::from_ne_bytes(first(bytes)).into(),
        CType::LongDouble => crate::long_double::from_bytes(bytes).into(),
        CType::Text => match usize::from_ne_bytes(first(bytes)) {
            0 => Value::VOID,
            address => Value::from_bytes(&fetch(address, limits::BYTES.get(), true)?),
        },
        CType::Pointer(name) => {
            Pointer { type_name: *name, address: usize::from_ne_bytes(first(bytes)) }.into()
        }
        CType::Struct(shape, fields) => {
            let values =
                fields.iter().map(|(offset, field)| deep(|| read(field, &bytes[*offset..])));
            let mut values = values.collect::<Result<Vec<_>, _>>()?;
            Value::record(shape, |index| values[index].take())
        }
        CType::Array(item_type, item, dimensions) => {
            let items = (0..dimensions.iter().product())
                .map(|index: usize| read(item, &bytes[index * item.size()..]));
            let items = items.collect::<Result<_, _>>()?;
            Array { item_type: *item_type, dimensions: dimensions.clone(), items }.into()
        }
        CType::Opaque(name, _) => return Err(cannot_cross(*name)),
    })
}

pub(crate) fn fetch(address: usize, limit: usize, until_nul: bool) -> Result<Vec<u8>, Fault> {
    read_memory(address, limit, until_nul).map_err(|error| {
        Fault::new(FaultKind::Range, format!("cannot read memory at {address:#x}: {error}"))
    })
}
