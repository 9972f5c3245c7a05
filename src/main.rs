use std::process::ExitCode;

use clap::Parser;
use scx_llzl::Cli;

fn main() -> ExitCode {
    scx_llzl::error::exit_code(Cli::parse().run())
}
