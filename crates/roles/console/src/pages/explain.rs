//! Why a client gets its answer, drawn as the pipeline.

use maud::{Markup, html};
use steer::{Explanation, Score, Step, Verdict};

use super::format::{NONE, capital, figure, sentence};
use super::forms::hidden;
use super::parts::{muted, row, table};
use super::server_parts::{clients, service_link};
use super::site_views::{ServerViews, views_table};
use super::view::{TIMES, View};
use crate::api::network;
use crate::word;

const MAX_NAMED: usize = 8;
const MAX_SCORED: usize = 50;

pub fn card(view: &View) -> Markup {
    let result = view.get("client").map(|_| view.call(network::explain, &[]));
    let problem = result.as_ref().and_then(|result| result.as_ref().err());
    let times: Vec<_> = TIMES.iter().filter_map(|name| Some((*name, view.get(name)?))).collect();
    html! {
        section.card #explain {
            header { h2 { "Explain" } }
            form.row action="#explain" {
                (hidden(&times))
                .field {
                    label for="client" { "Client address" }
                    input #client name="client" value=[view.get("client")] placeholder="198.51.100.7" autocomplete="off"
                        aria-invalid=[problem.map(|_| "true")] aria-describedby="explain-error";
                }
                .field.short {
                    label for="type" { "Type" }
                    select #type name="type" {
                        @for name in ["A", "AAAA", "NS"] { option selected[view.get("type") == Some(name)] { (name) } }
                    }
                }
                button.primary { "Explain" }
            }
            p.error #explain-error { @if let Some(problem) = problem { (sentence(&problem.detail)) } }
            @if let Some(Ok(explanation)) = &result {
                @for link in std::iter::successors(Some(explanation), |link| link.then.as_deref()) { (pipeline(view, link)) }
            }
        }
    }
}

fn pipeline(view: &View, explanation: &Explanation) -> Markup {
    html! {
        p.verdict {
            b { (explanation.client) }
            @match explanation.class.as_ref().zip(explanation.matched_by.as_ref()) {
                Some((class, by)) => { ", in class " b { (class) } " by " (by) "," }
                None => ", in no class,",
            }
            " asks for " (explanation.service) " and gets "
            @if explanation.answer.is_empty() { b { "an empty answer" } } @else { b { (explanation.answer.join(", ")) } }
            (muted(format!(" (TTL {} s, scope /{})", explanation.ttl, explanation.scope)))
        }
        (choice(view, explanation))
    }
}

/// One service's steps and scores, and below them those of each service that it nests.
fn choice(view: &View, explanation: &Explanation) -> Markup {
    let views = explanation.servers.iter().map(|one| ServerViews { server: &one.server, views: &one.views });
    html! {
        ol.pipeline { @for step in &explanation.steps { (stage(step, &explanation.servers)) } }
        (scores(view, &explanation.servers))
        @if let Some(table) = views_table(views) { (table) }
        @for nested in &explanation.nested {
            section.nested {
                p.verdict {
                    "Within " (service_link(view, &nested.service)) ", the client gets "
                    @if nested.answer.is_empty() { b { "nothing" } } @else { b { (nested.answer.join(", ")) } }
                }
                (choice(view, nested))
            }
        }
    }
}

fn stage(step: &Step, servers: &[Verdict]) -> Markup {
    let lost: Vec<_> = servers.iter().filter(|server| server.lost_at == Some(step.step)).collect();
    let more = |count: usize| html! { @if count > MAX_NAMED { span.chip { "+" (count - MAX_NAMED) } } };
    html! {
        li.decides[!lost.is_empty()] {
            h3 { (capital(&word(step.step))) }
            .chips {
                @for name in step.kept.iter().take(MAX_NAMED) { span.chip { (name) } } (more(step.kept.len()))
                @for server in lost.iter().take(MAX_NAMED) { del.chip { (server.server) } } (more(lost.len()))
            }
            p.hint { (step.note) }
        }
    }
}

fn scores(view: &View, servers: &[Verdict]) -> Markup {
    let rows = servers.iter().take(MAX_SCORED).map(|verdict| {
        let part = |read: fn(&Score) -> f64| verdict.score.as_ref().map_or(NONE.into(), |score| figure(read(score)));
        let latency = html! {
            (part(|score| score.latency))
            @if let Some(score) = verdict.score { " " (muted(word(score.latency_source))) }
        };
        let result = match verdict.lost_at.zip(verdict.reason.as_ref()) {
            Some((step, why)) => muted(format!("Lost at {}: {why}", word(step))),
            None => html! { b { (format!("{:.0}% of draws", 100.0 * verdict.share)) } @if let Some(note) = &verdict.reason { p.hint { (note) } } },
        };
        let name = html! {
            (verdict.server)
            @if verdict.is_nested { p.hint { "service " (service_link(view, &verdict.target)) } }
            (clients(&verdict.clients))
        };
        row![
            name,
            latency,
            part(|score| score.load),
            part(|score| score.loss),
            part(|score| score.link),
            part(|score| score.cost),
            part(|score| score.total),
            result
        ]
    });
    table(["Server", "~#Latency", "~#Load", "~#Loss", "~#Link", "~#Cost", "#Score", "Result"], rows, "")
}
