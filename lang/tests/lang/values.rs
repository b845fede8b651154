//! Generators of values, dense in the cases where types meet.

use kc3_lang::number::{IntType, to_f128};
use kc3_lang::{Sym, Value, cast};
use num_bigint::BigInt;
use num_rational::BigRational;
use proptest::collection::vec;
use proptest::prelude::*;

pub fn real() -> BoxedStrategy<Value> {
    let near_a_power = || {
        (0..80u32, -2..3i32, any::<bool>())
            .prop_map(|(bits, off, minus)| (BigInt::from(if minus { -1 } else { 1 }) << bits) + off)
    };
    let exact = prop_oneof![
        (-3..4i64).prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        near_a_power().prop_map(Value::from),
        (-4..5i64, 1..5i64).prop_map(|(top, bottom)| BigRational::new_raw(
            top.into(),
            bottom.into()
        )
        .into()),
        (near_a_power(), 1..4i64).prop_map(|(top, bottom)| BigRational::new_raw(
            top,
            bottom.into()
        )
        .into()),
    ];
    let types = prop::sample::select(vec!["F32", "F64", "F128", "U64", "S8", "Ratio"]);
    prop_oneof![
        3 => exact.clone(),
        3 => (exact, types).prop_map(|(value, name)| cast::cast(Sym::new(name), value).unwrap()),
        1 => any::<u64>().prop_map(|bits| f64::from_bits(bits).into()),
        1 => any::<u32>().prop_map(|bits| f32::from_bits(bits).into()),
        1 => prop::sample::select(vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0]).prop_flat_map(|float| {
            prop_oneof![Just(Value::from(float)), Just((float as f32).into()), Just(to_f128(&float.into()).unwrap().into())]
        }),
    ]
    .boxed()
}

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        "[ab\0]{0,3}|a{13,16}".prop_map(String::into_bytes),
        "[-a-cA-C0-2_?!.:+*|#{}\\[\\]\"'\\\\ \n\r\u{85}\u{a0}\u{feff}é“→]{0,5}"
            .prop_map(String::into_bytes),
        prop::sample::select(vec!["end", "do", "true", "else", "U8[]", "A.B", "A*"])
            .prop_map(Vec::from),
        vec(any::<u8>(), 0..20),
    ]
}

pub fn data() -> impl Strategy<Value = Value> {
    let symbol = || bytes().prop_map(|name| Value::from(Sym::from_bytes(&name)));
    let leaf = prop_oneof![
        4 => real(),
        1 => prop::sample::select(vec![Value::VOID, Value::TRUE, Value::FALSE, Value::NIL]),
        1 => any::<char>().prop_map(Value::from),
        2 => symbol(),
        2 => bytes().prop_map(|text| Value::from_bytes(&text)),
        1 => (real(), real()).prop_map(|(re, im)| Value::complex(re, im)),
        1 => (-2..3i64, 0..2i64).prop_map(|(seconds, nanoseconds)| Value::time(seconds, nanoseconds)),
        1 => vec(0..3i128, 0..3).prop_map(|items| {
            cast::cast(Sym::new("U8[]"), Value::tuple(items.into_iter().map(|item| IntType::U8.wrap(item)))).unwrap()
        }),
    ];
    leaf.prop_recursive(4, 32, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::list),
            (vec(inner.clone(), 1..3), inner.clone())
                .prop_map(|(items, tail)| Value::list_with_tail(items, tail)),
            vec((symbol(), inner.clone()), 0..3).prop_map(|pairs| Value::list(
                pairs.into_iter().map(|(k, v)| Value::tuple([k, v]))
            )),
            vec(inner.clone(), 0..4).prop_map(Value::tuple),
            vec((inner.clone(), inner.clone()), 0..4).prop_map(Value::map),
            vec((symbol(), inner.clone()), 0..4).prop_map(Value::map),
            inner.prop_map(|value| Value::structure(
                Sym::new("Some.Struct"),
                [(Sym::new("field"), value)]
            )),
        ]
    })
}
