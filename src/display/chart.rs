//! A page's charts, in SVG.

use maud::{Markup, Render, html};

const MAX_LABELS: usize = 10;

/// Stacked bars. Positions and sizes are percentages of the plot.
#[derive(Clone)]
pub struct Chart {
    title: String,
    /// Each part's label, and the class that colours it.
    legend: Vec<(&'static str, &'static str)>,
    /// The labels of the top, middle and bottom grid lines.
    scale: [String; 3],
    /// The labels of the first and the last bar, or of each where they are few.
    ends: Vec<String>,
    is_each: bool,
    blocks: Vec<Block>,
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

/// A band and a mark in it. Without its lower or upper end, the band reaches the edge of the plot.
pub struct Range {
    pub label: String,
    pub tip: String,
    pub low: Option<f64>,
    pub own: Option<f64>,
    pub high: Option<f64>,
}

impl Chart {
    /// `band` and `mark` are the legend.
    pub fn ranges(
        title: String,
        band: &'static str,
        mark: &'static str,
        ranges: &[Range],
        show: fn(f64) -> String,
    ) -> Option<Self> {
        let most = ranges
            .iter()
            .filter_map(|range| {
                range.high.or(range.low.map(|low| 1.2 * low)).into_iter().chain(range.own).reduce(f64::max)
            })
            .reduce(f64::max)?;
        let unit = 2.0 * 10f64.powf(most.max(1e-9).log10().floor() - 1.0);
        let top = (most / unit).ceil().max(1.0) * unit;
        let step = 100.0 / ranges.len() as f64;
        let mut blocks = Vec::new();
        for (at, Range { tip, low, own, high, .. }) in
            ranges.iter().enumerate().filter(|(_, range)| range.low.or(range.high).is_some())
        {
            let width = (0.86 * step).min(8.0);
            let place = |figure: f64| 100.0 - 100.0 * figure / top;
            let mut add = |class, y: f64, height: f64| {
                let [x, y, width, height] = [(at as f64 + 0.5) * step - width / 2.0, y, width, height].map(round);
                blocks.push(Block { class, x, y, width, height, tip: tip.clone() });
            };
            let upper = high.map_or(0.0, place);
            let lower = low.map_or(100.0, place);
            add("band", upper, lower - upper);
            own.inspect(|own| add("second", place(*own) - 0.6, 1.2));
        }
        let labelled = ranges.iter().step_by(if ranges.len() <= MAX_LABELS { 1 } else { ranges.len() - 1 });
        let ends = labelled.map(|range| range.label.clone()).collect();
        Some(Self {
            title,
            legend: vec![(band, "band"), (mark, "second")],
            scale: [top, top / 2.0, 0.0].map(show),
            is_each: ranges.len() <= MAX_LABELS,
            ends,
            blocks,
        })
    }

    /// Each bar has a label, and a figure for each part of the legend. `show` writes a figure.
    pub fn stacked(
        title: String,
        legend: Vec<(&'static str, &'static str)>,
        bars: &[(String, Vec<u64>)],
        show: fn(u64) -> String,
    ) -> Option<Self> {
        let most = bars.iter().map(|(_, parts)| parts.iter().sum::<u64>()).max()?.max(1);
        let top = most.next_multiple_of(2 * 10u64.pow(most.ilog10().saturating_sub(1)));
        let step = 100.0 / bars.len() as f64;
        let mut blocks = Vec::new();
        for (at, (bar, parts)) in bars.iter().enumerate() {
            let mut y = 100.0;
            for ((label, class), count) in legend.iter().zip(parts).filter(|(_, count)| **count > 0) {
                let height = 100.0 * *count as f64 / top as f64;
                let tip = format!("{bar}: {} {label}", show(*count));
                y -= height;
                let [x, y, width, height] = [(at as f64 + 0.07) * step, y, 0.86 * step, height].map(round);
                blocks.push(Block { class, x, y, width, height, tip });
            }
        }
        let ends = [bars.first()?, bars.last()?].map(|(label, _)| label.clone()).into();
        Some(Self { title, legend, scale: [top, top / 2, 0].map(show), ends, is_each: false, blocks })
    }
}

impl Render for Chart {
    fn render(&self) -> Markup {
        html! {
            section {
                h2 { (self.title) }
                p { @for (label, class) in &self.legend { span class={ "key " (class) } { (label) } } }
                .plot {
                    .scale { @for label in &self.scale { span { (label) } } }
                    svg viewBox="0 0 100 100" preserveAspectRatio="none" role="img" aria-label=(self.title) {
                        @for y in [0, 50, 100] { line x1="0" x2="100" y1=(y) y2=(y) {} }
                        @for Block { class, x, y, width, height, tip } in &self.blocks {
                            rect class=(class) x=(x) y=(y) width=(width) height=(height) { title { (tip) } }
                        }
                    }
                    .period.each[self.is_each] { @for label in &self.ends { span { (label) } } }
                }
            }
        }
    }
}

fn round(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
