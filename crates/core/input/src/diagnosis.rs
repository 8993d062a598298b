//! The typed side of a problem, for code that treats some problems specially. The words are for people only.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::printable;

/// The problems that some caller needs to tell from the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    /// A setting names a site that the plan lacks.
    UnknownSite,
    /// No zone of the plan holds a service's name.
    ServiceOutsideZones,
    /// A setting names a host that no origin has.
    UnknownOrigin,
    /// A service names a pool that the plan lacks.
    UnknownPool,
    /// A server stands for a service that the plan lacks.
    UnknownService,
    /// An entry of a revision is not used, because the node's own files have one of that kind and name.
    HiddenByOwnFiles,
}

/// The way out of a problem.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hint {
    /// A known name that is near the one typed. It comes from the whole plan, so it may be another customer's.
    Suggestion(String),
    /// What to do, in the terms of someone who edits a file.
    Advice(String),
}

/// A problem's message in parts. It is displayed as the cause, then a semicolon and the hint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnosis {
    pub kind: ProblemKind,
    pub cause: String,
    pub hint: Option<Hint>,
}

impl Hint {
    /// Suggests the known name that is nearest to `typed`, if one is near.
    pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        if typed.len() > 255 {
            return None;
        }
        let typed = typed.to_lowercase();
        let max_edits = (typed.len() / 3).clamp(1, 4);
        let distance = |word: &str| {
            let word = word.to_lowercase();
            let edits = strsim::osa_distance(&typed, &word);
            let shares_stem =
                typed.len().min(word.len()) >= 3 && (word.starts_with(&typed) || typed.starts_with(&word));
            (edits <= max_edits || shares_stem).then_some(edits)
        };
        let (_, nearest) = known.into_iter().filter_map(|word| Some((distance(word)?, word))).min()?;
        Some(Self::Suggestion(nearest.into()))
    }
}

impl Diagnosis {
    pub fn has_suggestion(&self) -> bool {
        matches!(self.hint, Some(Hint::Suggestion(_)))
    }

    /// The same diagnosis, with its text made safe for a terminal.
    pub(crate) fn printable(self) -> Self {
        let hint = self.hint.map(|hint| match hint {
            Hint::Suggestion(name) => Hint::Suggestion(printable(&name)),
            Hint::Advice(advice) => Hint::Advice(printable(&advice)),
        });
        Self { kind: self.kind, cause: printable(&self.cause), hint }
    }
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Suggestion(name) => write!(f, "did you mean `{name}`?"),
            Self::Advice(advice) => f.write_str(advice),
        }
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.hint {
            Some(hint) => write!(f, "{}; {hint}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}
