//! The entries of `server`, in a service or a pool.

use std::net::IpAddr;

use input::{Files, Place, Problems, Table, Value, quote};
use steer::MAX_ADDRESSES;
use wire::Name;

use super::{MAX_TIER, MAX_WEIGHT, MAX_WRITTEN, Member, MemberTarget, PlanNames, clients};
use crate::sites::{self, load_capacity};
use crate::{checks, names};

/// A server, and where its entry is.
pub struct WrittenMember {
    pub member: Member,
    pub place: Place,
}

type ReadTarget = fn(Value, &mut Problems) -> Option<MemberTarget>;

/// The keys of which a server has exactly one.
const TARGET_KEYS: [(&str, ReadTarget); 5] = [
    ("address", addresses),
    ("host", |value, problems| domain(&value, problems).map(MemberTarget::Host)),
    ("service", |value, problems| domain(&value, problems).map(MemberTarget::Service)),
    ("cname", |value, problems| domain(&value, problems).map(MemberTarget::Alias)),
    ("ns", |value, problems| domain(&value, problems).map(MemberTarget::NameServer)),
];

/// Reads the servers in a service's or a pool's table. Those that give another kind of record than the first are errors.
pub fn read_all(
    table: &mut Table,
    plan_names: PlanNames<'_>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Vec<WrittenMember> {
    let mut members: Vec<WrittenMember> = Vec::new();
    let mut first_with_a_kind: Option<usize> = None;
    for entry in names::entries(table, "server", MAX_WRITTEN, problems) {
        let place = entry.place.clone();
        let Some(member) = read_one(entry, plan_names, files, problems) else { continue };
        match (first_with_a_kind.map(|at| &members[at].member), member.target.gives()) {
            (Some(first), Some(gives)) if first.target.gives() != Some(gives) => {
                problems.error(&place, mixture(first, &member));
                continue;
            }
            (None, Some(_)) => first_with_a_kind = Some(members.len()),
            _ => {}
        }
        members.push(WrittenMember { member, place });
    }
    members
}

fn mixture(first: &Member, second: &Member) -> String {
    let mut keys = [first, second].map(|member| member.target.key());
    keys.sort_unstable();
    let [one, other] = keys;
    let has_cname_and_addresses = keys.contains(&"cname") && !keys.contains(&"ns");
    let way_out =
        if has_cname_and_addresses { ", or `host` in place of `cname` to give that name's addresses" } else { "" };
    let servers = format!("server {} and server {}", quote(&second.name), quote(&first.name));
    format!("{servers} mix `{one}` and `{other}`; use one kind in a service{way_out}")
}

pub fn read_one(entry: Value, plan_names: PlanNames<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Member> {
    let name = names::label(&entry, "server", problems);
    let subject = format!("server {}", quote(&name));
    if entry.as_text().is_some() {
        return entry.wrong("a table, as in { address = \"192.0.2.1\" }", problems);
    }
    let mut table = entry.into_table(problems)?;
    let target = target(&mut table, &subject, problems);
    let site = table.take("site").and_then(|value| {
        let site = value.text(problems)?;
        sites::find(plan_names.site_ids, site, &format!("{subject} is at"), &value.place, problems)?;
        Some(site.to_owned())
    });
    let weight = table.take("weight").and_then(|value| value.integer(0..=MAX_WEIGHT, problems)).unwrap_or(1);
    let tier = table.take("tier").and_then(|value| value.integer(0..=MAX_TIER, problems)).unwrap_or(1);
    let capacity = table.take("capacity").and_then(|value| load_capacity(&value, problems));
    let clients = table.take("clients").map(|value| clients::read(value, &subject, plan_names, problems));
    let checks = checks::read_if_present(&mut table, plan_names.site_ids, files, problems);
    table.finish(&subject, problems);
    Some(Member { name, target: target?, site, weight, tier, clients: clients.unwrap_or_default(), checks, capacity })
}

fn target(table: &mut Table, subject: &str, problems: &mut Problems) -> Option<MemberTarget> {
    let present: Vec<(Value, ReadTarget)> =
        TARGET_KEYS.into_iter().filter_map(|(key, read)| Some((table.take(key)?, read))).collect();
    let Ok([(value, read)]) = <[_; 1]>::try_from(present) else {
        let fault = "must have one of `address`, `host`, `service`, `cname` and `ns`";
        problems.error(&table.place, format!("{subject} {fault}"));
        return None;
    };
    read(value, problems)
}

fn addresses(value: Value, problems: &mut Problems) -> Option<MemberTarget> {
    let place = value.place.clone();
    let values = value.into_list();
    if !(1..=MAX_ADDRESSES).contains(&values.len()) {
        problems.error(&place, format!("`address` must have 1 to {MAX_ADDRESSES} addresses, not {}", values.len()));
        return None;
    }
    let errors = problems.errors();
    let wanted =
        "an IP address with no port, such as \"192.0.2.1\", or a list of them (a name goes in `host` or `cname`)";
    let mut addresses: Vec<IpAddr> = Vec::new();
    for value in values {
        let address = value.parsed(wanted, problems, |text| text.parse().ok());
        addresses.extend(address.filter(|address| !addresses.contains(address)));
    }
    (problems.errors() == errors).then_some(MemberTarget::Addresses(addresses))
}

fn domain(value: &Value, problems: &mut Problems) -> Option<Name> {
    let text = value.text(problems)?.trim();
    match names::domain(text) {
        _ if text.parse::<IpAddr>().is_ok() => value.wrong("a name (an address goes in `address`)", problems),
        Ok(name) => Some(name),
        Err(_) if text.contains([':', '/']) => {
            value.wrong("a name alone; a DNS answer has no port, scheme or path", problems)
        }
        Err(why) => value.wrong(&format!("a domain name, but {why}"), problems),
    }
}
