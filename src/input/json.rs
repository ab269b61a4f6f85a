//! JSON that holds secrets. Serde's derived errors quote the value and not the field; these do
//! the opposite.

use std::{collections::BTreeMap, fmt, sync::Arc};

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::{Error, Secret, error::Result};

/// A JSON object, read as credential files and token replies need it.
///
/// Errors name the field and never its value. Strings are [`Secret`]s. A `null` or an empty string
/// counts as absent, numbers and booleans may stand in quotes, and a field given twice with two
/// values is refused. Nesting stops at 128 levels.
#[derive(Clone)]
pub struct JsonObject {
    /// The path to this object, with its final dot.
    prefix: String,
    fields: Arc<BTreeMap<String, Json>>,
}

enum Json {
    Null,
    /// Numbers and booleans too, in their JSON spelling.
    Scalar {
        text: Secret,
        quoted: bool,
    },
    List(Vec<Json>),
    Object(Arc<BTreeMap<String, Json>>),
}

impl JsonObject {
    /// Parses `text`, which must hold one object.
    pub fn parse(text: &str) -> Result<Self> {
        if text.trim().is_empty() {
            return Err(Error::new("it is empty"));
        }
        match serde_json::from_str(text.trim_end()) {
            Ok(Json::Object(fields)) => Ok(Self { prefix: String::new(), fields }),
            Ok(_) => Err(Error::new("it is JSON, but not an object")),
            Err(cause) => Err(Error::new(format_args!("it is not valid JSON: {cause}"))),
        }
    }

    /// A string that must be there, exactly as written.
    pub fn secret(&self, name: &str) -> Result<Secret> {
        self.optional_secret(name)?.ok_or_else(|| self.missing(name))
    }

    /// A string that is no secret, without outer white space.
    pub fn text(&self, name: &str) -> Result<Option<String>> {
        Ok(self.optional_secret(name)?.map(|text| text.expose().trim().to_owned()))
    }

    /// A number, rounded down.
    pub fn integer(&self, name: &str) -> Result<Option<i64>> {
        self.scalar(name, "a number", |text| {
            text.parse::<f64>().ok().filter(|n| n.is_finite()).map(|n| n.floor() as i64)
        })
    }

    /// `true` or `false`.
    pub fn boolean(&self, name: &str) -> Result<Option<bool>> {
        self.scalar(name, "true or false", |text| text.to_ascii_lowercase().parse().ok())
    }

    /// A nested object.
    pub fn object(&self, name: &str) -> Result<Option<Self>> {
        self.get(name).map(|value| self.nested(name, value)).transpose()
    }

    pub(crate) fn optional_secret(&self, name: &str) -> Result<Option<Secret>> {
        match self.get(name) {
            None => Ok(None),
            Some(Json::Scalar { text, .. }) => Ok(Some(text.clone())),
            Some(_) => Err(self.invalid(name, "must be a string")),
        }
    }

    pub(crate) fn required_text(&self, name: &str) -> Result<String> {
        self.text(name)?.ok_or_else(|| self.missing(name))
    }

    pub(crate) fn required_object(&self, name: &str) -> Result<Self> {
        self.object(name)?.ok_or_else(|| self.missing(name))
    }

    /// A list of strings. One string alone is a list of one.
    pub(crate) fn texts(&self, name: &str) -> Result<Vec<String>> {
        let text = |item: &Json| match item {
            Json::Scalar { text, quoted: true } => Ok(text.expose().trim().to_owned()),
            _ => Err(self.invalid(name, "must be a list of strings")),
        };
        self.items(name).iter().map(text).collect()
    }

    pub(crate) fn objects(&self, name: &str) -> Result<Vec<Self>> {
        self.items(name)
            .iter()
            .enumerate()
            .map(|(index, item)| self.nested(&format!("{name}[{index}]"), item))
            .collect()
    }

