//! A report as titled tables, which the terminal and the page both show.

use std::collections::BTreeMap;

use analysis::{Kind, Report, TreeRow, Worst};

use super::findings::moment;
use crate::display::{Section, Table, bar, percent, section, size, thousands};

/// A table of items with their lookups, and their shares of `total`.
fn lookup_shares<'a>(heading: &str, items: impl IntoIterator<Item = (&'a str, u64)>, total: u64) -> Table {
    let row = |(item, count): (&str, u64)| ([item.into(), thousands(count), percent(count, total)], bar(count, total));
    Table::new([heading, "#Lookups", "#Share"], items.into_iter().map(row))
}

fn byte_shares<'a>(heading: &str, items: impl IntoIterator<Item = (&'a str, u64)>, total: u64) -> Table {
    let row = |(item, bytes): (&str, u64)| ([item.into(), size(bytes), percent(bytes, total)], bar(bytes, total));
    Table::new([heading, "#Bytes", "#Share"], items.into_iter().map(row))
}

/// The sections that have anything to show.
pub fn all(report: &Report) -> Vec<Section> {
    let mut sections = Vec::from_iter(address_names(report));
    if report.lookups > 0 {
        sections.push(kinds(report));
    }
    sections.extend(causes(report));
    sections.extend([
        blocklists(report),
        domain_tree(&report.domain_tree, report.lookups),
        address_tree(&report.address_tree, report.lookups),
        busiest(report),
        bytes(report),
        stale(report),
        protocol(report),
        unanswered(report),
        services(report),
        conflicts(report),
    ]);
    sections.retain(|section| !section.tables.is_empty() || section.title == ADDRESS_NAMES);
    sections
}

pub fn kinds(report: &Report) -> Section {
    let kinds = Kind::ALL.map(|kind| (kind.name(), report.kinds.get(kind.name()).copied().unwrap_or(0)));
    let reasons = report.causes.iter().map(|cause| (cause.reason.name(), cause.worst.lookups));
    let note = "Canonical lookups are ordinary. Overloaded ones use DNS as a database. Unwanted ones cannot succeed.";
    section(
        "Kinds",
        note,
        [lookup_shares("Kind", kinds, report.lookups), lookup_shares("Reason", reasons, report.lookups)],
    )
}

pub fn causes(report: &Report) -> impl Iterator<Item = Section> {
    report.causes.iter().map(|cause| {
        let title = format!("{}: {} of lookups", cause.reason.name(), percent(cause.worst.lookups, report.lookups));
        section(&title, &format!("{} Usual fix: {}", cause.reason.meaning(), cause.remedy), worst(&cause.worst))
    })
}

fn worst(worst: &Worst) -> [Table; 2] {
    [
        lookup_shares("Worst names", worst.names.iter().map(|row| (&*row.name, row.lookups)), worst.lookups),
        lookup_shares("Worst clients", worst.clients.iter().map(|row| (&*row.address, row.lookups)), worst.lookups),
    ]
}

fn blocklists(report: &Report) -> Section {
    let rows = report
        .blocklists
        .iter()
        .map(|list| ([list.zone.clone(), thousands(list.listed), thousands(list.unlisted)], None));
    section("Blocklists", "", [Table::new(["Zone", "#Listed", "#Unlisted"], rows)])
}

pub fn domain_tree(rows: &[TreeRow], total: u64) -> Section {
    let cells = |row: &TreeRow| {
        [
            row.name.clone(),
            thousands(row.subtree),
            percent(row.subtree, total),
            thousands(row.exact),
            thousands(row.own),
        ]
    };
    let table = Table::new(
        ["Domain", "#Subtree", "#Share", "#Exact", "#Own"],
        rows.iter().map(|row| (cells(row), bar(row.subtree, total))),
    );
    section(
        "Domain tree",
        "Exact is for that very name. Own is the subtree less the rows below it, and adds up to the whole.",
        [indented(table, rows)],
    )
}

pub fn address_tree(rows: &[TreeRow], total: u64) -> Section {
    let cells =
        |row: &TreeRow| [row.name.clone(), thousands(row.subtree), percent(row.subtree, total), thousands(row.own)];
    let table = Table::new(
        ["Network", "#Subtree", "#Share", "#Own"],
        rows.iter().map(|row| (cells(row), bar(row.subtree, total))),
    );
    section(
        "Address tree",
        "Where the clients are. Own is the subtree less the rows below it.",
        [indented(table, rows)],
    )
}

fn indented(mut table: Table, tree: &[TreeRow]) -> Table {
    for (row, branch) in table.rows.iter_mut().zip(tree) {
        row.depth = branch.depth;
    }
    table
}

