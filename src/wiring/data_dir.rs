//! The folder in which a node keeps its state. One node uses it at a time.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::handover;

const LOCK: &str = "lock";
const SOCKETS: [&str; 2] = [node::control_socket::NAME, handover::SOCKET];
const OURS: [&str; 2] = [LOCK, console::FOLDER];

pub fn create(path: &Path) -> anyhow::Result<()> {
    // Folders above it keep the usual mode, or a user that the node changes to could not pass through them.
    let made = path
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(path));
    made.with_context(|| {
        format!("cannot make the data folder {}; set `data_dir` to a place that can be written", path.display())
    })
}

/// Gives the folder to a user, if root owns it and it holds nothing but a node's own files. Any other is left as it is.
pub fn hand_over(path: &Path, user: u32, group: u32) -> anyhow::Result<()> {
    let try_to = || {
        let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        let ours = || {
            OURS.iter()
                .chain(&SOCKETS)
                .chain(&authority::zones::FOLDERS)
                .chain(&authority::FILES)
                .chain(&resolver::FILES)
                .chain(&edge::FOLDERS)
                .chain(&history::FOLDERS)
                .chain(&node::FOLDERS)
                .chain(&node::revision_file::FILES)
        };
        if is_private(path) && names.iter().all(|name| ours().any(|ours| name == ours)) {
            give(path, user, group)
        } else {
            Ok(())
        }
    };
    try_to().with_context(|| format!("cannot give the data folder {} to the node's user", path.display()))
}

fn is_private(path: &Path) -> bool {
    fs::symlink_metadata(path)
        .is_ok_and(|metadata| metadata.is_dir() && metadata.uid() == 0 && metadata.mode() & 0o022 == 0)
}

/// Inside first: once a folder is the user's, a name in it could be made to lead elsewhere.
fn give(path: &Path, user: u32, group: u32) -> io::Result<()> {
    if is_private(path) {
        fs::read_dir(path)?.try_for_each(|entry| give(&entry?.path(), user, group))?;
    }
    lchown(path, Some(user), Some(group))
}

/// Holds the folder until it is dropped.
pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let cannot = || {
            format!(
                "cannot write in the data folder {}; let the node's user own it, or change `data_dir`",
                path.display()
            )
        };
        let lock = File::options().create(true).append(true).open(path.join(LOCK)).with_context(cannot)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another node is running with the data folder {}; stop it, replace it with `serve --take-over`, or change `data_dir`",
                    path.display()
                )
            }
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
        }
    }
}

impl Drop for DataDir {
    fn drop(&mut self) {
        SOCKETS.iter().for_each(|name| _ = fs::remove_file(self.path.join(name)));
    }
}
