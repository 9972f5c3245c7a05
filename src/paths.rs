//! Keeping one of a command's files from replacing another.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use itertools::Itertools;

use crate::bad_input;
use crate::error::BadInput;

/// Refuses two paths to one file, which need not exist yet. Each comes with what the user calls it.
pub fn check_distinct(files: &[(&str, Option<&Path>)]) -> Result<(), BadInput> {
    let identity = |path: &Path| match path.metadata() {
        Ok(file) => Some((file.dev(), file.ino(), None)),
        Err(_) => {
            let folder = Path::new(".").join(path).parent()?.metadata().ok()?;
            Some((folder.dev(), folder.ino(), Some(path.file_name()?.to_owned())))
        }
    };
    let known = Vec::from_iter(files.iter().filter_map(|&(name, it)| Some((name, identity(it?)?))));
    match known.iter().array_combinations().find(|[a, b]| a.1 == b.1) {
        Some([(a, _), (b, _)]) => bad_input!("{a} and {b} are the same file; give each its own"),
        None => Ok(()),
    }
}
