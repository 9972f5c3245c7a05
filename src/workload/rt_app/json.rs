//! JSON as leniently as rt-app reads it, with the line of every value.
//!
//! Beyond the standard there are comments of both kinds, trailing commas, single quotes, literals
//! in any letter case, leading zeros, and text after the root value.

use std::collections::HashMap;
use std::fmt::Display;
use std::rc::Rc;

use super::value::{Data, Field};
use crate::error::BadInput;
use crate::workload::limits::{MAX_NESTING, MAX_VALUES};
use crate::workload::remarks::{Remarks, at_line, excerpt};

pub fn parse(text: &str, warnings: &mut Remarks) -> Result<Field, BadInput> {
    let mut parser = Parser { rest: text, line: 1, values: 0, warnings };
    let root = parser.value("".into(), 0)?;
    let last_line = parser.line;
    if parser.peek() != Ok(None) {
        let remark = "the outermost brace closes here, and the text after it is ignored";
        parser.warnings.add(last_line, remark);
    }
    Ok(root)
}

/// Whether the text opens an object, after any comments.
pub fn opens_object(text: &str) -> bool {
    let warnings = &mut Remarks::default();
    matches!(Parser { rest: text, line: 1, values: 0, warnings }.peek(), Ok(Some('{')) | Err(_))
}

struct Parser<'a> {
    rest: &'a str,
    line: usize,
    values: usize,
    warnings: &'a mut Remarks,
}

impl<'a> Parser<'a> {
    fn fail<T>(&self, cause: impl Display) -> Result<T, BadInput> {
        Err(at_line(self.line, cause))
    }

    fn expected<T>(&self, what: &str) -> Result<T, BadInput> {
        match self.rest.lines().next() {
            Some(found) => {
                self.fail(format!("syntax error: expected {what} at: {}", excerpt(found)))
            }
            None => self.fail(format!(
                "syntax error: the file ends where {what} should be; was it cut short?"
            )),
        }
    }

    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()))
    }

    /// The next character after space and comments.
    fn peek(&mut self) -> Result<Option<char>, BadInput> {
        loop {
            self.take_while(char::is_whitespace);
            if self.rest.starts_with("//") {
                self.take_while(|c| c != '\n');
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                match comment.find("*/") {
                    Some(length) => self.take(length + 4),
                    None => return self.fail("syntax error: this comment never closes; add */"),
                };
            } else {
                return Ok(self.rest.chars().next());
            }
        }
    }

    fn eat(&mut self, mark: char) -> Result<bool, BadInput> {
        let found = self.peek()? == Some(mark);
        if found {
            self.take(1);
        }
        Ok(found)
    }

    fn value(&mut self, key: Rc<str>, depth: usize) -> Result<Field, BadInput> {
        let next = self.peek()?;
        let line = self.line;
        self.values += 1;
        if self.values > MAX_VALUES {
            return self
                .fail(format!("more than the limit of {MAX_VALUES} values; split the file"));
        }
        let data = match next {
            Some('{' | '[') if depth == MAX_NESTING => {
                return self.fail(format!("nested beyond the limit of {MAX_NESTING} levels"));
            }
            Some('{') => self.object(depth + 1)?,
            Some('[') => self.array(&key, depth + 1)?,
            Some(quote @ ('"' | '\'')) => Data::Text(self.string(quote)?),
            _ => self.word()?,
        };
        Ok(Field { key, line, data })
    }

    /// Reads an opening mark, then items with commas between them, then `close`.
    fn items(
        &mut self,
        close: char,
        mut item: impl FnMut(&mut Self) -> Result<(), BadInput>,
    ) -> Result<(), BadInput> {
        self.take(1);
        while !self.eat(close)? {
            item(self)?;
            if !self.eat(',')? && self.peek()? != Some(close) {
                return self.expected(&format!("',' or '{close}'"));
            }
        }
        Ok(())
    }

    fn array(&mut self, key: &Rc<str>, depth: usize) -> Result<Data, BadInput> {
        let mut values = Vec::new();
        self.items(']', |parser| parser.value(key.clone(), depth).map(|value| values.push(value)))?;
        Ok(Data::Array(values))
    }

    /// A repeated key keeps its first place and takes its last value.
    fn object(&mut self, depth: usize) -> Result<Data, BadInput> {
        let mut members: Vec<Field> = Vec::new();
        let mut places = HashMap::new();
        self.items('}', |parser| {
            let key = parser.key()?;
            let member = parser.value(key.into(), depth)?;
            let place = *places.entry(member.key.clone()).or_insert(members.len());
            match members.get_mut(place) {
                Some(earlier) => {
                    parser.warn_of_repeat(&member.key, earlier.line, member.line);
                    *earlier = member;
                }
                None => members.push(member),
            }
            Ok(())
        })?;
        Ok(Data::Object(members))
    }

    fn warn_of_repeat(&mut self, key: &str, earlier: usize, line: usize) {
        let key = excerpt(key);
        let remark = format_args!(
            "\"{key}\" is repeated, so this value replaces the one on line {earlier}; to keep \
             both, rename one \"{key}1\""
        );
        self.warnings.add(line, remark);
    }

    fn key(&mut self) -> Result<String, BadInput> {
        let Some(quote @ ('"' | '\'')) = self.peek()? else {
            return self.expected("a quoted key or '}'");
        };
        let key = self.string(quote)?;
        if self.eat(':')? {
            Ok(key)
        } else if key.starts_with("suspend") {
            self.fail(
                "syntax error: \"suspend\" has no value, which only rt-app's workgen script \
                 allows; write \"suspend\": \"TASK\", or use the file that workgen writes",
            )
        } else {
            self.expected(&format!("':' after \"{}\"", excerpt(&key)))
        }
    }

    fn string(&mut self, quote: char) -> Result<String, BadInput> {
        let line = self.line;
        let mut text = String::new();
        self.take(1);
        loop {
            text += self.take_while(|c| c != quote && c != '\\');
            if self.rest.is_empty() {
                let cause = "syntax error: this string never closes; was the file cut short?";
                return Err(at_line(line, cause));
            } else if self.rest.starts_with(quote) {
                self.take(1);
                return Ok(text);
            }
            text += &self.escape()?;
        }
    }

    fn escape(&mut self) -> Result<String, BadInput> {
        // A character beyond the first 65,536 is two \u escapes, so a run is decoded together.
        let unit = |rest: &str| u16::from_str_radix(rest.strip_prefix("\\u")?.get(..4)?, 16).ok();
        let mut units = Vec::new();
        while let Some(unit) = unit(self.rest) {
            units.push(unit);
            self.take(6);
        }
        if !units.is_empty() {
            return Ok(String::from_utf16_lossy(&units));
        }
        let meant = match self.rest.chars().nth(1) {
            Some('b') => '\x08',
            Some('f') => '\x0c',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            Some(itself @ ('"' | '\'' | '\\' | '/')) => itself,
            _ => return self.expected("an escape such as \\\\ or \\n"),
        };
        self.take(2);
        Ok(meant.into())
    }

    /// A number or a literal.
    fn word(&mut self) -> Result<Data, BadInput> {
        let start = self.rest;
        let word = self.take_while(|c| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.'));
        let data = match word.to_ascii_lowercase().as_str() {
            "true" => Some(Data::Flag(true)),
            "false" => Some(Data::Flag(false)),
            "null" => Some(Data::Null),
            _ => word.parse().map(Data::Whole).or_else(|_| word.parse().map(Data::Real)).ok(),
        };
        data.map(Ok).unwrap_or_else(|| {
            self.rest = start;
            self.expected("a value")
        })
    }
}
