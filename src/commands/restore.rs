//! `restore`: give back the classes that a killed scheduler left owing.

use std::process::ExitCode;

use anyhow::ensure;

use crate::runtime::{adoption, run_folder};

pub fn run() -> anyhow::Result<ExitCode> {
    super::schedule::start_log(false);
    ensure!(nix::unistd::geteuid().is_root(), "restore needs root; run it with sudo");
    let _only_agent = run_folder::claim()?;
    let redeemed = adoption::restore_all();
    if redeemed.restored > 0 {
        println!("adopted threads that have their classes back: {}", redeemed.restored);
    }
    Ok(if redeemed.refused == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
