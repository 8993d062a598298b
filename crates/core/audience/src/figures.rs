//! Rates and numbers of clients, as they are given to people and in JSON.

use serde::Serialize;

use crate::Rate;

pub(crate) const SECONDS_PER_HOUR: f64 = 3600.0;

/// A rate and the clients that it stands for, each with its 95% interval or with a bound alone.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Figures {
    pub rate_per_hour: Option<f64>,
    pub rate_low: Option<f64>,
    pub rate_high: Option<f64>,
    pub clients: Option<f64>,
    /// Set where there is a bound and no estimate.
    pub bound: Option<Bound>,
    pub clients_low: Option<f64>,
    pub clients_high: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    Lower,
    Upper,
}

impl Figures {
    /// `client_rate` is one client's queries a second. Without it, no clients are given.
    pub fn of(rate: Rate, client_rate: Option<f64>) -> Self {
        let hourly = |rate: f64| Some(rounded(rate * SECONDS_PER_HOUR));
        let clients = |rate: f64| client_rate.map(|client_rate| rounded(rate / client_rate));
        match rate {
            Rate::Known { rate, low, high } => Self {
                rate_per_hour: hourly(rate),
                rate_low: hourly(low),
                rate_high: hourly(high),
                clients: clients(rate),
                bound: None,
                clients_low: clients(low),
                clients_high: clients(high),
            },
            Rate::AtLeast(low) => {
                Self { rate_low: hourly(low), clients_low: clients(low), bound: Some(Bound::Lower), ..Self::default() }
            }
            Rate::AtMost(high) => Self {
                rate_high: hourly(high),
                clients_high: clients(high),
                bound: Some(Bound::Upper),
                ..Self::default()
            },
            Rate::Unknown => Self::default(),
        }
    }

    /// Whether there is an estimate, or at least a bound.
    pub fn is_known(&self) -> bool {
        self.rate_low.is_some() || self.rate_high.is_some()
    }

    /// The key for sorting: the queries an hour that can be vouched for. What is not known at all is the least.
    pub fn size(&self) -> f64 {
        self.rate_per_hour.or(self.rate_low).unwrap_or(if self.is_known() { 0.0 } else { -1.0 })
    }

    /// The queries an hour in words, if anything is known of them.
    pub fn rate_text(&self) -> Option<String> {
        interval_text(self.rate_per_hour, self.rate_low, self.rate_high)
    }

    /// The clients in words, if anything is known of them.
    pub fn clients_text(&self) -> Option<String> {
        interval_text(self.clients, self.clients_low, self.clients_high)
    }
}

fn interval_text(estimate: Option<f64>, low: Option<f64>, high: Option<f64>) -> Option<String> {
    match (estimate, low, high) {
        (Some(estimate), Some(low), Some(high)) => {
            Some(format!("{} ({} to {})", number_text(estimate), number_text(low), number_text(high)))
        }
        (_, Some(low), _) => Some(format!("at least {}", number_text(low))),
        (_, _, Some(high)) => Some(format!("at most {}", number_text(high))),
        _ => None,
    }
}

/// Rounds to five significant digits.
pub(crate) fn rounded(number: f64) -> f64 {
    format!("{number:.4e}").parse().unwrap_or(number)
}

/// Writes three significant digits, or all that are before the point.
pub fn number_text(number: f64) -> String {
    match number {
        0.0 => "0".into(),
        100.0.. => input::thousands(number.round() as u64),
        _ => format!("{number:.*}", (2.0 - number.log10().floor()).clamp(0.0, 9.0) as usize),
    }
}

/// Writes a length of time in the one unit that suits it.
pub fn duration_text(seconds: f64) -> String {
    let (size, unit) = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")]
        .into_iter()
        .find(|(size, _)| seconds >= 2.0 * size)
        .unwrap_or((1.0, "s"));
    let decimals = usize::from(seconds < 10.0 * size);
    format!("{:.decimals$} {unit}", seconds / size)
}
