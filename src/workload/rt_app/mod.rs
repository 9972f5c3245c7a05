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
use super::model::Workload;
use super::remarks::Remarks;
use crate::error::BadInput;

pub(super) fn parse(text: &str) -> Result<Workload, BadInput> {
    let mut warnings = Remarks::default();
    let file = read::file(&json::parse(text, &mut warnings)?, &mut warnings)?;
    tasks::warn(&file, &mut warnings);
    Ok(Workload {
        tasks: tasks::tasks(&file),
        duration: file.duration,
        warnings: warnings.into_list(),
        unmodelled: tasks::unmodelled(&file),
        rt_app: Some(file),
        seed: 0,
    })
}
