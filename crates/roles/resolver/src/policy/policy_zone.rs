//! Response policy zones, as far as they go by the query's name.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use input::{Files, Place, Problems};
use wire::{Rtype, name};

use super::layer::Layer;
use super::records::Gathered;
use super::{Blocks, List, Rule};
use crate::link::{ExtendedError, code};

/// The last labels of RPZ rules that go by something else than the query's name.
const OTHER_TRIGGERS: [&[u8]; 4] = [b"\x06rpz-ip\0", b"\x0drpz-client-ip\0", b"\x08rpz-nsip\0", b"\x0brpz-nsdname\0"];

/// Whether text starts as a zone file does: with a directive, or with a record.
pub fn recognises(text: &str) -> bool {
    let mut lines = text.lines().filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with([';', '#']));
    let Some(line) = lines.next().and_then(|line| line.split([';', '#']).next()) else { return false };
    let words: Vec<&str> = line.split_whitespace().collect();
    let is_one_of = |word: &str, known: &[&str]| known.iter().any(|known| word.eq_ignore_ascii_case(known));
    let is_address = |word: &str| word.parse::<IpAddr>().is_ok();
    let [first, rest @ ..] = &words[..] else { return false };
    if is_one_of(first, &["$TTL", "$ORIGIN", "$INCLUDE", "$GENERATE"]) {
        return true;
    } else if is_address(first) || first.starts_with(['!', '/']) {
        return false;
    }
    let is_ttl_or_class =
        |word: &&&str| word.starts_with(|first: char| first.is_ascii_digit()) || is_one_of(word, &["IN"]);
    let type_and_data: Vec<&str> = rest.iter().skip_while(is_ttl_or_class).copied().collect();
    match type_and_data[..] {
        // `A` is also a word in many a title.
        [rtype, data, ..] if is_one_of(rtype, &["A"]) => is_address(data),
        [rtype, ..] if is_one_of(rtype, &["SOA", "NS", "CNAME"]) => true,
        [rtype, ..] => first.contains('.') && Rtype::parse(rtype.as_bytes()).is_some(),
        [] => false,
    }
}

/// The names of its rules are relative to the owner of the SOA. `why` is what clients are told.
pub fn read(path: &Path, named_at: &Place, files: &dyn Files, why: &str, problems: &mut Problems) -> List {
    let blocks = Blocks::new(why);
    // The targets of CNAME records that stand for an action.
    let actions: [(&[u8], Arc<Rule>); 5] = [
        (name::ROOT, blocks.no_name),
        (b"\x01*\0", blocks.no_data),
        (b"\x0crpz-passthru\0", Rule::Pass.into()),
        (b"\x08rpz-drop\0", Rule::Drop.into()),
        (b"\x0crpz-tcp-only\0", Rule::TcpOnly.into()),
    ];
    let mut layer = Layer::default();
    let mut gathered = Gathered::default();
    let mut apex = name::ROOT.to_vec();
    let mut passed_over = Vec::new();
    zone::read_loose(path, named_at, files, problems, |record, problems| {
        if record.rtype == Rtype::SOA {
            apex = record.owner.to_vec();
        }
        if record.owner == apex || matches!(record.rtype, Rtype::NS | Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3) {
            return;
        }
        // Without an $ORIGIN, names that lack their final dot have been read as below the root already.
        let kept = record.owner.len() - if name::is_within(record.owner, &apex) { apex.len() } else { 1 };
        let owner = [&record.owner[..kept], name::ROOT].concat();
        let target = record.data.to_ascii_lowercase();
        let is_alias = record.rtype == Rtype::CNAME;
        match actions.iter().find(|(word, _)| is_alias && *word == target) {
            _ if OTHER_TRIGGERS.contains(&name::last_labels(&owner, 1)) => passed_over.push(record.place),
            Some((_, rule)) => layer.add(&owner, rule.clone()),
            None if is_alias && target == owner => layer.add(&owner, Rule::Pass.into()),
            None if is_alias && target.starts_with(b"\x01*") => passed_over.push(record.place),
            None => gathered.add(&owner, &record, &record.place, problems),
        }
    });
    if let Some(first) = passed_over.first() {
        let what = "this rule goes by an address or a name server, or has a wildcard in its target";
        problems.warn(first, format!("{what}; such rules are passed over ({} in all)", passed_over.len()));
    }
    gathered.put_in(&mut layer, Some(&ExtendedError::new(code::FORGED, why)));
    List::of(path.to_string_lossy().into(), layer)
}
