//! Reading captures and logs for a command: on a thread of its own, with progress, until the end or Ctrl-C.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use analysis::{Batch, Event, Limits, Lookup, Packet, Pairer};
use anyhow::anyhow;
use capture::{Meter, Notes, Reader};
use indicatif::{ProgressBar, ProgressStyle};
use input::printable;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::output::remark;

/// How many batches may wait for the analysis.
const QUEUE: usize = 8;
const TICK: Duration = Duration::from_millis(50);
/// How long the reading thread gets to stop. A live source notices within its own tick that it is to stop; a silent pipe never does.
const STOP_TIMEOUT: Duration = Duration::from_millis(500);
/// Shorter runs show no progress.
const PROGRESS_AFTER: Duration = Duration::from_millis(500);

pub struct Reading {
    source: Source,
    /// The batch that [`Reading::next`] last gave.
    batch: Batch,
    /// Set once the input has ended.
    notes: Option<Notes>,
    stop: Arc<AtomicBool>,
    stopping_since: Option<Instant>,
    progress: Option<Progress>,
    pub meter: Arc<Meter>,
    /// The bytes to be read. It is not known for a pipe or a live source.
    pub size: Option<u64>,
    pub live: bool,
}

enum Source {
    Here(Box<Reader>),
    Thread {
        filled: Receiver<Result<Filled, String>>,
        /// Takes batches back to the thread, to be filled again.
        spent: Sender<Batch>,
    },
}

struct Filled {
    batch: Batch,
    /// The notes come with the last batch.
    notes: Option<Notes>,
}

struct Progress {
    bar: ProgressBar,
    started: Instant,
}

impl Reading {
    /// Reads on a second thread.
    pub fn start(reader: Reader) -> anyhow::Result<Self> {
        Self::with_threads(reader, 2)
    }

    /// Given one thread, files are read on the caller's. A pipe or a live source gets its own all the same, since a read
    /// of it may never return.
    pub fn with_threads(reader: Reader, threads: usize) -> anyhow::Result<Self> {
        let meter = reader.meter();
        let size = reader.size();
        let live = reader.is_live();
        let stop = Arc::new(AtomicBool::new(false));
        // What cannot be read again is worth its results so far. A second signal ends the program.
        if size.is_none() {
            for signal in [SIGINT, SIGTERM] {
                signal_hook::flag::register_conditional_default(signal, stop.clone())?;
                signal_hook::flag::register(signal, stop.clone())?;
            }
        }
        let source =
            if threads > 1 || size.is_none() { spawn(reader, stop.clone())? } else { Source::Here(Box::new(reader)) };
        Ok(Self {
            source,
            batch: Batch::default(),
            notes: None,
            stop,
            stopping_since: None,
            progress: None,
            meter,
            size,
            live,
        })
    }

    /// Draws a bar on standard error, if that is a terminal.
    pub fn show_progress(&mut self) {
        let template = if self.size.is_some() {
            "{wide_bar} {bytes} of {total_bytes}, {eta} left"
        } else {
            "{spinner} {bytes} read; Ctrl-C ends the input"
        };
        let bar = ProgressBar::new(self.size.unwrap_or(0)).with_finish(indicatif::ProgressFinish::AndClear);
        self.progress = ProgressStyle::with_template(template)
            .ok()
            .map(|style| Progress { bar: bar.with_style(style), started: Instant::now() });
    }

