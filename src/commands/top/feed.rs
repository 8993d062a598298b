//! Where `top`'s figures come from: traffic that it reads itself, or the running node.

use std::path::{Path, PathBuf};

use analysis::{
    Analysis, Detail, Event, Flat, FlatFilter, FlatOptions, FlatPage, FlatTable, Limits, Options, Report, Style,
};
use capture::{Reader, Settings};
use protocol::traffic::GetTable;

use crate::cli::traffic::{Top, TopFilter};
use crate::client;
use crate::commands::report;
use crate::reading::Reading;

pub struct Feed {
    pub name: String,
    anonymous: bool,
    source: Source,
}

const NOT_COUNTED: &str = "Responses are not being counted. Start with -Q -R for this table.";
pub const NO_RESPONSES: &str = "The input has had no response, and this table needs them.";

enum Source {
    Node(PathBuf),
    Local(Box<Local>),
}

struct Local {
    reading: Reading,
    ended: bool,
    /// Whether there was any message, even one that the flags left out.
    seen_dns: bool,
    seen_response: bool,
    options: Options,
    style: Style,
    flat: Flat,
    analysis: Analysis,
}

impl Feed {
    pub fn open(config: &Path, arguments: &Top, interactive: bool) -> anyhow::Result<Self> {
        let anonymous = arguments.anonymise;
        let Some(first) = arguments.files.first() else {
            let mut feed = Self { name: "this node".into(), anonymous, source: Source::Node(config.into()) };
            // A node that cannot be asked is an error now, before the terminal is taken over.
            feed.table(FlatTable::Types, 0)?;
            return Ok(feed);
        };
        let name = first.to_string_lossy().into_owned();
        let ports = arguments.ports.clone();
        let expression = arguments.expression.clone();
        let settings = Settings { ports, expression, promiscuous: !arguments.not_promiscuous, ..Settings::default() };
        let reader = match &arguments.files[..] {
            [_] if !first.exists() && capture::is_interface(&name) => Reader::interface(&name, settings),
            [_] if !first.exists() && !name.contains(['/', '.', ':']) && name != "-" => {
                Err(format!("there is no file or interface `{name}`"))
            }
            files => Reader::open(files, settings),
        };
        let mut reading = Reading::start(reader.map_err(anyhow::Error::msg)?)?;
        if !interactive && !reading.live {
            reading.show_progress();
        }
        // The flat tables take about as much again as the analysis.
        let limits = Limits::within(arguments.memory / 2);
        let options = Options { limits, live: interactive && reading.size.is_none(), ..Options::default() };
        let flat = Flat::new(flat_options(arguments), limits);
        let analysis = Analysis::new(options.clone());
        let local = Local {
            reading,
            ended: false,
            seen_dns: false,
            seen_response: false,
            options,
            style: Style::anonymous_if(anonymous),
            flat,
            analysis,
        };
        Ok(Self { name: input::printable(&name), anonymous, source: Source::Local(Box::new(local)) })
    }

    /// Takes in some traffic, and says whether there may be more to take.
    pub fn read(&mut self) -> anyhow::Result<bool> {
        let Source::Local(local) = &mut self.source else { return Ok(false) };
        let Local { reading, ended, seen_dns, seen_response, flat, analysis, .. } = &mut **local;
        let live = reading.live;
        let Some(batch) = reading.next()? else {
            if !*ended {
                *ended = true;
                analysis.finish();
            }
            return Ok(false);
        };
        *seen_dns |= batch.events.iter().any(|event| matches!(event, Event::Message(_)));
        *seen_response |= batch.events.iter().any(|event| matches!(event, Event::Message(message) if message.response));
        batch.retain_messages(|message, name| flat.options.admits(message, name));
        for event in &batch.events {
            if let Event::Message(message) = event {
                flat.add(message, batch.name(message.name));
            }
        }
        analysis.take(batch);
        if live {
            analysis.advance(net::Clock::SYSTEM.unix_micros());
        }
        Ok(true)
    }

    pub fn reading(&self) -> Option<&Reading> {
        if let Source::Local(local) = &self.source { Some(&local.reading) } else { None }
    }

    /// Whether the input has had queries and no response, as BIND's log has.
    pub fn lacks_responses(&self) -> bool {
        matches!(&self.source, Source::Local(local) if local.seen_dns && !local.seen_response)
    }

    /// Why a flat table has nothing true to show, if that is for want of responses.
    pub fn why_empty(&self, table: FlatTable) -> Option<&'static str> {
        let Source::Local(local) = &self.source else { return None };
        let options = &local.flat.options;
        let is_of_responses = match table {
            FlatTable::Rcodes => true,
            FlatTable::Destinations => options.responses,
            _ => !options.queries,
        };
        if !is_of_responses {
            None
        } else if !options.responses {
            Some(NOT_COUNTED)
        } else {
            self.lacks_responses().then_some(NO_RESPONSES)
        }
    }

    pub fn table(&mut self, table: FlatTable, rows: usize) -> anyhow::Result<FlatPage> {
        match &self.source {
            Source::Local(local) => {
                Ok(FlatPage { dropped: local.reading.meter.dropped(), ..local.flat.page(table, rows, &local.style) })
            }
            Source::Node(config) => {
                client::ask_for_traffic(config, GetTable { table, rows, anonymous: self.anonymous })
            }
        }
    }

    /// Lists of `top` rows, and trees rolled up at `thresholds` percent.
    pub fn report(&mut self, top: usize, thresholds: [f64; 2]) -> anyhow::Result<Report> {
        let detail = Detail { top, thresholds, interval: None, at: None, anonymous: self.anonymous };
        match &mut self.source {
            Source::Local(local) => {
                Ok(Report { dropped: local.reading.meter.dropped(), ..local.analysis.report_in(&local.style, detail) })
            }
            Source::Node(config) => report::ask_node(config, detail),
        }
    }

    /// A node's figures are not this viewer's to reset.
    pub fn reset(&mut self) {
        if let Source::Local(local) = &mut self.source {
            local.flat = Flat::new(local.flat.options.clone(), local.options.limits);
            local.analysis = Analysis::new(Options {
                blocklists: local.analysis.classifier().blocklists().clone(),
                ..local.options.clone()
            });
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let Source::Local(local) = &self.source else { return Vec::new() };
        let dropped = local.reading.meter.dropped();
        let mut warnings = local.reading.warnings(!local.seen_dns);
        if local.seen_dns && local.reading.size.is_some() && !local.analysis.has_seen_dns() {
            warnings.push("no message passes the filters".into());
        }
        if dropped > 0 {
            warnings.push(format!("the kernel dropped {dropped} packets"));
        }
        warnings
    }
}

fn flat_options(arguments: &Top) -> FlatOptions {
    // Only a response can be refused, so that filter would otherwise count nothing.
    let responses = arguments.responses || matches!(arguments.filter, Some(TopFilter::Refused));
    FlatOptions {
        queries: arguments.queries || !responses,
        responses,
        only_v4: (arguments.v4 != arguments.v6).then_some(arguments.v4),
        ignored_sources: arguments.ignored.clone(),
        domain: arguments.domain.clone(),
        filter: arguments.filter.map(|filter| match filter {
            TopFilter::UnknownTlds => FlatFilter::UnknownTlds,
            TopFilter::AForA => FlatFilter::AForA,
            TopFilter::PrivatePtr => FlatFilter::PrivatePtr,
            TopFilter::Refused => FlatFilter::Refused,
            TopFilter::QtypeAny => FlatFilter::Any,
        }),
        levels: arguments.levels,
        with_sources: !arguments.no_pairs,
    }
}
