//! The form for one entry of the plan. A change is reviewed first, and only what was reviewed can be applied.

use hyper::StatusCode;
use maud::{Markup, html};
use plan::revision::{Entry, Fault, Kind};

use super::fields::{self, Group, Input, MORE, NAME, OTHER, Setting, cell};
use super::format::capital;
use super::forms::{Field, Form, hidden, named};
use super::layout::Page;
use super::parts::{card, card_with, drawer, state};
use super::plan::{kinds, reviewed};
use super::view::View;
use crate::api::input::Texts;
use crate::api::{self, plan::PlanEntry};
use crate::caller::Need;
use crate::editing::{self, Change, Named, Review};
use crate::problem::{Problem, Result};

/// The editor reads its form itself.
pub const ACTION: &str = "edit";
const RECORDS: &str = "records";
const RECORD_TYPES: [&str; 9] = ["A", "AAAA", "CNAME", "MX", "TXT", "NS", "SRV", "CAA", "PTR"];

pub fn page(view: &mut View) -> Result<Page> {
    let kind =
        Kind::ALL.into_iter().find(|kind| view.get("kind") == Some(kind.key())).ok_or(Problem::missing("page"))?;
    let is_sent = view.forms.text("_action") == ACTION;
    let old = match view.parts.get("name").map(|name| view.ask(api::plan::entry, &[("name", name.trim())])) {
        Some(Ok(found)) => Some(found.entry),
        // It may have been removed while this form was open.
        Some(Err(problem)) if !is_sent => return Err(problem),
        _ => None,
    };
    if let Some(old) = old.as_ref().filter(|old| old.read_only || !view.caller.may(Need::Write)) {
        return Ok(read_only(old));
    }
    view.caller.need(Need::Write)?;
    kinds(&view.caller).find(|own| *own == kind).ok_or(Problem::missing("page"))?;
    let old = old.map(|old| old.entry);
    let review = if is_sent {
        add_record(&mut view.forms.typed);
        match act(view, kind, old.as_ref()) {
            Ok(Outcome::Live(number)) => {
                return Ok(Page {
                    redirect: Some(format!("/revisions/{number}?done=apply_change")),
                    ..Page::default()
                });
            }
            Ok(Outcome::Reviewed(review)) => Some(review),
            Ok(Outcome::Unchanged) => None,
            Err(problem) => {
                refuse(view, kind, problem)?;
                None
            }
        }
    } else {
        view.forms.typed = texts(view, kind, old.clone())?;
        None
    };
    view.forms.is_kept = true;
    let title = view
        .parts
        .get("name")
        .map_or(format!("A new {}", kind.key()), |name| format!("{} {name}", capital(kind.key())));
    Ok(Page::new(title, form(view, kind, review.as_deref())?).detail())
}

enum Outcome {
    /// The form is shown again.
    Unchanged,
    Reviewed(Box<Review>),
    Live(u64),
}

fn act(view: &mut View, kind: Kind, old: Option<&Entry>) -> Result<Outcome> {
    let (forms, step) = (&view.forms, view.forms.text("step"));
    if step == "more" {
        return Ok(Outcome::Unchanged);
    }
    let name = view.parts.get("name").map_or(forms.text("name"), String::as_str).trim();
    let is_removal = step == "remove" || step == "apply" && forms.text("removing") == "true";
    let mut change = Change { base: forms.text("base").parse().unwrap_or(0), ..Change::default() };
    if is_removal {
        change.remove.push(Named { kind, name: name.into() });
    } else if !view.parts.contains_key("name") && view.ask(api::plan::entry, &[("name", name)]).is_ok() {
        return Err(Problem::field("name", format!("there is such a {} already; edit that one", kind.key())));
    } else {
        change.put.push(entry(kind, name, &forms.typed, old)?);
    }
    let mark = blake3::hash(&serde_json::to_vec(&change).map_err(Problem::internal)?).to_string();
    if step == "apply" && forms.text("reviewed") == mark {
        let input =
            serde_json::to_value(Change { note: forms.text("note").into(), ..change }).map_err(Problem::internal)?;
        return Ok(Outcome::Live(
            api::by_id("apply_change")?.call(&view.caller, input)?["revision"].as_u64().unwrap_or(0),
        ));
    }
    let review = editing::review(&view.caller, change)?;
    view.forms.typed.extend([("reviewed".into(), mark), ("removing".into(), is_removal.to_string())]);
    Ok(Outcome::Reviewed(review.into()))
}

