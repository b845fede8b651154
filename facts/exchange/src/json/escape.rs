//! `{"$kc3": source}` stands for a value that JSON has no form for.

use kc3_lang::value::Map;
use kc3_lang::{Fault, Value, read};

use crate::source::source_of;

const KEY: &str = "$kc3";

pub fn is_escape(map: Map<'_>) -> bool {
    map.len() == 1 && map.get(&KEY.into()).is_some()
}

pub fn escape(value: &Value) -> Result<Value, Fault> {
    Ok(Value::map([(KEY.into(), source_of(value)?.into())]))
}

pub fn unescape(value: &Value) -> Result<Value, Fault> {
    match value.as_map().filter(|map| is_escape(*map)).and_then(|map| map.get(&KEY.into())) {
        Some(source) => {
            let source = source.as_str().ok_or_else(|| Fault::expected("KC3 source", source))?;
            read::read_data(KEY, source)
        }
        None => Ok(value.clone()),
    }
}
