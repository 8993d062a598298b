//! `waypost prefill`.

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use indicatif::ProgressBar;
use input::{printable, quote_path};
use protocol::edge::GetPrefillProgress;
use protocol::{CallError, PrefillOutcome, PrefillProgress, Prefilled, RefusalKind, Role};
use serde::Serialize;

use super::progress;
use crate::cli::edge::Prefill;
use crate::client::Client;
use crate::display::size;
use crate::output::{Rows, count, emit, remark, word};

const MAX_LIST_BYTES: u64 = 128 << 20;
/// Of the URLs in one request to the node.
const BATCH_BYTES: usize = 512 << 10;
const ASK_EVERY: Duration = Duration::from_millis(25);
/// In text. The other formats have every URL.
const MAX_SHOWN: usize = 20;

#[derive(Default, Serialize)]
struct Report {
    stored: usize,
    present: usize,
    uncacheable: usize,
    failed: usize,
    /// Past `--limit`.
    left_out: usize,
    bytes: u64,
    urls: Vec<Fetched>,
}

#[derive(Serialize)]
struct Fetched {
    #[serde(flatten)]
    result: Prefilled,
    /// In a cluster.
    edge: Option<String>,
}

pub fn run(config: &Path, arguments: Prefill) -> anyhow::Result<()> {
    let mut urls = arguments.urls.clone();
    urls.extend(arguments.list.as_deref().map(read_list).transpose()?.unwrap_or_default());
    let client = Client::of(config)?;
    let bar = progress(0, "{wide_bar} {pos} of {len} URLs")?;
    let nodes = edges(&client)?;
    let mut report = Report::default();
    let mut unreached = Vec::new();
    let results: Vec<_> = std::thread::scope(|scope| {
        let client = &client;
        let urls = &urls;
        let arguments = &arguments;
        let bar = &bar;
        let start = |node| scope.spawn(move || fill(client, node, urls, arguments, bar));
        let threads: Vec<_> = nodes.iter().map(|node| node.as_deref()).map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Err(anyhow!("its thread failed")))).collect()
    });
    drop(bar);
    let is_served = results.iter().any(Result::is_ok);
    for (node, result) in nodes.iter().zip(results) {
        match result {
            Ok((results, left_out)) => {
                report.left_out = report.left_out.max(left_out);
                results.into_iter().for_each(|result| report.add(Fetched { result, edge: node.clone() }));
            }
            Err(error) if is_served && is_of_another_host(&error) => {}
            Err(error) if nodes.len() == 1 => return Err(error),
            Err(error) => unreached.push(format!("{} ({error:#})", node.as_deref().unwrap_or_default())),
        }
    }

    let row = |Fetched { result: one, edge }: &Fetched| {
        [
            one.url.clone(),
            word(one.outcome),
            one.status.to_string(),
            one.bytes.to_string(),
            one.reason.clone().unwrap_or_default(),
            edge.clone().unwrap_or_default(),
        ]
    };
    let rows = || Rows::new(["url", "outcome", "status", "bytes", "reason", "edge"], report.urls.iter().map(row));
    emit(arguments.output.format, &report, || report.text(), rows)?;
    if report.left_out > 0 {
        remark(&format!("warning: {} not followed; raise --limit\n", count(report.left_out, "link")));
    }
    ensure!(unreached.is_empty(), "not prefilled at {}", unreached.join(", "));
    ensure!(report.failed == 0, "{} could not be fetched", count(report.failed, "URL"));
    ensure!(report.stored + report.present > 0, "nothing could be cached");
    Ok(())
}

/// Whether an edge has refused because it does not serve the host, which is no fault while another edge does.
fn is_of_another_host(error: &anyhow::Error) -> bool {
    error.downcast_ref::<CallError>().is_some_and(|error| error.is_refusal(RefusalKind::HostNotServed))
}

/// By name, where there are several to ask.
fn edges(client: &Client) -> anyhow::Result<Vec<Option<String>>> {
    let status = client.status()?;
    let nodes = status.nodes.iter().filter(|node| status.nodes.len() > 1 && node.roles.contains(&Role::Edge));
    let names: Vec<_> = nodes.map(|node| Some(node.name.clone())).collect();
    Ok(if names.is_empty() { vec![None] } else { names })
}

