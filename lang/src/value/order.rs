//! The total order of values.

use super::{Form, Kind, Value, View};
use crate::{deep, number};
use std::cell::Cell;
use std::cmp::Ordering::{self, Equal};

/// The order of the types.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Void,
    Array,
    Block,
    Bool,
    Char,
    Number,
    List,
    Map,
    Call,
    Function,
    Complex,
    Cow,
    Handle,
    Pointer,
    Struct,
    Sym,
    Var,
    Quote,
    Str,
    Time,
    Tuple,
    Ident,
}

pub(super) fn rank(view: View<'_>) -> Rank {
    match view {
        View::Void => Rank::Void,
        View::Array(_) => Rank::Array,
        View::Bool(_) => Rank::Bool,
        View::Char(_) => Rank::Char,
        View::Int(_) | View::BigInt(_) | View::Ratio(_) => Rank::Number,
        View::F32(_) | View::F64(_) | View::F128(_) => Rank::Number,
        View::Nil | View::Cons(..) => Rank::List,
        View::Map(_) => Rank::Map,
        View::Function(_) => Rank::Function,
        View::Complex(..) => Rank::Complex,
        View::Cow(_) => Rank::Cow,
        View::Handle(_) => Rank::Handle,
        View::Pointer(_) => Rank::Pointer,
        View::Struct(record) if record.is_time() => Rank::Time,
        View::Struct(_) => Rank::Struct,
        View::Sym(_) => Rank::Sym,
        View::Var(_) => Rank::Var,
        View::Str(_) => Rank::Str,
        View::Tuple(_) => Rank::Tuple,
        View::Code(code) => match code.form {
            Form::Block | Form::Braces => Rank::Block,
            Form::Quote | Form::Unquote => Rank::Quote,
            Form::Ident => Rank::Ident,
            _ => Rank::Call,
        },
    }
}

/// The bytes of a short string and then its length, as a number that sorts like the string.
#[inline(always)]
fn short_str_key((head, bits): (u64, u64)) -> u128 {
    let raw = u128::from(bits) << 64 | u128::from(head);
    (raw >> 16).swap_bytes() | (raw >> 8 & 0xff)
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.cmp_inline(other)
    }
}

impl PartialOrd for Value {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.words() == other.words() || self.equals_in_other_words(other)
    }
}

impl Eq for Value {}

impl Value {
    #[inline]
    fn equals_in_other_words(&self, other: &Self) -> bool {
        // These kinds have one representation for each value.
        let canonical = |kind| {
            matches!(
                kind,
                Kind::Void | Kind::Bool | Kind::Char | Kind::Sym | Kind::ShortStr | Kind::Nil
            )
        };
        match (self.kind(), other.kind()) {
            (Kind::Int, Kind::Int) => self.bits() == other.bits(),
            (a, b) if canonical(a) || canonical(b) => false,
            _ if let Some((a, b)) = self.as_flat_tuple().zip(other.as_flat_tuple()) => a == b,
            _ => compare::<false>(self, other, 1, &Endless) == Equal,
        }
    }

    /// The items of a short tuple that holds no object. Such keys are common, and need no care for the stack.
    #[doc(hidden)]
    #[inline(always)]
    pub fn as_flat_tuple(&self) -> Option<&[Self]> {
        self.as_tuple().filter(|items| items.len() <= 8 && !items.iter().any(Self::is_heap))
    }

    /// `cmp` for the inner loop of a sort or a search.
    #[doc(hidden)]
    #[inline(always)]
    pub fn cmp_inline(&self, other: &Self) -> Ordering {
        match (self.kind(), other.kind()) {
            (Kind::ShortStr, Kind::ShortStr) => {
                short_str_key(self.words()).cmp(&short_str_key(other.words()))
            }
            (Kind::Int, Kind::Int) => (self.bits() as i64).cmp(&(other.bits() as i64)),
            (Kind::Sym, Kind::Sym) => self.as_sym().cmp(&other.as_sym()),
            _ => self.cmp_others(other),
        }
    }

