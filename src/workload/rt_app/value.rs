//! Parsed JSON values, and reading them as the types that rt-app demands.

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::error::BadInput;
use crate::time::Span;
use crate::workload::limits::{MAX_NAME_BYTES, MAX_TIME};
use crate::workload::remarks::{at_line, excerpt};

#[derive(Debug, Clone, PartialEq)]
pub struct Value {
    pub line: usize,
    pub data: Data,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Data {
    Null,
    Flag(bool),
    Whole(i64),
    Real(f64),
    Text(String),
    Array(Vec<Value>),
    /// In the file's order, with no key twice.
    Object(Vec<(String, Value)>),
}

/// A value with its key, so that an error can name both.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub key: &'a str,
    pub value: &'a Value,
}

impl<'a> Field<'a> {
    pub fn line(self) -> usize {
        self.value.line
    }

    /// An error whose sentence begins with the key.
    pub fn error(self, predicate: impl Display) -> BadInput {
        at_line(self.line(), format_args!("\"{}\" {predicate}", excerpt(self.key)))
    }

    pub fn wrong_type(self, wanted: &str) -> BadInput {
        let found = match &self.value.data {
            Data::Null => "null".into(),
            Data::Flag(flag) => flag.to_string(),
            Data::Whole(number) => number.to_string(),
            Data::Real(number) => format!("{number:?}"),
            Data::Text(text) => format!("the string \"{}\"", excerpt(text)),
            Data::Array(_) => "an array".into(),
            Data::Object(_) => "an object".into(),
        };
        self.error(format_args!("must be {wanted}, not {found}"))
    }

    /// A member of this object. To rt-app, a null is the same as no member.
    pub fn get(self, key: &str) -> Option<Self> {
        let Data::Object(members) = &self.value.data else { return None };
        let (key, value) = members.iter().find(|(name, _)| name == key)?;
        (value.data != Data::Null).then_some(Self { key, value })
    }

    /// Reads a member, if there is one.
    pub fn read<T>(
        self,
        key: &str,
        read: impl FnOnce(Self) -> Result<T, BadInput>,
    ) -> Result<Option<T>, BadInput> {
        self.get(key).map(read).transpose()
    }

    pub fn members(self) -> Result<impl Iterator<Item = Self>, BadInput> {
        match &self.value.data {
            Data::Object(members) => Ok(members.iter().map(|(key, value)| Self { key, value })),
            _ => Err(self.wrong_type("an object in braces")),
        }
    }

    pub fn object(self) -> Result<Self, BadInput> {
        self.members().map(|_| self)
    }

    pub fn text(self) -> Result<&'a str, BadInput> {
        match &self.value.data {
            Data::Text(text) => Ok(text),
            _ => Err(self.wrong_type("a string")),
        }
    }

    pub fn name(self) -> Result<String, BadInput> {
        self.checked_name(self.text()?)
    }

    /// `name`, which is this field's key or its text, if it is within the limit.
    pub fn checked_name(self, name: &str) -> Result<String, BadInput> {
        if name.len() > MAX_NAME_BYTES {
            return Err(
                self.error(format!("has a name beyond the limit of {MAX_NAME_BYTES} bytes"))
            );
        }
        Ok(name.into())
    }

    pub fn flag(self) -> Result<bool, BadInput> {
        match self.value.data {
            Data::Flag(flag) => Ok(flag),
            _ => Err(self.wrong_type("true or false")),
        }
    }

    pub fn whole(self, range: RangeInclusive<i64>) -> Result<i64, BadInput> {
        self.counting("", range)
    }

    /// A whole number within `range`. `what` follows "a whole number" in an error.
    pub fn counting(self, what: &str, range: RangeInclusive<i64>) -> Result<i64, BadInput> {
        let (least, most) = (range.start(), range.end());
        match self.value.data {
            Data::Whole(number) if range.contains(&number) => Ok(number),
            Data::Whole(_) => {
                Err(self.wrong_type(&format!("a number{what} from {least} to the limit of {most}")))
            }
            _ => Err(self.wrong_type(&format!("a whole number{what}"))),
        }
    }

    pub fn micros(self) -> Result<Span, BadInput> {
        self.counting(" of microseconds", 0..=MAX_TIME.0 / 1000).map(Span::micros)
    }
}
