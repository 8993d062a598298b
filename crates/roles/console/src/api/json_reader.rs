//! Deserializes a JSON value with an error type that tells a missing field from every other mistake.
//!
//! `serde_json`'s own error has only a message for that. This reader walks objects and arrays itself, so that the types
//! within them report to [`ReadError`]. It leaves all else to `serde_json`, so the results and messages are the same.

use std::fmt::Display;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserializer, Expected, IntoDeserializer, Unexpected, Visitor};
use serde_json::{Map, Value};

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("missing field `{0}`")]
    MissingField(&'static str),
    #[error(transparent)]
    Other(#[from] serde_json::Error),
}

impl de::Error for ReadError {
    fn missing_field(name: &'static str) -> Self {
        Self::MissingField(name)
    }

    fn custom<T: Display>(message: T) -> Self {
        Self::Other(de::Error::custom(message))
    }

    // `serde_json` has its own words for these two, such as "null" where serde says "unit value".
    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::Other(de::Error::invalid_type(found, expected))
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::Other(de::Error::invalid_value(found, expected))
    }
}

pub struct JsonReader(pub Value);

impl IntoDeserializer<'_, ReadError> for JsonReader {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn read_object<'de, V: Visitor<'de>>(object: Map<String, Value>, visitor: V) -> Result<V::Value, ReadError> {
    MapDeserializer::new(object.into_iter().map(|(key, value)| (key, JsonReader(value)))).deserialize_any(visitor)
}

/// Defines methods of `Deserializer` that leave the work to `serde_json`.
macro_rules! leave_to_serde_json {
    ($($method:ident($($argument:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value, ReadError> {
            Ok(self.0.$method($($argument,)* visitor)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for JsonReader {
    type Error = ReadError;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ReadError> {
        match self.0 {
            Value::Object(object) => read_object(object, visitor),
            other => Ok(other.deserialize_struct(name, fields, visitor)?),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.0 {
            Value::Object(object) => read_object(object, visitor),
            other => Ok(other.deserialize_map(visitor)?),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.0 {
            Value::Array(items) => SeqDeserializer::new(items.into_iter().map(Self)).deserialize_any(visitor),
            other => Ok(other.deserialize_seq(visitor)?),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_newtype_struct(self)
    }

    leave_to_serde_json! {
        deserialize_any() deserialize_ignored_any() deserialize_identifier() deserialize_unit() deserialize_bool()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf()
        deserialize_unit_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::editing::Change;

    fn read(value: Value) -> Result<Change, serde_path_to_error::Error<ReadError>> {
        serde_path_to_error::deserialize(JsonReader(value))
    }

    #[test]
    fn a_missing_field_is_named_at_any_depth() {
        assert!(matches!(read(json!({})).unwrap_err().inner(), ReadError::MissingField("base")));
        let nested = read(json!({ "base": 1, "remove": [{ "kind": "zone" }] })).unwrap_err();
        assert!(matches!(nested.inner(), ReadError::MissingField("name")));
        assert_eq!(nested.path().to_string(), "remove[0]");
    }

    #[test]
    fn results_and_messages_are_those_of_serde_json() {
        let inputs = [
            json!({ "base": 1, "note": "a", "remove": [{ "kind": "zone", "name": "a.test" }] }),
            json!({ "base": null }),
            json!({ "base": -1 }),
            json!({ "base": 1.5 }),
            json!({ "base": 1, "remove": {} }),
            json!({ "base": 1, "remove": [{ "kind": "zoo", "name": "a.test" }] }),
            json!({ "base": 1, "put": [{ "name": "a.test" }] }),
            json!([]),
            json!("text"),
        ];
        for input in inputs {
            let expected = serde_path_to_error::deserialize::<_, Change>(input.clone());
            assert_eq!(
                read(input).map(|change| json!(change)).map_err(|error| error.to_string()),
                expected.map(|change| json!(change)).map_err(|error| error.to_string())
            );
        }
    }
}
