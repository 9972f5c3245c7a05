//! Parsed JSON values, and reading them as the types that rt-app demands.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::rc::Rc;

use crate::error::BadInput;
use crate::time::Span;
use crate::workload::limits::{MAX_NAME_BYTES, MAX_TIME};
use crate::workload::remarks::{at_line, excerpt};

/// A value with its key and its line, so that an error can name both.
pub struct Field {
    /// An array's items have the array's.
    pub key: Rc<str>,
    pub line: usize,
    pub data: Data,
}

pub enum Data {
    Null,
    Flag(bool),
    Whole(i64),
    Real(f64),
    Text(String),
    Array(Vec<Field>),
    /// In the file's order, with no key twice.
    Object(Vec<Field>),
}

impl Field {
    /// An error whose sentence begins with the key.
    pub fn error(&self, predicate: impl Display) -> BadInput {
        at_line(self.line, format_args!("\"{}\" {predicate}", excerpt(&self.key)))
    }

    pub fn wrong_type(&self, wanted: &str) -> BadInput {
        let found = match &self.data {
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
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Data::Object(members) = &self.data else { return None };
        members.iter().find(|member| &*member.key == key && !matches!(member.data, Data::Null))
    }

    /// Reads a member, if there is one.
    pub fn read<'a, T>(
        &'a self,
        key: &str,
        read: impl FnOnce(&'a Self) -> Result<T, BadInput>,
    ) -> Result<Option<T>, BadInput> {
        self.get(key).map(read).transpose()
    }

    pub fn members(&self) -> Result<&[Self], BadInput> {
        match &self.data {
            Data::Object(members) => Ok(members),
            _ => Err(self.wrong_type("an object in braces")),
        }
    }

    pub fn object(&self) -> Result<&Self, BadInput> {
        self.members().map(|_| self)
    }

    pub fn text(&self) -> Result<&str, BadInput> {
        match &self.data {
            Data::Text(text) => Ok(text),
            _ => Err(self.wrong_type("a string")),
        }
    }

    pub fn name(&self) -> Result<String, BadInput> {
        self.checked_name(self.text()?)
    }

    /// `name`, which is this field's key or its text, if it is within the limit.
    pub fn checked_name(&self, name: &str) -> Result<String, BadInput> {
        if name.len() > MAX_NAME_BYTES {
            return Err(
                self.error(format!("has a name beyond the limit of {MAX_NAME_BYTES} bytes"))
            );
        }
        Ok(name.into())
    }

    pub fn flag(&self) -> Result<bool, BadInput> {
        match self.data {
            Data::Flag(flag) => Ok(flag),
            _ => Err(self.wrong_type("true or false")),
        }
    }

    pub fn whole(&self, range: RangeInclusive<i64>) -> Result<i64, BadInput> {
        self.counting("", range)
    }

    /// A whole number within `range`. `what` follows "a whole number" in an error.
    pub fn counting(&self, what: &str, range: RangeInclusive<i64>) -> Result<i64, BadInput> {
        let (least, most) = (range.start(), range.end());
        match self.data {
            Data::Whole(number) if range.contains(&number) => Ok(number),
            Data::Whole(_) => {
                Err(self.wrong_type(&format!("a number{what} from {least} to the limit of {most}")))
            }
            _ => Err(self.wrong_type(&format!("a whole number{what}"))),
        }
    }

    pub fn micros(&self) -> Result<Span, BadInput> {
        self.counting(" of microseconds", 0..=MAX_TIME.0 / 1000).map(Span::micros)
    }
}
