//! `waypost demo`: a real node and three real edges on loopback, with simulated clients.

mod canary;
mod generator;
mod sites;

use std::fs;
use std::io::{self, BufRead, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use canary::Canary;
use input::{printable, quote};
use protocol::Call;
use protocol::authority::{Explain, Question};
use protocol::node::GetNetworkStatus;
use protocol::resolver::ExplainCache;
use sites::Site;

use tokio::sync::mpsc;
use wire::{ClientSubnet, Header, Name, Rtype, client};

use super::{cache, explain, init, status};
use crate::output::{print, shell_word};
use crate::wiring::{self, DemoPart, RunningNode, Signals, Start};

const SERVICE: &str = "www.example.test";
const USUAL_ADDRESS: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 5300);
/// One client in each of the configuration's classes.
const CLIENTS: [(&str, Ipv4Addr); 3] = [
    ("europe", Ipv4Addr::new(10, 1, 0, 7)),
    ("america", Ipv4Addr::new(10, 2, 0, 7)),
    ("asia", Ipv4Addr::new(10, 3, 0, 7)),
];
const USUAL_CONSOLE: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 8053);
const OTHER_ZONES: &str = "$TTL 10\n@ SOA ns hostmaster 1 2h 30m 2w 10\n@ NS ns\nns A 127.0.0.1\n\
    www A 127.0.0.1\nnews A 127.0.0.1\nshop A 127.0.0.1\nmail A 127.0.0.1\n";
const RATES: &str = "rank,price\n1,12.00\n2,8.00\n10,2.50\n";
const ASK_EVERY: Duration = Duration::from_millis(500);
const MAX_LINE_BYTES: u64 = 1024;
const HELP: &str = "  fail fra          make a site answer 503 (fra, nyc or sin), or the canary
  restore fra       bring it back
  shift 80%         move that share of app.example.test to the canary, over 20 s
  explain europe    why that client gets its answer (europe, america, asia or an address)
  resolve europe    ask the resolver as that client, and show what it has cached
  get europe        fetch a page from the edge that the client is sent to
  status            the servers, their checks, and the resolver's classes
  quit              or Ctrl-C
";

pub fn run(listen: Option<SocketAddr>) -> anyhow::Result<()> {
    wiring::run(async |Signals { mut hangups, mut stop }| {
        let folder =
            tempfile::Builder::new().prefix("waypost-demo-").tempdir().context("cannot make a temporary folder")?;
        let port = sites::choose_port()?;
        let free = |usual: SocketAddr| {
            let bind = |address| listen::Sockets::bind(&[address], 1).map(|sockets| sockets.addresses()[0]);
            bind(usual).or_else(|_| bind((usual.ip(), 0).into()))
        };
        // The resolver has to be told the authority's port, so that is settled here.
        let dns = listen
            .filter(|chosen| chosen.port() > 0)
            .map_or_else(|| free(listen.unwrap_or(USUAL_ADDRESS.into())), Ok)?;
        let resolver = free((dns.ip(), dns.port().wrapping_add(1)).into())?;
        let config = folder.path().join("waypost.toml");
        fs::write(
            &config,
            include_str!("waypost.toml")
                .replace("DNS_ADDRESS", &dns.to_string())
                .replace("RESOLVER_ADDRESS", &resolver.to_string())
                .replace("CONSOLE_ADDRESS", &free_tcp(USUAL_CONSOLE.into()).to_string())
                .replace("WEB_PORT", &port.to_string()),
        )?;
        fs::write(folder.path().join("shared.toml"), include_str!("shared.toml"))?;
        fs::write(folder.path().join("example.test.zone"), init::ZONE)?;

        fs::write(folder.path().join("others.zone"), OTHER_ZONES)?;
        fs::write(folder.path().join("rates.csv"), RATES)?;
        let revision = plan::revision::Revision { number: 1, entries: first_entries(port)?, ..Default::default() };
        write_revision(folder.path(), &revision)?;
        let part = DemoPart {
            network: bus::memory::Network::within_process(),
            page: format!("http://{SERVICE}:{port}/shop/index.html"),
        };
        let sites = sites::start(folder.path(), port, &revision, &part).await?;
        let canary = Canary::start(port).await?;
        let demo = Demo { node: wiring::start(&config, Start::Demo(part)).await?, sites, canary };
        let census_log = folder.path().join("census.csv");
        print(&demo.welcome(&config))?;
        tokio::select! {
            result = demo.watch() => result,
            result = canary::watch(demo.node.bus()) => result,
            result = demo.generate(&census_log) => result,
            result = demo.take_commands() => result,
            () = demo.node.obey(&mut hangups) => Ok(()),
            () = stop.requested() => Ok(()),
        }
    })
}

