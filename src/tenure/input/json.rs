//! Turns settings that come as JSON into the values that a configuration file would give.
//!
//! The `toml` crate's own conversion will not do: it takes a table with one particular key for a
//! date. Here every key is just text.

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
        Json::Array(list) => {
            let values = list.iter().map(to_toml).collect::<Option<_>>()?;
            Some(Value::Array(values))
        }
        Json::Object(object) => {
            let mut table = Table::new();
            for (key, value) in object {
                table.insert(key.clone(), to_toml(value)?);
            }
            Some(Value::Table(table))
        }
    }
}

/// For serde's `deserialize_with`: any setting, or `None` for `null`.
pub fn optional_value<'de, D: Deserializer<'de>>(source: D) -> Result<Option<Value>, D::Error> {
    let Some(json) = Option::<Json>::deserialize(source)? else {
        return Ok(None);
    };
    match to_toml(&json) {
        Some(value) => Ok(Some(value)),
        None => Err(D::Error::custom("a value is not a setting")),
    }
}

/// For serde's `deserialize_with`: a table of settings.
pub fn table<'de, D: Deserializer<'de>>(source: D) -> Result<Table, D::Error> {
    match optional_value(source)? {
        Some(Value::Table(table)) => Ok(table),
        _ => Err(D::Error::custom("expected a table")),
    }
}
