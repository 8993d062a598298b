//! Changes of state, gathered so that one failure is one message and a flapping server is no storm.

use std::collections::{BTreeMap, HashMap};

use history::records::Event;
use input::printable;
use serde_json::json;

use super::outbox::{Channel, OutgoingMessage};
use crate::App;
use crate::account::Account;
use crate::clock::{self, Seconds};
use crate::problem::Result;

/// So many messages may follow each other closely. After that there is one in each `every`.
const BURST: i64 = 3;
const MAX_LISTED: usize = 100;

/// For the provider, and for each account.
#[derive(Default)]
pub struct Alerts(HashMap<Option<i64>, Digest>);

#[derive(Default)]
struct Digest {
    /// Each thing's last change, and how many it has had.
    changes: BTreeMap<[String; 3], (Event, u32)>,
    since: Option<Seconds>,
    /// When the whole burst will be allowed again.
    rested_at: Seconds,
}

impl Digest {
    fn add(&mut self, event: &Event) {
        let key = [&event.kind, &event.subject, &event.part].map(String::clone);
        let times = self.changes.get(&key).map_or(1, |(_, times)| times + 1);
        self.changes.insert(key, (event.clone(), times));
        self.since.get_or_insert(event.time);
    }

    fn is_due(&self, now: Seconds, [wait, every]: [Seconds; 2]) -> bool {
        self.since.is_some_and(|since| now >= since + wait) && now >= self.rested_at - (BURST - 1) * every
    }

    fn clear(&mut self, now: Seconds, every: Seconds) {
        *self = Self { rested_at: self.rested_at.max(now) + every, ..Self::default() };
    }

    /// The subject, the text and the JSON. What is widest and worst comes first.
    fn message(&self, url: &str) -> [String; 3] {
        let mut changes: Vec<_> = self.changes.values().collect();
        let width =
            |event: &Event| ["site", "service", "node"].iter().position(|kind| *kind == event.kind).unwrap_or(3);
        changes.sort_by_key(|(event, _)| (event.state != "down", width(event)));
        let headline = |Event { kind, subject, part, state, .. }: &Event| match (&**kind, &**part) {
            (_, "") => printable(&format!("{kind} {subject}: {state}")),
            ("server", _) => printable(&format!("server {part} of {subject}: {state}")),
            _ => printable(&format!("{kind} {subject} ({part}): {state}")),
        };
        let count = changes.len();
        let listed = &changes[..changes.len().min(MAX_LISTED)];
        let more = if count > 1 { format!(", and {} more", count - 1) } else { String::new() };
        let subject = listed.first().map(|(event, _)| headline(event) + &more).unwrap_or_default();
        let line = |(event, times): &&(Event, u32)| {
            let detail =
                if event.detail.is_empty() { String::new() } else { format!(" ({})", printable(&event.detail)) };
            let times = if *times > 1 { format!(", after {times} changes") } else { String::new() };
            format!("{}  {}{times}{detail}\n", clock::text(event.time), headline(event))
        };
        let rest = if count > listed.len() { format!("and {} more\n", count - listed.len()) } else { String::new() };
        let text = format!("{}{rest}\n{url}/\n", listed.iter().map(line).collect::<String>());
        let item = |(Event { time, kind, subject, part, state, detail, .. }, times): &&(Event, u32)| json!({ "time": clock::text(*time), "kind": kind, "subject": subject, "part": part, "state": state, "detail": detail, "times": times });
        // Chat services show `text`, and read markup in these characters.
        let plain = subject.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let body = json!({ "text": plain, "total": count, "changes": listed.iter().map(item).collect::<Vec<_>>(), "url": url });
        [subject, text, body.to_string()]
    }
}

impl Alerts {
    pub fn add(&mut self, event: &Event) {
        [None]
            .into_iter()
            .chain(event.account.map(Some))
            .for_each(|audience| self.0.entry(audience).or_default().add(event));
    }

    /// Puts what is due in the outbox; at a stop, all.
    pub fn post(&mut self, app: &App, is_last: bool) -> Result<()> {
        let config = &app.config.alerts;
        let now = clock::now();
        let times @ [_, every] = [config.wait, config.every].map(|time| time.as_secs() as Seconds);
        for (audience, digest) in
            self.0.iter_mut().filter(|(_, digest)| digest.is_due(now, times) || is_last && digest.since.is_some())
        {
            let [subject, text, json] = digest.message(&app.url);
            let (mail, webhooks) = match audience {
                None => (config.mail.clone(), &config.webhooks[..]),
                Some(id) => (vec![app.db.read(|db| Account::read(db, *id))?.details.alert_email], &[][..]),
            };
            let subject = format!("[{}] {subject}", app.config.provider.name);
            let mail = mail
                .into_iter()
                .filter(|to| !to.is_empty() && app.config.mail.is_some())
                .map(|to| (Channel::Mail, to, &text));
            let letters: Vec<_> =
                mail.chain(webhooks.iter().map(|url| (Channel::Webhook, url.to_string(), &json))).collect();
            if !letters.is_empty() {
                app.db.write_loosely(|db| {
                    letters.iter().try_for_each(|(channel, to, body)| {
                        OutgoingMessage { channel: *channel, to, subject: &subject, body, invoice: None }.post(db)
                    })
                })?;
            }
            digest.clear(now, every);
        }
        Ok(())
    }
}

#[test]
fn a_thousand_servers_that_flap_for_an_hour_make_few_messages() {
    let mut digest = Digest::default();
    let mut sent = Vec::new();
    for time in 0..3600 {
        for server in (0..1000).filter(|_| time % 100 == 0) {
            let [kind, subject, state, detail] =
                ["server", "www", ["down", "up"][time as usize / 100 % 2], ""].map(String::from);
            digest.add(&Event { time, account: None, kind, subject, part: format!("<{server}>\n"), state, detail });
        }
        if digest.is_due(time, [5, 300]) {
            sent.push((time, digest.message("")));
            digest.clear(time, 300);
        }
    }
    assert_eq!(sent.iter().map(|(time, _)| *time).take(6).collect::<Vec<_>>(), [5, 105, 205, 305, 605, 905]);
    let [subject, text, json] = &sent[4].1;
    assert_eq!(subject, "server <0>\\n of www: down, and 999 more");
    assert!(text.contains("after 3 changes") && text.lines().count() == MAX_LISTED + 3 && json.contains("&lt;0&gt;"));
}
