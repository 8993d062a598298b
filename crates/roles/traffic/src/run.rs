//! The role's thread: replies in, answers to requests out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use analysis::{
    Analysis, Batch, Detail, Event, Flat, FlatOptions, FlatPage, Limits, Lookup, Options, Report, Route, Style,
    Transport,
};
use listen::Tap;
use protocol::CallError;
use protocol::traffic::{DaysSaved, GetReport, GetTable, KindCount, SaveDays};

use crate::calls::{Asker, Question};
use crate::days::{Days, State};
use crate::lookups::Lookups;
use crate::recent::Recent;

/// How long replies gather between two looks, which is also how exact their times are.
const PAUSE: Duration = Duration::from_millis(20);
/// A ring that was fuller than this is looked at again at once.
const BUSY: f64 = 0.25;
const LEVELS: u8 = 3;

pub struct Runner {
    simulated: bool,
    tap: Tap,
    batch: Batch,
    flat: Flat,
    analysis: Analysis,
    plain: Style,
    anonymous: Style,
    days: Option<Days>,
    lookups: Option<Lookups>,
    recent: Recent,
    /// These wait for the next save, since the one under way lacks what was counted last.
    awaiting_next_save: Vec<Asker<SaveDays>>,
    awaiting_this_save: Vec<Asker<SaveDays>>,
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

        Self {
            simulated,
            tap,
            batch: Batch::default(),
            flat,
            analysis,
            plain: Style::plain(),
            anonymous: Style::anonymous(),
            days,
            lookups,
            recent: Recent::default(),
            awaiting_next_save: Vec::new(),
            awaiting_this_save: Vec::new(),
        }
    }

    pub fn run(mut self, questions: &Receiver<Question>, stop: &AtomicBool) {
        loop {
            // These are taken first, so that they count every query that was answered before they came.
            let question = questions.try_recv();
            let is_stopping = stop.load(Relaxed);
            let fullness = self.take_replies();
            if is_stopping {
                self.lookups.into_iter().for_each(Lookups::finish);
                return self.days.into_iter().for_each(Days::finish);
            }
            match question {
                Ok(question) => self.answer(question),
                Err(_) if fullness < BUSY => std::thread::sleep(PAUSE),
                Err(_) => {}
            }
            self.follow_saves();
        }
    }

    /// Returns how full the fullest ring of the tap was.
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

    fn answer(&mut self, question: Question) {
        match question {
            Question::Report(GetReport(detail), asker) => asker.reply(Ok(Box::new(self.report(detail)))),
            Question::Table(GetTable { table, rows, anonymous }, asker) => {
                let style = if anonymous { &self.anonymous } else { &self.plain };
                let page = self.flat.page(table, rows, style);
                asker.reply(Ok(FlatPage { dropped: self.tap.dropped(), simulated: self.simulated, ..page }));
            }
            Question::Kinds(asker) => {
                let counts =
                    self.analysis.kinds().map(|(kind, lookups)| KindCount { kind: kind.name().into(), lookups });
                asker.reply(Ok(counts.into()));
            }
            Question::Recent(asker) => asker.reply(Ok(self.recent.list(self.analysis.classifier()))),
            Question::SaveDays(asker) if self.days.is_some() => {
                self.lookups.iter_mut().for_each(Lookups::hand_over);
                self.awaiting_next_save.push(asker);
            }
            Question::SaveDays(asker) => {
                asker.reply(Err(CallError::refused("the node saves no days, since `save_days` in [traffic] is false")));
            }
        }
    }

    fn report(&mut self, detail: Detail) -> Report {
        let style = if detail.anonymous { &self.anonymous } else { &self.plain };
        let mut report = self.analysis.report_in(style, detail);
        report.dropped = self.tap.dropped();
        if self.simulated {
            report.notes.push("This is the demo: its own queries are simulated traffic.".into());
        }
        if let Some(left_out @ 1..) = self.lookups.as_ref().map(Lookups::left_out) {
            report.notes.push(format!("{left_out} lookups found no room on their way to ClickHouse."));
        }
        report
    }

    /// Replies to those whose save has ended, and starts the next one if somebody waits for it.
    fn follow_saves(&mut self) {
        let Some(days) = &mut self.days else { return };
        match days.state() {
            State::Saving => {}
            State::Idle if !self.lookups.as_ref().is_none_or(Lookups::is_idle) => {}
            State::Failing(why) => {
                for asker in self.awaiting_next_save.drain(..).chain(self.awaiting_this_save.drain(..)) {
                    asker.reply(Err(CallError::Failed(format!("the node cannot save its days: {why}"))));
                }
            }
            State::Idle => {
                let dropped = self.tap.dropped() + days.left_out;
                for asker in self.awaiting_this_save.drain(..) {
                    asker.reply(Ok(DaysSaved { dropped, simulated: self.simulated, is_sent: days.are_sent() }));
                }
                if !self.awaiting_next_save.is_empty() && days.save() {
                    self.awaiting_this_save.append(&mut self.awaiting_next_save);
                }
            }
        }
    }
}
