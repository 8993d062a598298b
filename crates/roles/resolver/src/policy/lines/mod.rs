//! Block lists that have a rule on each line, in the forms that publishers offer.
//!
//! A line that DNS cannot express blocks nothing, and is counted in a warning. It is no error, because such lists come
//! from elsewhere each day, and one slip in them should not hold up a reload.

mod adblock;
mod builder;
mod dialect;
mod entry;
mod names;
mod patterns;
mod servers;
mod statements;

use std::collections::BTreeMap;

use builder::{Builder, TooLarge};
use dialect::Dialect;
use entry::{Action, Entry, Rank, Shortfall, Target, is_sinkhole};
use foldhash::HashMap;
use input::{Place, Problems, quote};
use statements::{Section, Statement, Statements};

use super::{Blocks, List};

/// A file is given up on when this many lines cannot be read, and none can.
const MAX_UNREADABLE_AT_START: usize = 10_000;
const FORMS: &str = "a list has names, URLs, Adblock rules, or the lines of a hosts file, dnsmasq, Unbound or BIND; \
                     or it is a table with a column headed `domain`, or a response policy zone";

/// Returns nothing after an error.
pub fn read(text: &str, file: &Place, blocks: Blocks, problems: &mut Problems) -> Option<List> {
    let start = text.trim_start();
    let is_json_list = start.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['"', '{']));
    if start.starts_with('<') {
        problems.error(file, "this is a web page, and not a list; download the raw file");
        return None;
    } else if start.starts_with('{') && Section::of(start.lines().next().unwrap_or_default()).is_none() || is_json_list
    {
        problems.error(file, format!("this is JSON, which is in no form that is known; {FORMS}"));
        return None;
    }
    let dialect = Dialect::of(text);
    let mut reader = LineReader::new(text, &dialect, blocks);
    for statement in Statements::new(text, &dialect) {
        if let Err(limit) = reader.take(&statement) {
            problems.error(&file.at(statement.line), limit.to_string());
            return None;
        }
        if reader.is_hopeless() {
            break;
        }
    }
    reader.finish(file, problems)
}

/// The lines that fall short in one way.
struct Tally {
    first_line: u32,
    first_quoted: String,
    count: usize,
}

#[derive(Default)]
struct Shortfalls(BTreeMap<Shortfall, Tally>);

impl Shortfalls {
    fn note(&mut self, shortfall: Shortfall, statement: &Statement<'_>) {
        let first = || Tally { first_line: statement.line, first_quoted: quote(&*statement.text), count: 0 };
        self.0.entry(shortfall).or_insert_with(first).count += 1;
    }
}

/// A `$badfilter` rule, which may come before or after the rule that it cancels.
struct Cancellation<'a> {
    statement: Statement<'a>,
    is_used: bool,
}

struct LineReader<'a> {
    dialect: &'a Dialect,
    builder: Builder,
    unbound: servers::Unbound,
    cancellations: HashMap<Entry, Cancellation<'a>>,
    shortfalls: Shortfalls,
    blocks_anything: bool,
}

impl<'a> LineReader<'a> {
    fn new(text: &'a str, dialect: &'a Dialect, blocks: Blocks) -> Self {
        let mut cancellations = HashMap::default();
        if text.contains("badfilter") {
            for statement in Statements::new(text, dialect).filter(|statement| statement.text.contains("badfilter")) {
                if let Ok(rule) = adblock::network_rule(without_spaced_comment(&statement.text), dialect)
                    && rule.cancels
                {
                    cancellations.insert(rule.entry, Cancellation { statement, is_used: false });
                }
            }
        }
        Self {
            dialect,
            builder: Builder::new(blocks),
            unbound: servers::Unbound::default(),
            cancellations,
            shortfalls: Shortfalls::default(),
            blocks_anything: false,
        }
    }

    fn is_hopeless(&self) -> bool {
        let unreadable = || self.shortfalls.0.get(&Shortfall::Unreadable).map_or(0, |tally| tally.count);
        self.builder.is_empty() && self.unbound.is_empty() && unreadable() >= MAX_UNREADABLE_AT_START
    }

    fn take(&mut self, statement: &Statement<'_>) -> Result<(), TooLarge> {
        for entry in self.entries(statement) {
            // A pattern counts even if it is refused, since finding that out costs as much as compiling it.
            if let Ok(Entry { target: Target::Pattern(_), .. }) = entry {
                self.builder.count_pattern()?;
            }
            let entry = match entry.and_then(|entry| usable(entry, statement)) {
                Ok(entry) => entry,
                Err(shortfall) => {
                    self.shortfalls.note(shortfall, statement);
                    continue;
                }
            };
            let is_bare_word = statement.text.split(['#', ' ', '\t']).next().is_some_and(names::is_word);
            match entry.action {
                Action::Block if is_bare_word && is_top_level(&entry.target) => {
                    self.shortfalls.note(Shortfall::TopLevelDomain, statement);
                }
                Action::SpareForConditionalException => {
                    self.shortfalls.note(Shortfall::ConditionalException, statement)
                }
                Action::Redirect => self.shortfalls.note(Shortfall::Redirect, statement),
                _ => {}
            }
            self.add(entry)?;
        }
        Ok(())
    }

    fn add(&mut self, entry: Entry) -> Result<(), TooLarge> {
        if let Some(cancellation) = self.cancellations.get_mut(&entry) {
            cancellation.is_used = true;
            return Ok(());
        }
        self.blocks_anything |= matches!(entry.action, Action::Block | Action::Empty);
        self.builder.add(entry)
    }

