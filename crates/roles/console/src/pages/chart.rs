//! Figures over time, as SVG.

use std::fmt::Write;

use history::records::Span;
use maud::{Markup, html};

use super::format::{self, figure, scaled};
use super::view::View;
use crate::api::figures::{self, Figures, Line};
use crate::clock::{self, DAY, HOUR, MINUTE, Seconds};
use crate::problem::Result;

const TICKS: [Seconds; 13] = [
    MINUTE,
    3 * MINUTE,
    10 * MINUTE,
    30 * MINUTE,
    HOUR,
    2 * HOUR,
    4 * HOUR,
    12 * HOUR,
    DAY,
    2 * DAY,
    5 * DAY,
    14 * DAY,
    60 * DAY,
];
/// A step that has only just begun has too few seconds for a rate.
const LEAST_SECONDS: Seconds = 4;
const HEIGHT: f64 = 1000.0;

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
    until: Seconds,
    pub lines: Vec<Line>,
    /// Each time, what happened, and whether that is bad.
    pub marks: Vec<(Seconds, String, bool)>,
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

    fn is_stacked(&self) -> bool {
        matches!(self.unit, Unit::Rate | Unit::Bits)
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

    fn x(&self, time: Seconds) -> String {
        format!("{:.2}%", 100.0 * (time - self.span.from) as f64 / (self.span.to - self.span.from) as f64)
    }

    /// For each line, how high it is drawn at each step.
    fn heights(&self) -> Vec<Vec<Option<f64>>> {
        let mut below = vec![0.0; self.span.steps()];
        let of_line = |line: &Line| {
            let height = |(at, below): (usize, &mut f64)| {
                *below = self.value(line, at)? + if self.is_stacked() { *below } else { 0.0 };
                Some(*below)
            };
            below.iter_mut().enumerate().map(height).collect()
        };
        self.lines.iter().map(of_line).collect()
    }

    pub fn draw(&self, label: &str) -> Markup {
        let heights = self.heights();
        let most = heights.iter().flatten().flatten().fold(0.0, |most, height| height.max(most));
        let top = if most > 0.0 { round_up(most) } else { 1.0 };
        let top = if self.unit == Unit::Percent { top.min(100.0).max(most) } else { top };
        let is_named = self.lines.iter().any(|line| !line.name.is_empty());
        html! {
            figure.chart data-from=(self.span.from) data-step=(self.span.step) data-tips=(self.tips()) {
                .scale aria-hidden="true" {
                    @for part in [1.0, 0.5, 0.0] { span { @if most > 0.0 { (self.text(top * part)) } } }
                }
                svg.plot role="img" aria-label=(label) {
                    @for y in ["0", "50%", "100%"] { line.grid x2="100%" y1=(y) y2=(y) {} }
                    svg viewBox={ "0 0 " (self.span.steps()) " " (HEIGHT) } preserveAspectRatio="none" {
                        @for (at, own) in heights.iter().enumerate().rev() {
                            @if self.is_stacked() { path class={ "area c" (at) } d=(outline(own, top, true)) {} }
                            path class={ "line c" (at) } d=(outline(own, top, false)) {}
                        }
                    }
                    (self.axis())
                    @for (time, what, is_bad) in &self.marks {
                        g.mark.bad[*is_bad] {
                            title { (what) }
                            line x1=(self.x(*time)) x2=(self.x(*time)) y2="100%" {}
                            circle cx=(self.x(*time)) r="4.5" {}
                        }
                    }
                    @if self.lines.is_empty() { text.nothing x="50%" y="35%" { "Nothing in this time" } }
                }
                @if is_named { (self.legend()) }
                @if self.is_a_sliver() { p.hint { "The figures have only just begun. " a href="?range=15m" { "Show the last 15 minutes" } } }
            }
        }
    }

    /// Whether all its figures are of the last minutes of a day.
    fn is_a_sliver(&self) -> bool {
        let Span { from, to, step } = self.span;
        let now = clock::now();
        let earlier = ((now - 15 * MINUTE - from).max(0) / step) as usize;
        let is_blank = |line: &Line| line.values.iter().take(earlier).all(|value| value.unwrap_or(0.0) == 0.0);
        to > now && to - from >= DAY && step < HOUR && !self.lines.is_empty() && self.lines.iter().all(is_blank)
    }

    fn axis(&self) -> Markup {
        let Span { from, to, .. } = self.span;
        let every = TICKS.into_iter().find(|every| (to - from) / every <= 7).unwrap_or((to - from) / DAY / 6 * DAY);
        let is_inside =
            |time: &Seconds, margin: Seconds| (from + (to - from) / margin..to - (to - from) / margin).contains(time);
        let ticks = (from / every..=to / every)
            .map(|number| (number * every, number % 2 == 1))
            .filter(|(time, _)| is_inside(time, 40));
        let pattern = |time: Seconds| match () {
            () if to - from > 400 * DAY => "%b %Y",
            () if time % DAY == 0 && to - from > DAY + HOUR => "%-d %b",
            () => "%H:%M",
        };
        let midnight =
            Some(clock::now() / DAY * DAY).filter(|time| (from + 1..to).contains(time) && to - from < 3 * DAY);
        html! {
            @for (time, is_odd) in ticks {
                text.tick.extra[is_odd] x=(self.x(time)) y="100%" dy="18" { (clock::format(time, pattern(time))) }
            }
            @if let Some(time) = midnight {
                line.midnight x1=(self.x(time)) x2=(self.x(time)) y1="-18" y2="100%" {}
                text.day.before x=(self.x(time)) dx="-6" y="-8" { "Yesterday" }
                text.day x=(self.x(time)) dx="6" y="-8" { "Today" }
            }
        }
    }

    fn legend(&self) -> Markup {
        let total = |line: &Line| match self.unit {
            Unit::Rate => format::thousands(line.total as u64),
            Unit::Bits => format::bytes(line.total as u64),
            _ => self.text(line.total),
        };
        html! {
            ul.legend {
                @for (at, line) in self.lines.iter().enumerate() {
                    li class={ "c" (at) } { span { (if line.name.is_empty() { "(no site)" } else { &line.name }) } b { (total(line)) } }
                }
                @if !self.marks.is_empty() { li.marked { "Change of state" } }
            }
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

/// To a number whose half is round too.
fn round_up(most: f64) -> f64 {
    let power = 10f64.powf(most.log10().floor());
    [1.0, 1.2, 1.6, 2.0, 3.0, 4.0, 6.0, 8.0]
        .map(|digits| digits * power)
        .into_iter()
        .find(|top| *top >= most)
        .unwrap_or(10.0 * power)
}

/// Each step is flat, so that a single one shows.
fn outline(heights: &[Option<f64>], top: f64, is_closed: bool) -> String {
    let mut path = String::new();
    let mut at = 0;
    for run in heights.chunk_by(|one, other| one.is_some() == other.is_some()) {
        for (offset, y) in run.iter().flatten().map(|height| (HEIGHT - HEIGHT * height / top).round()).enumerate() {
            let _ = match offset {
                0 if is_closed => write!(path, "M{at} {HEIGHT}V{y}h1"),
                0 => write!(path, "M{at} {y}h1"),
                _ => write!(path, "V{y}h1"),
            };
        }
        path.extend((is_closed && run[0].is_some()).then(|| format!("V{HEIGHT}z")));
        at += run.len();
    }
    path
}
