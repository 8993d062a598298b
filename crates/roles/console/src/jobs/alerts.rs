//! Changes of state, gathered so that one failure is one message and a flapping server is no storm.

use std::collections::{BTreeMap, HashMap};

use history::records::Event;
use input::printable;
use serde_json::{Value, json};

use super::outbox::{Channel, OutgoingMessage};
use crate::App;
use crate::account::Account;
use crate::clock::{self, Seconds};
use crate::problem::Result;

/// This many alerts may follow each other closely. After that there is one in each `Pace::every`.
const BURST: i64 = 3;
/// An alert lists at most this many changes, and counts the rest.
const MAX_LISTED: usize = 100;

/// The changes that have not been sent yet.
#[derive(Default)]
pub struct Alerts {
    /// By account. The provider's digest is under `None`, and has every change.
    digests: HashMap<Option<i64>, Digest>,
}

/// The times of `[console.alerts]`.
#[derive(Clone, Copy)]
struct Pace {
    /// How long the first change waits for others to join it.
    wait: Seconds,
    /// The time between two alerts, once the burst is used up.
    every: Seconds,
}

/// The changes that wait to go to one recipient, as one alert.
#[derive(Default)]
struct Digest {
    changes: BTreeMap<Subject, Change>,
    first_change_at: Option<Seconds>,
    /// When the whole burst will be allowed again.
    refilled_at: Seconds,
}

/// The thing whose state has changed.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    kind: String,
    name: String,
    part: String,
}

/// The last change of one subject.
struct Change {
    event: Event,
    /// How often the subject has changed since the last alert.
    times: u32,
}

/// One alert, in the forms that mail and webhooks take.
struct Alert {
    subject: String,
    text: String,
    json: String,
}

impl Change {
    /// Sorts failures first, and among those what affects the most clients.
    fn sort_key(&self) -> impl Ord + use<> {
        let breadth = ["site", "service", "node"].iter().position(|kind| *kind == self.event.kind).unwrap_or(3);
        (self.event.state != "down", breadth)
    }

    fn headline(&self) -> String {
        let Event { kind, subject, part, state, .. } = &self.event;
        printable(&if part.is_empty() {
            format!("{kind} {subject}: {state}")
        } else if kind == "server" {
            format!("server {part} of {subject}: {state}")
        } else {
            format!("{kind} {subject} ({part}): {state}")
        })
    }

    fn line(&self) -> String {
        let Self { event, times } = self;
        let detail = if event.detail.is_empty() { String::new() } else { format!(" ({})", printable(&event.detail)) };
        let times = if *times > 1 { format!(", after {times} changes") } else { String::new() };
        format!("{}  {}{times}{detail}\n", clock::text(event.time), self.headline())
    }

    fn to_json(&self) -> Value {
        let Event { time, kind, subject, part, state, detail, .. } = &self.event;
        json!({
            "time": clock::text(*time),
            "kind": kind,
            "subject": subject,
            "part": part,
            "state": state,
            "detail": detail,
            "times": self.times,
        })
    }
}

impl Digest {
    fn add(&mut self, event: &Event) {
        let subject = Subject { kind: event.kind.clone(), name: event.subject.clone(), part: event.part.clone() };
        let times = self.changes.get(&subject).map_or(1, |earlier| earlier.times + 1);
        self.changes.insert(subject, Change { event: event.clone(), times });
        self.first_change_at.get_or_insert(event.time);
    }

    fn is_due(&self, now: Seconds, pace: Pace) -> bool {
        let has_waited = self.first_change_at.is_some_and(|time| now >= time + pace.wait);
        let is_allowed = now >= self.refilled_at - (BURST - 1) * pace.every;
        has_waited && is_allowed
    }

    fn mark_sent(&mut self, now: Seconds, pace: Pace) {
        *self = Self { refilled_at: self.refilled_at.max(now) + pace.every, ..Self::default() };
    }

