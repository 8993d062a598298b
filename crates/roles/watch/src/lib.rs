//! `[traffic]`: the analysis of a node's own queries, on a thread of its own.

use std::time::Duration;

use bus::{Inbox, Message, Reply, Request, TrafficRequest};
use input::{Problems, Table};
use listen::Tap;
use tokio::sync::mpsc::error::TryRecvError;
use traffic::{
    Analysis, Batch, Event, Flat, FlatOptions, FlatPage, Limits, Lookup, Options, Report, Route, Style, Transport,
};

/// How long replies gather between two looks, which is also how exact their times are.
const PAUSE: Duration = Duration::from_millis(20);
/// A ring that was fuller than this is looked at again at once.
const BUSY: f64 = 0.25;
const LEVELS: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    memory: u64,
}

impl Config {
    pub fn read(mut table: Table, problems: &mut Problems) -> Self {
        let size = |text: &str| input::parse_size(text).filter(|bytes| *bytes >= Limits::LEAST_BYTES);
        let memory = table
            .take("memory")
            .and_then(|value| value.parsed("a size of 1 MiB or more, such as \"256 MiB\"", problems, size));
        table.finish("[traffic]", problems);
        Self { memory: memory.unwrap_or(Limits::DEFAULT_BYTES) }
    }

    /// Runs until every other end of the bus is gone. `simulated` marks the results as being of the demo's clients.
    pub fn start(&self, tap: Tap, inbox: Inbox, simulated: bool) -> std::io::Result<()> {
        let limits = Limits::within(self.memory / 2);
        let flat = Flat::new(
            FlatOptions {
                queries: true,
                responses: true,
                levels: LEVELS,
                with_sources: true,
                ..FlatOptions::default()
            },
            limits,
        );
        let analysis = Analysis::new(Options { limits, live: true, ..Options::default() });
        let watch =
            Watch { simulated, tap, batch: Batch::default(), flat, analysis, styles: [false, true].map(Style::new) };
        std::thread::Builder::new().name("traffic".into()).spawn(|| watch.run(inbox)).map(drop)
    }
}

struct Watch {
    simulated: bool,
    tap: Tap,
    batch: Batch,
    flat: Flat,
    analysis: Analysis,
    /// Plain, and anonymous.
    styles: [Style; 2],
}

impl Watch {
    fn run(mut self, mut inbox: Inbox) {
        loop {
            // A request is taken first, so that its reply counts every query that was answered before it was made.
            let message = inbox.try_recv();
            let fullness = self.take_replies();
            match message {
                Ok(Message::Request(Request::Traffic(request), reply)) => _ = reply.send(Ok(self.answer(request))),
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) if fullness < BUSY => std::thread::sleep(PAUSE),
                _ => {}
            }
        }
    }

    fn take_replies(&mut self) -> f64 {
        let Self { tap, batch, flat, analysis, .. } = self;
        let now = std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as u64);
        tap.drain(|client, transport, reply| {
            let transport = if transport == wire::Transport::Tcp { Transport::Tcp } else { Transport::Udp };
            batch.clear();
            batch.add_message(now, Route { destination: client.into(), transport, ..Route::default() }, reply, 0);
            let [Event::Message(response)] = &batch.events[..] else { return analysis.take(batch) };
            let name = batch.name(response.name);
            flat.add(&traffic::Message { response: false, route: response.outward(), ..*response }, name);
            flat.add(response, name);
            analysis
                .take_lookup(&Lookup { asked: true, ..Lookup::alone(response, name, batch.answers(response.answers)) });
        })
    }

    fn answer(&mut self, request: TrafficRequest) -> Reply {
        let dropped = self.tap.dropped();
        match request {
            TrafficRequest::Report(detail) => {
                let mut report = self.analysis.report_in(&self.styles[usize::from(detail.anonymous)], detail);
                report
                    .notes
                    .extend(self.simulated.then(|| "This is the demo: its own queries are simulated traffic.".into()));
                Reply::Traffic(Box::new(Report { dropped, ..report }))
            }
            TrafficRequest::Table { table, rows, anonymous } => Reply::Table(FlatPage {
                dropped,
                simulated: self.simulated,
                ..self.flat.page(table, rows, &self.styles[usize::from(anonymous)])
            }),
        }
    }
}
