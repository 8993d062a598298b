//! Daily counters to scores.
//!
//! [`Counting`] turns lookups into cells: one for each domain, day, resolver set and counter. [`CellCollector`]
//! gathers cells from there and from saved days, and sorts them within a memory bound. [`Ranker`] reads them in that
//! order, once for each question, so no table of all domains is ever held.

mod count;
mod day;
mod parse_error;
mod parts;
mod period_choice;
mod rates;
mod recipe;
mod score;
mod sort;

pub use count::{Counting, HashKey, Rules, SetId, Suffixes};
pub use day::{Day, Period};
pub use parse_error::ParseError;
pub use parts::Parts;
pub use period_choice::{InvalidPeriods, NothingToCompare, PeriodChoice, Periods};
pub use rates::RateCard;
pub use recipe::{COUNTERS, Counter, Extra, Grouping, Level, Recipe};
pub use score::{Band, List, Method, Place, Ranker, Rise, Score, Shape, Standing, Target, Unregistered};
pub use sort::{Cell, CellCollector, DayFacts, Figures, Medium, Scratch, SortedCells, Survey, Trust};
