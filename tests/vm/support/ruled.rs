//! A shared scheduler whose rules each test may set.

use std::fs;

use nix::sys::signal::{Signal, kill};
use scx_llzl::runtime::control;

use super::agent;
use crate::harness::Test;

pub const RULED_GROUP: &str = "500";
const FILE: &str = "/work/config.toml";

/// Declares that the test finds that scheduler loaded, with no rule.
pub fn ruled(test: Test) -> Test {
    test.file("dist/config.toml").shared(&["--config", FILE, "--group", RULED_GROUP])
}

/// Its rules, until this is dropped.
pub struct Rules(());

impl Rules {
    pub const FILE: &str = FILE;

    pub fn load(text: &str) -> Self {
        let rules = Self(());
        rules.change(text);
        rules
    }

    /// Returns once they have been applied.
    pub fn change(&self, text: &str) {
        fs::write(FILE, text).unwrap();
        kill(agent(), Signal::SIGHUP).unwrap();
        // The first may be answered in a round that began before the signal.
        (0..2).for_each(|_| drop(control::status()));
    }
}

impl Drop for Rules {
    fn drop(&mut self) {
        self.change("version = 1");
    }
}
