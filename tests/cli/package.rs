//! The Debian package, unpacked and checked by the tools that will read its files.

use std::fs;
use std::path::Path;
use std::process::Command;

/// What a script that must succeed, and complain of nothing, prints.
#[track_caller]
fn bash(folder: &Path, script: &str) -> String {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script]).current_dir(folder);
    command
        .env("PROJECT", env!("CARGO_MANIFEST_DIR"))
        .env("PROGRAM", env!("CARGO_BIN_EXE_scx_llzl"));
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && errors.is_empty(), "{script}: {}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_package_holds_working_programs_and_a_unit_that_systemd_accepts() {
    let folder = tempfile::tempdir().unwrap();
    let run = |script| bash(folder.path(), script);
    run(
        r#""$PROJECT/tools/package" --binaries "$(dirname "$PROGRAM")" --out . 2>log || cat log >&2"#,
    );
    run("dpkg-deb --raw-extract scx-llzl_*.deb tree && cd tree && md5sum --check DEBIAN/md5sums");

    let control = run("cat tree/DEBIAN/control tree/DEBIAN/conffiles");
    let version = concat!("Version: ", env!("CARGO_PKG_VERSION"));
    for expected in [version, "libseccomp2", "/etc/scx_llzl/config.toml", "/etc/default/scx_llzl"] {
        assert!(control.contains(expected), "{expected} is not in {control}");
    }
    run("cd tree/usr && test -x bin/scx_llzl_user && ls share/scx_llzl/bpftrace/*.bt");
    run("tree/usr/bin/scx_llzl check-config tree/etc/scx_llzl/config.toml");
    run(
        r#"sed "s|/usr/bin/scx|$PWD/tree&|" tree/usr/lib/systemd/system/scx_llzl.service >scx_llzl.service
        MANPATH=$PWD/tree/usr/share/man systemd-analyze verify ./scx_llzl.service"#,
    );
}

#[test]
fn every_command_has_a_man_page_and_is_completed() {
    let folder = tempfile::tempdir().unwrap();
    let run = |script: &str| bash(folder.path(), script);
    run(r#""$PROGRAM" generate ."#);
    let complete = |words: &str| {
        run(&format!(
            r#"set +eu; . bash-completion/completions/scx_llzl; COMP_WORDS=(scx_llzl {words})
            COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _scx_llzl scx_llzl "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"; echo "${{COMPREPLY[*]}}""#
        ))
    };
    assert_eq!(complete("unt"), "untag\n");
    assert_eq!(complete("tag --w"), "--wcet\n");
    let others = ["zsh/vendor-completions/_scx_llzl", "fish/vendor_completions.d/scx_llzl.fish"]
        .map(|file| fs::read_to_string(folder.path().join(file)).unwrap());
    let main_page = run("man --warnings -l man/man1/scx_llzl.1");
    for command in ["exec", "tag", "untag", "list", "run", "doctor"] {
        assert!(main_page.contains(&format!("scx_llzl-{command}(1)")), "{main_page}");
        assert!(
            run(&format!("man --warnings -l man/man1/scx_llzl-{command}.1")).contains("OPTIONS")
        );
        assert!(others.iter().all(|script| script.contains(command)), "{command}");
    }
}
