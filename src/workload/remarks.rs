//! Errors and warnings that name a place in a file.

use std::fmt::Display;

use crate::error::BadInput;

pub fn at_line(line: usize, cause: impl Display) -> BadInput {
    BadInput(format!("line {line}: {cause}"))
}

/// As much of a value from the file as a message should repeat.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

/// A list of remarks, kept short enough to read.
#[derive(Debug, Default)]
pub struct Remarks {
    kept: Vec<String>,
    left_out: usize,
}

impl Remarks {
    pub const MOST: usize = 20;

    pub fn add(&mut self, line: usize, remark: impl Display) {
        self.note(format_args!("line {line}: {remark}"));
    }

    /// Adds a remark that is about no one line.
    pub fn note(&mut self, remark: impl Display) {
        if self.kept.len() < Self::MOST {
            self.kept.push(remark.to_string());
        } else {
            self.left_out += 1;
        }
    }

    pub fn into_list(mut self) -> Vec<String> {
        if self.left_out > 0 {
            self.kept.push(format!("and {} more", self.left_out));
        }
        self.kept
    }
}