    /// Reads a string field with `parse`, and names the field if that fails.
    pub(crate) fn parsed<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.text(name)?.map(|text| parse(&text).map_err(|error| error.context(self.path(name)))).transpose()
    }

    pub(crate) fn required<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.parsed(name, parse)?.ok_or_else(|| self.missing(name))
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(String::as_str).filter(|name| self.has(name))
    }

    /// The one field among `names` that is present, if any is.
    pub(crate) fn at_most_one_of<'a>(&self, names: &[&'a str]) -> Result<Option<&'a str>> {
        let mut present = names.iter().copied().filter(|name| self.has(name));
        match (present.next(), present.next()) {
            (Some(first), Some(second)) => Err(Error::new(format_args!(
                "{} and {} are both set, which is ambiguous",
                self.path(first),
                self.path(second)
            ))
            .with_fix("keep one of them")),
            (found, _) => Ok(found),
        }
    }

    pub(crate) fn path(&self, name: &str) -> String {
        format!("`{}{name}`", self.prefix)
    }

    pub(crate) fn invalid(&self, name: &str, problem: impl fmt::Display) -> Error {
        Error::new(format_args!("{} {problem}", self.path(name)))
    }

    pub(crate) fn missing(&self, name: &str) -> Error {
        self.invalid(name, "is missing")
    }

    fn get(&self, name: &str) -> Option<&Json> {
        self.fields.get(name).filter(|value| match value {
            Json::Null => false,
            Json::Scalar { text, .. } => !text.expose().trim().is_empty(),
            _ => true,
        })
    }

    fn items(&self, name: &str) -> &[Json] {
        match self.get(name) {
            None => &[],
            Some(Json::List(items)) => items,
            Some(one) => std::slice::from_ref(one),
        }
    }

    fn scalar<T>(
        &self,
        name: &str,
        wanted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let parsed = match value {
            Json::Scalar { text, .. } => parse(text.expose().trim()),
            _ => None,
        };
        parsed.map(Some).ok_or_else(|| self.invalid(name, format_args!("must be {wanted}")))
    }

    fn nested(&self, name: &str, value: &Json) -> Result<Self> {
        match value {
            Json::Object(fields) => {
                Ok(Self { prefix: format!("{}{name}.", self.prefix), fields: fields.clone() })
            }
            _ => Err(self.invalid(name, "must be an object")),
        }
    }
}

impl fmt::Debug for JsonObject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JsonObject").finish_non_exhaustive()
    }
}

impl Json {
    fn bare(value: impl ToString) -> Self {
        Self::Scalar { text: value.to_string().into(), quoted: false }
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Scalar { text: a, .. }, Self::Scalar { text: b, .. }) => a.expose() == b.expose(),
            (Self::List(a), Self::List(b)) => a == b,
            (Self::Object(a), Self::Object(b)) => a == b,
            _ => false,
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonVisitor)
    }
}

struct JsonVisitor;

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json::bare(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json::bare(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json::bare(value))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(Json::bare(value))
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(Json::Scalar { text: value.into(), quoted: true })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json, A::Error> {
        let mut fields = BTreeMap::new();
        while let Some((name, value)) = map.next_entry::<String, Json>()? {
            if fields.get(&name).is_some_and(|earlier| *earlier != value) {
                return Err(de::Error::custom(format_args!(
                    "`{name}` is given twice, with different values"
                )));
            }
            fields.insert(name, value);
        }
        Ok(Json::Object(Arc::new(fields)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn errors_name_the_field_and_not_its_value() {
        let inner = JsonObject::parse(r#"{"a": {"n": "hunter2"}}"#).unwrap().required_object("a").unwrap();
        assert_eq!(inner.integer("n").unwrap_err().message(), "`a.n` must be a number");
        assert_eq!(inner.secret("m").unwrap_err().message(), "`a.m` is missing");
    }

    #[test]
    fn a_repeated_field_is_refused_only_when_it_is_ambiguous() {
        assert!(JsonObject::parse(r#"{"a": "x", "a": "x"}"#).is_ok());
        assert!(
            JsonObject::parse(r#"{"a": "x", "a": "y"}"#)
                .unwrap_err()
                .message()
                .contains("`a` is given twice")
        );
    }

    #[test]
    fn nesting_is_limited() {
        assert!(
            JsonObject::parse(&r#"{"a":"#.repeat(100_000)).unwrap_err().message().contains("recursion limit")
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn values_read_the_same_bare_or_quoted(text in "\\S.*", number: i32, flag: bool) {
            let file = json!({"t": text, "n": number, "qn": format!(" {number}"), "b": flag, "qb": flag.to_string(), "z": null});
            let object = JsonObject::parse(&file.to_string()).unwrap();
            let read = object.secret("t").unwrap();
            prop_assert_eq!(read.expose(), text);
            prop_assert_eq!([object.integer("n").unwrap(), object.integer("qn").unwrap()], [Some(number.into()); 2]);
            prop_assert_eq!([object.boolean("b").unwrap(), object.boolean("qb").unwrap()], [Some(flag); 2]);
            prop_assert_eq!(object.text("z").unwrap(), None);
        }

        #[test]
        fn a_cut_file_is_refused_without_quoting_it(cut in 0..27usize) {
            let error = JsonObject::parse(&r#"{"k": ["hunter2", {"x": 1}]}"#[..cut]).unwrap_err();
            prop_assert!(!error.to_string().contains("hunt"));
        }
    }
}