/// Marks the form. After a conflict its next review is against what is live now.
fn refuse(view: &mut View, kind: Kind, mut problem: Problem) -> Result<()> {
    if problem.code() == StatusCode::CONFLICT {
        problem.detail += "; your edit is kept below, so review it again to see what it would overwrite";
        view.forms.typed.insert("base".into(), view.caller.app.node.outline()?.revision.number.to_string());
    }
    let (texts, name) =
        (&view.forms.typed, kind.spelling(view.get("name").unwrap_or(view.forms.text("name")).trim()).ok());
    let place = |fault: &Fault| match (fault.line, &fault.key[..]) {
        _ if fault.kind != Some(kind) || fault.name != name => (String::new(), fault.to_string()),
        (Some(line), _) if kind == Kind::Zone => (RECORDS.into(), format!("line {line}: {}", fault.message)),
        (_, [key]) if kind == Kind::Zone && key == "file" => (RECORDS.into(), fault.message.clone()),
        (_, []) => (String::new(), fault.message.clone()),
        (_, key) => (fields::field_at(kind, texts, key), fault.message.clone()),
    };
    match problem.faults.iter().take(20).map(place).collect::<Vec<_>>() {
        errors if errors.is_empty() => view.forms.fail(&problem),
        errors => view.forms.fail_at(&problem, errors),
    }
    Ok(())
}

fn records_file(entry: &Entry) -> Option<&str> {
    entry.settings.get("file")?.as_str().filter(|_| entry.kind == Kind::Zone)
}

fn texts(view: &View, kind: Kind, old: Option<Entry>) -> Result<Texts> {
    let records = old.as_ref().map_or(Some(first_records(&view.caller.app.config.name_servers)), |old| {
        old.files.get(records_file(old)?).cloned()
    });
    let mut settings = old.map(|old| old.settings).unwrap_or_default();
    settings.retain(|key, _| {
        !(key == "file" && kind == Kind::Zone || key == "public_only" && view.caller.account.is_some())
    });
    let base = view.caller.app.node.outline()?.revision.number.to_string();
    let mut texts = fields::to_texts(kind, settings);
    texts.extend(
        [(RECORDS, records.unwrap_or_default()), ("base", base), ("_form", ACTION.into())]
            .map(|(name, text)| (name.into(), text)),
    );
    Ok(texts)
}

fn first_records(name_servers: &[String]) -> String {
    let serial = crate::clock::format(crate::clock::now(), "%Y%m%d01");
    let mut servers: Vec<_> = name_servers.iter().map(|name| format!("{name}.")).collect();
    servers.extend(servers.is_empty().then(|| "ns1".into()));
    let records: String = servers.iter().map(|name| format!("@        NS    {name}\n")).collect();
    let advice = "; At the domain's registrar, name the servers of the NS records.";
    format!("{advice}\n$TTL 1h\n@        SOA   {} hostmaster {serial} 2h 30m 2w 5m\n{records}", servers[0])
}

/// Moves what is in the fields for one record to the end of the zone's text.
fn add_record(texts: &mut Texts) {
    let [name, ttl, rtype, mut data] = ["name", "ttl", "type", "data"]
        .map(|key| texts.get(&format!("record.{key}")).map_or("", |text| text.trim()).to_owned());
    if data.is_empty() {
        return;
    }
    if rtype == "TXT" && !data.starts_with('"') {
        let letters: Vec<char> = data.chars().collect();
        let size = if data.is_ascii() { 255 } else { 63 };
        let quoted =
            |part: &[char]| format!("\"{}\"", String::from_iter(part).replace('\\', "\\\\").replace('"', "\\\""));
        data = letters.chunks(size).map(quoted).collect::<Vec<_>>().join(" ");
    }
    let start = format!("{} {ttl}", if name.is_empty() { "@" } else { &name });
    let records = texts.entry(RECORDS.into()).or_default();
    *records = format!("{}\n{:8} {rtype:5} {data}\n", records.trim_end(), start.trim_end());
    texts.retain(|name, _| !name.starts_with("record."));
}

fn entry(kind: Kind, name: &str, texts: &Texts, old: Option<&Entry>) -> Result<Entry> {
    let settings = fields::to_settings(kind, texts).map_err(|(field, why)| Problem::field(&field, why))?;
    let mut entry =
        Entry { kind, name: name.into(), settings, files: old.map(|old| old.files.clone()).unwrap_or_default() };
    if let Some(records) = texts.get(RECORDS).filter(|text| kind == Kind::Zone && !text.trim().is_empty()) {
        let file = old.and_then(records_file).unwrap_or(RECORDS);
        entry.settings.insert("file".into(), file.into());
        entry.files.insert(file.into(), records.clone());
    }
    Ok(entry)
}

fn read_only(PlanEntry { entry, read_only, declared_at }: &PlanEntry) -> Page {
    let body = html! {
        @if let Some(place) = declared_at {
            p.banner { "This is declared at " code { (place) } ". Change it there, and reload the node." }
        } @else if *read_only {
            p.banner { "The provider manages this for you." }
        }
        (card_with("Settings", state("read-only"), html! {
            @if entry.settings.is_empty() { p.muted { "It has the defaults." } } @else { pre tabindex="0" { (entry.text()) } }
        }))
        @for (name, text) in &entry.files { (card(name, html! { pre tabindex="0" { (text) } })) }
    };
    Page::new(format!("{} {}", capital(entry.kind.key()), entry.name), body).detail()
}

