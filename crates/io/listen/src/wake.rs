//! Waking a thread that waits on a socket. Shutting the socket down would do, but another process may have it too.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;
use std::time::Duration;

/// This signal is ignored by default, so one that comes from outside ends nothing.
const SIGNAL: libc::c_int = libc::SIGURG;

/// Has the signal interrupt a system call, and do nothing else.
pub fn prepare() -> io::Result<()> {
    extern "C" fn nothing(_: libc::c_int) {}
    // SAFETY: zero is valid for the whole structure, and a handler that does nothing can run at any moment.
    let result = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = nothing as extern "C" fn(libc::c_int) as usize;
        libc::sigaction(SIGNAL, &action, std::ptr::null_mut())
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Signals `thread` until it has finished. Once is not enough, since a signal that comes just before the call interrupts nothing.
pub fn until_finished(thread: &JoinHandle<()>) {
    while !thread.is_finished() {
        // SAFETY: the thread has not been joined, so its ID is still valid.
        unsafe { libc::pthread_kill(thread.as_pthread_t(), SIGNAL) };
        std::thread::sleep(Duration::from_micros(200));
    }
}