    /// `url` is the console's.
    fn alert(&self, url: &str) -> Alert {
        let mut listed: Vec<&Change> = self.changes.values().collect();
        listed.sort_by_key(|change| change.sort_key());
        listed.truncate(MAX_LISTED);
        let count = self.changes.len();

        let more = if count > 1 { format!(", and {} more", count - 1) } else { String::new() };
        let subject = listed.first().map(|change| change.headline() + &more).unwrap_or_default();

        let lines: String = listed.iter().map(|change| change.line()).collect();
        let rest = if count > listed.len() { format!("and {} more\n", count - listed.len()) } else { String::new() };
        let text = format!("{lines}{rest}\n{url}/\n");

        // Chat services show `text`, and read markup in these characters.
        let escaped_subject = subject.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let changes: Vec<Value> = listed.iter().map(|change| change.to_json()).collect();
        let json = json!({ "text": escaped_subject, "total": count, "changes": changes, "url": url }).to_string();
        Alert { subject, text, json }
    }
}

impl Alerts {
    pub fn add(&mut self, event: &Event) {
        self.digests.entry(None).or_default().add(event);
        if event.account.is_some() {
            self.digests.entry(event.account).or_default().add(event);
        }
    }

    /// Puts the alerts that are due in the outbox. When the console is stopping, all of them are due.
    pub fn post(&mut self, app: &App, is_stopping: bool) -> Result<()> {
        let config = &app.config.alerts;
        let pace = Pace { wait: config.wait.as_secs() as Seconds, every: config.every.as_secs() as Seconds };
        let now = clock::now();
        for (account, digest) in &mut self.digests {
            if digest.is_due(now, pace) || (is_stopping && digest.first_change_at.is_some()) {
                post_alert(app, *account, &digest.alert(&app.url))?;
                digest.mark_sent(now, pace);
            }
        }
        Ok(())
    }
}

/// Posts an alert to an account's mail address. Without an account, it goes to the provider's addresses and webhooks.
fn post_alert(app: &App, account: Option<i64>, alert: &Alert) -> Result<()> {
    let config = &app.config.alerts;
    let addresses = match account {
        None => config.mail.clone(),
        Some(id) => vec![app.db.read(|db| Account::read(db, id))?.details.alert_email],
    };
    let subject = &format!("[{}] {}", app.config.provider.name, alert.subject);
    let mut messages = Vec::new();
    if app.config.mail.is_some() {
        for to in addresses.iter().filter(|address| !address.is_empty()) {
            messages.push(OutgoingMessage { channel: Channel::Mail, to, subject, body: &alert.text, invoice: None });
        }
    }
    if account.is_none() {
        for url in &config.webhooks {
            let to = url.as_str();
            messages.push(OutgoingMessage { channel: Channel::Webhook, to, subject, body: &alert.json, invoice: None });
        }
    }
    if messages.is_empty() {
        return Ok(());
    }
    app.db.write_loosely(|db| messages.iter().try_for_each(|message| message.post(db)))
}

#[test]
fn a_thousand_servers_that_flap_for_an_hour_make_few_messages() {
    let mut digest = Digest::default();
    let pace = Pace { wait: 5, every: 300 };
    let mut sent = Vec::new();
    for time in 0..3600 {
        if time % 100 == 0 {
            let state = if time % 200 == 0 { "down" } else { "up" };
            for server in 0..1000 {
                digest.add(&Event {
                    time,
                    account: None,
                    kind: "server".into(),
                    subject: "www".into(),
                    part: format!("<{server}>\n"),
                    state: state.into(),
                    detail: String::new(),
                });
            }
        }
        if digest.is_due(time, pace) {
            sent.push((time, digest.alert("")));
            digest.mark_sent(time, pace);
        }
    }
    assert_eq!(sent.iter().map(|(time, _)| *time).take(6).collect::<Vec<_>>(), [5, 105, 205, 305, 605, 905]);
    let Alert { subject, text, json } = &sent[4].1;
    assert_eq!(subject, "server <0>\\n of www: down, and 999 more");
    assert!(text.contains("after 3 changes") && text.lines().count() == MAX_LISTED + 3 && json.contains("&lt;0&gt;"));
}
