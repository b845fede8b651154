//! Patterns that are too deep for one instruction. All of one is tested before any of it is bound.

use super::Reg;
use crate::{Sym, Value, deep};

pub enum Pattern {
    Any,
    Bind(Reg),
    Equal(Value),
    /// A pin or a call, evaluated beforehand.
    EqualTo(Reg),
    /// `(T) ?`.
    OfType(Sym),
    Tuple(Box<[Pattern]>),
    /// The first items, and last the rest.
    List(Box<[Pattern]>),
    /// A map or any struct, or only a struct of that module. A key is `Equal` or `EqualTo`.
    Keyed(Option<Sym>, Box<[(Pattern, Pattern)]>),
    /// `a = b`.
    Both(Box<[Pattern; 2]>),
}

impl Clone for Pattern {
    fn clone(&self) -> Self {
        deep(|| match self {
            Self::Any => Self::Any,
            Self::Bind(register) => Self::Bind(*register),
            Self::Equal(value) => Self::Equal(value.clone()),
            Self::EqualTo(register) => Self::EqualTo(*register),
            Self::OfType(name) => Self::OfType(*name),
            Self::Tuple(items) => Self::Tuple(items.clone()),
            Self::List(items) => Self::List(items.clone()),
            Self::Keyed(module, entries) => Self::Keyed(*module, entries.clone()),
            Self::Both(both) => Self::Both(both.clone()),
        })
    }
}

impl Drop for Pattern {
    fn drop(&mut self) {
        match self {
            Self::Tuple(items) | Self::List(items) => deep(|| drop(std::mem::take(items))),
            Self::Keyed(_, entries) => deep(|| drop(std::mem::take(entries))),
            Self::Both(both) => deep(|| **both = [Self::Any, Self::Any]),
            _ => {}
        }
    }
}

impl Pattern {
    /// Visits each register with whether it is written.
    pub fn registers(&self, visit: &mut dyn FnMut(Reg, bool)) {
        deep(|| match self {
            Self::Any | Self::Equal(_) | Self::OfType(_) => {}
            Self::Bind(register) => visit(*register, true),
            Self::EqualTo(register) => visit(*register, false),
            Self::Tuple(items) | Self::List(items) => {
                items.iter().for_each(|item| item.registers(visit))
            }
            Self::Both(both) => both.iter().for_each(|item| item.registers(visit)),
            Self::Keyed(_, entries) => {
                entries.iter().flat_map(|(k, v)| [k, v]).for_each(|it| it.registers(visit))
            }
        });
    }

    pub fn binds(&self) -> bool {
        let mut binds = false;
        self.registers(&mut |_, written| binds |= written);
        binds
    }
}
