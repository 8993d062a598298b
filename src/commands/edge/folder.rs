//! The files of a folder that is to be published.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use input::quote_path;
use protocol::PublishedFile;

const MAX_DEPTH: usize = 64;

pub struct Local {
    /// Within the folder, with slashes.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
}

#[derive(Default)]
pub struct Folder {
    pub files: Vec<Local>,
    /// What is left out, and why.
    pub skipped: Vec<String>,
    root: PathBuf,
    takes_hidden: bool,
}

pub fn unreadable(path: &Path) -> impl Fn(std::io::Error) -> anyhow::Error {
    move |error| anyhow!("cannot read {}: {}", quote_path(path), input::cause(&error))
}

impl Folder {
    /// What cannot be read is an error, since a version without it would take it off the site.
    pub fn read(path: &Path, takes_hidden: bool) -> anyhow::Result<Self> {
        let root = path.canonicalize().map_err(unreadable(path))?;
        ensure!(root.is_dir(), "{} is not a folder; name the folder that holds it", quote_path(path));
        let mut folder = Self { root: root.clone(), takes_hidden, ..Self::default() };
        folder.walk(path, "", &mut vec![root])?;
        folder.files.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(folder)
    }

    /// `above` has the real paths of this folder and of those that it was reached through.
    fn walk(&mut self, folder: &Path, prefix: &str, above: &mut Vec<PathBuf>) -> anyhow::Result<()> {
        ensure!(above.len() <= MAX_DEPTH, "{} lies more than {MAX_DEPTH} folders deep", quote_path(folder));
        for entry in fs::read_dir(folder).map_err(unreadable(folder))? {
            let entry = entry.map_err(unreadable(folder))?;
            let path = entry.path();
            let name = entry.file_name();
            let real = path.canonicalize();
            let why = match &real {
                _ if input::is_hidden_name(name.as_encoded_bytes()) && !self.takes_hidden => {
                    Some("it is hidden; --hidden publishes it")
                }
                Err(_) if path.is_symlink() => Some("it is a link that leads nowhere"),
                Ok(real) if !real.starts_with(&self.root) => Some("it is a link that leads out of the folder"),
                Ok(real) if above.contains(real) => Some("it is a link to a folder above it"),
                Ok(real) if !real.is_dir() && !real.is_file() => Some("it is not a regular file"),
                _ => None,
            };
            if let Some(why) = why {
                self.skipped.push(format!("{} is left out: {why}", quote_path(&path)));
                continue;
            }
            let name =
                name.to_str().with_context(|| format!("the name of {} is not UTF-8; rename it", quote_path(&path)))?;
            let real = real.map_err(unreadable(&path))?;
            let metadata = path.metadata().map_err(unreadable(&path))?;
            if metadata.is_dir() {
                above.push(real);
                self.walk(&path, &format!("{prefix}{name}/"), above)?;
                above.pop();
            } else {
                ensure!(
                    self.files.len() < PublishedFile::MAX_COUNT,
                    "there are more than {} files; publish the folder in parts",
                    PublishedFile::MAX_COUNT
                );
                self.files.push(Local { name: format!("{prefix}{name}"), path, size: metadata.len() });
            }
        }
        Ok(())
    }
}
