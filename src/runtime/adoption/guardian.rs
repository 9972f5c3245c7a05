//! The process that outlives a killed agent, and gives the adopted threads their classes back.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use log::info;
use nix::sys::signal::SigSet;

use super::FOLDER;
use super::receipt::Redeemed;
use crate::sys::sched::{Class, THIS_THREAD, set_class};
use crate::tag::Tid;

/// Unlike the agent's, so that what kills that by name spares this.
const NAME: &std::ffi::CStr = c"llzl-guardian";
/// Above the threads that it restores, which might otherwise keep it from finishing.
const PRIORITY: u32 = 99;

/// It waits for the end of its standard input, which we hold open and never write to.
pub struct Guardian(Child);

impl Guardian {
    /// Runs this program again. A fork would make the user engine's locked pages fault.
    pub fn start() -> io::Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0(&*NAME.to_string_lossy()).arg(format!("--guard={}", std::process::id()));
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().map(Self)
    }

    pub fn tid(&self) -> Tid {
        self.0.id().cast_signed()
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }
}

/// An agent that ends in order has left it nothing to do.
impl Drop for Guardian {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The guardian's whole life. It keeps to the receipts of `agent`, as a successor may already have its own.
pub fn guard(agent: u32) {
    let _ = SigSet::all().thread_block();
    let _ = nix::sys::prctl::set_name(NAME);
    let _ = set_class(THIS_THREAD, Class::Fifo(PRIORITY));
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    let restored = Redeemed::under(&Path::new(FOLDER).join(agent.to_string())).restored;
    if restored > 0 {
        info!("the scheduler has died; adopted threads that have their classes back: {restored}");
    }
}
