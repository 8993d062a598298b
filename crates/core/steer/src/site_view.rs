//! What one site sees of a server, for a check that several sites make.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SiteView {
    /// As `signals` names it.
    pub check: String,
    /// It is null for the authority's own view, which counts only while no site's does.
    pub site: Option<String>,
    pub state: ViewState,
    /// The site sees nearly everything fail, so its view does not count.
    pub set_aside: bool,
    /// Why the check fails there, or cannot be made.
    pub reason: Option<String>,
    /// How long the last attempt took.
    pub took_ms: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ViewState {
    Up,
    Down,
    /// The site has yet to give its first result.
    Awaited,
    /// The site has no probe, or its results have stopped.
    Silent,
    /// The site cannot make the check. A state of a newer release is read as this too.
    #[serde(other)]
    Unknown,
}

impl SiteView {
    /// Who has this view, in words.
    pub fn observer(&self) -> &str {
        self.site.as_deref().unwrap_or("the authority")
    }
}

impl ViewState {
    pub fn word(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::Awaited => "awaited",
            Self::Silent => "silent",
            Self::Unknown => "unknown",
        }
    }
}

impl fmt::Display for ViewState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}
