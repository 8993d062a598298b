//! `records` and `block`: lines of a zone file, response policy zones, hosts files and plain lists of names.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use input::{Files, MemoryFiles, Place, Problems, Table, Value, quote, quote_path};
use wire::{Name, Rtype, name};
use zone::Loose;

use super::{List, Rule, data, negative};
use crate::link::{Note, Says, code};

const MAX_BYTES: u64 = 1 << 30;
const MAX_NAMES: usize = 20_000_000;
/// The last labels of RPZ rules that go by something else than the query's name.
const OTHER_TRIGGERS: [&[u8]; 4] = [b"\x06rpz-ip\0", b"\x0drpz-client-ip\0", b"\x08rpz-nsip\0", b"\x0brpz-nsdname\0"];

pub struct Reader<'a> {
    files: &'a dyn Files,
    /// Many classes may share one.
    known: HashMap<PathBuf, Arc<List>>,
}

impl<'a> Reader<'a> {
    pub fn new(files: &'a dyn Files) -> Self {
        Self { files, known: HashMap::new() }
    }

    /// A table's records, then its block lists in their order.
    pub fn lists(&mut self, table: &mut Table, problems: &mut Problems) -> Vec<Arc<List>> {
        let mut lists: Vec<_> = records(&table.list("records"), problems).map(Arc::new).into_iter().collect();
        for value in table.list("block") {
            let Some(path) = value.path(problems) else { continue };
            let read = || block_list((&path, &value.place), self.files, problems).into();
            lists.push(self.known.entry(path.clone()).or_insert_with(read).clone());
        }
        lists
    }
}

