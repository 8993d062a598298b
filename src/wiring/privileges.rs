//! Giving up root once the ports are bound.

use std::ffi::CString;
use std::path::Path;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{Uid, User, initgroups, setgid, setuid};

use super::data_dir;

pub fn is_root() -> bool {
    Uid::effective().is_root()
}

/// The usual soft limit of 1,024 is less than the TCP connections and checks that a node may have open.
pub fn raise_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Makes every thread run as `name`, for good, and hands that user the data folder.
pub fn become_user(name: &str, data_dir: &Path) -> anyhow::Result<()> {
    let user = User::from_name(name)?.with_context(|| format!("there is no user `{name}`"))?;
    if user.uid == Uid::effective() {
        return Ok(());
    }
    if !is_root() {
        bail!("only root can change to user `{name}`; start as root or as that user, or remove `user` from [node]");
    }
    data_dir::hand_over(data_dir, user.uid.as_raw(), user.gid.as_raw())?;
    let changed =
        initgroups(&CString::new(name)?, user.gid).and_then(|()| setgid(user.gid)).and_then(|()| setuid(user.uid));
    changed.with_context(|| format!("cannot change to user `{name}`"))
}
