//! Who is in each class: the members that the plan names and those in its lists, as tables to look clients up in.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use input::{Files, Identity, Place, Problems, quote, quote_path, reuse};
use ipnet::IpNet;
use netmap::{ClassId, Clients, Geography, Matcher, Subscriber};

use crate::lists::{List, Row};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum ClassMember {
    ByAddress(Matcher),
    Subscriber(Box<WrittenSubscriber>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct WrittenSubscriber {
    id: Subscriber,
    /// The ID as it was written, for messages.
    text: String,
}

impl ClassMember {
    pub fn network(network: IpNet) -> Self {
        Self::ByAddress(Matcher::Network(network))
    }

    pub fn asn(number: u32) -> Self {
        Self::ByAddress(Matcher::Asn(number))
    }

    pub fn subscriber(text: &str) -> Result<Self, String> {
        let id = Subscriber::of_text(text.trim().as_bytes());
        let id = id.ok_or_else(|| format!("a MAC address, or an ID of 1 to {} bytes", Subscriber::MAX_LEN))?;
        Ok(Self::Subscriber(Box::new(WrittenSubscriber { id, text: text.into() })))
    }
}

impl fmt::Display for ClassMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ByAddress(Matcher::Network(network)) => network.fmt(f),
            Self::ByAddress(Matcher::Asn(number)) => number.fmt(f),
            Self::ByAddress(Matcher::Country(code) | Matcher::Continent(code)) => code.escape_ascii().fmt(f),
            Self::Subscriber(subscriber) => subscriber.text.fmt(f),
        }
    }
}

/// A setting, and where it is written.
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

/// What one class's table says of its members.
#[derive(Default)]
pub struct Roster {
    /// As in "class `europe`".
    pub subject: String,
    pub named: Vec<Placed<ClassMember>>,
    pub lists: Vec<Placed<PathBuf>>,
    /// The cells by which rows of the lists are chosen. Without any, every row is.
    pub selects: Vec<Placed<String>>,
}

/// A [`Roster`] without its places, so that the tables are reused when only lines have moved.
#[derive(PartialEq, Eq, Hash)]
struct RosterKey {
    named: Vec<ClassMember>,
    lists: Vec<PathBuf>,
    selects: Vec<String>,
}

impl Roster {
    fn key(&self) -> RosterKey {
        fn values<T: Clone>(settings: &[Placed<T>]) -> Vec<T> {
            settings.iter().map(|setting| setting.value.clone()).collect()
        }
        RosterKey { named: values(&self.named), lists: values(&self.lists), selects: values(&self.selects) }
    }
}

#[derive(Clone)]
pub struct Tables {
    pub clients: Arc<Clients>,
    pub subscribers: Arc<HashMap<Subscriber, ClassId>>,
    empty_selections: Vec<Selection>,
}

/// The rows that a class takes from its lists by one of its selects, or all of them if it has none.
#[derive(Clone, Copy)]
struct Selection {
    class: usize,
    select: Option<usize>,
}

/// `rosters` are indexed by [`ClassId`]. `geography` is absent if it cannot be read.
pub fn tables(
    rosters: &[Roster],
    geography: Option<&Arc<Geography>>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Tables {
    let roster_keys: Vec<RosterKey> = rosters.iter().map(Roster::key).collect();
    let key = (roster_keys, geography.cloned().map(Identity));
    let tables = reuse(files, key, problems, |files, problems| build(rosters, geography, files, problems));
    for selection in &tables.empty_selections {
        let Roster { subject, lists, selects, .. } = &rosters[selection.class];
        match selection.select.map(|select| &selects[select]) {
            Some(Placed { value: cell, place }) => {
                problems.warn(place, format!("the list of {subject} has no row with a cell {}", quote(cell)));
            }
            None => problems.warn(&lists[0].place, format!("the list of {subject} has no row")),
        }
    }
    tables
}

fn build(rosters: &[Roster], geography: Option<&Arc<Geography>>, files: &dyn Files, problems: &mut Problems) -> Tables {
    let mut builder = Builder {
        rosters,
        files,
        knows_asns: geography.is_none_or(|geography| geography.knows(|facts| facts.asn.is_some())),
        lists: HashMap::new(),
        matchers: HashMap::new(),
        subscribers: HashMap::new(),
        empty_selections: Vec::new(),
    };
    for (class, roster) in rosters.iter().enumerate() {
        builder.admit_listed(class, problems);
        for member in &roster.named {
            builder.admit(&member.value, class, &member.place, problems);
        }
    }
    let Builder { lists, matchers, subscribers, empty_selections, .. } = builder;
    drop(lists);
    let clients = Clients::new(&matchers, geography.cloned().unwrap_or_default());
    Tables { clients: Arc::new(clients), subscribers: Arc::new(subscribers), empty_selections }
}

struct Builder<'a> {
    rosters: &'a [Roster],
    files: &'a dyn Files,
    knows_asns: bool,
    /// The list files that have been read, since many classes may select from one.
    lists: HashMap<&'a Path, Result<Rc<List>, String>>,
    matchers: HashMap<Matcher, ClassId>,
    subscribers: HashMap<Subscriber, ClassId>,
    empty_selections: Vec<Selection>,
}

impl Builder<'_> {
    fn admit_listed(&mut self, class: usize, problems: &mut Problems) {
        let roster = &self.rosters[class];
        let mut lists = Vec::new();
        for Placed { value: path, place } in &roster.lists {
            match self.lists.entry(path).or_insert_with(|| List::read(path, self.files, problems).map(Rc::new)) {
                Ok(list) => lists.push((Place::whole(path), list.clone())),
                Err(why) => problems.error(place, format!("cannot read {}: {why}", quote_path(path))),
            }
        }
        // A list that could not be read has been reported, and may have had the rows.
        let has_every_list = !lists.is_empty() && lists.len() == roster.lists.len();
        // Without any `select` there is one pass, which takes every row.
        for select in (0..roster.selects.len()).map(Some).chain(roster.selects.is_empty().then_some(None)) {
            let cell = select.map(|select| &*roster.selects[select].value);
            let mut found = false;
            for (file, list) in &lists {
                for Row { member, line } in list.members(cell) {
                    found = true;
                    if !self.knows_asns && matches!(member, ClassMember::ByAddress(Matcher::Asn(_))) {
                        problems.error(&file.at(*line), "no `geo` database gives AS numbers; add one that does");
                        break;
                    }
                    self.admit(member, class, &file.at(*line), problems);
                }
            }
            if !found && has_every_list {
                self.empty_selections.push(Selection { class, select });
            }
        }
    }

    /// Puts a member in a class, unless another class has it.
    fn admit(&mut self, member: &ClassMember, class: usize, place: &Place, problems: &mut Problems) {
        let holder = *match member {
            ClassMember::ByAddress(matcher) => self.matchers.entry(*matcher).or_insert(class as ClassId),
            ClassMember::Subscriber(subscriber) => self.subscribers.entry(subscriber.id).or_insert(class as ClassId),
        } as usize;
        if holder != class {
            let member = quote(member.to_string());
            let subject = &self.rosters[class].subject;
            let other = &self.rosters[holder].subject;
            problems.error(place, format!("{member} is in both {subject} and {other}; keep it in one"));
        }
    }
}
