//! Lists that are pieces of another server's configuration: dnsmasq's, Unbound's and BIND's.

use foldhash::HashSet;
use wire::Name;

use super::entry::{Action, Entry, Shortfall, Target, host_name, is_sinkhole_text};
use crate::policy::layer::Reach;

/// `address=/a.example/b.example/0.0.0.0`, or the same with `server=` or `local=`. SmartDNS has a space for the `=`.
/// Returns nothing for a line of another kind.
pub fn dnsmasq(line: &str) -> Option<Vec<Result<Entry, Shortfall>>> {
    let (option, rest) = line.split_once('/')?;
    let (domains, value) = rest.rsplit_once('/')?;
    let action = match (option.strip_suffix(['=', ' '])?, value) {
        ("server" | "local", "#") => Action::Pass,
        ("address", "#") | ("address" | "server" | "local", "") => Action::Block,
        ("address", address) if is_sinkhole_text(address) => Action::Block,
        ("server" | "local", "0.0.0.0" | "::") => Action::Block,
        ("address" | "server" | "local", _) => Action::Redirect,
        _ => return None,
    };
    let target = |domain: &str| match domain.strip_prefix("*.") {
        Some(domain) => Target::domain(domain, Reach::Below),
        None if domain == "#" => Err(Shortfall::TooWide),
        None => Target::domain(domain.trim_start_matches('.'), Reach::AndBelow),
    };
    Some(domains.split('/').map(|domain| Ok(Entry::new(target(domain)?, action))).collect())
}

/// Unbound's `local-zone` and `local-data`. A name's own data comes before its zone's type, and decides what a
/// `redirect` zone does, so the zones are held back until all data has been read.
#[derive(Default)]
pub struct Unbound {
    zones: Vec<(Name, Action)>,
    redirect_zones: Vec<Name>,
    with_real_data: HashSet<Name>,
}

impl Unbound {
    /// `value` is what follows `local-zone:`.
    pub fn zone(&mut self, value: &str) -> Result<(), Shortfall> {
        let [name, kind] = unquoted_words(value)[..] else { return Err(Shortfall::Unreadable) };
        let name = host_name(name)?;
        match kind {
            "static" | "deny" | "refuse" | "inform_deny" | "always_deny" | "always_refuse" | "always_nxdomain"
            | "always_nodata" | "always_null" => self.zones.push((name, Action::Block)),
            "always_transparent" => self.zones.push((name, Action::Pass)),
            "transparent" | "typetransparent" | "inform" | "nodefault" => self.zones.push((name, Action::Spare)),
            "redirect" | "inform_redirect" => self.redirect_zones.push(name),
            _ => return Err(Shortfall::Unreadable),
        }
        Ok(())
    }

    /// `value` is what follows `local-data:`.
    pub fn data(&mut self, value: &str) -> Result<Entry, Shortfall> {
        let [name, .., data] = unquoted_words(value)[..] else { return Err(Shortfall::Unreadable) };
        let name = host_name(name)?;
        if is_sinkhole_text(data) {
            return Ok(Entry::block(Target::Domain(name, Reach::Alone)));
        }
        self.with_real_data.insert(name.clone());
        Ok(Entry::new(Target::Domain(name, Reach::Alone), Action::Redirect))
    }

    pub fn is_empty(&self) -> bool {
        self.zones.is_empty() && self.redirect_zones.is_empty()
    }

    pub fn into_zones(self) -> impl Iterator<Item = Entry> {
        let redirect_zones = self.redirect_zones.into_iter().map(move |name| {
            let action = if self.with_real_data.contains(&name) { Action::Spare } else { Action::Block };
            (name, action)
        });
        let zones = self.zones.into_iter().chain(redirect_zones);
        zones.map(|(name, action)| Entry::new(Target::Domain(name, Reach::AndBelow), action))
    }
}

pub fn is_bind_zone(line: &str) -> bool {
    line.strip_prefix("zone").is_some_and(|rest| rest.starts_with([' ', '\t', '"']))
}

pub fn is_whole_bind_statement(text: &str) -> bool {
    text.contains('{') && text.matches('{').count() <= text.matches('}').count()
}

/// `zone "ads.example" { type master; file "null.zone"; };`. Lists make the server the primary of an empty zone.
pub fn bind_zone(statement: &str) -> Result<Entry, Shortfall> {
    let words = unquoted_words(statement);
    let kind = words.windows(2).skip(2).find(|pair| pair[0] == "type").ok_or(Shortfall::Unreadable)?[1];
    let action = if ["master", "primary"].contains(&kind) { Action::Block } else { Action::Redirect };
    Ok(Entry::new(Target::domain(words[1], Reach::AndBelow)?, action))
}

fn unquoted_words(text: &str) -> Vec<&str> {
    text.split([' ', '\t', '"', '\'', '{', '}', ';']).filter(|word| !word.is_empty()).collect()
}
