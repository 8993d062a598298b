//! The round trip that the kernel has measured on a TCP connection.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::time::Duration;

pub fn of(stream: &impl AsRawFd) -> Option<Duration> {
    // SAFETY: `tcp_info` is all integers, for which zero is valid; and the kernel writes no more than `len` bytes of it.
    let (result, info) = unsafe {
        let (mut info, mut len) =
            (std::mem::zeroed::<libc::tcp_info>(), size_of::<libc::tcp_info>() as libc::socklen_t);
        (
            libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut len),
            info,
        )
    };
    (result == 0 && info.tcpi_rtt > 0).then(|| Duration::from_micros(info.tcpi_rtt.into()))
}
