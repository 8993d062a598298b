//! The history's figures, in their units, for the `chart` crate to draw.

use chart::{Mark, TimeAxis, TimeChart};
use history::records::Span;
use maud::{Markup, Render, html};

use super::format::{self, figure, scaled};
use super::view::View;
use crate::api::figures::{self, Figures, Line};
use crate::clock::{self, DAY, HOUR, MINUTE, Seconds};
use crate::problem::Result;

/// A step that has only just begun has too few seconds for a rate.
const LEAST_SECONDS: Seconds = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    /// Counts, shown for each second and stacked.
    Rate,
    /// Bytes, shown as bits for each second and stacked.
    Bits,
    Percent,
    Plain,
}

pub struct Chart {
    unit: Unit,
    span: Span,
    /// When the figures were read, which may be in the middle of a step.
    until: Seconds,
    pub lines: Vec<Line>,
    pub marks: Vec<Mark>,
}

impl View {
    /// `question` has the metric, and what else the history is to be asked.
    pub fn chart(&self, unit: Unit, question: &[(&str, &str)]) -> Result<Chart> {
        let Figures { until, lines, span, .. } = self.call(figures::history, question)?;
        Ok(Chart { unit, span, until: clock::parse(&until).unwrap_or(0), lines, marks: Vec::new() })
    }
}

impl Chart {
    pub fn total(&self) -> u64 {
        self.lines.iter().map(|line| line.total).sum::<f64>() as u64
    }

    /// Each line as a percentage of the one of its name in `whole`.
    pub fn share_of(&self, whole: &Self) -> Self {
        let line = |all: &Line| {
            let part = self.lines.iter().find(|line| line.name == all.name);
            let share = |(at, all): (usize, &Option<f64>)| {
                Some(100.0 * part.and_then(|part| part.values[at]).unwrap_or(0.0) / all.filter(|all| *all > 0.0)?)
            };
            let total = 100.0 * part.map_or(0.0, |part| part.total) / all.total.max(1.0);
            Line { name: all.name.clone(), total, values: all.values.iter().enumerate().map(share).collect() }
        };
        // The two were asked for one after the other, so a step may have ended in between.
        let lines = whole.lines.iter().filter(|_| self.span == whole.span).map(line).collect();
        Self { unit: Unit::Percent, span: whole.span, until: whole.until, lines, marks: Vec::new() }
    }

    fn start(&self, at: usize) -> Seconds {
        self.span.from + at as Seconds * self.span.step
    }

    fn value(&self, line: &Line, at: usize) -> Option<f64> {
        let seconds = (self.until - self.start(at)).min(self.span.step);
        let per_second = || (seconds >= LEAST_SECONDS).then_some(line.values[at]? / seconds as f64);
        match self.unit {
            Unit::Rate => per_second(),
            Unit::Bits => per_second().map(|bytes| 8.0 * bytes),
            _ => line.values[at],
        }
    }

    fn text(&self, value: f64) -> String {
        match self.unit {
            Unit::Rate => scaled(value, "") + "/s",
            Unit::Bits => scaled(value, "bit/s"),
            Unit::Percent => figure(value) + "%",
            Unit::Plain => scaled(value, ""),
        }
    }

    pub fn draw(&self, label: &str) -> Markup {
        let Span { from, to, step } = self.span;
        let steps = self.span.steps();
        let lines = self.lines.iter().map(|line| chart::Line {
            name: &line.name,
            values: (0..steps).map(|at| self.value(line, at)).collect(),
            total: self.total_text(line),
        });
        let footer = html! {
            @if self.is_a_sliver() { p.hint { "The figures have only just begun. " a href="?range=15m" { "Show the last 15 minutes" } } }
        };
        TimeChart {
            label,
            axis: TimeAxis { from, to, step, steps, now: clock::now(), format: clock::format },
            lines: lines.collect(),
            is_stacked: matches!(self.unit, Unit::Rate | Unit::Bits),
            ceiling: (self.unit == Unit::Percent).then_some(100.0),
            marks: &self.marks,
            show: &|value| self.text(value),
            tips: self.tips(),
            footer,
        }
        .render()
    }

    /// Whether the chart spans a day or more, and has figures only for its last minutes.
    fn is_a_sliver(&self) -> bool {
        let Span { from, to, step } = self.span;
        let now = clock::now();
        let earlier = ((now - 15 * MINUTE - from).max(0) / step) as usize;
        let is_blank = |line: &Line| line.values.iter().take(earlier).all(|value| value.unwrap_or(0.0) == 0.0);
        to > now && to - from >= DAY && step < HOUR && !self.lines.is_empty() && self.lines.iter().all(is_blank)
    }

    fn total_text(&self, line: &Line) -> String {
        match self.unit {
            Unit::Rate => format::thousands(line.total as u64),
            Unit::Bits => format::bytes(line.total as u64),
            Unit::Percent | Unit::Plain => self.text(line.total),
        }
    }

    /// For the script: each step's values, as text.
    fn tips(&self) -> String {
        let step = |at| {
            self.lines
                .iter()
                .map(|line| format::known(self.value(line, at), |value| self.text(value)))
                .collect::<Vec<_>>()
                .join("|")
        };
        (0..self.span.steps()).map(step).collect::<Vec<_>>().join(";")
    }
}
