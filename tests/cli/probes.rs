//! The probes are in both binaries, where perf and bpftrace expect them.

use std::process::Command;

#[test]
fn each_probe_has_one_site_whose_address_is_its_offset() {
    for binary in [env!("CARGO_BIN_EXE_scx_llzl"), env!("CARGO_BIN_EXE_scx_llzl_user")] {
        let output =
            Command::new("readelf").args(["--notes", "--segments", "--wide", binary]).output();
        let text = String::from_utf8(output.unwrap().stdout).unwrap();
        let mut names: Vec<&str> =
            text.lines().filter_map(|line| line.trim().strip_prefix("Name: ")).collect();
        names.sort_unstable();
        assert_eq!(names, ["miss", "overrun", "preempt", "release", "zero_laxity"]);
        assert_eq!(text.matches("Semaphore: 0x0000000000000000").count(), names.len());
        let code = text.lines().find(|line| line.contains(" R E ")).unwrap();
        let number =
            |column| u64::from_str_radix(&code.split_whitespace().nth(column).unwrap()[2..], 16);
        assert_eq!(number(1).unwrap(), number(2).unwrap(), "{code}");
    }
}
