//! The role's thread: replies in, answers to requests out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use analysis::{
    Analysis, Batch, Event, Flat, FlatOptions, FlatPage, Limits, Lookup, Options, Report, Route, Style, Transport,
};
use bus::{Inbox, Message, Reply, Request, TrafficRequest};
use listen::Tap;
use tokio::sync::oneshot;

use crate::days::{Days, State};
use crate::lookups::Lookups;
use crate::recent::Recent;

/// How long replies gather between two looks, which is also how exact their times are.
const PAUSE: Duration = Duration::from_millis(20);
/// A ring that was fuller than this is looked at again at once.
const BUSY: f64 = 0.25;
const LEVELS: u8 = 3;

type Asker = oneshot::Sender<Result<Reply, String>>;

pub struct Runner {
    simulated: bool,
    tap: Tap,
    batch: Batch,
    flat: Flat,
    analysis: Analysis,
    /// Plain, and anonymous.
    styles: [Style; 2],
    days: Option<Days>,
    lookups: Option<Lookups>,
    recent: Recent,
    /// Who waits for a save to start, and who for it to end.
    waiting: [Vec<Asker>; 2],
}

impl Runner {
    pub fn new(tap: Tap, days: Option<Days>, lookups: Option<Lookups>, memory: u64, simulated: bool) -> Self {
        let limits = Limits::within(memory / 2);
        let options = FlatOptions {
            queries: true,
            responses: true,
            levels: LEVELS,
            with_sources: true,
            ..FlatOptions::default()
        };
        let flat = Flat::new(options, limits);
        let analysis = Analysis::new(Options { limits, live: true, ..Options::default() });
        let (batch, recent, waiting) = Default::default();
        Self {
            simulated,
            tap,
            batch,
            flat,
            analysis,
            styles: [false, true].map(Style::new),
            days,
            lookups,
            recent,
            waiting,
        }
    }

    pub fn run(mut self, mut inbox: Inbox, stop: &AtomicBool) {
        loop {
            // These are taken first, so that they count every query that was answered before they came.
            let message = inbox.try_recv();
            let stopping = stop.load(Relaxed);
            let fullness = self.take_replies();
            match message {
                _ if stopping => {
                    self.lookups.into_iter().for_each(Lookups::finish);
                    return self.days.into_iter().for_each(Days::finish);
                }
                Ok(Message::Request(Request::Traffic(request), asker)) => self.answer(request, asker),
                Err(_) if fullness < BUSY => std::thread::sleep(PAUSE),
                _ => {}
            }
            self.serve_waiting();
        }
    }

    fn take_replies(&mut self) -> f64 {
        let Self { tap, batch, flat, analysis, days, lookups, recent, .. } = self;
        let now = crate::now();
        days.iter_mut().for_each(|days| days.advance(now));
        lookups.iter_mut().for_each(|lookups| lookups.advance(now));
        tap.drain(|listen::Copied { source: client, port, protocol, reply, .. }| {
            let transport = protocol.transport();
            let transport = if transport == wire::Transport::Tcp { Transport::Tcp } else { Transport::Udp };
            // What one of the node's roles asks another is no client's lookup, and often repeats one.
            let is_from_client = !ask::is_reply_to_own_query((client, port).into(), reply);
            if is_from_client {
                recent.add(now, client, reply);
            }
            batch.clear();
            batch.add_message(now, Route { destination: client.into(), transport, ..Route::default() }, reply, 0);
            let [Event::Message(response)] = &batch.events[..] else { return analysis.take(batch) };
            let name = batch.name(response.name);
            let lookup = Lookup { asked: true, ..Lookup::alone(response, name, batch.answers(response.answers)) };
            // These rows serve the passive census, for which the node's own resolver is a cache like any other. Only the
            // resolver says that it offers recursion.
            lookups.iter_mut().for_each(|lookups| lookups.take(&lookup, reply[3] & 0x80 != 0));
            if is_from_client {
                flat.add(&analysis::Message { response: false, route: response.outward(), ..*response }, name);
                flat.add(response, name);
                analysis.take_lookup(&lookup);
                days.iter_mut().for_each(|days| days.take(&lookup));
            }
        })
    }

    fn answer(&mut self, request: TrafficRequest, asker: Asker) {
        let dropped = self.tap.dropped();
        let reply = match request {
            TrafficRequest::Report(detail) => {
                let mut report = self.analysis.report_in(&self.styles[usize::from(detail.anonymous)], detail);
                report
                    .notes
                    .extend(self.simulated.then(|| "This is the demo: its own queries are simulated traffic.".into()));
                let left_out = self.lookups.as_ref().map(Lookups::left_out).filter(|count| *count > 0);
                report
                    .notes
                    .extend(left_out.map(|count| format!("{count} lookups found no room on their way to ClickHouse.")));
                Ok(Reply::Traffic(Box::new(Report { dropped, ..report })))
            }
            TrafficRequest::Table { table, rows, anonymous } => Ok(Reply::Table(FlatPage {
                dropped,
                simulated: self.simulated,
                ..self.flat.page(table, rows, &self.styles[usize::from(anonymous)])
            })),
            TrafficRequest::Kinds => {
                Ok(Reply::Kinds(self.analysis.kinds().map(|(kind, count)| (kind.name().into(), count)).into()))
            }
            TrafficRequest::Recent => Ok(Reply::Recent(self.recent.list(self.analysis.sorter()))),
            TrafficRequest::SaveDays if self.days.is_some() => {
                self.lookups.iter_mut().for_each(Lookups::hand_over);
                return self.waiting[0].push(asker);
            }
            TrafficRequest::SaveDays => Err("the node saves no days, since `save_days` in [traffic] is false".into()),
        };
        let _ = asker.send(reply);
    }

    fn serve_waiting(&mut self) {
        let ([for_start, for_end], Some(days)) = (&mut self.waiting, &mut self.days) else { return };
        match days.state() {
            State::Saving => {}
            State::Idle if !self.lookups.as_ref().is_none_or(Lookups::is_idle) => {}
            State::Failing(why) => {
                for asker in for_start.drain(..).chain(for_end.drain(..)) {
                    let _ = asker.send(Err(format!("the node cannot save its days: {why}")));
                }
            }
            State::Idle => {
                let saved = Reply::DaysSaved {
                    dropped: self.tap.dropped() + days.left_out,
                    simulated: self.simulated,
                    is_sent: days.are_sent(),
                };
                for_end.drain(..).for_each(|asker| _ = asker.send(Ok(saved.clone())));
                if !for_start.is_empty() && days.save() {
                    for_end.append(for_start);
                }
            }
        }
    }
}
