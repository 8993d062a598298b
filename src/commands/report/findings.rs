//! The few sentences that a report starts with.

use analysis::{Kind, Report};
use input::large_count;

use crate::display::{percent, size, thousands};

/// A share below this is not worth a sentence.
const NOTABLE: f64 = 0.01;

pub fn overview(report: &Report) -> String {
    let lookups = large_count(report.lookups, "lookup");
    let queries = large_count(report.queries, "query");
    let responses = large_count(report.responses, "response");
    let clients = large_count(report.distinct_clients, "client");
    let names = large_count(report.distinct_names, "name");
    let period = report.first.as_ref().zip(report.last.as_ref());
    let period =
        period.map(|(first, last)| format!(", from {} to {} UTC", moment(first), moment(last))).unwrap_or_default();
    format!("{lookups} ({queries}, {responses}) by {clients} for {names}{period}.")
}

/// An RFC 3339 time to the second, for people.
pub fn moment(time: &str) -> String {
    time.chars().take(19).collect::<String>().replace('T', " ")
}

pub fn span(seconds: u64) -> String {
    humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string()
}

pub fn findings(report: &Report) -> Vec<String> {
    let share = |part| percent(part, report.lookups);
    let notable = |part: u64| part > 0 && part as f64 >= NOTABLE * report.lookups as f64;
    let kind = |kind: Kind| report.kinds.get(kind.name()).copied().unwrap_or(0);
    let mut found = Vec::new();

    if let Some(cause) = report.causes.iter().find(|cause| cause.kind == Kind::Unwanted)
        && notable(kind(Kind::Unwanted))
    {
        let names: Vec<String> =
            cause.worst.names.iter().take(3).map(|name| format!("{} ({})", name.name, share(name.lookups))).collect();
        let all = share(kind(Kind::Unwanted));
        let of_cause = share(cause.worst.lookups);
        let reason = cause.reason.name();
        found.push(format!(
            "{all} of lookups cannot succeed. The largest cause is {reason}, with {of_cause}, led by {}.",
            names.join(", ")
        ));
    }
    if notable(report.random_labels) {
        let share = share(report.random_labels);
        found.push(format!(
            "{share} ask for one unknown label of 7 to 15 letters, which is how Chromium-based browsers test a network."
        ));
    }
    if let Some(list) = report.blocklists.first()
        && notable(kind(Kind::Overloaded))
    {
        found.push(format!(
            "{} of lookups use DNS as a database; the busiest blocklist is {}.",
            share(kind(Kind::Overloaded)),
            list.zone
        ));
    }
    if let Some(client) = report.clients.first()
        && report.distinct_clients >= 10
        && client.lookups * 5 >= report.lookups
    {
        found.push(format!("One client, {}, makes {} of all lookups.", client.address, share(client.lookups)));
    }
    for (rcode, meaning) in [("SERVFAIL", "fail with SERVFAIL"), ("REFUSED", "are REFUSED")] {
        if let Some(&lookups) = report.rcodes.get(rcode)
            && notable(lookups)
        {
            found.push(format!("{} of lookups {meaning}.", share(lookups)));
        }
    }
    if report.responses == 0 && report.queries > 0 {
        found.push("The input has no responses, so blocklists and search suffixes cannot be found, and internal names count as unwanted.".into());
    } else if notable(report.unanswered.lookups) {
        found.push(format!("{} of lookups have no response.", share(report.unanswered.lookups)));
    }
    if let Some((median, slow)) = report.response_times.median_ms.zip(report.response_times.p99_ms) {
        found.push(format!("Half of the responses come within {median} ms, and 99% within {slow} ms."));
    }
    if let Some(name) = report.bytes.by_name.first() {
        let other = report.bytes.named + report.bytes.unnamed;
        let named = report.bytes.named;
        found.push(format!(
            "{} of the {} of other traffic has a name; {} has the most, {}.",
            percent(named, other),
            size(other),
            name.name,
            size(name.bytes)
        ));
    }
    found
}

/// Everything that qualifies the figures.
pub fn caveats(report: &Report) -> Vec<String> {
    let mut caveats = Vec::new();
    if report.undecodable > 0 {
        caveats
            .push(format!("{} of the packets, messages or lines could not be decoded.", thousands(report.undecodable)));
    }
    if report.dropped > 0 {
        caveats.push(format!("{} came too fast to be looked at.", thousands(report.dropped)));
    }
    if !report.exact {
        caveats.push("The memory bound was reached; --memory raises it.".into());
    }
    caveats.extend(report.notes.iter().cloned());
    caveats
}
