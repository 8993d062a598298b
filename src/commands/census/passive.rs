//! `waypost census passive`.

use std::collections::{BTreeSet, HashMap};

use census::Micros;
use traffic::{Addr, Answer, Lookup};
use wire::Name;

use super::log::Log;
use super::page;
use super::results::Results;
use crate::cli::census::{Passive, Recorded};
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

pub fn run(Passive { recorded, ttl, wanted }: &Passive) -> anyhow::Result<()> {
    let (mut refills, mut servers) = (HashMap::<(Addr, Name), Vec<(Micros, u32)>>::new(), BTreeSet::new());
    let (mut span, mut taken, mut untimed) = ([Micros::MAX, 0], 0, 0);
    let take = |lookup: &Lookup<'_>| {
        if lookup.time > 0 && taken < MAX_EVENTS {
            span = [span[0].min(lookup.time), span[1].max(lookup.time)];
        }
        // A referral is cached for a whole zone, and a failure hardly at all.
        if !recorded.wants(lookup)
            || lookup.referral
            || lookup.rcode.is_some_and(|rcode| rcode != 0 && recorded.names.is_empty())
        {
            return;
        }
        let shown = lookup.answers.first().map_or(lookup.hints.ttl, |answer| answer.ttl);
        match ttl.or(Some(shown).filter(|shown| (1..Answer::NO_TTL).contains(shown))) {
            Some(ttl) if taken < MAX_EVENTS => {
                taken += 1;
                servers
                    .extend((lookup.server != Addr::UNKNOWN && servers.len() < 1000).then_some(lookup.server.bits()));
                refills.entry((lookup.client, Name::from_wire(lookup.name))).or_default().push((lookup.time, ttl));
            }
            Some(_) => {}
            None => untimed += 1,
        }
    };
    let mut warnings = reading::each(&recorded.files, &recorded.ports, take, |_| {})?;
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
        (untimed > 0)
            .then(|| format!("{untimed} queries without a TTL in their response are left out; give one with --ttl")),
    );

    let mut log = Log { recording: Some(span), ..Log::default() };
    for ((resolver, name), refills) in refills {
        *log.of(resolver.ip().to_string(), name.to_string()) = census::passive::series(&refills, span);
    }
    let mut results = Results::of(&log, wanted, None);
    let seen = if servers.is_empty() {
        String::new()
    } else {
        format!(" This is that of {}.", count(servers.len(), "server address"))
    };
    results.notes.insert(0, format!("Resolvers spread their refills over all of a zone's name servers, so without the traffic of every one the estimates are far too low.{seen}"));
    page::show(&results, &log, wanted, "census passive")?;
    warn(&warnings);
    Ok(())
}
