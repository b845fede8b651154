//! Linked lists, proper or dotted.

use super::{Kind, Value};
use crate::{Fault, limits};

impl Value {
    #[inline(always)]
    pub fn cons(head: Self, tail: Self) -> Self {
        Self::new_pair(Kind::Cons, head, tail)
    }

    pub fn list<I: IntoIterator<Item = Self, IntoIter: DoubleEndedIterator>>(items: I) -> Self {
        Self::list_with_tail(items, Self::NIL)
    }

    pub fn list_with_tail<I>(items: I, tail: Self) -> Self
    where
        I: IntoIterator<Item = Self, IntoIter: DoubleEndedIterator>,
    {
        items.into_iter().rfold(tail, |tail, head| Self::cons(head, tail))
    }

    #[inline(always)]
    pub fn is_nil(&self) -> bool {
        self.kind() == Kind::Nil
    }

    #[inline(always)]
    pub fn is_list(&self) -> bool {
        matches!(self.kind(), Kind::Nil | Kind::Cons)
    }

    #[inline(always)]
    pub fn as_cons(&self) -> Option<(&Self, &Self)> {
        self.pair(Kind::Cons).map(|[head, tail]| (head, tail))
    }

    /// The items of a list, without a dotted tail; none for other values.
    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items(self)
    }

    /// Takes the first item off a list, reusing what nobody else holds.
    #[inline]
    pub fn pop_front(&mut self) -> Option<Self> {
        self.as_cons()?;
        let mut head = Self::VOID;
        self.take().drain(|index, slot| if index == 0 { head = slot } else { *self = slot });
        Some(head)
    }

    /// The items of a proper list.
    pub fn into_vec(mut self) -> Result<Vec<Self>, Fault> {
        if !self.is_list() {
            return Err(Fault::expected("a list", &self));
        }
        let items: Vec<Self> = std::iter::from_fn(|| self.pop_front()).collect();
        if self.is_nil() {
            Ok(items)
        } else {
            Err(Fault::expected("a list that ends with []", &self))
        }
    }

    /// The items of this proper list, and then `tail`. Cells that nobody else holds are reused.
    pub(crate) fn followed_by(mut self, tail: &Self) -> Result<Self, Fault> {
        let mut items = self.items();
        let count = items.by_ref().count();
        if !items.rest().is_nil() {
            return Err(Fault::expected("a list that ends with []", items.rest()));
        }
        limits::BYTES.check(count * limits::LIST_CELL_BYTES)?;
        let mut end = &mut self;
        while end.is_unique() {
            end = &mut end.slots_mut()[1];
        }
        for item in end.take().items() {
            *end = Self::cons(item.clone(), Self::NIL);
            end = &mut end.slots_mut()[1];
        }
        *end = tail.clone();
        Ok(self)
    }

    /// Moves up to `count` items from the front of this list to the front of `onto`, in place where
    /// nobody else holds the cells.
    pub fn reverse_onto(&mut self, onto: &mut Self, count: usize) {
        // As locals they stay in the processor's registers.
        let (mut list, mut reversed) = (self.take(), onto.take());
        for _ in 0..count {
            if list.kind() != Kind::Cons {
                break;
            }
            (reversed, list) = if let Some([_, tail]) = list.unique_slots() {
                let rest = std::mem::replace(tail, reversed);
                (list, rest)
            } else {
                let (head, rest) = list.into_pair();
                (Self::cons(head, reversed), rest)
            };
        }
        (*self, *onto) = (list, reversed);
    }

    /// Replaces the items of a proper list by as many others, in place where nobody else holds it.
    pub fn refill(&mut self, items: impl IntoIterator<Item = Self>) {
        let mut cell = self;
        for item in items {
            let [head, tail] = cell.slots_mut() else {
                return;
            };
            *head = item;
            cell = tail;
        }
    }
}

#[derive(Clone)]
pub struct Items<'a>(&'a Value);

impl<'a> Items<'a> {
    /// What is left: `[]` at the end of a proper list.
    pub fn rest(&self) -> &'a Value {
        self.0
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a Value;

    #[inline]
    fn next(&mut self) -> Option<&'a Value> {
        let (head, tail) = self.0.as_cons()?;
        self.0 = tail;
        Some(head)
    }
}

/// Builds a list from its first item to its last.
pub struct ListBuilder(Value);

impl Default for ListBuilder {
    fn default() -> Self {
        Self(Value::NIL)
    }
}

impl ListBuilder {
    #[inline]
    pub fn push(&mut self, item: Value) {
        self.0 = Value::cons(item, self.0.take());
    }

    pub fn finish(self) -> Value {
        self.finish_with(Value::NIL)
    }

    pub fn finish_with(mut self, mut tail: Value) -> Value {
        self.0.reverse_onto(&mut tail, usize::MAX);
        tail
    }
}

/// Collects into a list.
impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(items: I) -> Self {
        let mut builder = ListBuilder::default();
        items.into_iter().for_each(|item| builder.push(item));
        builder.finish()
    }
}