/// Gives the node in `folder` the revision that it is to start with.
fn write_revision(folder: &Path, revision: &plan::revision::Revision) -> anyhow::Result<()> {
    let data_dir = folder.join("data");
    fs::create_dir(&data_dir)?;
    node::revision_file::prepare(&data_dir, revision).and_then(|file| file.commit()).map_err(anyhow::Error::msg)
}

fn free_tcp(usual: SocketAddr) -> SocketAddr {
    listen::bind_tcp(usual).map_or((usual.ip(), 0).into(), |_| usual)
}

/// The pool, its services and the classes are in a revision, so that the console can edit them.
fn first_entries(port: u16) -> anyhow::Result<Vec<plan::revision::PackedEntry>> {
    let files = input::MemoryFiles::default()
        .with("plan.toml", include_str!("plan.toml").replace("WEB_PORT", &port.to_string()));
    let root = input::read_document(Path::new("plan.toml"), &files, &mut input::Problems::default());
    Ok(plan::revision::declared(&root.context("the demo's plan is not TOML")?, &files)
        .into_iter()
        .map(|declared| declared.entry)
        .collect())
}

struct Demo {
    node: RunningNode,
    sites: Vec<Site>,
    canary: Canary,
}

impl Demo {
    fn welcome(&self, config: &Path) -> String {
        let dns = self.node.addresses.dns[0];
        let fra = self.sites[0].address;
        let dig = format!("dig @{} -p {} {SERVICE} +short", dns.ip(), dns.port());
        let digs: String =
            CLIENTS.iter().map(|(class, client)| format!("  {dig} +subnet={client}/24   # from {class}\n")).collect();
        let resolver = self.node.addresses.resolving[0];
        let digs = digs
            + &format!(
                "  dig @{} -p {} {SERVICE} +subnet={}/24   # through the resolver\n",
                resolver.ip(),
                resolver.port(),
                CLIENTS[0].1
            );
        let sites: String =
            self.sites.iter().map(|site| format!("  {}  http://{}/\n", site.name, site.address)).collect();
        let program = std::env::current_exe().map_or("waypost".into(), |path| shell_word(&path.to_string_lossy()));
        let link = self.node.console.as_ref().and_then(|console| console.first_link.as_deref()).unwrap_or_default();
        let edge = shell_word(&self.sites[0].config.to_string_lossy());
        let config = shell_word(&config.to_string_lossy());
        let shifted = canary::SERVICE;
        let metrics = self.node.addresses.metrics[0];
        format!(
            "\nWaypost is steering {SERVICE} among a pool of three edges on this machine:\n\n{sites}\n\
             {shifted} uses the same pool, and a shift is moving half of its answers to a canary.\n\n\
             Open the console, where simulated clients keep the pages alive:\n\n  {link}\n\n\
             In another terminal, try:\n\n{digs}  curl -i http://{fra}/news   # twice: see Cache-Status\n  \
             {program} -c {edge} purge http://{SERVICE}/news\n  curl -X POST http://{fra}/fail   # or /restore\n  \
             curl http://{metrics}/metrics\n  {program} -c {config} drain nyc-a --for 1m\n  {program} -c {config} top   # or report\n\nOr type here:\n\n{HELP}\n"
        )
    }

    /// Asks the node over UDP for each client, and prints the answers whenever they change.
    async fn watch(&self) -> anyhow::Result<()> {
        let dns = self.node.addresses.dns[0];
        let mut shown = String::new();
        loop {
            let mut answers = Vec::new();
            for (class, address) in CLIENTS {
                let answer =
                    client::first_address(&query(dns, address.into()).await?).map_or("no address".into(), |address| {
                        let site = self.sites.iter().find(|site| site.address.ip() == address);
                        format!("{} ({address})", site.map_or("elsewhere", |site| site.name))
                    });
                answers.push(format!("{class} -> {answer}"));
            }
            let line = format!("Simulated clients:  {}\n", answers.join("   "));
            if line != shown {
                print(&line)?;
                shown = line;
            }
            tokio::time::sleep(ASK_EVERY).await;
        }
    }

