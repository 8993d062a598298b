//! Capture from a network interface, through a Linux packet socket.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use analysis::{Batch, Micros};
use libc::{c_int, sockaddr_ll, socklen_t};
use socket2::{Domain, Protocol, Socket, Type};

use super::TICK;
use crate::packets::{Decoder, Link};
use crate::{Meter, Notes, Settings, Source, now};

/// Some tenths of a second of a busy link. Without CAP_NET_ADMIN the kernel caps it at `net.core.rmem_max`.
const BUFFER_BYTES: c_int = 32 << 20;
const MAX_FRAME_BYTES: usize = 256 << 10;
const ALL_PROTOCOLS: u16 = (libc::ETH_P_ALL as u16).to_be();
const LINK_ETHERNET: u16 = 1;
const LINK_RAW_IP: u16 = 101;

pub fn is_interface(name: &str) -> bool {
    name == "any" || index(name).is_some()
}

fn index(name: &str) -> Option<c_int> {
    let name = CString::new(name).ok()?;
    // SAFETY: `name` is a valid C string for the length of the call.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) } as c_int).filter(|index| *index > 0)
}

pub struct Interface {
    socket: Socket,
    link: Link,
    /// Frames come without their link header, so those that are not IP must be told by their protocol.
    cooked: bool,
    decoder: Decoder,
    buffer: Vec<u8>,
    meter: Arc<Meter>,
}

/// A frame that has been read into the buffer.
struct Received {
    wire_len: usize,
    from: sockaddr_ll,
    /// The kernel's time for it.
    time: Micros,
}

/// The control message in which the kernel gives a frame's time.
#[repr(C)]
struct TimeMessage {
    header: libc::cmsghdr,
    time: libc::timeval,
}

impl Interface {
    pub fn open(name: &str, settings: &Settings) -> Result<Self, String> {
        let open = || {
            let index = index(name).unwrap_or(0);
            let (raw_socket, hardware) = bound(Type::RAW, index)?;
            if index > 0 && [libc::ARPHRD_ETHER, libc::ARPHRD_LOOPBACK].contains(&hardware) {
                configure(&raw_socket, index, settings)?;
                return Ok((raw_socket, LINK_ETHERNET));
            }
            // For any other kind of link, or for all at once, the kernel is asked to take the link header off.
            let (cooked_socket, _) = bound(Type::DGRAM, index)?;
            configure(&cooked_socket, index, settings)?;
            Ok((cooked_socket, LINK_RAW_IP))
        };
        let (socket, link_type) = open().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => format!("capturing on {name} needs root, or CAP_NET_RAW"),
            _ => format!("cannot capture on {name}: {error}"),
        })?;
        let decoder = Decoder::new(settings);
        let link = decoder.link(link_type)?;
        let cooked = link_type == LINK_RAW_IP;
        Ok(Self { socket, link, cooked, decoder, buffer: vec![0; MAX_FRAME_BYTES], meter: settings.meter.clone() })
    }

    fn receive(&mut self) -> io::Result<Received> {
        // SAFETY: all of these are plain data for which zero is valid. The header points only to them and to the buffer,
        // with their true lengths, and they outlive the call.
        unsafe {
            let mut from: sockaddr_ll = std::mem::zeroed();
            let mut stamp: TimeMessage = std::mem::zeroed();
            let mut header: libc::msghdr = std::mem::zeroed();
            let mut data = libc::iovec { iov_base: self.buffer.as_mut_ptr().cast(), iov_len: self.buffer.len() };
            header.msg_name = (&raw mut from).cast();
            header.msg_namelen = size_of::<sockaddr_ll>() as _;
            header.msg_control = (&raw mut stamp).cast();
            header.msg_controllen = size_of::<TimeMessage>() as _;
            header.msg_iov = &raw mut data;
            header.msg_iovlen = 1;
            let len = libc::recvmsg(self.socket.as_raw_fd(), &raw mut header, libc::MSG_TRUNC);
            let time = stamp.time.tv_sec as u64 * analysis::SECOND + stamp.time.tv_usec as u64;
            let wire_len = usize::try_from(len).map_err(|_| io::Error::last_os_error())?;
            Ok(Received { wire_len, from, time: if time > 0 { time } else { now() } })
        }
    }

    /// Reading the kernel's counts resets them.
    fn count_drops(&self) {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut len = size_of::<libc::tpacket_stats>() as socklen_t;
        // SAFETY: `counts` has the size that `len` states.
        unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                (&raw mut counts).cast(),
                &raw mut len,
            )
        };
        self.meter.dropped.fetch_add(counts.tp_drops.into(), Relaxed);
    }
}

impl Source for Interface {
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        let start = Instant::now();
        while !batch.is_full() && start.elapsed() < TICK {
            let Received { wire_len, from, time } = match self.receive() {
                Ok(received) => received,
                // An interface that is down may come up again.
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted | io::ErrorKind::NetworkDown
                    ) =>
                {
                    break;
                }
                Err(error) => return Err(format!("the capture failed: {error}")),
            };
            // Loopback shows each packet as it leaves and again as it arrives.
            let is_repeat = from.sll_hatype == libc::ARPHRD_LOOPBACK && from.sll_pkttype == libc::PACKET_OUTGOING;
            let is_not_ip =
                self.cooked && ![libc::ETH_P_IP, libc::ETH_P_IPV6].contains(&u16::from_be(from.sll_protocol).into());
            if !is_repeat && !is_not_ip {
                self.decoder.frame(
                    time,
                    &self.link,
                    &self.buffer[..wire_len.min(MAX_FRAME_BYTES)],
                    wire_len as u32,
                    batch,
                    notes,
                );
            }
        }
        self.count_drops();
        Ok(true)
    }
}

fn configure(socket: &Socket, index: c_int, settings: &Settings) -> io::Result<()> {
    set(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES as usize))?;
    set(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMP, 1 as c_int)?;
    socket.set_read_timeout(Some(TICK))?;
    if settings.promiscuous && index > 0 {
        let request = libc::packet_mreq {
            mr_ifindex: index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, request)?;
    }
    Ok(())
}

/// A socket for one interface, or for all if `index` is 0, and the interface's hardware type.
fn bound(kind: Type, index: c_int) -> io::Result<(Socket, u16)> {
    // With protocol 0 it receives nothing, from any interface, until it is bound.
    let socket = Socket::new(Domain::PACKET, kind, Some(Protocol::from(0)))?;
    // SAFETY: zero is a valid address, and both calls are given its true length.
    unsafe {
        let mut address = sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ALL_PROTOCOLS,
            sll_ifindex: index,
            ..std::mem::zeroed()
        };
        let mut len = size_of::<sockaddr_ll>() as socklen_t;
        checked(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len))?;
        checked(libc::getsockname(socket.as_raw_fd(), (&raw mut address).cast(), &raw mut len))?;
        Ok((socket, address.sll_hatype))
    }
}

fn set<T>(socket: &Socket, level: c_int, option: c_int, value: T) -> io::Result<()> {
    // SAFETY: `value` outlives the call, and its size is the one given.
    checked(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), size_of::<T>() as socklen_t)
    })
}

fn checked(result: c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
