//! Bar charts, for pages that have no script.

use maud::{Markup, Render, html};

use crate::scale::{GRID, Scale};

/// The plot's width and height, so that positions and sizes are percentages of it.
const SIZE: f64 = 100.0;
/// Up to this many ranges get a label each.
const MAX_LABELS: usize = 10;
/// The share of its slot that a bar fills, and the share that is left on each side.
const BAR_WIDTH: f64 = 0.86;
const BAR_MARGIN: f64 = 0.07;
const MAX_RANGE_WIDTH: f64 = 8.0;
const MARK_HEIGHT: f64 = 1.2;

#[derive(Clone)]
pub struct BarChart {
    title: String,
    legend: Vec<Part>,
    scale_labels: [String; 3],
    /// The labels of the first and the last bar, or of each where they are few.
    bar_labels: Vec<String>,
    is_each_labelled: bool,
    blocks: Vec<Block>,
}

/// An entry of the legend.
#[derive(Clone, Copy)]
pub struct Part {
    pub label: &'static str,
    /// The class that colours this part of each bar.
    pub class: &'static str,
}

pub struct Bar {
    pub label: String,
    /// A figure for each part of the legend, from the bottom up.
    pub parts: Vec<u64>,
}

/// A band with a mark in it. Without its lower or upper end, the band reaches the edge of the plot.
pub struct Range {
    pub label: String,
    pub tip: String,
    pub low: Option<f64>,
    pub mark: Option<f64>,
    pub high: Option<f64>,
}

#[derive(Clone)]
struct Block {
    class: &'static str,
    x: f64,
    y: f64,
    width: f64,
    height: f64,
    tip: String,
}

impl Range {
    /// How high the scale must reach. A band without an upper end needs some room above its lower one.
    fn highest(&self) -> Option<f64> {
        let band = self.high.or(self.low.map(|low| 1.2 * low));
        band.into_iter().chain(self.mark).reduce(f64::max)
    }
}

impl BarChart {
    /// The two labels make the legend, and `show` writes a figure. Gives `None` if there is nothing to draw.
    pub fn ranges(
        title: String,
        band_label: &'static str,
        mark_label: &'static str,
        ranges: &[Range],
        show: fn(f64) -> String,
    ) -> Option<Self> {
        let band = Part { label: band_label, class: "band" };
        let mark = Part { label: mark_label, class: "second" };
        let scale = Scale::close(ranges.iter().filter_map(Range::highest).reduce(f64::max)?);
        let slot = SIZE / ranges.len() as f64;
        let width = (BAR_WIDTH * slot).min(MAX_RANGE_WIDTH);
        let mut blocks = Vec::new();
        for (position, range) in ranges.iter().enumerate() {
            if range.low.is_none() && range.high.is_none() {
                continue;
            }
            let x = (position as f64 + 0.5) * slot - width / 2.0;
            let upper = range.high.map_or(0.0, |high| scale.y(high, SIZE));
            let lower = range.low.map_or(SIZE, |low| scale.y(low, SIZE));
            blocks.push(Block { class: band.class, x, y: upper, width, height: lower - upper, tip: range.tip.clone() });
            if let Some(value) = range.mark {
                let y = scale.y(value, SIZE) - MARK_HEIGHT / 2.0;
                blocks.push(Block { class: mark.class, x, y, width, height: MARK_HEIGHT, tip: range.tip.clone() });
            }
        }
        let is_each_labelled = ranges.len() <= MAX_LABELS;
        let labelled = ranges.iter().step_by(if is_each_labelled { 1 } else { ranges.len() - 1 });
        let bar_labels = labelled.map(|range| range.label.clone()).collect();
        Some(Self {
            title,
            legend: vec![band, mark],
            scale_labels: scale.labels(show),
            bar_labels,
            is_each_labelled,
            blocks,
        })
    }

    /// `show` writes a figure. Gives `None` if there are no bars.
    pub fn stacked(title: String, legend: Vec<Part>, bars: &[Bar], show: fn(u64) -> String) -> Option<Self> {
        let scale = Scale::whole(bars.iter().map(|bar| bar.parts.iter().sum::<u64>()).max()?);
        let slot = SIZE / bars.len() as f64;
        let mut blocks = Vec::new();
        for (position, bar) in bars.iter().enumerate() {
            let x = (position as f64 + BAR_MARGIN) * slot;
            let mut y = SIZE;
            for (part, &count) in legend.iter().zip(&bar.parts).filter(|(_, count)| **count > 0) {
                let height = scale.length(count as f64, SIZE);
                y -= height;
                let tip = format!("{}: {} {}", bar.label, show(count), part.label);
                blocks.push(Block { class: part.class, x, y, width: BAR_WIDTH * slot, height, tip });
            }
        }
        let bar_labels = vec![bars.first()?.label.clone(), bars.last()?.label.clone()];
        let scale_labels = scale.labels(|value| show(value as u64));
        Some(Self { title, legend, scale_labels, bar_labels, is_each_labelled: false, blocks })
    }
}

impl Render for BarChart {
    fn render(&self) -> Markup {
        html! {
            section {
                h2 { (self.title) }
                p { @for part in &self.legend { span class={ "key " (part.class) } { (part.label) } } }
                .plot {
                    .scale { @for label in &self.scale_labels { span { (label) } } }
                    svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label=(self.title) {
                        @for y in GRID.map(|share| SIZE - SIZE * share) { line x1="0" x2="100" y1=(y) y2=(y) {} }
                        @for Block { class, x, y, width, height, tip } in &self.blocks {
                            rect class=(class) x=(round(*x)) y=(round(*y)) width=(round(*width)) height=(round(*height)) {
                                title { (tip) }
                            }
                        }
                    }
                    .period.each[self.is_each_labelled] { @for label in &self.bar_labels { span { (label) } } }
                }
            }
        }
    }
}

fn round(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
