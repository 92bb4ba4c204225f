//! What a model has found, and how that is printed.
//!
//! A report has answers, and *points*: the model's figures at some values of one setting. Where the
//! model has no figure, a point has `null` and the report has a note with the reason.

use std::io;

use serde_json::{Value, json};

use crate::common::{print, text};
use crate::listing::{self, Row};

pub(super) struct Report {
    /// For JSON.
    pub answers: Row,
    /// The same for people.
    pub summary: String,
    pub layout: &'static Layout,
    pub points: Vec<Point>,
    /// Many more points, for a plot.
    pub curve: Vec<Point>,
    pub notes: Notes,
}

/// The names of a report's parts, and what a plot of it shows.
pub(super) struct Layout {
    /// The JSON name of the points.
    pub list: &'static str,
    /// The JSON name of what varies from point to point.
    pub setting: &'static str,
    pub axis: Axis,
    /// Each with the figures that it shows, and their names in the legend.
    pub panels: &'static [(Axis, &'static [(&'static str, &'static str)])],
}

#[derive(Clone, Copy)]
pub(super) enum Axis {
    Linear(&'static str),
    Logarithmic(&'static str),
}

pub(super) struct Point {
    pub setting: f64,
    pub formula: Row,
    pub simulated: Option<Row>,
}

#[derive(Default)]
pub(super) struct Notes(Vec<String>);

impl Notes {
    pub(super) fn add(&mut self, place: &str, note: impl std::fmt::Display) {
        self.0.push(format!("{place}, {note}"));
    }

    /// The answer, or else a note of why there is none.
    pub(super) fn keep<T>(&mut self, place: &str, answer: sennitdb_model::Result<T>) -> Option<T> {
        answer.map_err(|reason| self.add(place, reason)).ok()
    }
}

/// A figure with four digits, or all those of its whole part while they are few.
pub(super) fn figure(value: impl Into<Option<f64>>) -> Value {
    let Some(value) = value.into() else { return Value::Null };
    let short = if (1e3..1e9).contains(&value) { value.round() } else { four_digits(value) };
    if short.fract() == 0.0 && (0.0..1e15).contains(&short) {
        json!(short as u64)
    } else {
        json!(short)
    }
}

fn four_digits(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}

pub(super) fn milliseconds(seconds: impl Into<Option<f64>>) -> Value {
    figure(seconds.into().map(|seconds| seconds * 1e3))
}

/// The values at which a curve is drawn: `at` gets shares from 0 to 1.
pub(super) fn curve_settings(at: impl Fn(f64) -> f64) -> impl Iterator<Item = f64> {
    (0..=200).map(move |step| at(f64::from(step) / 200.0))
}

impl Point {
    pub(super) fn to_json(&self, layout: &Layout) -> Row {
        let simulated = self.simulated.clone().map(|row| ("simulated", Value::from_iter(row)));
        let setting = [(layout.setting, figure(self.setting))];
        setting.into_iter().chain(self.formula.clone()).chain(simulated).collect()
    }

    /// One row for the formulas, and one with the same columns for a simulation.
    fn to_rows(&self, layout: &Layout) -> Vec<Row> {
        let Some(simulated) = &self.simulated else { return vec![self.to_json(layout)] };
        let find = |row: &Row, name| row.iter().find(|cell| cell.0 == name).map(|c| c.1.clone());
        let extra = simulated.iter().filter(|(name, _)| find(&self.formula, *name).is_none());
        let names = Vec::from_iter(self.formula.iter().chain(extra).map(|(name, _)| *name));
        let row = |(by, row): (&str, &Row)| {
            let cells = names.iter().map(|name| (*name, find(row, *name).unwrap_or_default()));
            let start = [(layout.setting, figure(self.setting)), ("by", json!(by))];
            start.into_iter().chain(cells).collect()
        };
        [("formula", &self.formula), ("simulation", simulated)].map(row).into()
    }
}

impl Report {
    pub(super) fn show(self, as_json: bool) -> io::Result<()> {
        let Self { mut answers, summary, layout, points, notes: Notes(notes), .. } = self;
        if as_json {
            let rows = Vec::from_iter(points.iter().map(|point| point.to_json(layout)));
            answers.extend([(layout.list, listing::to_json(&rows)), ("notes", json!(notes))]);
            print::line(text::json(&Value::from_iter(answers)))?;
        } else {
            let rows = Vec::from_iter(points.iter().flat_map(|point| point.to_rows(layout)));
            print::bytes(format!("{summary}\n\n{}", listing::to_text(&rows)).as_bytes())?;
            notes.iter().for_each(print::note);
        }
        Ok(())
    }
}
