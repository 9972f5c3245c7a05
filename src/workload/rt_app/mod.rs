//! rt-app's JSON files, read by the rules of its newest version.

mod class;
mod events;
mod json;
mod model;
mod read;
mod tasks;
#[cfg(test)]
mod tests;
mod value;

pub(super) use self::json::opens_object;
pub use self::model::{Class, Event, File, Phase, Program, Timer};
pub(super) use self::tasks::{tasks, unmodelled};
use super::remarks::Remarks;
use crate::error::BadInput;

pub(super) fn parse(text: &str, warnings: &mut Remarks) -> Result<File, BadInput> {
    let file = read::file(&json::parse(text, warnings)?, warnings)?;
    tasks::warn(&file, warnings);
    Ok(file)
}
