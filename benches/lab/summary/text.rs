//! Tables and numbers, as the page has them.

pub fn markdown(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |cells: &[String]| format!("| {} |\n", cells.join(" | "));
    let top = format!("| {} |\n{}|\n", header.join(" | "), "|---".repeat(header.len()));
    rows.into_iter().fold(top, |table, cells| table + &line(&cells))
}

/// Three significant digits, or every digit of a whole number.
pub fn number(value: f64) -> String {
    let decimals = if value.fract() == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.*}", decimals.clamp(0.0, 4.0) as usize)
}
