//! Lines or stacked areas over time.

use maud::{Markup, Render, html};

use crate::TimeAxis;
use crate::scale::Scale;

/// The height of the plot in its own units, to which positions are rounded.
const HEIGHT: f64 = 1000.0;

pub struct TimeChart<'a> {
    /// What a screen reader says of the chart.
    pub label: &'a str,
    pub axis: TimeAxis,
    pub lines: Vec<Line<'a>>,
    pub is_stacked: bool,
    /// The scale ends here at the latest, unless a value is higher.
    pub ceiling: Option<f64>,
    pub marks: &'a [Mark],
    /// Writes a value with its unit.
    pub show: &'a dyn Fn(f64) -> String,
    /// The values as text, for the page's script to show under the pointer.
    pub tips: String,
    /// What follows the legend.
    pub footer: Markup,
}

pub struct Line<'a> {
    /// If no line has a name, there is no legend.
    pub name: &'a str,
    /// A value for each step of the axis. The line has a gap where one is not known.
    pub values: Vec<Option<f64>>,
    /// What the legend says beside the name.
    pub total: String,
}

/// Something that happened, drawn across the plot.
pub struct Mark {
    pub time: i64,
    pub text: String,
    pub is_bad: bool,
}

impl TimeChart<'_> {
    /// For each line, how high it is drawn at each step.
    fn heights(&self) -> Vec<Vec<Option<f64>>> {
        let mut lines: Vec<_> = self.lines.iter().map(|line| line.values.clone()).collect();
        if self.is_stacked {
            let mut stacked = vec![0.0; self.axis.steps];
            for line in &mut lines {
                for (height, below) in line.iter_mut().zip(&mut stacked) {
                    if let Some(height) = height {
                        *height += *below;
                        *below = *height;
                    }
                }
            }
        }
        lines
    }

    fn legend(&self) -> Markup {
        html! {
            ul.legend {
                @for (colour, line) in self.lines.iter().enumerate() {
                    li class={ "c" (colour) } {
                        span { (if line.name.is_empty() { "(no site)" } else { line.name }) }
                        b { (line.total) }
                    }
                }
                @if !self.marks.is_empty() { li.marked { "Change of state" } }
            }
        }
    }
}

impl Render for TimeChart<'_> {
    fn render(&self) -> Markup {
        let heights = self.heights();
        let highest = heights.iter().flatten().flatten().fold(0.0, |highest, height| height.max(highest));
        let mut scale = Scale::steady(highest);
        if let Some(ceiling) = self.ceiling {
            scale.top = scale.top.min(ceiling).max(highest);
        }
        let axis = &self.axis;
        html! {
            figure.chart data-from=(axis.from) data-step=(axis.step) data-tips=(self.tips) {
                .scale aria-hidden="true" {
                    @for label in scale.labels(self.show) { span { @if highest > 0.0 { (label) } } }
                }
                svg.plot role="img" aria-label=(self.label) {
                    @for y in ["0", "50%", "100%"] { line.grid x2="100%" y1=(y) y2=(y) {} }
                    svg viewBox={ "0 0 " (axis.steps) " " (HEIGHT) } preserveAspectRatio="none" {
                        @for (colour, line) in heights.iter().enumerate().rev() {
                            @if self.is_stacked { path class={ "area c" (colour) } d=(outline(line, scale, Shape::Area)) {} }
                            path class={ "line c" (colour) } d=(outline(line, scale, Shape::Line)) {}
                        }
                    }
                    (axis)
                    @for mark in self.marks {
                        g.mark.bad[mark.is_bad] {
                            title { (mark.text) }
                            line x1=(axis.x(mark.time)) x2=(axis.x(mark.time)) y2="100%" {}
                            circle cx=(axis.x(mark.time)) r="4.5" {}
                        }
                    }
                    @if self.lines.is_empty() { text.nothing x="50%" y="35%" { "Nothing in this time" } }
                }
                @if self.lines.iter().any(|line| !line.name.is_empty()) { (self.legend()) }
                (self.footer)
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Line,
    /// The line, closed along the bottom of the plot.
    Area,
}

/// An SVG path through the heights. Each step is flat, so that even a single one shows.
fn outline(heights: &[Option<f64>], scale: Scale, shape: Shape) -> String {
    let mut path = String::new();
    let mut x = 0;
    for run in heights.chunk_by(|a, b| a.is_some() == b.is_some()) {
        for (offset, height) in run.iter().flatten().enumerate() {
            let y = scale.y(*height, HEIGHT).round();
            path += &match offset {
                0 if shape == Shape::Area => format!("M{x} {HEIGHT}V{y}h1"),
                0 => format!("M{x} {y}h1"),
                _ => format!("V{y}h1"),
            };
        }
        if shape == Shape::Area && run[0].is_some() {
            path += &format!("V{HEIGHT}z");
        }
        x += run.len();
    }
    path
}
