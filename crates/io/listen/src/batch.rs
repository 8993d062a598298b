//! `recvmmsg` and `sendmmsg`: many datagrams for one system call.
#![allow(unsafe_code)]

use std::io;
use std::mem::size_of;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{c_int, cmsghdr, in6_pktinfo, iovec, mmsghdr, sockaddr_in6};

const SLOTS: usize = 64;
/// More than one Ethernet frame holds. A longer query is read as if it ended here.
const MAX_QUERY_LEN: usize = 1536;

/// Sets the options that a [`Batcher`] relies on.
pub fn prepare(socket: &impl AsRawFd, address: SocketAddr) -> io::Result<()> {
    let set = |level: c_int, option: c_int, value: c_int| {
        // SAFETY: `value` outlives the call, and its size is the one given.
        let result = unsafe {
            libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const value).cast(), size_of::<c_int>() as _)
        };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    // On a wildcard socket a reply must be told which address it comes from. Elsewhere that would only cost time.
    let wildcard = c_int::from(address.ip().is_unspecified());
    // Replies are never fragmented, whatever a forged ICMP message says of the path (RFC 9715).
    if address.is_ipv4() {
        set(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
        set(libc::IPPROTO_IP, libc::IP_PKTINFO, wildcard)
    } else {
        set(libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
        set(libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, wildcard)
    }
}

/// One control message that holds packet information of either family.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: cmsghdr,
    data: [u32; size_of::<in6_pktinfo>().next_multiple_of(8) / 4],
}

/// What the kernel reads and writes of each datagram, kept together and apart from the large buffers.
#[repr(C)]
struct Envelope {
    /// The sender's address. This is large enough for either family; the IPv4 address lies where `sin6_flowinfo` does.
    peer: sockaddr_in6,
    query: iovec,
    reply: iovec,
    control: Control,
}

#[repr(C, align(64))]
struct Buffers {
    query: [u8; MAX_QUERY_LEN],
    reply: [u8; wire::MAX_UDP_LEN],
}

#[repr(C)]
struct Batch {
    incoming: [mmsghdr; SLOTS],
    outgoing: [mmsghdr; SLOTS],
    envelopes: [Envelope; SLOTS],
    buffers: [Buffers; SLOTS],
    /// How many of `incoming` the kernel has changed.
    used: usize,
    /// Whether the socket is bound to all addresses, so that each datagram comes with packet information.
    wildcard: bool,
}

/// A batch at a fixed address, which its pointers need. It is reached only through this one raw pointer, so that no
/// reference to the whole ever makes them stale.
pub struct Batcher(*mut Batch);

// SAFETY: it owns its batch alone.
unsafe impl Send for Batcher {}

impl Batcher {
    /// `address` is the one that the socket is bound to.
    pub fn new(address: SocketAddr) -> Self {
        let wildcard = address.ip().is_unspecified();
        // SAFETY: a batch is integers, raw pointers and a flag, for all of which zero is valid.
        let batch = Box::into_raw(unsafe { Box::<Batch>::new_zeroed().assume_init() });
        // SAFETY: `batch` is valid, and nothing else refers to it.
        unsafe {
            (*batch).used = SLOTS;
            (*batch).wildcard = wildcard;
            for slot in 0..SLOTS {
                let envelope = &raw mut (*batch).envelopes[slot];
                let buffers = &raw mut (*batch).buffers[slot];
                (*envelope).query = iovec { iov_base: (&raw mut (*buffers).query).cast(), iov_len: MAX_QUERY_LEN };
                (*envelope).reply.iov_base = (&raw mut (*buffers).reply).cast();
                let header = &mut (*batch).incoming[slot].msg_hdr;
                header.msg_name = (&raw mut (*envelope).peer).cast();
                header.msg_iov = &raw mut (*envelope).query;
                header.msg_iovlen = 1;
                if wildcard {
                    header.msg_control = (&raw mut (*envelope).control).cast();
                }
            }
        }
        Self(batch)
    }

