//! Plots of the suites that vary a level.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::details::{CLEAN, Column, MISSED, PREEMPTIONS};
use super::results::Rows;
use crate::suites::Suite;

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
    let area = SVGBackend::new(path, (720, 360)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(left..right, 0.0..top * 1.05)?;
    chart.configure_mesh().x_desc(level).y_desc(title).draw()?;
    for (index, (points, name)) in series.into_iter().enumerate() {
        let style = Palette99::pick(index).stroke_width(2);
        let key = move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style);
        chart.draw_series(LineSeries::new(points, style).point_size(2))?.label(name).legend(key);
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::MiddleLeft)
        .background_style(WHITE.mix(0.8))
        .draw()?;
    Ok(area.present()?)
}
