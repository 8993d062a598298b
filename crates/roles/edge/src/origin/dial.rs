//! Making a TCP connection to an origin, so that one which is dead takes little from the others.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use plan::WebServer;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::budget::{Account, Resource};

/// How long each address has when there are too few descriptors to try several at once.
const LONE_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);

type Lookup = watch::Receiver<Option<Result<Vec<SocketAddr>, String>>>;

#[derive(Default)]
pub struct Dialer {
    /// The latest lookup of the server's name. Requests share it while it runs, because it cannot be cancelled, and
    /// occupies one of the threads that also read the cache's files.
    lookup: Mutex<Option<Lookup>>,
}

impl Dialer {
    /// The caller has one descriptor for this, and sets the time limit.
    pub async fn connect(&self, server: &WebServer, account: &Arc<Account>) -> io::Result<TcpStream> {
        let mut addresses = self.addresses(server).await?;
        let further_attempts = addresses.len().min(net::tcp::MAX_ATTEMPTS).saturating_sub(1) as u64;
        let budget = &account.budget;
        if budget.descriptors_used() + further_attempts <= budget.limits.descriptors / 2 {
            let _descriptors = account.charge(Resource::Descriptors, further_attempts);
            return net::tcp::connect_to_any(addresses, &[]).await;
        }
        while addresses.len() > 1 {
            let attempt = net::tcp::connect_to_any(vec![addresses.remove(0)], &[]);
            // If all of them fail, the last one's error stands for them.
            if let Ok(Ok(stream)) = timeout(LONE_ATTEMPT_TIMEOUT, attempt).await {
                return Ok(stream);
            }
        }
        net::tcp::connect_to_any(addresses, &[]).await
    }

    async fn addresses(&self, server: &WebServer) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = server.host.parse::<IpAddr>() {
            return net::tcp::permitted(vec![(address, server.port).into()], server.public_only);
        }
        let mut lookup = self.join_lookup(server);
        let found = lookup.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
        found.unwrap_or(Ok(Vec::new())).map_err(io::Error::other)
    }

    fn join_lookup(&self, server: &WebServer) -> Lookup {
        let mut latest = self.lookup.lock();
        if let Some(running) = latest.as_ref().filter(|lookup| lookup.borrow().is_none()) {
            return running.clone();
        }
        let (sender, lookup) = watch::channel(None);
        let server = server.clone();
        tokio::spawn(async move {
            let found = net::tcp::addresses(&server.host, server.port, server.public_only).await;
            sender.send_replace(Some(found.map_err(|error| input::cause(&error))));
        });
        latest.insert(lookup).clone()
    }
}
