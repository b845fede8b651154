//! `& x` and `* p`.

use kc3_lang::value::{Cow, Handle};
use kc3_lang::{Fault, Sym, Value, View};

use crate::layout::{CType, Structs, pointee};
use crate::marshal::{fetch, read};

/// What `& x` gives: a cell that starts with the value of `x`, and that a C call can change.
pub struct Reference {
    type_name: Sym,
    content: Cow,
}

impl Reference {
    pub fn to(value: Value) -> Value {
        let type_name = Sym::new(&format!("{}*", value.type_name()));
        Value::handle(Self { type_name, content: Cow::new(value) })
    }

    pub(crate) fn get(&self) -> Value {
        self.content.get()
    }

    pub(crate) fn set(&self, value: Value) {
        self.content.set(value);
    }
}

impl Handle for Reference {
    fn type_name(&self) -> Sym {
        self.type_name
    }
}

/// The content of a reference, or a copy of what a typed C pointer points to.
pub fn dereference(value: &Value, structs: Structs<'_>) -> Result<Value, Fault> {
    if let Some(reference) = value.as_handle::<Reference>() {
        return Ok(reference.get());
    }
    let View::Pointer(pointer) = value.view() else {
        return Err(Fault::expected("a pointer", value));
    };
    let target = pointee(pointer.type_name).ok_or_else(|| {
        Fault::expected("a pointer with a type", value).with_hint("cast it, as in (S32*) p")
    })?;
    let ctype = CType::named(target, structs)?;
    read(&ctype, &fetch(pointer.address, ctype.size(), false)?)
}

/// Makes the reference `target` hold what `source` points to.
pub fn set_pointer(target: &Value, source: &Value, structs: Structs<'_>) -> Result<(), Fault> {
    let reference = target.as_handle::<Reference>();
    reference
        .ok_or_else(|| Fault::expected("a pointer made with &", target))?
        .set(dereference(source, structs)?);
    Ok(())
}
