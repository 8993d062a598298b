//! A check's results, damped into up or down.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// No result yet, or none for some time. Only a failed check leaves a server out, so this counts as eligible.
    #[default]
    Unknown,
    Up,
    Down,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    state: State,
    /// How many results in a row have disagreed with the state.
    against: u32,
    /// The state is from before a restart, and only stands in until there is a result.
    #[serde(default)]
    is_recalled: bool,
}

impl Health {
    /// A state that something other than a run of results has decided.
    pub fn decided(state: State) -> Self {
        Self { state, against: 0, is_recalled: false }
    }

    pub fn recalled(state: State) -> Self {
        Self { state, against: 0, is_recalled: true }
    }

    pub fn is_recalled(self) -> bool {
        self.is_recalled
    }

    pub fn state(self) -> State {
        self.state
    }

    /// Takes one result, and says whether the state changed. The first result decides alone, so that a server that is
    /// dead at start-up is never given out.
    pub fn observe(&mut self, passed: bool, rise: u32, fall: u32) -> bool {
        let (seen, needed) = if passed { (State::Up, rise) } else { (State::Down, fall) };
        self.against = if seen == self.state { 0 } else { self.against + 1 };
        let changed = self.state == State::Unknown || self.is_recalled || self.against >= needed;
        if changed {
            *self = Self { state: seen, against: 0, is_recalled: false };
        }
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `+` passes and `-` fails; the states after each come back in the same letters.
    fn states(results: &str) -> String {
        let mut health = Health::default();
        let mut observe = |result| {
            health.observe(result == '+', 2, 3);
            if health.state() == State::Up { '+' } else { '-' }
        };
        results.chars().map(&mut observe).collect()
    }

    #[test]
    fn three_failures_with_passes_between_them_leave_the_server_up() {
        assert_eq!(states("+-+++-+++-+--+"), "++++++++++++++");
    }

    #[test]
    fn it_falls_and_rises_on_results_in_a_row() {
        assert_eq!(states("+---+-++"), "+++----+");
    }

    #[test]
    fn the_first_result_decides() {
        assert_eq!(states("-++"), "--+");
    }
}
