//! Benchmarks, each beside its peers in interleaved rounds. All traffic is simulated, and stays on loopback.

mod answers;
mod audiences;
mod census;
mod changes;
mod checks;
mod city;
mod cluster;
mod console;
mod dead_zone;
mod discovery;
mod echo;
mod edge;
mod failover;
mod figures;
mod flood;
mod hoarding;
mod load;
mod loading;
mod matching;
mod members;
mod mmdb;
mod oracle;
mod pcap;
mod process;
mod pushes;
mod rank;
mod resolver;
mod reuse;
mod servers;
mod signed;
mod steering;
mod traffic;

use anyhow::bail;

type Benchmark = fn() -> anyhow::Result<()>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("answers", answers::run),
    ("matching", matching::run),
    ("signed", signed::run),
    ("zone", loading::one_large_zone),
    ("zones", loading::many_zones),
    ("city", reuse::city_load),
    ("beside", reuse::pushes),
    ("changes", changes::cost::run),
    ("updates", changes::rate::run),
    ("updating", changes::answering::run),
    ("restart", changes::restart::run),
    ("neighbours", changes::neighbours::run),
    ("checks", checks::run),
    ("failover", failover::run),
    ("members", members::run),
    ("discovery", discovery::run),
    ("flood", flood::run),
    ("steering", steering::simulation),
    ("measured", steering::cost),
    ("resolver", resolver::cost),
    ("classes", resolver::classes),
    ("dead-zone", dead_zone::run),
    ("edge", edge::run),
    ("hoarding", hoarding::run),
    ("console", console::run),
    ("pushes", pushes::run),
    ("spread", cluster::spread::run),
    ("pools", cluster::pools::run),
    ("lookups", cluster::lookups::run),
    ("report", traffic::report),
    ("traffic", traffic::node),
    ("rank", rank::speed),
    ("spill", rank::spill),
    ("audiences", audiences::run),
    ("census", census::simulation),
    ("caches", census::real::resolvers),
    ("pairs", census::real::punctuality),
];

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [role, address] = &arguments[..]
        && role == echo::ROLE
    {
        return echo::serve(address.parse()?);
    }
    if let Some(unknown) = arguments.iter().find(|argument| BENCHMARKS.iter().all(|(name, _)| name != argument)) {
        let names: Vec<&str> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
        bail!("there is no benchmark {unknown:?}; they are {}", names.join(", "));
    }
    let chosen =
        BENCHMARKS.iter().filter(|(name, _)| arguments.is_empty() || arguments.iter().any(|argument| argument == name));
    chosen.into_iter().try_for_each(|(_, run)| run())
}
