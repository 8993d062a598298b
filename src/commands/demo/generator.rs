//! Simulated clients. What they send is real: queries and requests on loopback, and probes of the resolver's cache.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use ask::Query;
use tokio::time::{sleep, timeout};
use wire::observed::Observed;
use wire::{Header, Name, Rtype, client};

use super::{CLIENTS, Demo, SERVICE, canary, query, query_for};

const TURN: Duration = Duration::from_millis(60);
const PATIENCE: Duration = Duration::from_millis(500);
/// Of the names below, as their zone gives it.
const TTL: u32 = 10;
/// Each with its chance of being asked for in a turn, and how many networks ask for it.
const NAMES: [(&str, f64, u8); 9] = [
    ("www.example.com", 0.30, 200),
    ("www.example.org", 0.10, 90),
    ("news.example.com", 0.02, 60),
    ("shop.example.net", 0.01, 30),
    ("mail.example.org", 0.005, 20),
    ("www.example.edu", 0.02, 8),
    ("printer.example.com.example.com", 0.01, 2),
    ("wpad.corp", 0.02, 3),
    ("7.0.1.10.in-addr.arpa", 0.02, 4),
];
/// Those that the census counts.
const PROBED: std::ops::Range<usize> = 2..5;
const PATHS: [&str; 6] =
    ["/", "/news", "/shop/index.html", "/shop/style.css", "/shop/photo-1.jpg", "/shop/photo-2.jpg"];

impl Demo {
    /// For as long as the demo runs.
    pub(super) async fn generate(&self, census_log: &Path) -> anyhow::Result<()> {
        let mut log = std::fs::File::create(census_log)?;
        let began = Instant::now();
        let mut rounds = 0;
        writeln!(log, "time,resolver,name,ttl,remaining")?;
        loop {
            sleep(TURN).await;
            for (at, (_, client)) in CLIENTS.into_iter().enumerate() {
                // Each region has its busy minutes.
                let tide = (began.elapsed().as_secs_f64() / 90.0 + 2.0 * at as f64).sin();
                if fastrand::f64() < (0.55 + 0.3 * tide) * (1.0 - 0.2 * at as f64) {
                    self.visit(client.into()).await?;
                    query_for(canary::SERVICE, self.node.addresses.dns[0], client.into()).await?;
                }
            }
            for (name, _, networks) in NAMES.into_iter().filter(|(_, chance, _)| fastrand::f64() < *chance) {
                let source = Ipv4Addr::new(127, fastrand::u8(1..=3), fastrand::u8(..networks), 53);
                self.ask_resolver(name, Header::RECURSION_DESIRED, Some(source.into())).await?;
            }
            if began.elapsed().as_secs() / u64::from(TTL) >= rounds {
                rounds = began.elapsed().as_secs() / u64::from(TTL) + 1;
                self.take_census(&mut log).await?;
            }
        }
    }

    async fn visit(&self, client: IpAddr) -> anyhow::Result<()> {
        let server: SocketAddr =
            if fastrand::u8(..4) == 0 { self.node.addresses.resolving[0] } else { self.node.addresses.dns[0] };
        let address = client::first_address(&query(server, client).await?);
        let path = PATHS
            .get(fastrand::usize(..=PATHS.len()))
            .map_or(format!("/shop/photo-{}.jpg", fastrand::u8(..)), |path| (*path).into());
        if let Some(site) = self.sites.iter().find(|site| address.is_some_and(|address| site.address.ip() == address)) {
            // A client's failure is the demo's subject, not its end.
            let _ = timeout(PATIENCE, site.get(SERVICE, &path)).await;
        }
        Ok(())
    }

    /// The reply is empty if none came.
    async fn ask_resolver(&self, name: &str, flags: u16, source: Option<IpAddr>) -> anyhow::Result<Vec<u8>> {
        let server = self.node.addresses.resolving[0];
        let rtype = if name.ends_with(".arpa") { Rtype::PTR } else { Rtype::A };
        let query = Query::new(Name::parse(name)?.wire(), rtype, None).with_flags(flags).of_simulated_client();
        let reply = timeout(PATIENCE, query.over_udp(server, source.filter(|_| server.is_ipv4()))).await;
        Ok(reply.ok().and_then(Result::ok).unwrap_or_default())
    }

    async fn take_census(&self, log: &mut impl Write) -> anyhow::Result<()> {
        for (name, ..) in &NAMES[PROBED] {
            let reply = self.ask_resolver(name, 0, None).await?;
            let Ok(mut reply) = Observed::new(&reply) else { continue };
            let answers = reply.answers().unwrap_or_default();
            let remaining = answers.first().map(|record| record.ttl.to_string()).unwrap_or_default();
            let time = UNIX_EPOCH.elapsed()?.as_secs_f64();
            let resolver = self.node.addresses.resolving[0];
            log.write_all(format!("{time:.3},{resolver},{name},{TTL},{remaining}\n").as_bytes())?;
        }
        Ok(())
    }
}
