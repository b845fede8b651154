//! KC3's types as C lays them out.

use kc3_lang::number::IntType;
use kc3_lang::value::{Field, Shape};
use kc3_lang::{Fault, FaultKind, Sym, Value, View, deep, limits};
use libffi::middle::Type;

/// Finds the shape of the struct that a module defines.
pub type Structs<'a> = &'a dyn Fn(Sym) -> Option<Value>;

const POINTER_BYTES: usize = size_of::<usize>();

#[derive(Clone)]
pub(crate) enum CType {
    Void,
    Bool,
    Character,
    Int(IntType, usize),
    F32,
    F64,
    LongDouble,
    /// `char *`.
    Text,
    /// `Ptr`, `PtrFree` or `T*`, by that name.
    Pointer(Sym),
    /// A shape, and the offset and type of each field.
    Struct(Value, Vec<(usize, CType)>),
    /// An array inside a struct: its item type by name and as C has it, and its dimensions.
    Array(Sym, Box<CType>, Box<[usize]>),
    /// Has a size, but cannot cross.
    Opaque(Sym, usize),
}

impl CType {
    pub fn named(name: Sym, structs: Structs<'_>) -> Result<Self, Fault> {
        Self::nested(name, structs, 0)
    }

    fn nested(name: Sym, structs: Structs<'_>, depth: usize) -> Result<Self, Fault> {
        if let Some(int) = IntType::from_name(name)
            && let Some(bits) = int.bits()
        {
            return Ok(Self::Int(int, bits as usize / 8));
        }
        Ok(match name.as_str() {
            "Void" => Self::Void,
            "Bool" => Self::Bool,
            "Character" => Self::Character,
            "F32" => Self::F32,
            "F64" => Self::F64,
            "F80" => Self::LongDouble,
            "F128" => Self::Opaque(name, 16),
            "Char" => Self::Int(IntType::S8, 1),
            "Char*" | "Str" => Self::Text,
            "Ptr" | "PtrFree" => Self::Pointer(name),
            text if text.ends_with('*') => Self::Pointer(name),
            "Array" | "Block" | "Call" | "Callable" | "Cfn" | "Complex" | "Cow" | "Fn"
            | "Ident" | "Integer" | "List" | "Map" | "Quote" | "Ratio" | "Struct" | "Sym"
            | "Tag" | "Tuple" | "Var" => Self::Opaque(name, POINTER_BYTES),
            text if text.ends_with("[]") => Self::Opaque(name, POINTER_BYTES),
            "Time" => Self::of_shape(Shape::time(), structs, depth)?,
            _ => match structs(name) {
                Some(shape) => Self::of_shape(&shape, structs, depth)?,
                None => return Err(Fault::new(FaultKind::Type, format!("{name} is not a type"))),
            },
        })
    }

    fn of_shape(shape: &Value, structs: Structs<'_>, depth: usize) -> Result<Self, Fault> {
        limits::NESTING.check(depth)?;
        let (mut fields, mut end) = (Vec::new(), 0usize);
        for field in shape.as_shape().map_or(&[][..], Shape::fields) {
            let field = deep(|| Self::of_field(field, structs, depth + 1))?;
            let offset = end.next_multiple_of(field.alignment());
            end = offset + field.size();
            limits::BYTES.check(end)?;
            fields.push((offset, field));
        }
        Ok(Self::Struct(shape.clone(), fields))
    }

