//! `waypost init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, bail};
use input::printable;

use crate::output::{print, shell_word};

pub const ZONE: &str = include_str!("example.test.zone");
const FILES: [(&str, &str); 2] = [("waypost.toml", include_str!("waypost.toml")), ("example.test.zone", ZONE)];

pub fn run(dir: &Path) -> anyhow::Result<()> {
    let files =
        FILES.map(|(name, content)| (if dir == Path::new(".") { name.into() } else { dir.join(name) }, content));
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        bail!("{} already exists, so nothing was written; choose another folder", path.display());
    }
    fs::create_dir_all(dir).with_context(|| format!("cannot make the folder {}", dir.display()))?;
    for (path, content) in &files {
        let written = File::create_new(path).and_then(|mut file| file.write_all(content.as_bytes()));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let [config, zone] = files.each_ref().map(|(path, _)| printable(&path.to_string_lossy()));
    let flag = if dir == Path::new(".") { String::new() } else { format!(" -c {}", shell_word(&config)) };
    print(&format!(
        "Wrote {config} and {zone}. Next:\n\n  waypost serve{flag}\n  dig @127.0.0.1 -p 5300 www.example.test\n  \
         waypost explain www.example.test --client 10.1.2.3{flag}\n"
    ))
}
