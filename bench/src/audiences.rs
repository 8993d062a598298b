//! How well rankings find audiences that are known, behind simulated caching resolvers.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, ensure};
use fastrand::Rng;
use wire::{Name, client};

use crate::figures::heading;
use crate::pcap::{Pcap, START};
use crate::rank::{SERVER, domain, referral, waypost};

const DOMAINS: usize = 2000;
const NETWORKS: u32 = 3000;
const DAY: f64 = 86_400.0;
const VISITS_A_DAY: f64 = 3.0;
const HOSTS: [&str; 3] = ["www.", "", "static."];
const FLOODED: usize = DOMAINS * 3 / 4;
const FLOOD: u32 = 1_000_000;

pub fn run() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let truth = simulate(&folder.join("day.pcap"))?;
    intrude(&folder.join("flood.pcap"), FLOOD)?;
    intrude(&folder.join("visit.pcap"), HOSTS.len() as u32)?;

    let columns = [
        "Ranked by",
        "Rank correlation",
        "In the true top 100",
        "The flooded domain's rank",
        "With one more network",
        "With the flood",
    ];
    heading(&format!("Simulated audiences; the flooded domain's true rank is {}", ranks(&truth)[FLOODED]), &columns);
    let measures =
        [("score", "", 2), ("magnitude", "", 4), ("raw hits", "", 8), ("hits weighted by TTL", " --ttl-hits 1", 2)];
    for (name, flags, column) in measures {
        let [plain, visited, flooded] =
            ["", " visit.pcap", " flood.pcap"].map(|more| measure(folder, &format!("day.pcap{more}{flags}"), column));
        let plain = plain?;
        let visited = visited?;
        let flooded = flooded?;
        ensure!(name != "score" || visited == flooded, "the flood did more than one network does");
        let top = ranks(&flooded).iter().zip(ranks(&truth)).filter(|(found, real)| found.max(*real) <= 100.0).count();
        let [before, after_visit, after_flood] = [&plain, &visited, &flooded].map(|figures| ranks(figures)[FLOODED]);
        let correlation = pearson(&ranks(&flooded), &ranks(&truth));
        println!("| {name} | {correlation:.3} | {top} | {before:.0} | {after_visit:.0} | {after_flood:.0} |");
    }
    Ok(())
}

/// Writes what reaches the authority in a day, and returns each domain's number of users.
///
/// Networks have from 10 to 100,000 users, most of them few. A domain's appeal follows Zipf's law, and varies from network
/// to network. Its TTL is anything from a minute to a day, and its users' liking for `www` is its own too.
fn simulate(path: &Path) -> anyhow::Result<Vec<f64>> {
    let mut rng = Rng::with_seed(5);
    let users: Vec<f64> = (0..NETWORKS).map(|_| 10.0 * 10_000f64.powf(rng.f64().powi(2))).collect();
    let mut truth = vec![0.0; DOMAINS];
    let mut misses = Vec::new();
    for (domain, audience) in truth.iter_mut().enumerate() {
        let ttl = 60.0 * 1440f64.powf(rng.f64());
        let www = 0.2 + 0.7 * rng.f64();
        let parts = rng.f64();
        for (network, users) in (0..NETWORKS).zip(&users) {
            let here = (users * 0.05 / (domain + 1) as f64 * exponential(&mut rng) + rng.f64()).floor();
            *audience += here;
            for (host, share) in [www, 1.0 - www, parts].into_iter().enumerate().filter(|_| here > 0.0) {
                let gap = DAY / (here * VISITS_A_DAY * share);
                // It starts a day early, so that the caches are warm.
                let mut time = -DAY * (1.0 + rng.f64()) + gap * exponential(&mut rng);
                while time < DAY - 1.0 {
                    misses.extend((time >= 0.0).then_some(((time * 1e6) as u64, network, domain, host, ttl as u32)));
                    time += ttl + gap * exponential(&mut rng);
                }
            }
        }
    }
    misses.sort_unstable();
    let mut out = Pcap::create(path)?;
    for (time, network, domain, host, ttl) in misses {
        lookup(&mut out, time, 0x2000_0001 + (network << 8), (domain, host, ttl), &mut rng)?;
    }
    out.finish()?;
    Ok(truth)
}

/// One new network asks for each of the flooded domain's names in turn, from all its addresses.
fn intrude(path: &Path, lookups: u32) -> anyhow::Result<()> {
    let mut out = Pcap::create(path)?;
    let mut rng = Rng::with_seed(6);
    for at in 0..lookups {
        lookup(
            &mut out,
            u64::from(at) * 1000,
            0x3000_0000 + at % 256,
            (FLOODED, at as usize % HOSTS.len(), 3600),
            &mut rng,
        )?;
    }
    Ok(out.finish()?)
}

fn lookup(
    out: &mut Pcap,
    time: u64,
    client: u32,
    (number, host, ttl): (usize, usize, u32),
    rng: &mut Rng,
) -> anyhow::Result<()> {
    let client = (client.to_be_bytes(), rng.u16(1024..));
    let name = Name::parse(&(HOSTS[host].to_owned() + &domain(number)))?;
    let query = client::address_query(rng.u16(..), &name, None);
    out.packet(START + time, [client, SERVER], &query)?;
    Ok(out.packet(START + time, [SERVER, client], &referral(query, HOSTS[host].len(), ttl))?)
}

/// One column of the ranking, by domain. It is 0 for one that is not listed.
fn measure(folder: &Path, arguments: &str, column: usize) -> anyhow::Result<Vec<f64>> {
    let output = waypost(folder, &format!("rank --format csv {arguments}"))?.output()?;
    ensure!(output.status.success(), "rank failed: {}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout)?;
    let figures: Option<HashMap<&str, f64>> = text
        .lines()
        .skip(1)
        .map(|row| Some((row.split(',').nth(1)?, row.split(',').nth(column)?.parse().ok()?)))
        .collect();
    let figures = figures.context("rank gave a row that cannot be read")?;
    Ok((0..DOMAINS).map(|number| figures.get(domain(number).as_str()).copied().unwrap_or(0.0)).collect())
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// From 1 for the largest. Equals share the mean of their ranks.
fn ranks(figures: &[f64]) -> Vec<f64> {
    let count = |test: &dyn Fn(f64) -> bool| figures.iter().filter(|other| test(**other)).count() as f64;
    figures.iter().map(|own| count(&|other| other > *own) + (count(&|other| other == *own) + 1.0) / 2.0).collect()
}

fn pearson(a: &[f64], b: &[f64]) -> f64 {
    let mean = |all: &[f64]| all.iter().sum::<f64>() / all.len() as f64;
    let covariance =
        |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>() / a.len() as f64 - mean(a) * mean(b);
    covariance(a, b) / (covariance(a, a) * covariance(b, b)).sqrt()
}
