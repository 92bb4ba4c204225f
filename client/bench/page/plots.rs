//! The plots of a report, as SVG. `plotters` escapes the text in them.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor;

use crate::common::text::{count, one_line};

const WIDTH: u32 = 900;
const LEGEND_WIDTH: u32 = 190;
const FONT: (&str, u32) = ("sans-serif", 16);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(super) struct Series {
    name: String,
    values: Vec<f64>,
}

impl Series {
    pub(super) fn new(name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        Self { name: one_line(name), values: values.into_iter().collect() }
    }
}

/// Hues far apart for neighbours, in two shades.
fn colour(index: usize) -> HSLColor {
    HSLColor(
        (0.58 + index as f64 * 0.382) % 1.0,
        0.62,
        if index.is_multiple_of(2) { 0.42 } else { 0.55 },
    )
}

fn figure(value: &f64) -> String {
    match *value {
        100.0.. => count(value.round() as u64),
        _ => format!("{value:.2}").trim_end_matches('0').trim_end_matches('.').into(),
    }
}

/// The upper end of an axis that starts at zero.
fn ceiling(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.01, f64::max) * 1.12
}

/// Draws a plot, with a legend beside it for the `named` series.
fn render(height: u32, named: &[Series], draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    {
        let root =
            SVGBackend::with_string(&mut svg, (WIDTH, height.max(40 + 22 * named.len() as u32)))
                .into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) =
            root.split_horizontally(WIDTH - if named.is_empty() { 0 } else { LEGEND_WIDTH });
        draw(&plot)?;
        for (index, series) in named.iter().enumerate() {
            let top = 14 + 22 * index as i32;
            legend.draw(&Rectangle::new([(8, top), (22, top + 14)], colour(index).filled()))?;
            legend.draw(&Text::new(&*series.name, (30, top + 1), FONT))?;
        }
        root.present()?;
    }
    Ok(svg)
}

pub(super) fn bars(labels: &[String], series: &[Series; 1], unit: &str) -> Result<String> {
    render(70 + 28 * labels.len() as u32, &[], |area| draw_bars(area, labels, series, unit))
}

pub(super) fn stacked_bars(labels: &[String], series: &[Series], unit: &str) -> Result<String> {
    render(70 + 28 * labels.len() as u32, series, |area| draw_bars(area, labels, series, unit))
}

fn draw_bars(area: &Area, labels: &[String], series: &[Series], unit: &str) -> Result<()> {
    let rows = labels.len();
    let totals: Vec<f64> =
        (0..rows).map(|row| series.iter().map(|series| series.values[row]).sum()).collect();
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(30)
        .x_label_area_size(45)
        .y_label_area_size(110)
        .build_cartesian_2d(0.0..ceiling(totals.iter().copied()), rows as f64..0.0)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh().y_labels(0).x_labels(6).max_light_lines(0).x_label_formatter(&figure);
    mesh.label_style(FONT).axis_desc_style(FONT).x_desc(unit).draw()?;
    let aligned = |horizontal| {
        TextStyle::from(FONT).pos(text_anchor::Pos::new(horizontal, text_anchor::VPos::Center))
    };
    let (left, top) = area.get_base_pixel();
    for (row, label) in labels.iter().enumerate() {
        let (mut from, y) = (0.0, row as f64);
        for (index, series) in
            series.iter().enumerate().filter(|(_, series)| series.values[row] > 0.0)
        {
            let to = from + series.values[row];
            chart.draw_series([Rectangle::new(
                [(from, y + 0.15), (to, y + 0.85)],
                colour(index).filled(),
            )])?;
            from = to;
        }
        let ((start, middle), (end, _)) =
            (chart.backend_coord(&(0.0, y + 0.5)), chart.backend_coord(&(from, y)));
        area.draw(&Text::new(
            one_line(label),
            (start - left - 8, middle - top),
            aligned(text_anchor::HPos::Right),
        ))?;
        area.draw(&Text::new(
            figure(&from),
            (end - left + 6, middle - top),
            aligned(text_anchor::HPos::Left),
        ))?;
    }
    Ok(())
}

/// One line for each series, over evenly spaced `values` of the swept parameter.
pub(super) fn lines(
    parameter: &str,
    values: &[String],
    series: &[Series],
    unit: &str,
) -> Result<String> {
    let points = |series: &Series| (0..).map(f64::from).zip(series.values.clone()).collect();
    let label = |x: &f64| {
        values
            .get(x.round() as usize)
            .filter(|_| x.fract() == 0.0 && *x >= 0.0)
            .map(|value| one_line(value))
            .unwrap_or_default()
    };
    let axis = Axis {
        name: &one_line(parameter),
        span: -0.3..values.len() as f64 - 0.7,
        ticks: values.len() + 1,
        label: &label,
    };
    render(380, series, |area| draw_lines(area, axis, series.iter().map(points).collect(), unit))
}

pub(super) fn timeline(points: &[(f64, f64)]) -> Result<String> {
    let axis = Axis {
        name: "seconds",
        span: 0.0..ceiling(points.iter().map(|point| point.0)) / 1.1,
        ticks: 10,
        label: &figure,
    };
    render(320, &[], |area| draw_lines(area, axis, vec![points.into()], "commits per second"))
}

struct Axis<'a> {
    name: &'a str,
    span: std::ops::Range<f64>,
    ticks: usize,
    label: &'a dyn Fn(&f64) -> String,
}

fn draw_lines(area: &Area, axis: Axis, lines: Vec<Vec<(f64, f64)>>, unit: &str) -> Result<()> {
    let highest = ceiling(lines.iter().flatten().map(|point| point.1));
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .x_label_area_size(45)
        .y_label_area_size(85)
        .build_cartesian_2d(axis.span, 0.0..highest)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh()
        .x_labels(axis.ticks)
        .y_labels(6)
        .max_light_lines(0)
        .x_label_formatter(axis.label)
        .y_label_formatter(&figure);
    mesh.label_style(FONT).axis_desc_style(FONT).x_desc(axis.name).y_desc(unit).draw()?;
    for (index, line) in lines.into_iter().enumerate() {
        chart
            .draw_series(line.iter().map(|point| Circle::new(*point, 3, colour(index).filled())))?;
        chart.draw_series(LineSeries::new(line, colour(index).stroke_width(2)))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text() {
        let hostile = "</text><script>alert(\"&\")</script>";
        let (labels, series) = ([hostile.to_owned()], [Series::new(hostile, [1.0])]);
        for svg in
            [stacked_bars(&labels, &series, hostile), lines(hostile, &labels, &series, hostile)]
        {
            let svg = svg.unwrap();
            assert!(
                !svg.contains("<script") && svg.matches("&lt;script&gt;").count() >= 3,
                "{svg}"
            );
        }
    }
}