/// The least TTL, and each record's data.
type Records = (u32, Vec<Vec<u8>>);
/// The target of a CNAME in a response policy zone, and what it stands for.
type Action = (&'static [u8], Arc<Rule>);

#[derive(Default)]
struct Gathered(BTreeMap<Name, BTreeMap<Rtype, Records>>);

impl Gathered {
    fn add(&mut self, owner: &[u8], record: &Loose<'_>, place: &Place, problems: &mut Problems) {
        let sets = self.0.entry(Name::from_wire(owner)).or_default();
        let (ttl, data) = sets.entry(record.rtype).or_insert((record.ttl, Vec::new()));
        *ttl = record.ttl.min(*ttl);
        data.extend((!data.iter().any(|known| known == record.data)).then(|| record.data.to_vec()));
        if sets.get(&Rtype::CNAME).is_some_and(|(_, data)| data.len() > 1 || sets.len() > 1) {
            problems.error(
                place,
                format!("`{}` has a CNAME beside other records; keep one of them", Name::from_wire(owner)),
            );
        }
    }

    fn put_in(self, list: &mut List, note: Option<&Note>) {
        let empty = negative(Says::NoData, None, note);
        for (owner, sets) in self.0 {
            let links = sets.iter().map(|(rtype, (ttl, all))| data(*rtype, *ttl, all.iter().map(Vec::as_slice), note));
            list.add(owner.wire(), Rule::Answer(links.collect(), empty.clone()).into());
        }
    }
}

fn records(values: &[Value], problems: &mut Problems) -> Option<List> {
    let (mut gathered, mut list) =
        (Gathered::default(), List { source: format!("`records` at {}", values.first()?.place), ..List::default() });
    for value in values {
        let Some(text) = value.text(problems) else { continue };
        let (files, mut own) = (
            MemoryFiles::default().with("record", text.lines().map(str::trim).collect::<Vec<_>>().join("\n")),
            Problems::default(),
        );
        zone::read_loose((Path::new("record"), &value.place), &files, &mut own, |record, _| {
            gathered.add(record.owner, &record, &value.place, problems)
        });
        own.sorted().iter().for_each(|problem| match problem.severity {
            input::Severity::Error => problems.error(&value.place, &problem.message),
            input::Severity::Warning => problems.warn(&value.place, &problem.message),
        });
    }
    gathered.put_in(&mut list, None);
    Some(list)
}

fn block_list((path, named_at): (&Path, &Place), files: &dyn Files, problems: &mut Problems) -> List {
    let mut list = List { source: path.to_string_lossy().into(), ..List::default() };
    let errors = problems.errors();
    let why = format!("listed in {}", path.file_name().unwrap_or_default().to_string_lossy());
    let block = |says| Arc::new(Rule::Answer(Vec::new(), negative(says, None, Some(&Note::new(code::BLOCKED, &why)))));
    match files.read_text(path, MAX_BYTES) {
        Ok(text) if is_plain(&input::text::decode(&text)) => {
            plain(&input::text::decode(&text), &Place::whole(path), (&mut list, block(Says::NoName)), problems)
        }
        Ok(_) => {
            let actions = [
                (name::ROOT, block(Says::NoName)),
                (b"\x01*\0", block(Says::NoData)),
                (b"\x0crpz-passthru\0", Rule::Pass.into()),
                (b"\x08rpz-drop\0", Rule::Drop.into()),
                (b"\x0crpz-tcp-only\0", Rule::TcpOnly.into()),
            ];
            policy_zone((path, named_at), files, (&mut list, &actions), problems)
                .put_in(&mut list, Some(&Note::new(code::FORGED, why)))
        }
        Err(_) if path.to_string_lossy().contains(":/") => {
            problems.error(named_at, "a list is not fetched; download it, and name the file")
        }
        Err(why) => problems.error(named_at, format!("cannot read {}: {why}", quote_path(path))),
    }
    if list.tops.is_empty() && problems.errors() == errors {
        problems.warn(named_at, format!("{} has no rule, so it blocks nothing", quote_path(path)));
    }
    list
}

/// The words of each line that has some, without comments.
fn lines(text: &str) -> impl Iterator<Item = (Vec<&str>, u32)> {
    let words = text.lines().map(|line| {
        let line = line.split('#').next().unwrap_or_default();
        // In `a.example;b.example` the second is no comment. That line is reported.
        let is_joined = |before: &str, after: &str| {
            before.ends_with(char::is_alphanumeric)
                && after.rsplit_once('.').is_some_and(|(_, last)| last.starts_with(char::is_alphabetic))
                && !after.trim_end().contains(' ')
        };
        let kept =
            line.split_once(';').filter(|(before, after)| !is_joined(before, after)).map_or(line, |(before, _)| before);
        kept.split_whitespace().collect::<Vec<_>>()
    });
    words.zip(1..).filter(|(words, _)| !words.is_empty())
}

/// A zone file starts with a directive, or has a type in its first line.
fn is_plain(text: &str) -> bool {
    lines(text).next().is_none_or(|(words, _)| {
        let has_type = words[1..].iter().any(|word| Rtype::parse(word.as_bytes()).is_some());
        words[0].parse::<IpAddr>().is_ok() || !has_type && !words[0].starts_with(['$', '@'])
    })
}

/// A name alone is blocked with all below it; one in a line of a hosts file, by itself.
fn plain(text: &str, file: &Place, (list, block): (&mut List, Arc<Rule>), problems: &mut Problems) {
    let (mut faults, mut real_address) = (Vec::new(), None);
    for (words, line) in lines(text) {
        let address = words[0].split('%').next().and_then(|first| first.parse::<IpAddr>().ok());
        let (is_hosts, is_odd) = (address.is_some(), words.len() > 1 && address.is_none());
        let is_real = address.is_some_and(|address| !address.is_loopback() && !address.is_unspecified());
        // A hosts file names this machine too, without a dot or by an address.
        for word in words.iter().filter(|word| {
            !is_hosts || word.contains('.') && !word.starts_with("localhost.") && word.parse::<IpAddr>().is_err()
        }) {
            let is_name = word
                .trim_start_matches("*.")
                .bytes()
                .all(|byte| !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
            let Some(name) = Name::parse(word).ok().filter(|name| is_name && !is_odd && name.wire() != name::ROOT)
            else {
                faults.push((line, words.join(" ")));
                break;
            };
            real_address = real_address.or(is_real.then_some(line));
            list.add(name.wire(), block.clone());
            if !is_hosts && !word.starts_with('*') {
                list.add(&[b"\x01*", name.wire()].concat(), block.clone());
            }
        }
        if list.exact.len() + faults.len() > MAX_NAMES {
            return problems.error(&file.at(line), format!("the list has more than {MAX_NAMES} names; split it"));
        }
    }
    if let Some(line) = real_address {
        problems.warn(
            &file.at(line),
            "a block list's names get NXDOMAIN, whatever their address; to give that address, use `records`",
        );
    }
    // Such lists come from elsewhere each day, and one slip in them should not hold up a reload.
    if let Some((line, text)) = faults.first() {
        let message = format!("{} is not a name, or a line of a hosts file", quote(text));
        match list.tops.is_empty() {
            true => problems
                .error(&file.at(*line), format!("{message}; a list is made of those, or is a response policy zone. Adblock's, dnsmasq's and Unbound's own formats are not read")),
            false => {
                problems.warn(&file.at(*line), format!("{message}; such lines are passed over ({} in all)", faults.len()))
            }
        }
    }
}

/// Adds the rules that are `actions`, and returns the other records. Names are taken from the owner of the SOA.
fn policy_zone(
    file: (&Path, &Place),
    files: &dyn Files,
    (list, actions): (&mut List, &[Action]),
    problems: &mut Problems,
) -> Gathered {
    let (mut gathered, mut apex, mut passed_over) = (Gathered::default(), name::ROOT.to_vec(), Vec::new());
    zone::read_loose(file, files, problems, |record, problems| {
        if record.rtype == Rtype::SOA {
            apex = record.owner.to_vec();
        }
        if record.owner == apex || matches!(record.rtype, Rtype::NS | Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3) {
            return;
        }
        // Without an $ORIGIN, names that lack their final dot have been read as below the root already.
        let kept = record.owner.len() - if name::is_within(record.owner, &apex) { apex.len() } else { 1 };
        let (owner, target) = ([&record.owner[..kept], name::ROOT].concat(), record.data.to_ascii_lowercase());
        let is_alias = record.rtype == Rtype::CNAME;
        match actions.iter().find(|(word, _)| is_alias && *word == target) {
            _ if OTHER_TRIGGERS.contains(&name::last_labels(&owner, 1)) => passed_over.push(record.place),
            Some((_, rule)) => list.add(&owner, rule.clone()),
            None if is_alias && target == owner => list.add(&owner, Rule::Pass.into()),
            None if is_alias && target.starts_with(b"\x01*") => passed_over.push(record.place),
            None => gathered.add(&owner, &record, &record.place, problems),
        }
    });
    if let Some(first) = passed_over.first() {
        let what = "this rule goes by an address or a name server, or has a wildcard in its target";
        problems.warn(first, format!("{what}; such rules are passed over ({} in all)", passed_over.len()));
    }
    gathered
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_semicolon_starts_a_comment_unless_it_joins_two_names() {
        let text = "a.test;b.test\na.test ;b.test\na.test;2024.01.05\na.test;see b.test\na.test;";
        let words: Vec<_> = super::lines(text).map(|(words, _)| words.join(" ")).collect();
        assert_eq!(words, ["a.test;b.test", "a.test", "a.test", "a.test", "a.test"]);
    }
}