/// One edge's results, and how many links it has left out.
fn fill(
    client: &Client,
    node: Option<&str>,
    mut rest: &[String],
    arguments: &Prefill,
    bar: &ProgressBar,
) -> anyhow::Result<(Vec<Prefilled>, usize)> {
    let mut all = Vec::new();
    let mut all_left_out = 0;
    let mut shown = 0;
    while !rest.is_empty() {
        let mut bytes = 0;
        let fitting = rest.iter().take_while(|url| {
            bytes += url.len() + 3;
            bytes <= BATCH_BYTES
        });
        let batch = rest.split_off(..fitting.count().max(1)).unwrap_or_default();
        let before = all.len();
        let mut progress = client.ask_at(
            node,
            protocol::Prefill {
                within: None,
                urls: batch.to_vec(),
                sitemap: arguments.sitemap,
                depth: arguments.spider.then_some(arguments.depth),
                limit: (arguments.limit as usize).saturating_sub(before),
                jobs: arguments.jobs as usize,
            },
        )?;
        loop {
            let PrefillProgress { id, known, left_out, results, is_done } = progress;
            let total = (before + known + rest.len()).max(shown);
            bar.inc_length((total - std::mem::replace(&mut shown, total)) as u64);
            bar.inc(results.len() as u64);
            all.extend(results);
            if is_done {
                all_left_out += left_out;
                break;
            }
            std::thread::sleep(ASK_EVERY);
            progress = client.ask_at(node, GetPrefillProgress { id })?;
        }
    }
    Ok((all, all_left_out))
}

/// Blank lines and those that start with `#` are skipped.
fn read_list(path: &Path) -> anyhow::Result<Vec<String>> {
    let bytes = capture::read_text(path, MAX_LIST_BYTES);
    let bytes = bytes.map_err(|why| anyhow!("cannot read {}: {why}", quote_path(path)))?;
    let text = input::text::decode(&bytes);
    let is_row =
        |line: &str| !input::sheet::is_blank(line) && !["url", "urls"].iter().any(|it| it.eq_ignore_ascii_case(line));
    let lines = text.lines().map(|line| line.trim().trim_matches('"')).zip(1..).filter(|(line, _)| is_row(line));
    let read = |(line, number): (&str, u32)| match edge::Address::parse(line) {
        Ok(_) => Ok(line.to_owned()),
        Err(why) => Err(anyhow!("{}:{number}: {why}", path.display())),
    };
    let urls = lines.map(read).collect::<anyhow::Result<Vec<_>>>()?;
    ensure!(!urls.is_empty(), "{} has no URL; write one on each line", quote_path(path));
    Ok(urls)
}

impl Report {
    fn add(&mut self, fetched: Fetched) {
        *match fetched.result.outcome {
            PrefillOutcome::Stored => &mut self.stored,
            PrefillOutcome::Present => &mut self.present,
            PrefillOutcome::Uncacheable => &mut self.uncacheable,
            PrefillOutcome::Failed => &mut self.failed,
        } += 1;
        self.bytes += fetched.result.bytes;
        self.urls.push(fetched);
    }

    fn text(&self) -> String {
        let Self { stored, present, uncacheable, failed, .. } = self;
        let mut troubles: Vec<&Fetched> = self.urls.iter().filter(|one| one.result.reason.is_some()).collect();
        troubles.sort_by_key(|one| one.result.outcome != PrefillOutcome::Failed);
        let line = |Fetched { result: one, edge }: &&Fetched| {
            let place = edge.as_ref().map(|edge| format!(" at {edge}")).unwrap_or_default();
            printable(&format!(
                "{:11}  {}{place}: {}",
                word(one.outcome),
                one.url,
                one.reason.as_deref().unwrap_or_default()
            )) + "\n"
        };
        let mut text: String = troubles.iter().take(MAX_SHOWN).map(line).collect();
        if troubles.len() > MAX_SHOWN {
            text += &format!("and {} more; --format csv lists all\n", troubles.len() - MAX_SHOWN);
        }
        let urls = count(self.urls.len(), "URL");
        let bytes = size(self.bytes);
        let edges = std::collections::BTreeSet::from_iter(self.urls.iter().flat_map(|one| &one.edge)).len();
        let over = if edges > 1 { format!(" over {edges} edges") } else { String::new() };
        text + &format!(
            "{urls}{over}, {bytes}: {stored} stored, {present} already there, {uncacheable} uncacheable, {failed} failed\n"
        )
    }
}
