//! The listening sockets that a process was given, by systemd or by the process that it replaces, and those that it can
//! give to the next. Descriptors belong to the whole process, and so does this.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use socket2::{SockRef, Socket, Type};

/// A socket, and the address that was asked for it, whose port may be 0.
pub type Listener = (SocketAddr, OwnedFd);

struct Registry {
    /// The inherited sockets that no role has taken yet.
    unclaimed: Vec<Listener>,
    /// A copy of each socket that is in use.
    held: Vec<Listener>,
}

/// There is no registry until [`open`] is called, since a copy of each socket would keep it listening after its role has stopped.
static REGISTRY: Mutex<Option<Registry>> = Mutex::new(None);

/// From now on, binding an address takes one of the `inherited` sockets if it fits.
pub fn open(inherited: Vec<Listener>) {
    *REGISTRY.lock() = Some(Registry { unclaimed: inherited, held: Vec::new() });
}

/// Pairs a socket with the address that it is bound to, if that is one of IPv4 or IPv6.
pub fn with_address(socket: OwnedFd) -> Option<Listener> {
    Some((SockRef::from(&socket).local_addr().ok()?.as_socket()?, socket))
}

/// Closes the inherited sockets that no role has taken, and returns their addresses.
pub fn close_unclaimed() -> Vec<SocketAddr> {
    REGISTRY.lock().iter_mut().flat_map(|registry| registry.unclaimed.drain(..)).map(|(address, _)| address).collect()
}

/// Copies of the sockets in use, in the order in which they were bound.
pub fn copies() -> io::Result<Vec<Listener>> {
    let registry = REGISTRY.lock();
    registry
        .iter()
        .flat_map(|registry| &registry.held)
        .map(|(address, socket)| Ok((*address, socket.try_clone()?)))
        .collect()
}

/// Takes an inherited socket for `address`, if there is one.
pub(crate) fn claim(address: SocketAddr, kind: Type) -> Option<Socket> {
    let mut registry = REGISTRY.lock();
    let unclaimed = &mut registry.as_mut()?.unclaimed;
    let fits = |(asked, socket): &Listener| *asked == address && SockRef::from(socket).r#type().ok() == Some(kind);
    Some(unclaimed.remove(unclaimed.iter().position(fits)?).1.into())
}

/// Keeps a copy of `socket` for the next process.
pub(crate) fn hold(address: SocketAddr, socket: &Socket) -> io::Result<()> {
    if let Some(registry) = &mut *REGISTRY.lock() {
        registry.held.push((address, socket.try_clone()?.into()));
    }
    Ok(())
}
