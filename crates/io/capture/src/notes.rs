//! What a user should know about the input.

use std::collections::BTreeMap;

const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub struct Notes {
    warnings: Vec<String>,
    unlisted: u64,
    pub origins: crate::Origins,
    /// The input being read.
    pub(crate) input: String,
    /// How many messages that look like DNS were seen on each other port, until real DNS was.
    pub(crate) likely_ports: BTreeMap<u16, u64>,
}

impl Notes {
    pub(crate) fn warn(&mut self, line: Option<u64>, message: impl FnOnce() -> String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(format!(
                "{}{}: {}",
                self.input,
                line.map(|line| format!(":{line}")).unwrap_or_default(),
                message()
            ));
        } else {
            self.unlisted += 1;
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.warnings.clone();
        if self.unlisted > 0 {
            warnings.push(format!("and {} more warnings", self.unlisted));
        }
        warnings
    }

    /// The busiest ports that carried what looks like DNS.
    pub fn likely_ports(&self) -> Vec<u16> {
        let mut ports: Vec<u16> = self.likely_ports.keys().copied().collect();
        ports.sort_by_key(|port| std::cmp::Reverse(self.likely_ports[port]));
        ports.truncate(5);
        ports
    }
}
