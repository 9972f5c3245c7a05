//! A part of `struct job` whose comment names a file of src/bpf/core is written only in that file.
//!
//! In a copy of the sources one owner's parts are made `const`, and clang says who objects.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::host::{copy_tree, machine_sources, shipped_sources};

/// The file that a member's comment begins with.
fn owner_of(member: &str) -> Option<&str> {
    let (_, comment) = member.split_once("; /* ")?;
    comment.split([' ', ';']).next().filter(|word| word.ends_with(".h"))
}

/// The files in which clang finds something wrong, and all that it says.
fn objections(sources: &Path) -> (BTreeSet<String>, String) {
    let mut clang = Command::new("clang-19");
    clang.args(["-fsyntax-only", "-Werror", "-Wno-undefined-internal", "-ferror-limit=0"]);
    clang.args(["main.bpf.c", "-I.", "-I"]).arg(machine_sources());
    let output = clang.current_dir(sources).output().expect("clang-19");
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    let paths = said.lines().filter(|line| line.contains("error: "));
    let files = paths.filter_map(|line| line.split(':').next()?.rsplit("/core/").next());
    (files.map(str::to_owned).collect(), said)
}

#[test]
fn each_part_of_a_job_is_written_only_by_its_owner() {
    let folder = tempfile::tempdir().unwrap();
    copy_tree(&shipped_sources(), folder.path()).unwrap();
    let path = folder.path().join("intf.h");
    let header = fs::read_to_string(&path).unwrap();
    let (_, rest) = header.split_once("\nstruct job {").unwrap();
    let (members, _) = rest.split_once("\n};").unwrap();
    let owners: BTreeSet<&str> = members.lines().filter_map(owner_of).collect();
    assert!(owners.len() >= 9, "struct job names too few owners: {owners:?}");
    for owner in owners {
        let freeze = |line| {
            let qualifier = if owner_of(line) == Some(owner) { "const" } else { "" };
            format!("{qualifier}{line}\n")
        };
        let frozen: String = members.lines().map(freeze).collect();
        fs::write(&path, header.replace(members, &frozen)).unwrap();
        let (writers, said) = objections(folder.path());
        assert_eq!(writers, BTreeSet::from([owner.to_owned()]), "{said}");
    }
}
