//! One call: checked and marshalled where the values are, then run on a thread that may block.

use std::ffi::CString;

use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use libffi::middle::Cif;

use crate::layout::{CType, Structs};
use crate::marshal::{Arena, low_bytes, read};
use crate::raw::{self, Block};

fn c_string(text: &[u8]) -> Result<CString, Fault> {
    CString::new(text).map_err(|_| Fault::expected("a name without NUL", &Value::from_bytes(text)))
}

/// Makes the functions of a shared library available. This runs the library's own code.
pub fn open_library(path: &[u8]) -> Result<(), Fault> {
    raw::open_library(&c_string(path)?).map_err(|why| Fault::new(FaultKind::Io, why))
}

pub struct Call {
    symbol: CString,
    parameters: Vec<CType>,
    arguments: Vec<Block>,
    result: CType,
    /// What the `Result` parameter points to.
    out: Option<Block>,
    arena: Arena,
}

impl Call {
    /// Checks the arguments against `cfn result "symbol" (parameters)`.
    pub fn prepare(
        symbol: &[u8],
        result: Sym,
        parameters: &[Sym],
        arguments: &[Value],
        structs: Structs<'_>,
    ) -> Result<Self, Fault> {
        let supplied = parameters.iter().filter(|name| **name != sym!("Result")).count();
        if supplied != arguments.len() {
            let message = format!("expected {supplied} arguments, got {}", arguments.len());
            return Err(Fault::new(FaultKind::NoClause, message));
        }
        let mut call = Self {
            symbol: c_string(symbol)?,
            parameters: Vec::new(),
            arguments: Vec::new(),
            result: CType::named(result, structs)?,
            out: None,
            arena: Arena::default(),
        };
        call.result.to_libffi()?;
        let mut given = 0;
        for &name in parameters {
            if name == sym!("Result") {
                let address =
                    call.out.get_or_insert_with(|| Block::new(call.result.size())).address();
                call.push_address(address);
                continue;
            }
            given += 1;
            (call.push(name, &arguments[given - 1], structs))
                .map_err(|fault| fault.within(format_args!("argument {given}")))?;
        }
        Ok(call)
    }

    fn push_address(&mut self, address: usize) {
        let mut block = Block::new(size_of::<usize>());
        block.bytes()[..size_of::<usize>()].copy_from_slice(&address.to_ne_bytes());
        self.parameters.push(CType::Pointer(sym!("Ptr")));
        self.arguments.push(block);
    }

    /// Arrays and structs go by address, the rest by value.
    fn push(&mut self, name: Sym, value: &Value, structs: Structs<'_>) -> Result<(), Fault> {
        let target = match name.as_str().strip_suffix("[]") {
            Some(item) => Some(Sym::new(item)),
            None if name == sym!("Array") => None,
            None => match CType::named(name, structs)? {
                CType::Struct(..) => Some(name),
                CType::Void => {
                    return Err(Fault::new(FaultKind::Type, "Void cannot be a parameter"));
                }
                ctype => {
                    self.arguments.push(self.arena.block(&ctype, value, structs)?);
                    self.parameters.push(ctype);
                    return Ok(());
                }
            },
        };
        let address = self.arena.pointer(target, value, structs)?;
        self.push_address(address);
        Ok(())
    }

    /// Blocks for as long as the C function takes.
    pub fn run(mut self) -> Result<Value, Fault> {
        let function = raw::find_symbol(&self.symbol).ok_or_else(|| {
            Fault::new(FaultKind::Unbound, format!("there is no C function {:?}", self.symbol))
                .with_hint("open its library with dlopen first")
        })?;
        let returned = if self.out.is_some() { &CType::Pointer(sym!("Ptr")) } else { &self.result };
        let parameters =
            self.parameters.iter().map(CType::to_libffi).collect::<Result<Vec<_>, _>>()?;
        let cif = Cif::new(parameters, returned.to_libffi()?);
        let mut result = Block::new(returned.size());
        raw::call(&cif, function, &mut self.arguments, &mut result);
        self.arena.write_back()?;
        let result = result.bytes();
        match (&mut self.out, &self.result) {
            (Some(_), _) if result[..size_of::<usize>()].iter().all(|byte| *byte == 0) => {
                Ok(Value::VOID)
            }
            (Some(out), ctype) => read(ctype, out.bytes()),
            // libffi widens a small integer result to a whole register.
            (None, ctype @ (CType::Int(..) | CType::Bool | CType::Character)) => {
                read(ctype, &result[low_bytes(ctype.size(), size_of::<usize>().max(ctype.size()))])
            }
            (None, ctype) => read(ctype, result),
        }
    }
}
