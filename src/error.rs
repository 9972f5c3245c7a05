//! How errors become exit statuses: 2 for bad usage or input, 1 for every other failure.

use std::io::ErrorKind;
use std::process::ExitCode;

use crate::text::printable;

/// Bad usage or input. The message names the cause, the place and the next step.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

/// Returns early with a [`BadInput`] error, formatted as by `format!`.
#[macro_export]
macro_rules! bad_input {
    ($($argument:tt)*) => {
        return Err($crate::error::BadInput(format!($($argument)*)).into())
    };
}

/// The exit of a command whose status is a verdict. A reader that leaves early does not change it.
pub(crate) fn exit_after(printed: std::io::Result<()>, status: u8) -> anyhow::Result<ExitCode> {
    match printed {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(status.into()),
    }
}

/// Prints a command's error, if any, and gives the process's exit status.
pub fn exit_code(result: anyhow::Result<ExitCode>) -> ExitCode {
    let error = match result {
        Ok(code) => return code,
        Err(error) => error,
    };
    // A reader such as `head` has seen all that it wants.
    let io_kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
    if io_kind == Some(ErrorKind::BrokenPipe) && error.chain().count() == 1 {
        return ExitCode::SUCCESS;
    }
    let message = format!("{error:#}");
    let lines: Vec<String> = message.lines().map(printable).collect();
    eprintln!("error: {}", lines.join("\n"));
    ExitCode::from(if error.is::<BadInput>() { 2 } else { 1 })
}
