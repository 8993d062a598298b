//! The listening sockets that a process was given, by systemd or by the process that it replaces, and those that it can
//! give to the next. Descriptors belong to the whole process, and so does this.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use socket2::{SockRef, Socket, Type};

/// A socket, and the address that was asked for it, whose port may be 0.
pub type Holding = (SocketAddr, OwnedFd);

struct Estate {
    unclaimed: Vec<Holding>,
    held: Vec<Holding>,
}

/// Absent unless it is opened: a copy of each socket would keep it listening after its role has stopped.
static ESTATE: Mutex<Option<Estate>> = Mutex::new(None);

fn estate() -> MutexGuard<'static, Option<Estate>> {
    ESTATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// From now on, binding an address takes one of these if it fits.
pub fn open(inherited: Vec<Holding>) {
    *estate() = Some(Estate { unclaimed: inherited, held: Vec::new() });
}

/// For a socket that comes without an address. Nothing unless it is of IPv4 or IPv6.
pub fn holding(socket: OwnedFd) -> Option<Holding> {
    Some((SockRef::from(&socket).local_addr().ok()?.as_socket()?, socket))
}

/// Closes those that no role has taken, and returns their addresses.
pub fn close_unclaimed() -> Vec<SocketAddr> {
    estate().iter_mut().flat_map(|estate| estate.unclaimed.drain(..)).map(|(address, _)| address).collect()
}

/// Those in use, in the order in which they were bound.
pub fn copies() -> io::Result<Vec<Holding>> {
    let estate = estate();
    estate.iter().flat_map(|estate| &estate.held).map(|(address, socket)| Ok((*address, socket.try_clone()?))).collect()
}

pub(crate) fn claim(address: SocketAddr, kind: Type) -> Option<Socket> {
    let mut estate = estate();
    let unclaimed = &mut estate.as_mut()?.unclaimed;
    let fits = |(asked, socket): &Holding| *asked == address && SockRef::from(socket).r#type().ok() == Some(kind);
    Some(unclaimed.remove(unclaimed.iter().position(fits)?).1.into())
}

pub(crate) fn hold(address: SocketAddr, socket: &Socket) -> io::Result<()> {
    if let Some(estate) = &mut *estate() {
        estate.held.push((address, socket.try_clone()?.into()));
    }
    Ok(())
}
