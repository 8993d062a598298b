//! The form for one entry of the plan. A change is reviewed first, and only what was reviewed can be applied.

use maud::{Markup, html};
use plan::revision::{Entry, Fault, Kind};
use serde_json::json;

use super::entry_files;
use super::entry_layouts::{Layout, layout};
use super::entry_rows::Controls;
use super::fields::{self, OTHER};
use super::format::capital;
use super::forms::{FieldError, Form, hidden, named};
use super::layout::Page;
use super::line_ends;
use super::parts::{card, card_with, drawer, state};
use super::plan::{kinds, reviewed};
use super::posting::{self, Done};
use super::receipts::Receipt;
use super::records::{Record, with_record};
use super::view::View;
use crate::api::input::Texts;
use crate::api::{self, plan::PlanEntry, version};
use crate::caller::Permission;
use crate::editing::{self, Change, Named, Review};
use crate::problem::{Problem, Result};

/// The `_action` of the editor's form. It is no operation's id, since the editor reads its form itself.
pub const ACTION: &str = "edit";
const RECORDS: &str = "records";
const MAX_FAULTS: usize = 20;
const RECORD_TYPES: [&str; 9] = ["A", "AAAA", "CNAME", "MX", "TXT", "NS", "SRV", "CAA", "PTR"];

pub fn page(view: &mut View) -> Result<Page> {
    let kind =
        Kind::ALL.into_iter().find(|kind| view.get("kind") == Some(kind.key())).ok_or(Problem::missing("page"))?;
    let is_sent = view.forms.text("_action") == ACTION;
    // A form from an earlier session is shown as it was typed, though it is not acted on.
    let is_typed = is_sent || view.forms.text("_form") == ACTION;
    // It is read before the entry, so that a revision made in between is a conflict and not overwritten.
    let base = view.caller.app.node.outline()?.revision.number;
    let old = match view.parts.get("name").map(|name| view.call(api::plan::entry, &[("name", name.trim())])) {
        Some(Ok(found)) => Some(found.entry),
        // It may have been removed while this form was open.
        Some(Err(problem)) if !is_typed => return Err(problem),
        _ => None,
    };
    if let Some(old) = old.as_ref().filter(|old| old.read_only || !view.caller.may(Permission::Write)) {
        if is_typed {
            view.forms.fail(&Problem::forbidden("this has become read-only, so your edit was not made"));
        }
        return Ok(read_only(old));
    }
    view.caller.require(Permission::Write)?;
    // An entry of a kind that the account has given up still opens, so that it can be removed.
    if !view.parts.contains_key("name") && kinds(&view.caller).all(|offered| offered != kind) {
        return Err(Problem::missing("page"));
    }
    let old = old.map(|old| old.entry);
    let mut review = None;
    if is_sent {
        match act(view, kind, old.as_ref()) {
            Ok(Outcome::Live(done)) => {
                let outcome_page = || Page::new("The plan", html! {}).detail();
                return Ok(posting::conclude(view, done).unwrap_or_else(outcome_page));
            }
            Ok(Outcome::Reviewed(reviewed)) => review = Some(reviewed),
            Ok(Outcome::Unchanged) => {}
            Err(problem) => refuse(view, kind, problem)?,
        }
    } else if !is_typed {
        view.forms.typed = initial_texts(view, kind, old, base);
    }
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
    Live(Done),
}

/// All steps of one edit share a receipt. So when Back sends an earlier step again, the edit is known to be live, and
/// does not conflict with itself.
fn act(view: &mut View, kind: Kind, old: Option<&Entry>) -> Result<Outcome> {
    let receipt = Receipt::of(view.forms.session(), &[&view.path, view.forms.text("_csrf")])?;
    let earlier = receipt.outcome::<Done>(&view.caller.app)?;
    if earlier.is_none() {
        view.forms.continue_edit();
    }
    let name = view.parts.get("name").map_or(view.forms.text("name"), String::as_str).trim().to_owned();
    add_record(&mut view.forms.typed, &name)?;
    let step = view.forms.text("step").to_owned();
    let is_removal = step == "remove" || (step == "apply" && view.forms.text("removing") == "true");
    let edit = if is_removal { Edit::Remove } else { Edit::Put { old } };
    if let Some(done) = earlier {
        if change(view, kind, &name, edit).is_ok_and(|change| done.result["reviewed"] == version::of(&change)) {
            return Ok(Outcome::Live(done));
        }
        // The user has gone back and edited on, so this is a new edit that starts from their own revision.
        view.forms.typed.insert(version::BASE.into(), done.result["revision"].to_string());
    }
    if step == "more" {
        return Ok(Outcome::Unchanged);
    }
    let change = change(view, kind, &name, edit)?;
    let change_version = version::of(&change);
    if step == "apply" && view.forms.text("reviewed") == change_version {
        let done = posting::once(view, &receipt, || apply(view, &receipt, change))?;
        if done.result["reviewed"] != change_version {
            return Err(version::stale("this form has just made another change live".into()));
        }
        return Ok(Outcome::Live(done));
    }
    if !is_removal && !view.parts.contains_key("name") && view.call(api::plan::entry, &[("name", &name)]).is_ok() {
        return Err(Problem::field("name", format!("there is such a {} already; edit that one", kind.key())));
    }
    let review = editing::review(&view.caller, change)?;
    view.forms.typed.insert("reviewed".into(), change_version);
    view.forms.typed.insert("removing".into(), is_removal.to_string());
    Ok(Outcome::Reviewed(review.into()))
}

