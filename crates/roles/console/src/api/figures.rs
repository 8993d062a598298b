//! The history: figures over time, and changes of state.

use std::collections::BTreeMap;

use history::records::{EventFilter, Point, Span};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging, Times};
use crate::caller::{Caller, Permission};
use crate::clock;
use crate::problem::Result;
use history::{GAUGE_SCALE, Metric};

const USUAL_LINES: usize = 8;
const MAX_LINES: usize = 100;
pub const OTHERS: &str = "(others)";

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum By {
    #[default]
    Nothing,
    /// The server, response code, kind or class.
    Part,
    Site,
}

#[derive(Deserialize, JsonSchema)]
pub struct Question {
    pub metric: Metric,
    /// A service or a host. Without one, the sum of all that the caller sees.
    pub subject: Option<String>,
    #[serde(default)]
    pub by: By,
    /// How many lines there may be: 8 if it is left out, and 100 at most. The smallest counts share the last.
    pub lines: Option<usize>,
    #[serde(flatten)]
    pub times: Times,
}

#[derive(Serialize, JsonSchema)]
pub struct Figures {
    pub from: String,
    pub step_seconds: i64,
    /// The time of the latest figure that the history has.
    pub until: String,
    /// By name.
    pub lines: Vec<Line>,
    #[serde(skip)]
    pub span: Span,
}

#[derive(Clone, Serialize, JsonSchema)]
#[schemars(rename = "FigureLine")]
pub struct Line {
    pub name: String,
    /// For a gauge, the mean.
    pub total: f64,
    /// The count in each step, or a gauge's mean in it.
    pub values: Vec<Option<f64>>,
}

fn subject(caller: &Caller, name: Option<&str>) -> Result<String> {
    name.map_or_else(|| caller.total_subject(), |name| caller.visible_name("service or host", name))
}

pub fn history(caller: &Caller, question: Question) -> Result<Figures> {
    let Question { metric, by, .. } = question;
    caller.require(if metric.is_the_providers() { Permission::ReadNetwork } else { Permission::Read })?;
    let span = question.times.span()?;
    let subject = subject(caller, question.subject.as_deref())?;
    let visible_span = visible(caller, &subject, span)?;
    let mut groups = BTreeMap::<String, Group>::new();
    for (series, points) in caller.history(|store| store.points(metric.name(), &subject, visible_span))? {
        let name = match by {
            By::Nothing => String::new(),
            By::Part => series.part,
            By::Site => series.site,
        };
        groups.entry(name).or_insert_with_key(|name| Group::new(name)).add(points);
    }
    let max_lines = question.lines.unwrap_or(USUAL_LINES).clamp(1, MAX_LINES);
    let groups = keep_largest(groups.into_values().collect(), max_lines, metric);
    Ok(Figures {
        from: clock::text(span.from),
        step_seconds: span.step,
        until: clock::text(caller.history(|store| store.written_until())?),
        lines: groups.into_iter().map(|group| group.into_line(metric, span)).collect(),
        span,
    })
}

/// The series of the history that add up to one line.
struct Group {
    name: String,
    total: Point,
    series: Vec<Vec<Point>>,
}

impl Group {
    fn new(name: &str) -> Self {
        Self { name: name.into(), total: Point::default(), series: Vec::new() }
    }

    fn add(&mut self, points: Vec<Point>) {
        for point in &points {
            self.total.add(*point);
        }
        self.series.push(points);
    }

    fn into_line(self, metric: Metric, span: Span) -> Line {
        let mut points = vec![Point::default(); span.steps()];
        for series in &self.series {
            // A series may start later than the span does, so the two are lined up at their ends.
            for (sum, point) in points.iter_mut().rev().zip(series.iter().rev()) {
                sum.add(*point);
            }
        }
        let mut total = Point::default();
        for point in &points {
            total.add(*point);
        }
        let values = points.into_iter().map(|point| value(metric, point)).collect();
        Line { name: self.name, total: value(metric, total).unwrap_or(0.0), values }
    }
}

/// A counter's sum, or a gauge's mean. A gauge that was never read has no value.
fn value(metric: Metric, point: Point) -> Option<f64> {
    if metric.is_gauge() {
        (point.count > 0).then(|| point.sum as f64 / point.count as f64 / GAUGE_SCALE)
    } else {
        Some(point.sum as f64)
    }
}

/// The largest groups, in order of name. A counter's other groups share the last line, and a gauge's are left out.
fn keep_largest(mut groups: Vec<Group>, max_lines: usize, metric: Metric) -> Vec<Group> {
    groups.sort_by_key(|group| -group.total.sum);
    let smallest = if groups.len() > max_lines { groups.split_off(max_lines - 1) } else { Vec::new() };
    groups.sort_by(|left, right| left.name.cmp(&right.name));
    if !smallest.is_empty() && !metric.is_gauge() {
        let series = smallest.into_iter().flat_map(|group| group.series).collect();
        groups.push(Group { series, ..Group::new(OTHERS) });
    }
    groups
}

/// The part of `span` that the caller may see: the whole steps since the subject was last another account's.
fn visible(caller: &Caller, subject: &str, span: Span) -> Result<Span> {
    let since = (caller.previous_holder_until(subject)? + span.step - 1) / span.step * span.step;
    Ok(Span { from: since.clamp(span.from, span.to), ..span })
}

/// For each subject, a counter's sum at each site. The caller is known to see them.
pub fn by_site(caller: &Caller, metric: Metric, subjects: &[&str], span: Span) -> Result<Vec<BTreeMap<String, u64>>> {
    let mut by_start = BTreeMap::<_, Vec<&str>>::new();
    let mut sums = BTreeMap::<_, BTreeMap<String, u64>>::new();
    for subject in subjects {
        by_start.entry(visible(caller, subject, span)?.from).or_default().push(subject);
    }
    for (from, subjects) in by_start {
        for (series, total) in caller.history(|store| store.totals(metric.name(), &subjects, Span { from, ..span }))? {
            *sums.entry(series.subject).or_default().entry(series.site).or_default() += total.sum as u64;
        }
    }
    Ok(subjects.iter().map(|subject| sums.remove(*subject).unwrap_or_default()).collect())
}

#[derive(Deserialize, JsonSchema)]
pub struct EventQuestion {
    /// A service, host, site or node.
    pub subject: Option<String>,
    #[serde(flatten)]
    pub times: Times,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct Event {
    pub time: String,
    pub kind: String,
    pub subject: String,
    pub part: String,
    pub state: String,
    pub detail: String,
}

pub fn events(caller: &Caller, EventQuestion { subject, times, paging }: EventQuestion) -> Result<Listing<Event>> {
    caller.require(Permission::Read)?;
    // The history can choose events by their account, but not by a token's domains.
    let subject = if caller.scope.is_some() { Some(self::subject(caller, subject.as_deref())?) } else { subject };
    let filter = EventFilter { subject: subject.as_deref(), account: caller.account_id() };
    let span = times.span()?;
    let (total, events) = caller.history(|store| store.events(span, &filter, paging.wanted()))?;
    let shown = |history::records::Event { time, kind, subject, part, state, detail, .. }| Event {
        time: clock::text(time),
        kind,
        subject,
        part,
        state,
        detail,
    };
    Ok(paging.listing(events.into_iter().map(shown).collect(), total))
}
