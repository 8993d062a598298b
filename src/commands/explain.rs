//! `waypost explain`.

use std::path::Path;

use anyhow::anyhow;
use input::{printable, quote};
use protocol::CallError;
use protocol::authority::{self, ExplainHere, Question};
use steer::{Explanation, Score, Step, Verdict};

use super::site_views::{ServerViews, views_text};
use crate::cli::Explain;
use crate::client;
use crate::output::{Rows, emit, word};

/// How many servers a step's line names. The table below it has them all.
const MAX_NAMED: usize = 6;

pub fn run(config: &Path, arguments: Explain) -> anyhow::Result<()> {
    let question = Question {
        name: arguments.name.to_string(),
        client: arguments.client,
        resolver: arguments.resolver,
        rtype: arguments.rtype.0,
    };
    let explanation = match client::NODE.get() {
        None => client::ask(config, authority::Explain(question))?,
        Some(node) => client::ask(config, ExplainHere(question)).map_err(|error| match error.downcast_ref() {
            Some(CallError::NoRole { .. }) => anyhow!("node {} has no [authority], so it steers nobody", quote(node)),
            _ => error,
        })?,
    };
    emit(arguments.output.format, &explanation, || text(&explanation), || csv_rows(&explanation))
}

pub fn text(explanation: &Explanation) -> String {
    let Explanation { service, rtype, client, scope, ttl, .. } = explanation;
    let class = explanation.class.as_ref().zip(explanation.matched_by.as_ref());
    let class = class.map_or("in no class".into(), |(class, by)| format!("in class {class} (by {by})"));
    let location =
        explanation.location.map_or("location unknown".into(), |[north, east]| format!("near {north}, {east}"));
    let answer = match explanation.answer.is_empty() {
        true => "empty".into(),
        false => format!("{} (TTL {ttl} s, scope /{scope})", explanation.answer.join(", ")),
    };
    let private = if explanation.private {
        "This address is private and in no class: as a client subnet, it yields to the resolver's own.\n"
    } else {
        ""
    };
    let steps = Rows::new(["STEP", "KEPT", "WHY"], explanation.steps.iter().map(step_row)).text();
    let header =
        ["SERVER", "TARGET", "SITE", "TIER", "WEIGHT", "LATENCY", "LOAD", "LOSS", "LINK", "COST", "SCORE", "RESULT"];
    let servers = Rows::new(header, explanation.servers.iter().map(server_row)).text();
    let views = explanation.servers.iter().map(|one| ServerViews { server: one.server.clone(), views: &one.views });
    let views = views_text(views).map(|table| table + "\n").unwrap_or_default();
    let then = explanation
        .then
        .as_ref()
        .map(|next| format!("\nThat name is steered too.\n\n{}", text(next)))
        .unwrap_or_default();
    let nested: String = explanation.nested.iter().map(|inner| nested_text(explanation, inner)).collect();
    let heading = printable(&format!("{service} {rtype} for {client}: {class}, {location}"));
    format!("{heading}\n\n{steps}\n{servers}\n{views}Answer: {answer}\n{private}{nested}{then}")
}

/// The choice of a nested service, indented below that of the service that has it as a server.
fn nested_text(outer: &Explanation, inner: &Explanation) -> String {
    let servers = outer.servers.iter().filter(|server| server.is_nested && server.target == inner.service);
    let names: Vec<&str> = servers.filter(|server| server.lost_at.is_none()).map(|server| &*server.server).collect();
    let introduction = printable(&format!("Server {} is a service, which chooses in turn:", names.join(", ")));
    let indent = |line: &str| if line.is_empty() { "\n".into() } else { format!("    {line}\n") };
    format!("\n{introduction}\n\n{}", text(inner).lines().map(indent).collect::<String>())
}

/// An explanation, those that it nests, and those of the services that its CNAME leads to.
fn with_all_further(explanation: &Explanation) -> Vec<&Explanation> {
    let further = explanation.nested.iter().chain(explanation.then.as_deref());
    std::iter::once(explanation).chain(further.flat_map(with_all_further)).collect()
}

fn step_row(step: &Step) -> [String; 3] {
    let kept = match step.kept.len() {
        0 => "none".into(),
        1..=MAX_NAMED => step.kept.join(", "),
        many => format!("{many} servers"),
    };
    [word(step.step), kept, step.note.clone()]
}

fn server_row(server: &Verdict) -> [String; 12] {
    let part = |show: fn(Score) -> String| server.score.map(show).unwrap_or_default();
    let result = match server.lost_at.zip(server.reason.as_ref()) {
        Some((step, reason)) => format!("lost at {}: {reason}", word(step)),
        None => {
            let remark = server.reason.as_ref().map(|remark| format!("; {remark}")).unwrap_or_default();
            format!("{:.0}% of draws{remark}", server.share * 100.0)
        }
    };
    [
        server.server.clone(),
        server.target.clone(),
        server.site.clone().unwrap_or_default(),
        server.tier.to_string(),
        server.weight.to_string(),
        part(|score| format!("{:.1} {}", score.latency, word(score.latency_source))),
        part(|score| format!("{:.1}", score.load)),
        part(|score| format!("{:.1}", score.loss)),
        part(|score| format!("{:.1}", score.link)),
        part(|score| format!("{:.1}", score.cost)),
        part(|score| format!("{:.1}", score.total)),
        result,
    ]
}

fn csv_rows(explanation: &Explanation) -> Rows {
    let header = [
        "service",
        "server",
        "target",
        "site",
        "tier",
        "weight",
        "latency",
        "latency_source",
        "cost",
        "score",
        "share",
        "lost_at",
        "reason",
        "load",
        "loss",
        "link",
    ];
    let rows = with_all_further(explanation).into_iter().flat_map(|link| {
        link.servers.iter().map(|server| {
            let part = |show: fn(Score) -> String| server.score.map(show).unwrap_or_default();
            let [name, target, site, tier, weight, _, load, loss, link_use, cost, total, _] = server_row(server);
            let latency = part(|score| format!("{:.1}", score.latency));
            let source = part(|score| word(score.latency_source));
            let share = format!("{:.4}", server.share);
            let reason = server.reason.clone().unwrap_or_default();
            [
                link.service.clone(),
                name,
                target,
                site,
                tier,
                weight,
                latency,
                source,
                cost,
                total,
                share,
                word(server.lost_at),
                reason,
                load,
                loss,
                link_use,
            ]
        })
    });
    Rows::new(header, rows)
}
