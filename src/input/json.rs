//! Settings that come as JSON, as the values that a configuration file would give.
//!
//! toml's own conversions take a table with one particular key for a date. Here every key is just text.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;
use toml::{Table, Value};

/// `None` for what TOML cannot hold: `null`, or a whole number beyond 64 signed bits.
pub fn to_toml(json: &Json) -> Option<Value> {
    match json {
        Json::Null => None,
        Json::Bool(flag) => Some((*flag).into()),
        Json::Number(number) if number.is_f64() => number.as_f64().map(Value::from),
        Json::Number(number) => number.as_i64().map(Value::from),
        Json::String(text) => Some(text.as_str().into()),
        Json::Array(list) => list
            .iter()
            .map(to_toml)
            .collect::<Option<_>>()
            .map(Value::Array),
        Json::Object(object) => {
            let entries = object
                .iter()
                .map(|(key, value)| Some((key.clone(), to_toml(value)?)));
            entries.collect::<Option<Table>>().map(Value::Table)
        }
    }
}

/// For serde's `deserialize_with`.
pub fn optional_value<'de, D: Deserializer<'de>>(source: D) -> Result<Option<Value>, D::Error> {
    let json = Option::<Json>::deserialize(source)?;
    json.map(|json| to_toml(&json).ok_or_else(|| D::Error::custom("a value is not a setting")))
        .transpose()
}

/// For serde's `deserialize_with`.
pub fn table<'de, D: Deserializer<'de>>(source: D) -> Result<Table, D::Error> {
    match optional_value(source)? {
        Some(Value::Table(table)) => Ok(table),
        _ => Err(D::Error::custom("expected a table")),
    }
}
