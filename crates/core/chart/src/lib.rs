//! Charts in SVG: bars for the pages that commands print, and lines over time for the console.
//!
//! A chart has classes but no colours. Those come from the style sheet of the page that holds it.

mod bars;
mod scale;
mod time_axis;
mod time_chart;

pub use bars::{Bar, BarChart, Part, Range};
pub use time_axis::TimeAxis;
pub use time_chart::{Line, Mark, TimeChart};
