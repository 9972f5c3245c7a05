//! `generate`: the man pages and shell completions, from the same definitions as `--help`.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/scx_llzl"),
    (Shell::Zsh, "zsh/vendor-completions/_scx_llzl"),
    (Shell::Fish, "fish/vendor_completions.d/scx_llzl.fish"),
];

const STATUSES_AND_FILES: &str = "\
The exit status is 0 when done (a missed deadline is a result, not an error), 1 on failure, and 2 \
for bad usage or input. admit gives 3 for unproven and 4 for infeasible. exec gives its command's.

/etc/scx_llzl/config.toml holds the rules of scx_llzl.service, and /etc/default/scx_llzl its \
options. /run/scx_llzl holds the control socket, and the tags that return after a restart.

The full manual is in /usr/share/doc/scx-llzl.";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder that is laid out like /usr/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        self.write().with_context(|| format!("cannot write under {}", self.share.display()))
    }

    fn write(&self) -> std::io::Result<()> {
        let pages = self.share.join("man/man1");
        fs::create_dir_all(&pages)?;
        clap_mangen::generate_to(Cli::command().after_long_help(STATUSES_AND_FILES), pages)?;
        for (shell, file) in COMPLETIONS {
            let (path, mut script) = (self.share.join(file), Vec::new());
            clap_complete::generate(shell, &mut Cli::command(), "scx_llzl", &mut script);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(path, script)?;
        }
        Ok(())
    }
}
