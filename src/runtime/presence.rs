//! How other processes learn at once that the scheduler has gone, however it went.
//!
//! The agent holds a named pipe open while it schedules, and writes nothing. Its readers see it hang up.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};

use nix::errno::Errno;
use nix::sys::stat::Mode;

const PIPE: &str = "/run/scx_llzl/presence";

/// The scheduler is present until the file is closed.
pub fn announce() -> io::Result<File> {
    match nix::unistd::mkfifo(PIPE, Mode::S_IRUSR | Mode::S_IWUSR) {
        Ok(()) | Err(Errno::EEXIST) => fs::set_permissions(PIPE, Permissions::from_mode(0o644))?,
        Err(errno) => return Err(errno.into()),
    }
    File::options().read(true).write(true).open(PIPE)
}

/// A file that hangs up when the scheduler goes, if it is present now.
pub fn watch() -> Option<File> {
    let pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(PIPE).ok()?;
    is_present(&pipe).then_some(pipe)
}

/// A pipe with no writer is at its end.
pub fn is_present(mut pipe: &File) -> bool {
    pipe.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
