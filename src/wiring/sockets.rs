//! Every socket that a node listens on. They are all bound before any role starts, so that root can be given up between.

use std::net::{SocketAddr, TcpListener};

use listen::{BindError, EncryptedAddresses, Sockets, Tap};
use traffic::dnstap;

use crate::config::Settings;

pub struct Bound {
    pub authority: Option<Sockets>,
    pub resolver: Option<Sockets>,
    pub edge: Option<edge::Sockets>,
    pub console: Option<console::Sockets>,
    pub metrics: Vec<TcpListener>,
    pub probe: Option<probe::Sockets>,
}

/// The addresses that the sockets are bound to.
pub struct Addresses {
    pub dns: Vec<SocketAddr>,
    pub resolving: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
    authority_encrypted: EncryptedAddresses,
    resolver_encrypted: EncryptedAddresses,
    delivering: edge::ByProtocol<SocketAddr>,
}

impl Bound {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let metrics =
            |&address| listen::bind_tcp(address).map_err(|cause| BindError { address, protocol: "metrics", cause });
        let bound = Self {
            authority: settings.authority.as_ref().map(|config| config.listeners.bind()).transpose()?,
            resolver: settings.resolver.as_ref().map(listen::Config::bind).transpose()?,
            edge: settings.edge.as_ref().map(edge::Config::bind).transpose()?,
            console: settings.console.as_ref().map(console::Config::bind).transpose()?,
            metrics: settings.metrics.iter().map(metrics).collect::<Result<_, _>>()?,
            probe: settings.probe.as_ref().map(probe::Config::bind),
        };
        let mut unclaimed = listen::inherited::close_unclaimed();
        unclaimed.dedup();
        for address in unclaimed {
            tracing::warn!("the node was given a socket on {address}, which no `listen` names; it is not used");
        }
        Ok(bound)
    }

    pub fn addresses(&self) -> Addresses {
        Addresses {
            dns: self.authority.iter().flat_map(Sockets::addresses).copied().collect(),
            resolving: self.resolver.iter().flat_map(Sockets::addresses).copied().collect(),
            metrics: self.metrics.iter().flat_map(TcpListener::local_addr).collect(),
            authority_encrypted: self.authority.as_ref().map(Sockets::encrypted).unwrap_or_default(),
            resolver_encrypted: self.resolver.as_ref().map(Sockets::encrypted).unwrap_or_default(),
            delivering: self.edge.as_ref().map(|sockets| sockets.addresses.clone()).unwrap_or_default(),
        }
    }

    /// One for the replies of both DNS roles.
    pub fn tap(&mut self) -> Tap {
        let mut tap = Tap::default();
        self.resolver.iter_mut().chain(&mut self.authority).for_each(|sockets| sockets.feed(&mut tap));
        tap
    }

    /// Taps that copy whole exchanges, for dnstap.
    pub fn whole_taps(&mut self) -> dnstap::Taps {
        let whole_tap = |sockets: Option<&mut Sockets>| {
            let mut tap = Tap::whole();
            if let Some(sockets) = sockets {
                sockets.feed(&mut tap);
            }
            tap
        };
        dnstap::Taps { authority: whole_tap(self.authority.as_mut()), resolver: whole_tap(self.resolver.as_mut()) }
    }
}

impl Addresses {
    /// Those that take clients' requests.
    pub fn public(&self) -> impl Iterator<Item = &SocketAddr> {
        let encrypted = self.authority_encrypted.iter().chain(self.resolver_encrypted.iter());
        self.dns
            .iter()
            .chain(&self.resolving)
            .chain(encrypted)
            .chain(self.delivering.iter().map(|(_, address)| address))
    }

    pub fn announce(&self) {
        self.dns.iter().for_each(|address| tracing::info!("answering DNS on {address}"));
        self.resolving.iter().for_each(|address| tracing::info!("resolving on {address}"));
        for (work, encrypted) in [("answering", &self.authority_encrypted), ("resolving", &self.resolver_encrypted)] {
            encrypted.tls.iter().for_each(|address| tracing::info!("{work} over TLS on {address}"));
            encrypted
                .https
                .iter()
                .for_each(|address| tracing::info!("{work} over HTTPS on {address}{}", listen::HTTPS_PATH));
        }
        for (protocol, address) in self.delivering.iter() {
            tracing::info!("delivering {protocol} on {address}");
        }
        self.metrics.iter().for_each(|address| tracing::info!("metrics on http://{address}/metrics"));
    }
}