    /// Waits for datagrams, has `respond` write a reply to each, and sends those. Returns how many could not be sent.
    ///
    /// `respond` gives the reply's length, if it has written one. For a reply that is to come later, it calls its last
    /// argument and keeps the result.
    #[inline]
    pub fn exchange(
        &mut self,
        socket: &UdpSocket,
        mut respond: impl FnMut(&[u8], Peer, &mut [u8], &dyn Fn() -> ReturnPath) -> Option<usize>,
    ) -> io::Result<u64> {
        let batch = self.0;
        let socket = socket.as_raw_fd();
        // SAFETY: each header points to buffers of the lengths that it states, all inside the batch, which is ours
        // alone. The kernel reports no more than it was given room for. References to buffers end before a call.
        unsafe {
            for slot in 0..(*batch).used {
                let header = &mut (*batch).incoming[slot].msg_hdr;
                header.msg_namelen = size_of::<sockaddr_in6>() as _;
                header.msg_controllen = if (*batch).wildcard { size_of::<Control>() as _ } else { 0 };
            }
            // Called directly: libc's wrappers make each call a point of thread cancellation, at a price.
            let incoming = &raw mut (*batch).incoming;
            let received = libc::syscall(libc::SYS_recvmmsg, socket, incoming, SLOTS, libc::MSG_WAITFORONE, 0usize);
            (*batch).used = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;

            let mut replies = 0;
            let mut unsent = 0;
            for slot in 0..(*batch).used {
                let mut message = (*batch).incoming[slot];
                let envelope = &raw mut (*batch).envelopes[slot];
                let Buffers { query, reply } = &mut (*batch).buffers[slot];
                let peer_len = message.msg_hdr.msg_namelen;
                let control_len = message.msg_hdr.msg_controllen as _;
                let return_path =
                    || ReturnPath { peer: (*envelope).peer, control: (*envelope).control, peer_len, control_len };
                let Some(len) =
                    respond(&query[..message.msg_len as usize], sender(&(*envelope).peer), reply, &return_path)
                else {
                    continue;
                };
                (*envelope).reply.iov_len = len.min(reply.len());
                message.msg_hdr.msg_iov = &raw mut (*envelope).reply;
                if (*batch).wildcard {
                    allow_any_interface(&mut (*envelope).control);
                }
                (*batch).outgoing[replies] = message;
                replies += 1;
            }

            // The call stops at the first reply that fails. It never waits: one unreachable neighbour could fill the buffer.
            let mut next = 0;
            while next < replies {
                let first = &raw mut (*batch).outgoing[next];
                let sent = libc::syscall(libc::SYS_sendmmsg, socket, first, replies - next, libc::MSG_DONTWAIT);
                unsent += u64::from(sent <= 0);
                next += sent.max(1) as usize;
            }
            Ok(unsent)
        }
    }
}

/// All that is needed to reply to a datagram after its batch has gone.
pub struct ReturnPath {
    peer: sockaddr_in6,
    /// How much of `peer` the kernel filled.
    peer_len: libc::socklen_t,
    control: Control,
    /// How much of `control` the kernel filled.
    control_len: usize,
}

impl ReturnPath {
    /// Sends `reply`, and says whether the kernel took it.
    pub fn send(mut self, socket: &UdpSocket, reply: &[u8]) -> bool {
        allow_any_interface(&mut self.control);
        let mut part = iovec { iov_base: reply.as_ptr().cast_mut().cast(), iov_len: reply.len() };
        // SAFETY: zero is valid for a header. Its pointers are to values that outlive the call, with lengths that the
        // kernel gave for them, and nothing is written through them.
        unsafe {
            let mut header: libc::msghdr = std::mem::zeroed();
            header.msg_name = (&raw mut self.peer).cast();
            header.msg_namelen = self.peer_len;
            header.msg_control = (&raw mut self.control).cast();
            header.msg_controllen = self.control_len as _;
            header.msg_iov = &raw mut part;
            header.msg_iovlen = 1;
            libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_DONTWAIT) >= 0
        }
    }
}

impl Drop for Batcher {
    fn drop(&mut self) {
        // SAFETY: it came from `Box::into_raw`, and no system call is under way.
        drop(unsafe { Box::from_raw(self.0) });
    }
}

/// Where a datagram came from.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub port: u16,
}

#[inline]
fn sender(peer: &sockaddr_in6) -> Peer {
    let address = match c_int::from(peer.sin6_family) {
        libc::AF_INET => peer.sin6_flowinfo.to_ne_bytes().into(),
        // A socket from systemd may take both families.
        _ => IpAddr::from(peer.sin6_addr.s6_addr).to_canonical(),
    };
    Peer { address, port: u16::from_be(peer.sin6_port) }
}

/// Keeps the address that was asked as the reply's source, but lets it leave by any interface.
fn allow_any_interface(control: &mut Control) {
    let interface = if control.header.cmsg_level == libc::IPPROTO_IP {
        std::mem::offset_of!(libc::in_pktinfo, ipi_ifindex)
    } else if control.data[0].to_ne_bytes()[..2] == [0xfe, 0x80] {
        // A link-local address means nothing without its interface.
        return;
    } else {
        std::mem::offset_of!(in6_pktinfo, ipi6_ifindex)
    };
    control.data[interface / 4] = 0;
}
