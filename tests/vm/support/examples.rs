//! The examples that we ship, as tests run them.

/// The command in a page of the manual that begins with `start`, less its `sudo` and its comment.
#[track_caller]
pub fn example(page: &str, start: &str) -> String {
    let mut commands = page.lines().map(|line| line.trim_start_matches("sudo "));
    let line = commands.find(|line| line.starts_with(start)).expect("the page has the command");
    line.split(" # ").next().unwrap().trim().into()
}

/// dist/config.toml with its rules in force, and the file that the manual shows.
pub fn shipped_rules() -> [String; 2] {
    let uncomment = |line: &'static str| {
        line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
    };
    let lines = include_str!("../../../dist/config.toml").lines().map(uncomment);
    let page = include_str!("../../../docs/config.md");
    let [_, rest] = page.split("```toml").collect::<Vec<_>>()[..] else { panic!("test each file") };
    [Vec::from_iter(lines).join("\n"), rest.split("```").next().unwrap().into()]
}
