//! The Rust that README.md and docs/ show is Rust that `cargo test` compiles.
//!
//! Each block is an excerpt of a compiled file, so that a page needs no hidden scaffolding.

mod names;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Pages about the inside, whose names need not be public.
const FOR_DEVELOPERS: [&str; 2] = ["design.md", "testing.md"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The files in and below `folder` that have this extension.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let below = |path: PathBuf| if path.is_dir() { files(&path, extension) } else { vec![path] };
    paths.flat_map(below).filter(|path| path.extension() == Some(extension.as_ref())).collect()
}

/// Each page's file name and text.
fn pages() -> impl Iterator<Item = (String, String)> {
    let paths = files(&root().join("docs"), "md").into_iter().chain([root().join("README.md")]);
    paths.map(|path| {
        (path.file_name().unwrap().display().to_string(), fs::read_to_string(path).unwrap())
    })
}

fn sources(folders: &[&str]) -> String {
    let paths = folders.iter().flat_map(|folder| files(&root().join(folder), "rs"));
    paths.map(|path| fs::read_to_string(path).unwrap()).collect()
}

fn unindented(code: &str) -> String {
    code.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// The identifiers of `code`, but for those in comments.
fn words(code: &str) -> impl Iterator<Item = &str> {
    let lines = code.lines().filter_map(|line| line.split("//").next());
    let words = lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.filter(|word| !word.is_empty())
}

/// The paths and type names that a page's prose has in backticks, without any arguments.
fn rust_names(page: &str) -> impl Iterator<Item = &str> {
    let spans = page.split("```").step_by(2).flat_map(|prose| prose.split('`').skip(1).step_by(2));
    spans.filter_map(|span| span.split('(').next()).filter(|name| {
        let is_type = matches!(name.as_bytes(), [b'A'..=b'Z', b'a'..=b'z', ..]);
        let is_phrase = name.replace(", ", "").contains([' ', '=', '.', '-']);
        let is_test_filter = name.contains("::ENGINE::");
        (is_type || name.contains("::")) && !is_phrase && !is_test_filter
    })
}

#[test]
fn every_block_of_rust_is_part_of_a_compiled_file() {
    let compiled = unindented(&sources(&["examples"]));
    let mut count = 0;
    for (page, text) in pages().filter(|(page, _)| page != "testing.md") {
        let blocks = text.split("```").skip(1).step_by(2).filter_map(|it| it.split_once('\n'));
        for (_, code) in blocks.filter(|(tag, _)| tag.starts_with("rust") || *tag == "rs") {
            assert!(compiled.contains(&unindented(code)), "{page}: no example has this:\n{code}");
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn every_rust_name_in_prose_is_in_compiled_code() {
    let inside = sources(&["src", "tests", "benches"]);
    let inside: HashSet<&str> = words(&inside).collect();
    let public: HashSet<&str> = words(include_str!("names.rs")).collect();
    let mut count = 0;
    for (page, text) in pages() {
        let (known, remedy) = match FOR_DEVELOPERS.contains(&&*page) {
            true => (&inside, "no code has it"),
            false => (&public, "use it in tests/cli/manual/names.rs"),
        };
        for name in rust_names(&text) {
            assert!(words(name).all(|word| known.contains(word)), "{page} shows {name}: {remedy}");
            count += 1;
        }
    }
    assert!(count > 0);
}