/// What the form asks to be done with the entry.
#[derive(Clone, Copy)]
enum Edit<'a> {
    Remove,
    /// Adds the entry, or replaces `old`.
    Put {
        old: Option<&'a Entry>,
    },
}

fn change(view: &View, kind: Kind, name: &str, edit: Edit<'_>) -> Result<Change> {
    let mut change = Change { base: view.forms.text(version::BASE).parse().unwrap_or(0), ..Change::default() };
    match edit {
        Edit::Remove => change.remove.push(Named { kind, name: name.into() }),
        Edit::Put { old } => change.put.push(entry(kind, name, &view.forms.typed, old)?.into()),
    }
    Ok(change)
}

fn apply(view: &View, receipt: &Receipt, change: Change) -> Result<Done> {
    let change_version = version::of(&change);
    // The review has named all that the change removes.
    let change = Change { note: view.forms.text("note").into(), allow_removals: true, ..change };
    let operation = api::by_id("apply_change")?;
    let live = operation.call(&view.caller, serde_json::to_value(change).map_err(Problem::internal)?)?;
    let mut done = Done::of(operation, &live);
    done.next = Some(format!("/revisions/{}?done={}", live["revision"], receipt.id));
    done.result = json!({ "revision": live["revision"], "reviewed": change_version });
    Ok(done)
}

/// Marks the form. After a conflict its next review is against what is live now, and shows what it would overwrite.
fn refuse(view: &mut View, kind: Kind, mut problem: Problem) -> Result<()> {
    if version::is_stale(&problem) {
        problem.detail += "; a new review shows what your edit would overwrite";
        view.forms.typed.insert(version::BASE.into(), view.caller.app.node.outline()?.revision.number.to_string());
    }
    let texts = &view.forms.typed;
    let name = kind.spelling(view.get("name").unwrap_or(view.forms.text("name")).trim()).ok();
    let locate = |fault: &Fault| {
        if fault.kind != Some(kind) || fault.name != name {
            // The fault is in another entry, so the banner shows it with that entry's name.
            FieldError::new("", fault.to_string())
        } else if kind == Kind::Zone
            && let Some(line) = fault.line
        {
            FieldError::new(RECORDS, format!("line {line}: {}", fault.message))
        } else if kind == Kind::Zone && fault.key == ["file"] {
            FieldError::new(RECORDS, &fault.message)
        } else if fault.key.is_empty() {
            FieldError::new("", &fault.message)
        } else {
            FieldError::new(fields::field_at(kind, texts, &fault.key), &fault.message)
        }
    };
    let errors: Vec<_> = problem.faults.iter().take(MAX_FAULTS).map(locate).collect();
    if errors.is_empty() {
        view.forms.fail(&problem);
    } else {
        view.forms.fail_at(&problem, errors);
    }
    Ok(())
}

fn records_file(entry: &Entry) -> Option<&str> {
    if entry.kind == Kind::Zone { entry.settings.get("file")?.as_str() } else { None }
}

/// The texts of a form that has just been opened.
fn initial_texts(view: &View, kind: Kind, old: Option<Entry>, base: u64) -> Texts {
    let records = match &old {
        Some(old) => {
            let stored = records_file(old).and_then(|file| old.files.get(file));
            stored.map(|text| line_ends::for_editing(text)).unwrap_or_default()
        }
        None => first_records(&view.caller.app.config.name_servers),
    };
    let pool = old.as_ref().filter(|old| old.kind == Kind::Pool);
    let files = pool.map(|pool| entry_files::to_texts(&pool.files)).unwrap_or_default();
    let mut settings = old.map(|old| old.settings).unwrap_or_default();
    // The editor sets a zone's `file` itself, and a customer's `public_only` follows from the account's terms.
    settings.retain(|key, _| match key.as_str() {
        "file" => kind != Kind::Zone,
        "public_only" => view.caller.account.is_none(),
        _ => true,
    });
    let mut texts = fields::to_texts(kind, settings);
    texts.extend(files);
    texts.insert(RECORDS.into(), records);
    texts.insert(version::BASE.into(), base.to_string());
    texts.insert("_form".into(), ACTION.into());
    texts
}

fn first_records(name_servers: &[String]) -> String {
    let serial = crate::clock::format(crate::clock::now(), "%Y%m%d01");
    let mut servers: Vec<_> = name_servers.iter().map(|name| format!("{name}.")).collect();
    if servers.is_empty() {
        servers.push("ns1".into());
    }
    let records: String = servers.iter().map(|name| format!("@        NS    {name}\n")).collect();
    let advice = "; At the domain's registrar, name the servers of the NS records.";
    format!("{advice}\n$TTL 1h\n@        SOA   {} hostmaster {serial} 2h 30m 2w 5m\n{records}", servers[0])
}