fn busiest(report: &Report) -> Section {
    let row = |item: &str, lookups, distinct| {
        (
            [item.into(), thousands(lookups), percent(lookups, report.lookups), thousands(distinct)],
            bar(lookups, report.lookups),
        )
    };
    let names = Table::new(
        ["Name", "#Lookups", "#Share", "#Clients"],
        report.names.iter().map(|name| row(&name.name, name.lookups, name.clients)),
    );
    let clients = report.clients.iter().map(|client| row(&client.address, client.lookups, client.names));
    let servers =
        lookup_shares("Server", report.servers.iter().map(|server| (&*server.address, server.lookups)), report.lookups);
    section("Busiest", "", [names, Table::new(["Client", "#Lookups", "#Share", "#Names"], clients), servers])
}

pub fn bytes(report: &Report) -> Section {
    let bytes = &report.bytes;
    let total = report.bytes.named + report.bytes.unnamed + report.bytes.dns;
    let listed: u64 = bytes.by_name.iter().map(|name| name.bytes).sum();
    let rest = [("(other names)", bytes.named - listed), ("(unnamed)", bytes.unnamed), ("(DNS itself)", bytes.dns)];
    let rows = bytes
        .by_name
        .iter()
        .map(|name| (&*name.name, name.bytes))
        .chain(rest.into_iter().filter(|(_, bytes)| *bytes > 0));
    section(
        "Bytes by name",
        "IP bytes in both directions, under the name that each client asked for.",
        [byte_shares("Name", rows, total)],
    )
}

fn stale(report: &Report) -> Section {
    let bytes = &report.bytes;
    let names = byte_shares("Name", bytes.stale_by_name.iter().map(|row| (&*row.name, row.bytes)), bytes.stale);
    let clients =
        byte_shares("Client", bytes.stale_by_client.iter().map(|row| (&*row.address, row.bytes)), bytes.stale);
    section(
        "Stale use",
        &format!("{} of the named bytes came after the answer's TTL had run out.", percent(bytes.stale, bytes.named)),
        [names, clients],
    )
}

fn protocol(report: &Report) -> Section {
    let table = |heading, counts: &BTreeMap<String, u64>| {
        let mut counts: Vec<(&str, u64)> = counts.iter().map(|(name, count)| (&**name, *count)).collect();
        counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let others: u64 = counts.drain(counts.len().min(12)..).map(|(_, count)| count).sum();
        lookup_shares(heading, counts.into_iter().chain((others > 0).then_some(("(others)", others))), report.lookups)
    };
    let times = &report.response_times;
    let labels: Vec<String> = times.histogram.iter().map(|bucket| format!("under {} ms", bucket.below_ms)).collect();
    let times = lookup_shares(
        "Response time",
        labels.iter().zip(&times.histogram).map(|(label, bucket)| (&**label, bucket.lookups)),
        times.measured,
    );
    let codes = [
        ("Type", &report.types),
        ("Rcode", &report.rcodes),
        ("Transport", &report.transports),
        ("Opcode", &report.opcodes),
    ];
    section("Protocol", "", codes.map(|(heading, counts)| table(heading, counts)).into_iter().chain([times]))
}

fn unanswered(report: &Report) -> Section {
    // In an input that has no responses at all, being unanswered means nothing.
    let tables = if report.responses > 0 { worst(&report.unanswered).into() } else { Vec::new() };
    let title = format!("Unanswered: {} of lookups", percent(report.unanswered.lookups, report.lookups));
    section(&title, "Queries whose response was not seen.", tables)
}

fn services(report: &Report) -> Section {
    let rows = report.services.iter().map(|row| {
        let instances =
            row.instances.iter().take(3).map(|name| name.strip_suffix(&format!(".{}", row.service)).unwrap_or(name));
        let instances = instances.chain((row.instances.len() > 3).then_some("...")).collect::<Vec<_>>().join(", ");
        (
            [
                row.service.clone(),
                thousands(row.questions),
                thousands(row.announcements),
                thousands(row.hosts),
                instances,
            ],
            None,
        )
    });
    section("mDNS and DNS-SD", "", [Table::new(["Service", "#Asked", "#Announced", "#Hosts", "Instances"], rows)])
}

fn conflicts(report: &Report) -> Section {
    let rows = report.conflicts.iter().map(|row| {
        let [one, other] = row.sides.each_ref().map(|side| format!("{} from {}", side.answer, side.server));
        ([row.name.clone(), row.rtype.clone(), thousands(row.times), one, other], None)
    });
    let note = "Two servers gave different addresses within five minutes. A CDN does that on purpose; otherwise one is stale or lying.";
    section("Conflicting answers", note, [Table::new(["Name", "Type", "#Times", "One", "Other"], rows)])
}

const ADDRESS_NAMES: &str = "Names of the address";

fn address_names(report: &Report) -> Option<Section> {
    let spells = report.address_names.as_ref()?;
    let rows = spells.iter().map(|spell| {
        ([spell.name.clone(), moment(&spell.from), spell.until.as_deref().map_or("-".into(), moment)], None)
    });
    Some(section(
        ADDRESS_NAMES,
        if spells.is_empty() { "No answer gave it a name then." } else { "" },
        [Table::new(["Name", "Answered", "TTL ran out"], rows)],
    ))
}