    /// A field has the type of its cast, or else of its default.
    fn of_field(field: &Field, structs: Structs<'_>, depth: usize) -> Result<Self, Fault> {
        if let View::Array(array) = field.default.view() {
            let item = Self::nested(array.item_type, structs, depth)?;
            return Ok(Self::Array(array.item_type, item.into(), array.dimensions.clone()));
        }
        let name = field.cast.unwrap_or_else(|| field.default.type_name());
        match field.default.view() {
            View::Void | View::Handle(_) if field.cast.is_none() => {
                Ok(Self::Opaque(name, POINTER_BYTES))
            }
            _ => Self::nested(name, structs, depth),
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Void => 0,
            Self::Bool => 1,
            Self::Character | Self::F32 => 4,
            Self::F64 => 8,
            Self::LongDouble => crate::long_double::BYTES,
            Self::Int(_, bytes) | Self::Opaque(_, bytes) => *bytes,
            Self::Text | Self::Pointer(_) => POINTER_BYTES,
            Self::Struct(_, fields) => {
                let end = fields.last().map_or(0, |(offset, field)| offset + field.size());
                end.next_multiple_of(self.alignment())
            }
            Self::Array(_, item, dimensions) => item.size() * dimensions.iter().product::<usize>(),
        }
    }

    fn alignment(&self) -> usize {
        match self {
            Self::Struct(_, fields) => {
                fields.iter().map(|(_, it)| it.alignment()).max().unwrap_or(1)
            }
            Self::Array(_, item, _) => item.alignment(),
            _ => self.size().max(1),
        }
    }

    /// For passing or returning by value.
    pub fn to_libffi(&self) -> Result<Type, Fault> {
        let is_member = |ctype: &&Self| ctype.size() > 0;
        Ok(match self {
            Self::Void => Type::void(),
            Self::Bool => Type::u8(),
            Self::Character => Type::u32(),
            Self::Int(int, bytes) => match (int.is_signed(), bytes) {
                (true, 1) => Type::i8(),
                (true, 2) => Type::i16(),
                (true, 4) => Type::i32(),
                (true, _) => Type::i64(),
                (false, 1) => Type::u8(),
                (false, 2) => Type::u16(),
                (false, 4) => Type::u32(),
                (false, _) => Type::u64(),
            },
            Self::F32 => Type::f32(),
            Self::F64 => Type::f64(),
            Self::LongDouble => Type::longdouble(),
            Self::Text | Self::Pointer(_) => Type::pointer(),
            Self::Opaque(name, _) => return Err(cannot_cross(*name)),
            _ if self.size() == 0 => {
                return Err(Fault::new(FaultKind::Type, "C has no empty structs"));
            }
            Self::Struct(_, fields) => {
                let members = fields.iter().map(|(_, field)| field).filter(is_member);
                Type::structure(members.map(Self::to_libffi).collect::<Result<Vec<_>, _>>()?)
            }
            Self::Array(_, item, dimensions) => {
                Type::structure(vec![item.to_libffi()?; dimensions.iter().product()])
            }
        })
    }
}

pub(crate) fn cannot_cross(name: Sym) -> Fault {
    Fault::new(FaultKind::Type, format!("a value of type {name} cannot cross to or from C"))
        .with_hint(
            "integers, F32, F64, F80, Bool, Character, Ptr, Char*, and arrays and structs of these can",
        )
}

/// The type that `T*` points to, unless it is `Void*` or no pointer of that form.
pub(crate) fn pointee(name: Sym) -> Option<Sym> {
    name.as_str().strip_suffix('*').filter(|target| *target != "Void").map(Sym::new)
}

/// C's `sizeof`. A type that C does not have counts as a pointer.
pub fn type_size(name: Sym, structs: Structs<'_>) -> Result<usize, Fault> {
    Ok(CType::named(name, structs)?.size())
}

/// C's `offsetof`.
pub fn field_offset(value: &Value, key: &Value, structs: Structs<'_>) -> Result<usize, Fault> {
    let record = value.as_struct().ok_or_else(|| Fault::expected("a struct", value))?;
    let position = record.shape.field_position(key)?;
    match CType::named(value.type_name(), structs)? {
        CType::Struct(_, fields) if fields.len() == record.values.len() => Ok(fields[position].0),
        _ => Err(Fault::expected("a struct with the fields of its defstruct", value)),
    }
}
