//! Plots of the suites that vary a level.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use scx_llzl::experiment::COLOURS;

use super::details::{CLEAN, Column, MISSED, PREEMPTIONS};
use super::results::Rows;
use crate::suite::Suite;

const FONT: (&str, u32) = ("sans-serif", 16);

/// Draws the suite's plots in `folder`, and gives their names.
pub fn draw(suite: Suite, rows: &Rows, folder: &Path) -> Result<Vec<String>> {
    let (level, columns) = match suite {
        _ if rows.levels().len() < 2 => return Ok(Vec::new()),
        Suite::Periodic => ("load", [("clean", CLEAN), ("preemptions", PREEMPTIONS)]),
        Suite::Aperiodic => ("load", [("clean", CLEAN), ("missed", MISSED)]),
        Suite::Margin => ("margin, µs", [("missed", MISSED), ("preemptions", PREEMPTIONS)]),
        _ => return Ok(Vec::new()),
    };
    let plot = |(name, column)| {
        let name = format!("{suite}-{name}");
        lines(&folder.join(format!("{name}.svg")), rows, level, column).map(|()| name)
    };
    columns.into_iter().map(plot).collect()
}

/// One line for each scheduler.
fn lines(path: &Path, rows: &Rows, level: &str, (title, figure): Column) -> Result<()> {
    let points = |name: &String| -> Vec<(f64, f64)> {
        let point = |level| Some((level, figure(&rows.under(name).at(&[level]))?));
        rows.levels().into_iter().filter_map(point).collect()
    };
    let series: Vec<_> = rows.schedulers().into_iter().map(|name| (points(&name), name)).collect();
    let all = || series.iter().flat_map(|(points, _)| points);
    let (left, right) = all().fold((f64::MAX, 0.0), |(l, r), &(x, _)| (x.min(l), x.max(r)));
    let top = all().map(|&(_, y)| y).fold(0.01, f64::max);
    let area = SVGBackend::new(path, (800, 360)).into_drawing_area();
    area.fill(&WHITE)?;
    let (body, legend) = area.split_horizontally(630);
    let mut chart = ChartBuilder::on(&body)
        .margin(16)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(left..right, 0.0..top * 1.05)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(FONT)
        .x_desc(level)
        .y_desc(title)
        .draw()?;
    let places = (24..).step_by(24).zip(COLOURS.iter().cycle());
    for ((points, name), (y, colour)) in series.into_iter().zip(places) {
        let style = colour.filled().stroke_width(2);
        chart.draw_series(LineSeries::new(points, style).point_size(3))?;
        legend.draw(&PathElement::new([(12, y), (32, y)], style))?;
        legend.draw(&Text::new(name, (38, y - 6), FONT))?;
    }
    Ok(area.present()?)
}
