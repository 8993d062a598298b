//! Readiness and socket activation. Neither does anything unless the unit asks for it.
#![allow(unsafe_code)]

use std::os::fd::{FromRawFd, OwnedFd};

use listen::inherited::{self, Listener};
use sd_notify::NotifyState;

pub fn tell(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {}", input::cause(&error));
    }
}

/// To be called once, before the process opens any file.
pub fn sockets() -> std::io::Result<Vec<Listener>> {
    // SAFETY: the library has checked that these are for this process and are open, and nothing else here owns them.
    let owned = sd_notify::listen_fds()?.map(|number| unsafe { OwnedFd::from_raw_fd(number) });
    Ok(owned.filter_map(inherited::with_address).collect())
}
