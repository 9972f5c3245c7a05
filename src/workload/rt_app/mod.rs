//! rt-app's JSON files.

/// Everything that an rt-app file describes.
#[derive(Debug, Clone, PartialEq)]
pub struct File {}
