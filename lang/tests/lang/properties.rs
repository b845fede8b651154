use crate::values::{data, real};
use kc3_lang::number::{Arithmetic, to_big};
use kc3_lang::read::{Reader, read_data};
use kc3_lang::{Source, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;

fn check_order(values: &[Value]) -> Result<(), TestCaseError> {
    for (a, b) in values.iter().flat_map(|a| values.iter().map(move |b| (a, b))) {
        prop_assert_eq!(a.cmp(b), b.cmp(a).reverse(), "{:?} and {:?}", a, b);
        prop_assert_eq!(a == b, a.cmp(b).is_eq(), "{:?} and {:?}", a, b);
        prop_assert!(a != b || a.hash64() == b.hash64(), "{:?} and {:?} hash apart", a, b);
        prop_assert!(
            values.iter().all(|c| !(a <= b && b <= c) || a <= c),
            "not transitive from {:?} by {:?}",
            a,
            b
        );
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn printed_data_reads_back_equal(value in data()) {
        for text in [format!("{value}"), format!("{value:#}")] {
            let back = read_data("printed", &text).map_err(|fault| TestCaseError::fail(fault.render(false)))?;
            prop_assert_eq!(&back, &value, "{}", text);
            let mut as_source = Reader::new(Source::new("printed", &text));
            let code = as_source.statement().map_err(|fault| TestCaseError::fail(fault.render(false)))?.unwrap().0;
            prop_assert_eq!(&kc3_lang::read::to_data(&code).unwrap(), &value, "{}", text);
        }
    }

    #[test]
    fn the_order_of_values_is_total(values in vec(data(), 6)) {
        check_order(&values)?;
    }

    #[test]
    fn the_order_of_numbers_is_total(values in vec(real(), 8)) {
        check_order(&values)?;
    }

    #[test]
    fn division_and_modulo_agree_with_big_integers(a in real(), b in real()) {
        if let (Some(x), Some(y), true) = (to_big(&a), to_big(&b), b.is_true()) {
            let apply = |operation: Arithmetic| operation.apply(a.clone(), &b).unwrap();
            prop_assert_eq!(apply(Arithmetic::Divide), Value::from(&*x / &*y));
            prop_assert_eq!(apply(Arithmetic::Modulo), Value::from(num_integer::Integer::mod_floor(&*x, &*y)));
            prop_assert_eq!(apply(Arithmetic::Multiply), Value::from(&*x * &*y));
        }
    }

    #[test]
    fn a_map_follows_its_model_and_old_versions_stay(steps in vec((0..60i64, 0..3u8, 0..4u8), 0..120)) {
        let (mut map, mut model, mut versions) = (Value::map([]), BTreeMap::new(), Vec::new());
        for (index, (number, kind, action)) in steps.into_iter().enumerate() {
            // Keys that differ by the hash's modulus collide in every bit.
            let key: Value = match kind {
                0 => kc3_lang::Sym::new(&format!("k{number}")).into(),
                1 => number.into(),
                _ => (i128::from(number % 4) * ((1 << 61) - 1)).into(),
            };
            match action {
                0 => { map.map_delete(&key); model.remove(&key); }
                1 => versions.push((map.clone(), model.clone())),
                _ => { map.map_put(key.clone(), index.into()); model.insert(key, Value::from(index)); }
            }
        }
        for (map, model) in versions.into_iter().chain([(map, model)]) {
            let map = map.as_map().unwrap();
            prop_assert_eq!(map.len(), model.len());
            prop_assert!(model.iter().all(|(key, value)| map.get(key) == Some(value)));
            prop_assert!(map.entries().iter().map(|(key, _)| key).eq(model.keys()));
        }
    }

    #[test]
    fn any_bytes_read_as_code_or_as_a_diagnostic(bytes in vec(prop::sample::select(b"\xff\xfe\xc3\xa9\0\r\n \"'#{}()[]%:.,|\\1a-=?A".to_vec()), 0..24)) {
        let read = Source::decode("bytes", &bytes).and_then(|source| Reader::new(source).statement());
        if let Err(fault) = read {
            prop_assert!(fault.render(false).contains("bytes:"), "{:?}", fault);
        }
    }
}