fn form(view: &View, kind: Kind, review: Option<&Review>) -> Result<Markup> {
    let (forms, form, (settings, groups)) = (&view.forms, view.forms.form(ACTION), fields::of(kind));
    let (status, is_new) = (view.caller.app.node.status()?, !view.parts.contains_key("name"));
    let sites: Vec<_> =
        [("", "none")].into_iter().chain(status.sites.iter().map(|site| (&*site.site, &*site.site))).collect();
    let own_domain = view
        .caller
        .account
        .as_ref()
        .and_then(|account| account.domains().first())
        .map_or("example.com", String::as_str);
    let example =
        [own_domain.into(), "fra".into(), "office".into(), format!("www.{own_domain}"), format!("cdn.{own_domain}")];
    let other_example =
        ["", "link = \"10 Gbit/s\"", "latency.fra = \"5ms\"", "min_up = 0.5", "timeout = \"30s\""][kind as usize];
    let go = html! {
        (hidden(&[("reviewed", forms.text("reviewed")), ("removing", forms.text("removing"))]))
        .row { (form.text(named("note", "A note for the revision"))) button.primary name="step" value="apply" { "Make it live" } }
    };
    Ok(form.around(html! {
        (hidden(&[("base", forms.text("base"))]))
        // Enter sends the form by its first button.
        button.unseen name="step" value="review" tabindex="-1" aria-hidden="true" { "Review" }
        @if let Some(review) = review { (reviewed(review, go)) }
        @if is_new || !settings.is_empty() {
            section.card { .fields {
                @if is_new { (form.text(named("name", "Name").example(&example[kind as usize]))) }
                @for setting in settings { (control(&form, &fields::field(setting.0), setting, &sites)) }
            } }
        }
        @for group in groups { (card(group.title, rows(&form, group, &forms.typed, &sites))) }
        @if kind == Kind::Zone { (records(&form, forms.text(RECORDS))) }
        @if kind != Kind::Zone || view.caller.account.is_none() {
            (drawer("Other settings", !forms.text(OTHER).trim().is_empty(), html! {
                (form.lines(named(OTHER, "As in the configuration file").example(other_example), 4, true))
            }))
        }
        .actions {
            button.primary[review.is_none()] name="step" value="review" { "Review" @if review.is_some() { " again" } }
            @if !groups.is_empty() { button name="step" value="more" { "More rows" } }
            @if !is_new { button.grave name="step" value="remove" { "Remove…" } }
        }
    }))
}

fn control(form: &Form<'_>, name: &str, Setting(_, label, input, example): &Setting, sites: &[(&str, &str)]) -> Markup {
    let field = Field { name, label, example, ..Field::default() };
    match input {
        Input::Flag => form.flag(field),
        Input::Site => form.choice(field, sites),
        Input::Choice(words) => {
            let choice = |(at, word): (usize, &&'static str)| (if at == 0 { "" } else { *word }, *word);
            form.choice(field, &words.iter().enumerate().map(choice).collect::<Vec<_>>())
        }
        _ => form.text(field),
    }
}

/// There is always a row to fill, and more on request.
fn rows(form: &Form<'_>, group: &Group, texts: &Texts, sites: &[(&str, &str)]) -> Markup {
    let keys = || [NAME, MORE].into_iter().chain(group.columns.iter().map(|column| column.0));
    let is_filled =
        |row: &usize| keys().any(|key| texts.get(&cell(group, *row, key)).is_some_and(|text| !text.is_empty()));
    let filled = (0..fields::rows(group, texts)).rfind(is_filled).map_or(0, |last| last + 1);
    let spare = if texts.get("step").is_some_and(|step| step == "more") {
        4
    } else {
        1 + usize::from(filled == 0 && group.key == "server")
    };
    html! {
        .rows {
            @for row in 0..filled + spare {
                .cells {
                    @if let Some([label, example]) = group.name { (form.text(named(&cell(group, row, NAME), label).example(example))) }
                    @for column in group.columns { (control(form, &cell(group, row, column.0), column, sites)) }
                    (form.text(named(&cell(group, row, MORE), "More").example(group.more_example)))
                    button.small.clear type="button" data-clear aria-label="Clear this row" { "Clear" }
                }
            }
        }
        (form.errors(&fields::field(group.key)))
    }
}

fn records(form: &Form<'_>, text: &str) -> Markup {
    let hint = "A zone file. A name without a final dot is within the zone, and @ is the zone itself.";
    card(
        "Records",
        html! {
            .rows { .cells {
                (form.text(named("record.name", "Name").example("www")))
                (form.choice(named("record.type", "Type"), &RECORD_TYPES.map(|name| (name, name))))
                (form.text(named("record.data", "Value").example("192.0.2.1")))
                (form.text(named("record.ttl", "TTL").example("the zone's")))
                button.small.clear name="step" value="more" { "Add" }
            } }
            (form.lines(named(RECORDS, "All records").hint(hint), (text.lines().count() + 2).clamp(8, 30), true))
        },
    )
}