    fn cmp_others(&self, other: &Self) -> Ordering {
        match (self.as_sym().zip(other.as_sym()), self.as_bytes().zip(other.as_bytes())) {
            (Some((a, b)), _) => a.cmp(&b),
            (_, Some((a, b))) => a.cmp(b),
            _ if let Some((a, b)) = self.as_flat_tuple().zip(other.as_flat_tuple()) => {
                a.len().cmp(&b.len()).then_with(|| a.cmp(b))
            }
            _ => compare::<false>(self, other, 1, &Endless),
        }
    }

    /// `cmp`, unless that takes more than `work` steps of a few nanoseconds. Gives the steps too.
    pub fn cmp_within(&self, other: &Self, work: usize) -> Option<(Ordering, usize)> {
        let fuel = Cell::new(Some(work));
        let ordering = compare::<false>(self, other, 1, &fuel);
        fuel.get().map(|left| (ordering, work - left))
    }

    /// Equal, and alike in every way that shows: `1`, `(U64) 1` and `1.0` are not identical.
    #[inline]
    pub fn identical(&self, other: &Self) -> bool {
        self.words() == other.words()
            || (self.is_heap()
                && other.is_heap()
                && compare::<true>(self, other, 1, &Endless) == Equal)
    }
}

/// What a comparison may spend. Once it runs out, each level ends with a meaningless difference.
trait Fuel {
    /// False if there is not that much.
    fn spend(&self, steps: impl FnOnce() -> usize) -> bool;
}

struct Endless;

impl Fuel for Endless {
    #[inline(always)]
    fn spend(&self, _: impl FnOnce() -> usize) -> bool {
        true
    }
}

impl Fuel for Cell<Option<usize>> {
    #[inline]
    fn spend(&self, steps: impl FnOnce() -> usize) -> bool {
        self.set(self.get().and_then(|left| left.checked_sub(steps())));
        self.get().is_some()
    }
}

/// The work that two values take, apart from that of the values inside them.
fn own_steps(a: &Value, b: &Value) -> usize {
    let words = |number: &Value| number::size_in_bits(number) as usize / 64 + 1;
    match (a.view(), b.view()) {
        (View::Str(a), View::Str(b)) => a.len().min(b.len()) / 32,
        // Their entries are sorted first.
        (View::Map(a), View::Map(b)) if a.len() == b.len() => a.len() * 32,
        (View::Ratio(_), _) | (_, View::Ratio(_)) => words(a).saturating_mul(words(b)),
        _ => words(a).min(words(b)) / 4,
    }
}

/// With `EXACT`, only whether the result is `Equal` has a meaning.
fn compare<const EXACT: bool>(a: &Value, b: &Value, depth: u32, fuel: &impl Fuel) -> Ordering {
    const STACK_CHECK_PERIOD: u32 = 8;
    if depth.is_multiple_of(STACK_CHECK_PERIOD) {
        deep(|| compare_here::<EXACT>(a, b, depth + 1, fuel))
    } else {
        compare_here::<EXACT>(a, b, depth + 1, fuel)
    }
}

