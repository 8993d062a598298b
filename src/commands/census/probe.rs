//! `waypost census probe`. The probes run on a thread of their own, so that the log and the estimates cannot make one late.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use audience::lists::{self, ListedName, ListedResolver};
use audience::results::{Qualification, Results};
use audience::{cells, duration_text};
use census::{Draw, Findings, Plan, Progress, Recorder, Subject, TimeLeft, open_table};
use indicatif::{ProgressBar, ProgressFinish};
use input::printable;
use net::{Clock, Supervisor};
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::sync::mpsc::{self, error::TryRecvError};

use super::{list_error, page};
use crate::cli::census::{CensusFormat, Probe};
use crate::config::Invalid;
use crate::output::{Format, Rows, count, emit, remark};
use crate::reading::warn;

/// How many events may wait to be recorded: some seconds' worth at the highest rate.
const QUEUE: usize = 200_000;
const TICK: Duration = Duration::from_millis(100);
/// The estimates are made this often, or less often if they would take more than a tenth of the time.
const ESTIMATE_EVERY: Duration = Duration::from_secs(1);
/// Off a terminal, the running estimate is printed as a line this often.
const PRINT_EVERY: Duration = Duration::from_secs(60);

pub fn run(arguments: &Probe) -> anyhow::Result<()> {
    let mut plan = read_plan(arguments)?;
    let mut recorder = Recorder::new(&plan);
    if let Some(path) = &arguments.log
        && !plan.names.is_empty()
    {
        warn(&recorder.continue_log(path)?);
    }
    plan.known_ttls = recorder.recent_ttls(&plan, Clock::SYSTEM);
    let plan = Arc::new(plan);
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let settings = arguments.wanted.settings();
    let was_done = recorder.review(&plan, &settings).is_none() && !plan.names.is_empty();
    if was_done {
        remark("The log has the wanted precision already.\n");
    } else {
        probe(&mut recorder, &plan, arguments, &stop)?;
    }

    let has_log_file = recorder.has_log_file();
    let Findings { log, resolvers, notes } = recorder.finish();
    let has_usable = was_done || resolvers.iter().any(|resolver| resolver.usable);
    if log.series.is_empty() {
        show_qualifications(&resolvers, arguments.wanted.shown.format)?;
    } else {
        let weights = arguments.resolver_list.is_some().then(|| plan.weights());
        let mut results = Results::of(&log, &settings, weights.as_ref());
        results.notes.extend(notes);
        results.resolvers = resolvers;
        page::show(&results, &log, &arguments.wanted, "census probe")?;
    }
    ensure!(has_usable, "no resolver has been found usable, so nothing was measured");
    ensure!(
        !has_log_file || !log.series.is_empty(),
        "no probe was made; without --ttl, the first comes after one or two TTLs"
    );
    Ok(())
}

fn read_plan(arguments: &Probe) -> anyhow::Result<Plan> {
    let mut resolvers = match &arguments.resolver_list {
        Some(path) => lists::resolvers(open_table(path), cells::resolver_address).map_err(list_error)?,
        None => Vec::new(),
    };
    for &address in &arguments.resolvers {
        resolvers.push(ListedResolver { address, weight: 1.0, country: String::new() });
    }
    let mut names = match &arguments.name_list {
        Some(path) => lists::names(open_table(path)).map_err(list_error)?,
        None => Vec::new(),
    };
    names.extend(arguments.names.iter().map(|name| ListedName { name: name.clone(), ttl: None }));
    let subject = |ListedName { name, ttl }| Subject { name, ttl: ttl.or(arguments.ttl), is_done: false.into() };
    let plan = Plan {
        resolvers,
        names: names.into_iter().map(subject).collect(),
        rtype: arguments.rtype,
        canary: arguments.canary.clone(),
        canary_ttl: arguments.canary_ttl,
        rate: arguments.rate,
        draw: arguments.per_country.map(|per_country| Draw::new(per_country as usize, arguments.redraw)),
        known_ttls: HashMap::new(),
    };
    plan.checked().map_err(|fault| Invalid(format!("error: {fault}")).into())
}

