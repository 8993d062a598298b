//! The file that keeps shifts across restarts.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::steering::shifts::HeldShift;

pub const FILE: &str = "shifts.json";
const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
struct Document {
    shifts: Vec<HeldShift>,
}

#[derive(Clone)]
pub struct ShiftStore(PathBuf);

impl ShiftStore {
    /// A file that cannot be understood stops the node, which would otherwise move clients unasked.
    pub fn open(data_dir: &Path) -> anyhow::Result<(Self, Vec<HeldShift>)> {
        let path = data_dir.join(FILE);
        let document: Document = stored::read(&path, VERSION, "start with no shift")?.unwrap_or_default();
        Ok((Self(path), document.shifts))
    }

    /// Replaces the file as a whole, and returns once that would survive a power cut.
    pub fn save(&self, shifts: Vec<HeldShift>) -> Result<(), String> {
        stored::write(&self.0, VERSION, &Document { shifts })
    }
}