fn compare_here<'a, const EXACT: bool>(
    mut a: &'a Value,
    mut b: &'a Value,
    depth: u32,
    fuel: &impl Fuel,
) -> Ordering {
    let one = |a: &Value, b: &Value| match (a.as_int(), b.as_int()) {
        _ if !fuel.spend(|| 2) => Ordering::Less,
        (Some(a), Some(b)) if !EXACT => a.cmp(&b),
        _ => compare::<EXACT>(a, b, depth, fuel),
    };
    let all = |a: &[Value], b: &[Value]| {
        a.len()
            .cmp(&b.len())
            .then_with(|| first_difference(a.iter().zip(b).map(|(a, b)| one(a, b))))
    };
    while let (Some((a_head, a_tail)), Some((b_head, b_tail))) = (a.as_cons(), b.as_cons()) {
        if a.words() == b.words() {
            return Equal;
        }
        match one(a_head, b_head) {
            Equal => (a, b) = (a_tail, b_tail),
            different => return different,
        }
    }
    if a.words() == b.words() {
        return Equal;
    }
    if !fuel.spend(|| own_steps(a, b)) {
        return Ordering::Less;
    }
    match (a.view(), b.view()) {
        (View::Ratio(a), View::Ratio(b)) if EXACT => {
            (a.numer(), a.denom()).cmp(&(b.numer(), b.denom()))
        }
        (View::F128(a), View::F128(b)) if EXACT => {
            rustc_apfloat::Float::to_bits(a).cmp(&rustc_apfloat::Float::to_bits(b))
        }
        (View::BigInt(x), View::BigInt(y)) if EXACT => (a.cast_byte(), x).cmp(&(b.cast_byte(), y)),
        _ if a.is_real() && b.is_real() => {
            if EXACT {
                Ordering::Less
            } else {
                number::compare(a, b)
            }
        }
        (View::Bool(a), View::Bool(b)) => a.cmp(&b),
        (View::Char(a), View::Char(b)) => a.cmp(&b),
        (View::Sym(a), View::Sym(b)) => a.cmp(&b),
        (View::Str(a), View::Str(b)) => a.cmp(b),
        (View::Nil, View::Cons(..)) => Ordering::Less,
        (View::Cons(..), View::Nil) => Ordering::Greater,
        (View::Tuple(a), View::Tuple(b)) => all(a, b),
        (View::Complex(..), View::Complex(..)) => all(a.slots(), b.slots()),
        (View::Map(a), View::Map(b)) => a.len().cmp(&b.len()).then_with(|| {
            let entries = |map: super::Map<'a>| {
                if EXACT { map.entries_as_printed() } else { map.entries() }
            };
            let pairs = entries(a).into_iter().zip(entries(b));
            first_difference(pairs.map(|(a, b)| one(&a.0, &b.0).then_with(|| one(a.1, b.1))))
        }),
        (View::Struct(x), View::Struct(y))
            if !EXACT
                && x.is_time()
                && y.is_time()
                && (a.as_time().is_some() || b.as_time().is_some()) =>
        {
            a.as_instant().cmp(&b.as_instant())
        }
        (View::Struct(a), View::Struct(b)) if EXACT && a.shape.keys() != b.shape.keys() => {
            Ordering::Less
        }
        (View::Struct(a), View::Struct(b)) => (a.is_time(), a.module())
            .cmp(&(b.is_time(), b.module()))
            .then_with(|| a.compared().map(|(key, _)| key).cmp(b.compared().map(|(key, _)| key)))
            .then_with(|| {
                first_difference(a.compared().zip(b.compared()).map(|(a, b)| one(a.1, b.1)))
            }),
        (View::Array(a), View::Array(b)) => (a.dimensions.len(), &a.dimensions, a.item_type)
            .cmp(&(b.dimensions.len(), &b.dimensions, b.item_type))
            .then_with(|| all(&a.items, &b.items)),
        (View::Code(x), View::Code(y)) => (rank(a.view()), x.form)
            .cmp(&(rank(b.view()), y.form))
            .then_with(|| all(&x.items, &y.items)),
        (View::Function(a), View::Function(b)) => {
            one(&a.proto.source, &b.proto.source).then_with(|| all(a.captures, b.captures))
        }
        // Cells change, so they are told apart by identity: a map key must keep its place.
        (View::Cow(_), View::Cow(_)) | (View::Var(_), View::Var(_)) => a.bits().cmp(&b.bits()),
        (View::Pointer(a), View::Pointer(b)) => {
            (a.type_name, a.address).cmp(&(b.type_name, b.address))
        }
        (View::Handle(a), View::Handle(b)) => {
            (a.type_name(), a.identity()).cmp(&(b.type_name(), b.identity()))
        }
        (a, b) => rank(a).cmp(&rank(b)),
    }
}

#[inline]
fn first_difference(mut orderings: impl Iterator<Item = Ordering>) -> Ordering {
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Equal)
}