    /// Tells the statement's syntax, and reads it in that.
    fn entries(&mut self, statement: &Statement<'_>) -> Vec<Result<Entry, Shortfall>> {
        let line = &*statement.text;
        let text = without_spaced_comment(line);
        if let Some(address) = names::hosts_address(text) {
            let entries: Vec<_> = names::hosts(text, self.dialect).map(|target| target.map(Entry::block)).collect();
            if !is_sinkhole(address) && !entries.is_empty() {
                self.shortfalls.note(Shortfall::HostsAddress, statement);
            }
            entries
        } else if self.is_cosmetic(line) {
            vec![Err(Shortfall::Cosmetic)]
        } else if line.starts_with("!#include") {
            vec![Err(Shortfall::Include)]
        } else if let Some(entries) = servers::dnsmasq(text) {
            entries
        } else if let Some(value) = text.strip_prefix("local-zone:") {
            self.unbound.zone(value).err().map(Err).into_iter().collect()
        } else if let Some(value) = text.strip_prefix("local-data:") {
            vec![self.unbound.data(value)]
        } else if servers::is_bind_zone(text) {
            vec![servers::bind_zone(text)]
        } else {
            self.single_rule(text).transpose().into_iter().collect()
        }
    }

    fn is_cosmetic(&self, line: &str) -> bool {
        // Outside a list for browsers, `##` after a space starts a comment.
        let from_hash = line.find('#').map_or("", |at| &line[at..]);
        let is_detached = adblock::starts_with_separator(from_hash) && !from_hash.starts_with("## ");
        adblock::is_cosmetic_for_sites(line) || self.dialect.is_for_browsers && is_detached
    }

    /// An Adblock rule, a regular expression, a URL or a name. Returns nothing for a line that adds no entry.
    fn single_rule(&self, text: &str) -> Result<Option<Entry>, Shortfall> {
        let bare_name = names::without_attached_comment(text).trim_start_matches(['.', '=']);
        let is_plain_name = bare_name.bytes().all(entry::is_name_byte) && adblock::is_whole_name(bare_name);
        let is_adblock = self.dialect.is_adblock && !(self.dialect.is_mixed && is_plain_name);
        let starts_as_expression = text.starts_with(['^', '(']);
        let starts_as_adblock = text.starts_with(['|', '/', '@', ':']) && text.parse::<std::net::IpAddr>().is_err();
        let is_expression = if text.contains(r"\.") {
            starts_as_expression || !is_adblock && !starts_as_adblock
        } else {
            starts_as_expression && !is_adblock
        };
        if is_expression || text.contains(";querytype=") {
            patterns::pi_hole(text).map(Some)
        } else if text.starts_with("http://") || text.starts_with("https://") {
            names::url(text).map(|target| Some(Entry::block(target)))
        } else if is_adblock || starts_as_adblock || text.contains(['^', '$']) {
            adblock::network_rule(text, self.dialect).map(|rule| (!rule.cancels).then_some(rule.entry))
        } else {
            match names::without_attached_comment(text).trim_matches('"') {
                "localhost" | "localhost.localdomain" => Ok(None),
                word if names::is_word(word) && names::is_title(word) => Err(Shortfall::Fragment),
                name => names::name_or_url(name, self.dialect).map(|target| Some(Entry::block(target))),
            }
        }
    }

    fn finish(mut self, file: &Place, problems: &mut Problems) -> Option<List> {
        let zones_added = std::mem::take(&mut self.unbound).into_zones().try_for_each(|entry| self.add(entry));
        let layers = zones_added.and_then(|()| self.builder.into_layers());
        let layers = layers.inspect_err(|limit| problems.error(file, limit.to_string())).ok()?;

        let mut unused: Vec<_> = self.cancellations.values().filter(|cancellation| !cancellation.is_used).collect();
        unused.sort_by_key(|cancellation| cancellation.statement.line);
        for cancellation in unused {
            self.shortfalls.note(Shortfall::NothingToCancel, &cancellation.statement);
        }
        if let Some(tally) = self.shortfalls.0.get(&Shortfall::Unreadable)
            && layers.is_empty()
        {
            let message = format!("{} is in no form that is known; {FORMS}", tally.first_quoted);
            problems.error(&file.at(tally.first_line), message);
            return None;
        }
        for (shortfall, Tally { first_line, first_quoted, count }) in self.shortfalls.0 {
            problems.warn(&file.at(first_line), format!("{first_quoted} {} ({count} in all)", shortfall.explanation()));
        }
        let has_only_exceptions = !self.blocks_anything && !layers.is_empty();
        Some(List { has_only_exceptions, ..List::new(file.file.to_string_lossy().into(), layers) })
    }
}

fn is_top_level(target: &Target) -> bool {
    matches!(target, Target::Domain(name, _) if !name.to_string().contains('.'))
}

fn usable(entry: Entry, statement: &Statement<'_>) -> Result<Entry, Shortfall> {
    if statement.is_allowed && matches!(entry.action, Action::Block | Action::Empty) {
        return Err(Shortfall::Allowed);
    }
    if statement.is_conditional && matches!(entry.rank, Rank::Important | Rank::Ordinary) {
        return Err(Shortfall::Conditional);
    }
    patterns::check(&entry).map(|()| entry)
}

/// Takes off a comment that has a space before it.
fn without_spaced_comment(line: &str) -> &str {
    let is_comment = |at: &usize| line[at + 1..].starts_with(['#', '!', ';']) || line[at + 1..].starts_with("//");
    let mut spaces = line.match_indices([' ', '\t']).map(|(at, _)| at);
    line[..spaces.find(is_comment).unwrap_or(line.len())].trim_end()
}