/// Moves what is in the fields for one record to the end of the zone's text.
fn add_record(texts: &mut Texts, zone: &str) -> Result<()> {
    let field = |name: &str| texts.get(name).map_or("", |text| text.trim());
    let record = Record {
        name: field("record.name"),
        ttl: field("record.ttl"),
        rtype: field("record.type"),
        data: field("record.data"),
    };
    match record {
        Record { name: "", data: "", .. } => return Ok(()),
        Record { data: "", .. } => return Err(Problem::field("record.data", "give the record's value, or no name")),
        _ => {}
    }
    let extended = with_record(texts.get(RECORDS).map_or("", String::as_str), zone, &record)?;
    texts.retain(|name, _| !name.starts_with("record."));
    texts.insert(RECORDS.into(), extended);
    Ok(())
}

fn entry(kind: Kind, name: &str, texts: &Texts, old: Option<&Entry>) -> Result<Entry> {
    let settings = fields::to_settings(kind, texts, old.map(|old| &old.settings));
    let settings = settings.map_err(|FieldError { field, why }| Problem::field(&field, why))?;
    let stored_files = old.map(|old| old.files.clone()).unwrap_or_default();
    let files = entry_files::to_files(texts, &stored_files)?;
    let mut entry = Entry { kind, name: name.into(), settings, files };
    if kind == Kind::Zone
        && let Some(records) = texts.get(RECORDS)
        && !records.trim().is_empty()
    {
        let file = old.and_then(records_file).unwrap_or(RECORDS);
        entry.settings.insert("file".into(), file.into());
        let stored = entry.files.entry(file.into()).or_default();
        *stored = line_ends::restored(stored, records);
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
    let forms = &view.forms;
    let form = view.forms.reviewed_form(ACTION);
    let Layout { settings, groups } = *layout(kind);
    let status = view.caller.app.node.status_without_services()?;
    let is_new = !view.parts.contains_key("name");
    let sites: Vec<_> =
        [("", "none")].into_iter().chain(status.sites.iter().map(|site| (&*site.site, &*site.site))).collect();
    let controls = Controls { form: &form, texts: &forms.typed, sites: &sites };
    let domain = view
        .caller
        .account
        .as_ref()
        .and_then(|account| account.domains().first())
        .map_or("example.com", String::as_str);
    let name_example = match kind {
        Kind::Zone => domain.into(),
        Kind::Site => "fra".into(),
        Kind::Class => "office".into(),
        Kind::Pool if view.caller.account.is_some() => format!("web.{domain}"),
        Kind::Pool => "web".into(),
        Kind::Service => format!("www.{domain}"),
        Kind::Origin => format!("cdn.{domain}"),
    };
    let other_example = match kind {
        Kind::Zone | Kind::Pool => "",
        Kind::Site => "link = \"10 Gbit/s\"",
        Kind::Class => "latency.fra = \"5ms\"",
        Kind::Service => "min_up = 0.5",
        Kind::Origin => "timeout = \"30s\"",
    };
    let apply_controls = html! {
        (hidden(&[("reviewed", forms.text("reviewed")), ("removing", forms.text("removing"))]))
        .row { (form.text(named("note", "A note for the revision"))) button.primary name="step" value="apply" { "Make it live" } }
    };
    Ok(form.around(html! {
        (hidden(&[(version::BASE, forms.text(version::BASE))]))
        // Enter sends the form by its first button.
        button.unseen name="step" value="review" tabindex="-1" aria-hidden="true" { "Review" }
        @if let Some(review) = review { (reviewed(review, apply_controls)) }
        @if review.is_none_or(|review| review.changes.is_empty()) { (hidden(&[("note", forms.text("note"))])) }
        @if is_new || !settings.is_empty() {
            section.card { .fields {
                @if is_new { (form.text(named("name", "Name").example(&name_example))) }
                @for setting in settings { (controls.field(&fields::field(setting.key), setting)) }
            } }
        }
        @for group in groups { (card(group.title, controls.rows(group))) }
        @if kind == Kind::Pool { (entry_files::fields(&form, &forms.typed)) }
        @if kind == Kind::Zone { (records(&form, forms.text(RECORDS))) }
        @if kind != Kind::Zone || view.caller.account.is_none() {
            (drawer("Other settings", !forms.text(OTHER).trim().is_empty(), html! {
                (form.code(named(OTHER, "As in the configuration file").example(other_example), 4))
            }))
        }
        .actions {
            button.primary[review.is_none()] name="step" value="review" { "Review" @if review.is_some() { " again" } }
            @if !groups.is_empty() { button name="step" value="more" { "More rows" } }
            @if !is_new { button.grave name="step" value="remove" { "Remove…" } }
        }
    }))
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
            (form.code(named(RECORDS, "All records").hint(hint), (text.lines().count() + 2).clamp(8, 30)))
        },
    )
}
