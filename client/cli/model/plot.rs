//! A report as SVG: panels one above the other, with lines for formulas and dots for simulations.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::report::{Axis, Point, Report, figure};
use crate::listing::Row;

const WIDTH: u32 = 900;
const PANEL_HEIGHT: u32 = 300;
const LEGEND_WIDTH: u32 = 230;
const FONT: (&str, u32) = ("sans-serif", 16);
const COLOURS: [RGBColor; 3] =
    [RGBColor(41, 110, 174), RGBColor(214, 104, 40), RGBColor(52, 140, 82)];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One figure, in the coordinates of its panel.
struct Series {
    name: &'static str,
    line: Vec<(f64, f64)>,
    dots: Vec<(f64, f64)>,
}

pub(super) fn draw(report: &Report) -> Result<String> {
    let (across, panels) = (report.layout.axis, report.layout.panels);
    let mut svg = String::new();
    {
        let size = (WIDTH, PANEL_HEIGHT * panels.len() as u32);
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        for (area, (up, figures)) in root.split_evenly((panels.len(), 1)).iter().zip(panels) {
            let series = Vec::from_iter(figures.iter().map(|(column, name)| {
                let place = |point: &Point, row: &Row| {
                    let value = row.iter().find(|cell| cell.0 == *column)?.1.as_f64()?;
                    Some((across.position(point.setting)?, up.position(value)?))
                };
                let line = report.curve.iter().filter_map(|p| place(p, &p.formula));
                let dots = report.points.iter().filter_map(|p| place(p, p.simulated.as_ref()?));
                Series { name, line: line.collect(), dots: dots.collect() }
            }));
            let (chart, legend) = area.split_horizontally(WIDTH - LEGEND_WIDTH);
            draw_chart(&chart, across, *up, &series)?;
            draw_legend(&legend, &series)?;
        }
        root.present()?;
    }
    Ok(svg)
}

fn draw_chart(area: &Area, across: Axis, up: Axis, series: &[Series]) -> Result<()> {
    let all = || series.iter().flat_map(|series| series.line.iter().chain(&series.dots));
    let (width, height) = (across.span(all().map(|at| at.0)), up.span(all().map(|at| at.1)));
    let ticks = (across.ticks(&width), up.ticks(&height));
    let mut chart = ChartBuilder::on(area)
        .margin(15)
        .margin_right(30)
        .x_label_area_size(45)
        .y_label_area_size(95)
        .build_cartesian_2d(width, height)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_labels(ticks.0)
        .y_labels(ticks.1)
        .x_label_formatter(&|position| across.label(*position))
        .y_label_formatter(&|position| up.label(*position))
        .label_style(FONT)
        .axis_desc_style(FONT)
        .x_desc(across.name())
        .y_desc(up.name())
        .draw()?;
    for (series, colour) in series.iter().zip(COLOURS) {
        chart.draw_series(LineSeries::new(series.line.iter().copied(), colour.stroke_width(2)))?;
        chart.draw_series(series.dots.iter().map(|at| Circle::new(*at, 4, colour.filled())))?;
    }
    Ok(())
}

fn draw_legend(area: &Area, series: &[Series]) -> Result<()> {
    let mut y = 22;
    for (series, colour) in series.iter().zip(COLOURS) {
        if !series.line.is_empty() {
            area.draw(&PathElement::new([(0, y), (18, y)], colour.stroke_width(2)))?;
            area.draw(&Text::new(series.name, (26, y - 6), FONT))?;
            y += 22;
        }
        if !series.dots.is_empty() {
            area.draw(&Circle::new((9, y), 4, colour.filled()))?;
            area.draw(&Text::new(format!("{}, simulated", series.name), (26, y - 6), FONT))?;
            y += 22;
        }
    }
    Ok(())
}

impl Axis {
    fn name(self) -> &'static str {
        let (Self::Linear(name) | Self::Logarithmic(name)) = self;
        name
    }

    fn position(self, value: f64) -> Option<f64> {
        match self {
            Self::Linear(_) => Some(value),
            Self::Logarithmic(_) => (value > 0.0).then(|| value.log10()),
        }
    }

    fn label(self, position: f64) -> String {
        match self {
            Self::Linear(_) => figure(position).to_string(),
            Self::Logarithmic(_) if position.abs() > 5.0 => format!("1e{position:.0}"),
            Self::Logarithmic(_) => figure(10f64.powf(position)).to_string(),
        }
    }

    /// From zero, or in whole powers of ten.
    fn span(self, positions: impl Iterator<Item = f64>) -> Range<f64> {
        let ends = positions.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (least, most) = ends.unwrap_or((0.0, 1.0));
        match self {
            Self::Linear(_) => 0.0..most.max(1e-9) * 1.05,
            Self::Logarithmic(_) => least.floor()..most.ceil().max(least.floor() + 1.0),
        }
    }

    /// At most. A logarithmic axis gets none between two powers of ten.
    fn ticks(self, span: &Range<f64>) -> usize {
        match self {
            Self::Linear(_) => 8,
            Self::Logarithmic(_) => ((span.end - span.start) as usize + 1).min(8),
        }
    }
}
