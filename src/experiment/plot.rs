//! An experiment as an SVG picture: deadlines on the left, preemptions on the right.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use super::{Experiment, Row};

const SIZE: (u32, u32) = (900, 380);
const HEADING: u32 = 56;
const FONT: (&str, u32) = ("sans-serif", 16);
/// One for each policy and the optimum, from Okabe and Ito's palette for the colour-blind.
pub const COLOURS: [RGBColor; 6] = [
    RGBColor(213, 94, 0),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(0, 114, 178),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
];
/// Where the logarithmic axis of preemptions a job ends. Less than this is not drawn.
const FEWEST_PREEMPTIONS: f64 = 0.001;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// `rows` are those of one experiment, point after point in rising order.
pub fn plot(experiment: Experiment, rows: &[Row]) -> Result<String> {
    let mut svg = String::new();
    let root = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, body) = root.split_vertically(HEADING);
    draw_heading(&top, experiment, rows)?;
    let (left, right) = body.split_horizontally(SIZE.0 / 2);
    if experiment.is_overload() {
        draw_panel(&left, "jobs missed, %", 0.0..102.0, rows, |row| row.missed_jobs_percent)?;
    } else {
        draw_panel(&left, "sets with no miss, %", 0.0..102.0, rows, |row| Some(row.clean_percent))?;
    }
    let figure = |row: &Row| row.preemptions_per_job.filter(|&rate| rate >= FEWEST_PREEMPTIONS);
    let range = spanning(rows.iter().filter_map(figure)).unwrap_or(FEWEST_PREEMPTIONS..1.0);
    let decades =
        10f64.powf(range.start.log10().floor())..10f64.powf(range.end.log10().floor() + 1.0);
    draw_panel(&right, "preemptions a job", decades.log_scale(), rows, figure)?;
    root.present()?;
    drop((root, top, body, left, right));
    Ok(svg)
}

fn spanning(values: impl Iterator<Item = f64>) -> Option<Range<f64>> {
    values.map(|value| value..value).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

/// The title, and under it one legend for both panels.
fn draw_heading(area: &Area, experiment: Experiment, rows: &[Row]) -> Result<()> {
    let Some(Row { cpus, sets, seed, .. }) = rows.first() else { return Ok(()) };
    let title = format!("{experiment}: {cpus} CPUs, {sets} sets a point, seed {seed}");
    // The optimum, which comes last, has no count of missed jobs.
    let drawn = COLOURS.len() - usize::from(experiment.is_overload());
    area.draw(&Text::new(title, (64, 10), (FONT.0, FONT.1 + 3)))?;
    for ((row, colour), x) in rows.iter().take(drawn).zip(COLOURS).zip((64..).step_by(130)) {
        area.draw(&PathElement::new([(x, 46), (x + 24, 46)], colour.stroke_width(3)))?;
        area.draw(&Text::new(row.policy, (x + 30, 40), FONT))?;
    }
    Ok(())
}

fn draw_panel(
    area: &Area,
    label: &str,
    y: impl AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    rows: &[Row],
    figure: fn(&Row) -> Option<f64>,
) -> Result<()> {
    let x = spanning(rows.iter().map(|row| row.value)).unwrap_or(0.0..1.0);
    let pad = if x.is_empty() { 0.05 } else { (x.end - x.start) * 0.03 };
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(56)
        .build_cartesian_2d(x.start - pad..x.end + pad, y)?;
    let short = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style(FONT)
        .x_label_formatter(&short)
        .y_label_formatter(&short)
        .x_desc(rows.first().map_or("", |row| row.parameter))
        .y_desc(label)
        .draw()?;
    // Where lines coincide, the default policy's is drawn last and so stays in sight.
    for (column, colour) in COLOURS.into_iter().enumerate().rev() {
        let rows = rows.iter().skip(column).step_by(COLOURS.len());
        let points = rows.filter_map(|row| Some((row.value, figure(row)?)));
        let style = colour.filled().stroke_width(2);
        chart.draw_series(LineSeries::new(points, style).point_size(3))?;
    }
    Ok(())
}
