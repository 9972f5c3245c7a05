//! The fixtures that stand for what users have stored never change, so the tests that open them show
//! that users' files still open. A new version of a format gets a new file.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

const FOLDERS: [&str; 7] =
    ["adopted", "benchmarks", "config", "experiments", "tables", "tags", "traces"];

/// What `sha256sum` prints in tests/fixtures. Add lines, and never change one.
const SUMS: &str = "\
629b3001122bd0b0ee994b5d5723468467853196a4202f5f53047c5444632109  adopted/version-1
665c4191e446ba2b7aed85b0f99cf03236cdecd785c36b52690b81b8dfd87918  benchmarks/version-1.jsonl
130422b3a96497753693e2e3d084270ee01bae5cd3f14b4d301bba527dcaed99  config/v1-adopt.toml
d2b313e1d635a8dbe286df6053be469e81146802241137bd1b995b1a6030a9f8  config/v1-wishes.toml
7d7a103405381527d0fa00edf4e8b7f3bebe3fb07f53a7b369baafe37ecc4557  config/v1.toml
f8181ea51f5e03d5da05d80d3851ba074f062d0abdb00b121b8093ed72b1bb60  experiments/format-1.csv
ab4eaef55d5f54843b6f0e39795f807322664dfd139abcf8a2ea87ca142f8a4b  tables/simso.xml
b3204236fecfee5961508493208df49a178190224689686321438dc712aef3e3  tables/version-1.csv
3c4dfc4e751f16c70d10a86596f7167aeaa46600e004673eaa168ba4eeb653d1  tables/written-1.csv
2ce6f34a0811f01d2dd10ed162b9a78004e66eedc629811b1edf16921cdb1d56  tags/version-1
ccddeb5f6d6028840a40e971e3062e3ebd32bcd19067eab0426b17538caedac7  tags/version-1-wishes
3b05df70da3c37675c098c3dd43ed01c3710330c501d10ab81a636a696c89c48  traces/version-1-plus.trace
dffc4809b57a0773009b5cd391444139d8bf7dc8514474f8208bd3e00c2b7643  traces/version-1.trace
26bdc48328942d9ada8fc4de05c568ce6ee99035472a188ffe4ff2bbe1d9471a  traces/version-2.trace
b8dd92d7d73fc9f253143b4489a37b08daad898a2d2ff8d57f0c44d612da8271  traces/version-3.trace
";

#[test]
fn no_stored_file_is_changed_removed_or_unlisted() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let files = FOLDERS.iter().flat_map(|folder| {
        let entries = fs::read_dir(fixtures.join(folder)).unwrap();
        entries.map(move |entry| Path::new(folder).join(entry.unwrap().file_name()))
    });
    let output = Command::new("sha256sum").args(files).current_dir(&fixtures).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let found: BTreeSet<&str> = str::from_utf8(&output.stdout).unwrap().lines().collect();
    let listed: BTreeSet<&str> = SUMS.lines().collect();

    let lost = Vec::from_iter(listed.difference(&found));
    assert!(lost.is_empty(), "restore these files, and add others beside them: {lost:#?}");
    let new = Vec::from_iter(found.difference(&listed));
    assert!(new.is_empty(), "add these lines to SUMS: {new:#?}");
}