    pub fn stop(&self) {
        self.stop.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// The next events, which may be none; or nothing, once the input has ended. It returns many times a second.
    pub fn next(&mut self) -> anyhow::Result<Option<&mut Batch>> {
        if self.is_stopping() && self.stopping_since.get_or_insert_with(Instant::now).elapsed() > STOP_TIMEOUT {
            self.notes.get_or_insert_default();
        }
        if self.notes.is_some() {
            self.progress = None;
            return Ok(None);
        }
        if let Some(Progress { bar, started }) = &self.progress
            && started.elapsed() > PROGRESS_AFTER
        {
            bar.set_position(self.meter.bytes_read());
        }
        match &mut self.source {
            Source::Here(reader) => {
                let has_more = reader.fill(&mut self.batch).map_err(anyhow::Error::msg)?;
                if !has_more {
                    self.notes = Some(std::mem::take(&mut reader.notes));
                }
            }
            Source::Thread { filled, spent } => match filled.recv_timeout(TICK) {
                Ok(result) => {
                    let Filled { batch, notes } = result.map_err(anyhow::Error::msg)?;
                    // A thread that has ended needs no more batches.
                    let _ = spent.send(std::mem::replace(&mut self.batch, batch));
                    self.notes = notes;
                }
                Err(RecvTimeoutError::Timeout) => self.batch.clear(),
                Err(RecvTimeoutError::Disconnected) => return Err(anyhow!("reading stopped unexpectedly")),
            },
        }
        Ok(Some(&mut self.batch))
    }

    /// Which traffic came from which file. It is empty if the input was left before it ended.
    pub fn take_origins(&mut self) -> capture::Origins {
        self.notes.as_mut().map(|notes| std::mem::take(&mut notes.origins)).unwrap_or_default()
    }

    /// What the user should know of the input, once it has ended. `empty` says that it held no DNS message.
    pub fn warnings(&self, empty: bool) -> Vec<String> {
        let Some(notes) = &self.notes else { return Vec::new() };
        let ports: Vec<String> = notes.likely_ports().iter().map(u16::to_string).collect();
        let hint = match &ports[..] {
            [] => String::new(),
            [port] => format!("; port {port} looks like DNS, so try --port {port}"),
            _ => format!("; ports {} look like DNS, so try --port {}", ports.join(", "), ports.join(",")),
        };
        notes.warnings().into_iter().chain(empty.then(|| format!("no DNS messages were found{hint}"))).collect()
    }
}

pub fn warn(warnings: &[String]) {
    for warning in warnings {
        remark(&format!("warning: {}\n", printable(warning)));
    }
}

fn spawn(mut reader: Reader, stop: Arc<AtomicBool>) -> anyhow::Result<Source> {
    let (fill, filled) = mpsc::sync_channel(QUEUE);
    let (spend, spent) = mpsc::channel();
    net::Supervisor::of_process().thread("read", move || {
        loop {
            let mut batch = spent.try_recv().unwrap_or_default();
            match reader.fill(&mut batch) {
                Ok(true) if !stop.load(Relaxed) => {
                    if fill.send(Ok(Filled { batch, notes: None })).is_err() {
                        return;
                    }
                }
                result => {
                    let notes = std::mem::take(&mut reader.notes);
                    // Dropped first, so that a dnstap socket is gone before the program may end.
                    drop(reader);
                    // Sending fails only if the command has stopped reading.
                    let _ = fill.send(result.map(|_| Filled { batch, notes: Some(notes) }));
                    return;
                }
            }
        }
    })?;
    Ok(Source::Thread { filled, spent: spend })
}

pub enum Traffic<'a> {
    Lookup(&'a Lookup<'a>),
    /// A flow record, or a packet that is not DNS.
    Flow(&'a Packet),
}

/// Gives `take` all the traffic in the files. Returns the warnings about them.
pub fn each(files: &[PathBuf], ports: &[u16], mut take: impl FnMut(Traffic<'_>)) -> anyhow::Result<Vec<String>> {
    let settings = capture::Settings { ports: ports.into(), ..capture::Settings::default() };
    let mut reading = Reading::start(Reader::open(files, settings).map_err(anyhow::Error::msg)?)?;
    reading.show_progress();
    let mut pairer = Pairer::new(Limits::default().unpaired, analysis::Input::Recorded);
    let mut is_empty = true;
    while let Some(batch) = reading.next()? {
        for event in &batch.events {
            is_empty &= !matches!(event, Event::Message(_));
            match event {
                Event::Message(message) => {
                    pairer.take(message, batch, &mut |lookup: &Lookup<'_>| take(Traffic::Lookup(lookup)))
                }
                Event::Packet(packet) if !packet.dns => take(Traffic::Flow(packet)),
                _ => {}
            }
        }
    }
    pairer.finish(&mut |lookup: &Lookup<'_>| take(Traffic::Lookup(lookup)));
    Ok(reading.warnings(is_empty))
}
