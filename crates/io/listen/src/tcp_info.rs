//! What the kernel knows of a TCP connection.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;
use std::time::Duration;

/// Linux's `tcp_info` as 32-bit words. C libraries declare only its start.
const WORDS: usize = 34;
/// The index of `tcpi_rtt`, which is in microseconds.
const RTT: usize = 17;
/// The index of the first of the two words of `tcpi_bytes_received`.
const BYTES_RECEIVED: usize = 32;

pub fn round_trip(stream: &impl AsRawFd) -> Option<Duration> {
    let micros = read(stream)?[RTT];
    (micros > 0).then(|| Duration::from_micros(micros.into()))
}

pub fn bytes_received(stream: &impl AsRawFd) -> Option<u64> {
    let bytes: Vec<u8> = read(stream)?[BYTES_RECEIVED..].iter().flat_map(|word| word.to_ne_bytes()).collect();
    Some(u64::from_ne_bytes(bytes.try_into().ok()?))
}

fn read(stream: &impl AsRawFd) -> Option<[u32; WORDS]> {
    let mut info = [0; WORDS];
    let mut len = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes no more than `len` bytes, and any bytes are valid integers.
    let result = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut len)
    };
    (result == 0).then_some(info)
}