/// Probes until every name is done, the time is up, or `stop` is set.
fn probe(recorder: &mut Recorder, plan: &Arc<Plan>, arguments: &Probe, stop: &AtomicBool) -> anyhow::Result<()> {
    crate::wiring::raise_file_limit();
    remark(&format!(
        "Qualifying {}, which takes up to twice the canary's TTL.\n",
        if plan.draw.is_some() { "resolvers".into() } else { count(plan.resolvers.len(), "resolver") }
    ));
    let (sender, mut events) = mpsc::channel(QUEUE);
    let thread = net::Thread::start("census")?;
    let probes = census::run(plan.clone(), Box::new(census::Internet), sender);
    thread.runtime.spawn(Supervisor::of_process().clone().watch("census", probes));

    let settings = arguments.wanted.settings();
    let started = Instant::now();
    let mut review_at = started + ESTIMATE_EVERY;
    let mut status = StatusLine::new(review_at);
    let mut have_probes_ended = false;
    while !have_probes_ended && !stop.load(Relaxed) && started.elapsed() < arguments.duration {
        std::thread::sleep(TICK);
        have_probes_ended = loop {
            match events.try_recv() {
                Ok((resolver, event)) => {
                    if let Some(line) = recorder.record(resolver, event)? {
                        status.print_above(&line);
                    }
                }
                Err(TryRecvError::Empty) => break false,
                Err(TryRecvError::Disconnected) => break true,
            }
        };
        recorder.flush()?;
        let now = Instant::now();
        if now >= review_at && recorder.is_probing() {
            let Some(progress) = recorder.review(plan, &settings) else { break };
            review_at = now + ESTIMATE_EVERY.max(10 * now.elapsed());
            status.update(progress_text(&progress, plan.names.len()), now);
        }
    }
    Ok(())
}

/// Shows progress on standard error: in place on a terminal, and otherwise as a line now and then.
struct StatusLine {
    spinner: Option<ProgressBar>,
    print_at: Instant,
}

impl StatusLine {
    fn new(print_at: Instant) -> Self {
        let is_terminal = std::io::stderr().is_terminal();
        Self {
            spinner: is_terminal.then(|| ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear)),
            print_at,
        }
    }

    fn print_above(&self, line: &str) {
        let line = printable(line) + "\n";
        match &self.spinner {
            Some(spinner) => spinner.suspend(|| remark(&line)),
            None => remark(&line),
        }
    }

    fn update(&mut self, text: String, now: Instant) {
        if let Some(spinner) = &self.spinner {
            spinner.set_message(text);
        } else if now >= self.print_at {
            remark(&(text + "\n"));
            self.print_at = now + PRINT_EVERY;
        }
    }
}

fn progress_text(progress: &Progress, name_count: usize) -> String {
    let Progress { names_done, slowest_name, figures, time_left, is_late } = progress;
    let estimate = if let Some(clients) = figures.clients_text() {
        format!("{clients} clients")
    } else if let Some(rate) = figures.rate_text() {
        format!("{rate} an hour")
    } else {
        "no estimate yet".into()
    };
    let time = match *time_left {
        TimeLeft::About(seconds) => format!("about {}", duration_text(seconds)),
        TimeLeft::AtLeast(seconds) => format!("at least {}", duration_text(seconds)),
    };
    let advice = if *is_late { "; probes are late, so raise --rate" } else { "" };
    format!("Names done: {names_done} of {name_count}, with {time} to go{advice}. {slowest_name}: {estimate}")
}

/// Prints the result of a run that has no probes to estimate from.
fn show_qualifications(resolvers: &[Qualification], format: CensusFormat) -> anyhow::Result<()> {
    let row = |found: &Qualification| [found.resolver.clone(), found.usable.to_string(), found.reason.clone()];
    let rows = || Rows::new(["resolver", "usable", "reason"], resolvers.iter().map(row));
    let format = match format {
        CensusFormat::Json => Format::Json,
        CensusFormat::Csv => Format::Csv,
        CensusFormat::Text | CensusFormat::Html => Format::Text,
    };
    emit(format, &serde_json::json!({ "estimates": [], "resolvers": resolvers }), || rows().text(), rows)
}
