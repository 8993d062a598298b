//! The sockets for an FTP session's transfers, counted against its client.
//!
//! The library opens a listener for every `PASV`, and keeps it, or the connection that it has accepted, until a transfer
//! uses that or a time limit passes. It tells nobody when it closes one, so both ends are inferred here.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use libunftp::options::Binder;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::TcpSocket;
use tokio::time::Instant;

use crate::budget::{Account, Charge, Resource, Shed};

/// A copy of the control connection, and the connection and the file of the one transfer that can run at a time.
const SESSION_DESCRIPTORS: u64 = 3;
/// The library waits 15 s for a client to connect, and then 5 minutes for a transfer.
const UNUSED_SOCKET_LIFETIME: Duration = Duration::from_secs(320);
/// A transfer to a client that reads nothing for this long is ended by the kernel.
const STALL_TIMEOUT: Duration = Duration::from_secs(super::IDLE_SECONDS);
const BIND_ATTEMPTS: usize = 10;

/// Clones share one count, which lasts until the library has let go of the session's last socket.
#[derive(Clone)]
pub struct DataSockets(Arc<Shared>);

struct Shared {
    account: Arc<Account>,
    _session_descriptors: Charge,
    /// The oldest is first.
    unused: Mutex<VecDeque<UnusedSocket>>,
}

struct UnusedSocket {
    opened: Instant,
    _descriptor: Charge,
}

impl DataSockets {
    /// There are none if the client may have no more descriptors.
    pub fn new(account: &Arc<Account>) -> Option<Self> {
        let charge =
            account.has_room_for_descriptor().then(|| account.charge(Resource::Descriptors, SESSION_DESCRIPTORS))?;
        Some(Self(Arc::new(Shared {
            account: account.clone(),
            _session_descriptors: charge,
            unused: Mutex::default(),
        })))
    }

    pub fn account(&self) -> &Arc<Account> {
        &self.0.account
    }

    /// Notes that a transfer has taken the newest socket, and will close it.
    pub fn begin_transfer(&self) {
        self.0.unused.lock().pop_back();
    }
}

impl fmt::Debug for DataSockets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("data sockets")
    }
}

#[async_trait]
impl Binder for DataSockets {
    async fn bind(&mut self, address: IpAddr, ports: RangeInclusive<u16>) -> io::Result<TcpSocket> {
        let account = &self.0.account;
        let mut unused = self.0.unused.lock();
        while unused.front().is_some_and(|socket| socket.opened.elapsed() > UNUSED_SOCKET_LIFETIME) {
            unused.pop_front();
        }
        let descriptor = if account.is_heavy_while_over_three_quarters() { None } else { account.try_descriptor() };
        let Some(descriptor) = descriptor else {
            account.budget.count(Shed::FtpRefused);
            return Err(io::ErrorKind::QuotaExceeded.into());
        };
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // The connection that is accepted inherits this.
        SockRef::from(&socket).set_tcp_user_timeout(Some(STALL_TIMEOUT))?;
        if !(0..BIND_ATTEMPTS).any(|_| socket.bind((address, fastrand::u16(ports.clone())).into()).is_ok()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        unused.push_back(UnusedSocket { opened: Instant::now(), _descriptor: descriptor });
        Ok(socket)
    }
}