    /// Returns at `quit`. Without a standard input the demo runs on, until a signal stops it.
    async fn take_commands(&self) -> anyhow::Result<()> {
        let mut lines = lines()?;
        while let Some(line) = lines.recv().await {
            let line = line.to_lowercase();
            let reply = match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] => continue,
                ["quit" | "exit" | "q"] => return Ok(()),
                [verb @ ("fail" | "restore"), canary::NAME] => {
                    self.canary.set_failed(verb == "fail");
                    let status = if verb == "fail" { 503 } else { 200 };
                    format!("The canary now answers {status}; two checks in a row will show it.\n")
                }
                ["shift", share] => canary::shift_to(self.node.bus(), share).await,
                [verb @ ("fail" | "restore"), name] => match self.sites.iter().find(|site| site.name == name) {
                    Some(site) => {
                        site.set_failed(verb == "fail");
                        format!(
                            "Site {name} now answers {}; two checks in a row will show it.\n",
                            if verb == "fail" { 503 } else { 200 }
                        )
                    }
                    None => format!("There is no site {}; the sites are fra, nyc and sin.\n", printable(&quote(name))),
                },
                [verb @ ("explain" | "resolve" | "get"), who] => match CLIENTS
                    .iter()
                    .find(|(class, _)| *class == who)
                    .map_or(who.parse(), |known| Ok(known.1.into()))
                {
                    Ok(client) if verb == "get" => self.get(client).await?,
                    Ok(client) if verb == "resolve" => self.resolve(client).await?,
                    Ok(client) => {
                        let question = Question { resolver: None, name: SERVICE.into(), client, rtype: Rtype::A.0 };
                        self.ask(Explain(question), explain::text).await
                    }
                    Err(_) => "The clients are europe, america and asia, or any IP address.\n".into(),
                },
                ["status"] => self.ask(GetNetworkStatus, status::text).await,
                _ => format!("The commands are:\n{HELP}"),
            };
            print(&reply)?;
        }
        std::future::pending().await
    }

    async fn get(&self, client: IpAddr) -> anyhow::Result<String> {
        let address = client::first_address(&query(self.node.addresses.dns[0], client).await?);
        let Some(site) = self.sites.iter().find(|site| address.is_some_and(|address| site.address.ip() == address))
        else {
            return Ok("That client is sent to none of the edges.\n".into());
        };
        let reply = site.get(SERVICE, "/news").await?;
        Ok(format!("\nhttp://{SERVICE}/news, from the edge at {}:\n\n{}\n", site.name, reply.replace('\r', "")))
    }

    async fn resolve(&self, client: IpAddr) -> anyhow::Result<String> {
        query(self.node.addresses.resolving[0], client).await?;
        let call = ExplainCache { name: SERVICE.into(), rtype: Rtype::A.0, client, subscriber: None };
        Ok(self.ask(call, cache::text).await)
    }

    async fn ask<C: Call>(&self, call: C, text: fn(&C::Reply) -> String) -> String {
        match self.node.bus().call(call).await {
            Ok(reply) => format!("\n{}\n", text(&reply)),
            Err(error) => printable(&error.to_string()) + "\n",
        }
    }
}

/// Asks for the service on a client's behalf. The reply is empty if none came.
async fn query(server: SocketAddr, client: IpAddr) -> anyhow::Result<Vec<u8>> {
    query_for(SERVICE, server, client).await
}

async fn query_for(service: &str, server: SocketAddr, client: IpAddr) -> anyhow::Result<Vec<u8>> {
    let subnet = ipnet::IpNet::new(client, netmap::subnet_bits(client))?.trunc();
    let query = ask::Query::new(
        Name::parse(service)?.wire(),
        Rtype::A,
        Some(ask::Edns { udp_size: wire::MAX_UDP_LEN as u16, dnssec_ok: false }),
    )
    .of_simulated_client()
    .with_flags(Header::RECURSION_DESIRED)
    .with_subnet(Some(ClientSubnet { address: Some(subnet.addr()), source_len: subnet.prefix_len() }));
    Ok(tokio::time::timeout(ASK_EVERY, query.over_udp(server, None)).await.unwrap_or(Ok(Vec::new()))?)
}

/// Standard input, from a thread of its own, since a read of it cannot be cancelled.
fn lines() -> io::Result<mpsc::Receiver<String>> {
    let (sender, lines) = mpsc::channel(1);
    net::Supervisor::of_process().thread("demo input", move || {
        // In the background of a shell, reading the terminal would stop the whole demo. This makes it an error instead.
        let _ = nix::sys::signal::SigSet::from(nix::sys::signal::SIGTTIN).thread_block();
        let mut line = Vec::new();
        while io::stdin().lock().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|len| len > 0)
            && sender.blocking_send(String::from_utf8_lossy(&line).into()).is_ok()
        {
            line.clear();
        }
    })?;
    Ok(lines)
}
