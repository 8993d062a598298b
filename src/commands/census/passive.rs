//! `waypost census passive`.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use analysis::{Addr, Answer, Lookup};
use audience::Micros;
use history::clickhouse::Refill;
use wire::Name;

use super::log::Log;
use super::page;
use super::results::Results;
use crate::cli::census::{Passive, Recorded};
use crate::config::{self, Invalid};
use crate::output::count;
use crate::reading::{self, warn};

/// Some 2 GiB at worst.
pub const MAX_EVENTS: usize = 20_000_000;

impl Recorded {
    /// A log may not give the type.
    pub fn wants(&self, lookup: &Lookup<'_>) -> bool {
        (self.names.is_empty() || self.names.iter().any(|name| name.wire() == lookup.name))
            && lookup.rtype.is_none_or(|rtype| rtype == self.rtype)
            && lookup.client != Addr::UNKNOWN
            && lookup.time > 0
            && !lookup.name.is_empty()
    }
}

struct Refills {
    by_pair: HashMap<(Addr, Name), Vec<(Micros, u32)>>,
    /// When the recording began and ended.
    span: [Micros; 2],
    /// In place of the responses'.
    ttl: Option<u32>,
    taken: usize,
    untimed: usize,
}

impl Refills {
    fn cover(&mut self, time: Micros) {
        if time > 0 && self.taken < MAX_EVENTS {
            self.span = [self.span[0].min(time), self.span[1].max(time)];
        }
    }

    fn add(&mut self, pair: (Addr, Name), time: Micros, shown: u32) {
        self.cover(time);
        match self.ttl.or(Some(shown).filter(|shown| (1..Answer::NO_TTL).contains(shown))) {
            Some(ttl) if self.taken < MAX_EVENTS => {
                self.taken += 1;
                self.by_pair.entry(pair).or_default().push((time, ttl));
            }
            Some(_) => {}
            None => self.untimed += 1,
        }
    }
}

/// Returns whose traffic it is, and any warnings.
fn from_clickhouse(
    config: &Path,
    Passive { recorded, last, .. }: &Passive,
    refills: &mut Refills,
) -> anyhow::Result<(String, Vec<String>)> {
    let absent = || Invalid("error: name the captures, or with -c a node that has `clickhouse` in [history]".into());
    let (clickhouse, _) =
        config.exists().then(|| config::find_clickhouse(config)).transpose()?.flatten().ok_or_else(absent)?;
    let warning = crate::commands::cluster::settle(config, &clickhouse)?;
    let now = history::now();
    let times = (now - last.as_secs().min(now as u64) as i64)..now + 1;
    let nodes = clickhouse.lookups().refills(
        (&recorded.names, recorded.rtype),
        times,
        MAX_EVENTS,
        |Refill { time, client, name, ttl }| {
            Name::parse(&name).into_iter().for_each(|name| refills.add((client, name), time, ttl));
        },
    )?;
    nodes.iter().flat_map(|(_, span)| span).for_each(|time| refills.cover(*time));
    Ok((count(nodes.len(), "node"), warning.into_iter().collect()))
}

fn from_files(recorded: &Recorded, refills: &mut Refills) -> anyhow::Result<(String, Vec<String>)> {
    let mut servers = BTreeSet::new();
    let take = |lookup: &Lookup<'_>| {
        refills.cover(lookup.time);
        // A referral is cached for a whole zone, and a failure hardly at all.
        if !recorded.wants(lookup)
            || lookup.referral
            || lookup.rcode.is_some_and(analysis::is_failure)
            || lookup.rcode == analysis::NXDOMAIN && recorded.names.is_empty()
        {
            return;
        }
        let shown = lookup.answers.first().map_or(lookup.hints.ttl, |answer| answer.ttl);
        servers.extend((lookup.server != Addr::UNKNOWN && servers.len() < 1000).then_some(lookup.server.bits()));
        refills.add((lookup.client, Name::from_wire(lookup.name)), lookup.time, shown);
    };
    let warnings = reading::each(&recorded.files, &recorded.ports, take, |_| {})?;
    Ok((if servers.is_empty() { String::new() } else { count(servers.len(), "server address") }, warnings))
}

pub fn run(config: &Path, arguments @ Passive { recorded, ttl, wanted, .. }: &Passive) -> anyhow::Result<()> {
    let mut refills = Refills { by_pair: HashMap::new(), span: [Micros::MAX, 0], ttl: *ttl, taken: 0, untimed: 0 };
    let (whose, mut warnings) = if recorded.files.is_empty() {
        from_clickhouse(config, arguments, &mut refills)
    } else {
        from_files(recorded, &mut refills)
    }?;
    let Refills { by_pair: refills, span, taken, untimed, .. } = refills;
    warnings.extend(
        (taken == MAX_EVENTS).then(|| format!("only the first {MAX_EVENTS} queries are used; narrow them with --name")),
    );
    if taken == 0 {
        warn(&warnings);
        anyhow::bail!(if untimed > 0 {
            "no response shows a TTL; give it with --ttl".into()
        } else {
            format!("there is no {} query with a time and a source to go by", recorded.rtype)
        });
    }
    warnings.extend(
        (untimed > 0).then(|| {
            format!("left out {} without a TTL in the response; give one with --ttl", count(untimed, "query"))
        }),
    );

    let mut log = Log { recording: Some(span), ..Log::default() };
    for ((resolver, name), refills) in refills {
        *log.of(resolver.ip().to_string(), name.to_string()) = audience::passive::series(&refills, span);
    }
    let mut results = Results::of(&log, wanted, None);
    let seen = if whose.is_empty() { whose } else { format!(" This is that of {whose}.") };
    results.notes.insert(0, format!("Resolvers spread their refills over all of a zone's name servers, so without the traffic of every one the estimates are far too low.{seen}"));
    page::show(&results, &log, wanted, "census passive")?;
    warn(&warnings);
    Ok(())
}
