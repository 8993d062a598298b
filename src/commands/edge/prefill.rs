//! `waypost prefill`.

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use bus::{EdgeReply, EdgeRequest, PrefillOutcome, PrefillProgress, Prefilled};
use input::{printable, quote_path};
use serde::Serialize;

use super::{Edge, ODD_REPLY, progress};
use crate::cli::edge::Prefill;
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
    urls: Vec<Prefilled>,
}

pub fn run(config: &Path, arguments: Prefill) -> anyhow::Result<()> {
    let mut urls = arguments.urls.clone();
    urls.extend(arguments.list.as_deref().map(read_list).transpose()?.unwrap_or_default());
    let (edge, mut report, mut rest) = (Edge::of(config)?, Report::default(), &urls[..]);
    let bar = progress(0, "{wide_bar} {pos} of {len} URLs, {msg}")?;
    while !rest.is_empty() {
        let mut bytes = 0;
        let fitting = rest.iter().take_while(|url| {
            bytes += url.len() + 3;
            bytes <= BATCH_BYTES
        });
        let (batch, before) = (rest.split_off(..fitting.count().max(1)).unwrap_or_default(), report.urls.len());
        let mut request = EdgeRequest::Prefill(bus::Prefill {
            within: None,
            urls: batch.to_vec(),
            sitemap: arguments.sitemap,
            depth: arguments.spider.then_some(arguments.depth),
            limit: (arguments.limit as usize).saturating_sub(before),
            jobs: arguments.jobs as usize,
        });
        loop {
            let EdgeReply::Prefill(PrefillProgress { id, known, left_out, results, is_done }) = edge.ask(request)?
            else {
                bail!(ODD_REPLY)
            };
            results.into_iter().for_each(|result| report.add(result));
            bar.set_length((before + known + rest.len()) as u64);
            bar.set_message(size(report.bytes));
            bar.set_position(report.urls.len() as u64);
            if is_done {
                report.left_out += left_out;
                break;
            }
            std::thread::sleep(ASK_EVERY);
            request = EdgeRequest::PrefillProgress(id);
        }
    }
    drop(bar);

    let row = |one: &Prefilled| {
        [
            one.url.clone(),
            word(one.outcome),
            one.status.to_string(),
            one.bytes.to_string(),
            one.reason.clone().unwrap_or_default(),
        ]
    };
    let rows = || Rows::new(["url", "outcome", "status", "bytes", "reason"], report.urls.iter().map(row));
    emit(arguments.output.format, &report, || report.text(), rows)?;
    if report.left_out > 0 {
        remark(&format!("warning: {} not followed; raise --limit\n", count(report.left_out, "link")));
    }
    ensure!(report.failed == 0, "{} could not be fetched", count(report.failed, "URL"));
    ensure!(report.stored + report.present > 0, "nothing could be cached");
    Ok(())
}

/// Blank lines and those that start with `#` are skipped.
fn read_list(path: &Path) -> anyhow::Result<Vec<String>> {
    let bytes = capture::read_whole(path, MAX_LIST_BYTES).and_then(input::text::normalise);
    let bytes = bytes.map_err(|why| anyhow!("cannot read {}: {why}", quote_path(path)))?;
    let text = input::text::decode(&bytes);
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let read = |(line, number): (&str, u32)| match edge::Address::parse(line) {
        Ok(_) => Ok(line.to_owned()),
        Err(why) => Err(anyhow!("{}:{number}: {why}", path.display())),
    };
    let urls = lines.map(read).collect::<anyhow::Result<Vec<_>>>()?;
    ensure!(!urls.is_empty(), "{} has no URL; write one on each line", quote_path(path));
    Ok(urls)
}

impl Report {
    fn add(&mut self, result: Prefilled) {
        *match result.outcome {
            PrefillOutcome::Stored => &mut self.stored,
            PrefillOutcome::Present => &mut self.present,
            PrefillOutcome::Uncacheable => &mut self.uncacheable,
            PrefillOutcome::Failed => &mut self.failed,
        } += 1;
        self.bytes += result.bytes;
        self.urls.push(result);
    }

    fn text(&self) -> String {
        let Self { stored, present, uncacheable, failed, .. } = self;
        let mut troubles: Vec<&Prefilled> = self.urls.iter().filter(|one| one.reason.is_some()).collect();
        troubles.sort_by_key(|one| one.outcome != PrefillOutcome::Failed);
        let line = |one: &&Prefilled| {
            printable(&format!("{:11}  {}: {}", word(one.outcome), one.url, one.reason.as_deref().unwrap_or_default()))
                + "\n"
        };
        let mut text: String = troubles.iter().take(MAX_SHOWN).map(line).collect();
        if troubles.len() > MAX_SHOWN {
            text += &format!("and {} more; --format csv lists all\n", troubles.len() - MAX_SHOWN);
        }
        let (urls, bytes) = (count(self.urls.len(), "URL"), size(self.bytes));
        text + &format!(
            "{urls}, {bytes}: {stored} stored, {present} already there, {uncacheable} uncacheable, {failed} failed\n"
        )
    }
}
