//! Any number of inputs as one, in order of time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use analysis::{Batch, Event, Micros};

use crate::find::{find, socket};
use crate::open::Input;
use crate::{Meter, Notes, Settings, Source, live};

/// A file is opened only when its time comes, so this bounds the files that overlap, not the files there are.
const MAX_OPEN: usize = 128;

pub struct Reader {
    /// With the time of each one's first event, the latest first.
    later: Vec<(Micros, Input)>,
    open: Vec<Open>,
    settings: Settings,
    size: Option<u64>,
    live: bool,
    pub notes: Notes,
}

struct Open {
    name: String,
    /// Its path, if its origins are wanted.
    noted: Option<PathBuf>,
    source: Option<Box<dyn Source>>,
    batch: Batch,
    next: usize,
}

impl Reader {
    /// Each path is a file, a folder or `-`; or the only one is `unix:PATH`, to listen for dnstap. Every input's format is
    /// checked here, before any result is given.
    pub fn open(paths: &[PathBuf], settings: Settings) -> Result<Self, String> {
        if let Some(socket) = paths.iter().find_map(|path| socket(path)) {
            if paths.len() > 1 {
                return Err("a dnstap socket cannot be merged with other inputs".into());
            }
            return Ok(Self::live(socket, Box::new(live::Socket::listen(Path::new(socket))?), settings));
        }
        let mut reader = Self::empty(settings);
        let inputs = find(paths, &mut reader.notes)?;
        let several = inputs.len() > 1;
        let mut size = Some(0);
        for input in inputs {
            if reader.settings.skipped.contains(&input.path) {
                continue;
            }
            let probed = match input.size {
                Some(_) if several => {
                    Open::new(&input, &Settings { meter: Default::default(), ..reader.settings.clone() })
                        .and_then(|mut probe| probe.peek(&mut Notes::default()))
                        .map(|time| Some(time.unwrap_or(0)))
                }
                _ => Open::new(&input, &reader.settings).map(|open| reader.open.push(open)).map(|()| None),
            };
            match probed {
                Err(why) if input.found && several => {
                    reader.notes.input = "passed over".into();
                    reader.notes.warn(None, || why);
                }
                probed => {
                    size = size.zip(input.size).map(|(sum, size)| sum + size);
                    reader.later.extend(probed?.map(|time| (time, input)));
                }
            }
        }
        if reader.later.is_empty() && reader.open.is_empty() && reader.settings.skipped.is_empty() {
            let why = reader.notes.warnings().first().map(|first| format!("; {first}")).unwrap_or_default();
            return Err(format!(
                "there is no file to read in {}{why}",
                paths.first().map_or(Path::new(""), |path| path).display()
            ));
        }
        reader.later.sort_by_key(|(time, _)| *time);
        reader.later.reverse();
        reader.size = size;
        Ok(reader)
    }

    /// Captures from a network interface, or from all with `any`.
    pub fn interface(name: &str, settings: Settings) -> Result<Self, String> {
        Ok(Self::live(name, Box::new(live::Interface::open(name, &settings)?), settings))
    }

    fn live(name: &str, source: Box<dyn Source>, settings: Settings) -> Self {
        Self {
            open: vec![Open {
                name: name.into(),
                noted: settings.origins.then(|| name.into()),
                source: Some(source),
                batch: Batch::default(),
                next: 0,
            }],
            live: true,
            ..Self::empty(settings)
        }
    }

    fn empty(settings: Settings) -> Self {
        Self { later: Vec::new(), open: Vec::new(), settings, size: None, live: false, notes: Notes::default() }
    }

    /// The inputs' stored size, if they are all files and so can be read again.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    pub fn meter(&self) -> Arc<Meter> {
        self.settings.meter.clone()
    }

    /// Whether there is no input left.
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.later.is_empty()
    }

    /// Whether it goes on until it is stopped. If so, [`Reader::fill`] returns several times a second.
    pub fn is_live(&self) -> bool {
        self.live
    }

    /// Replaces `batch` with the next events, and says whether there may be more.
    pub fn fill(&mut self, batch: &mut Batch) -> Result<bool, String> {
        batch.clear();
        if let ([only], []) = (&mut self.open[..], &self.later[..])
            && only.next == only.batch.events.len()
        {
            return only.fill(&mut self.notes).inspect(|_| {
                std::mem::swap(batch, &mut only.batch);
                only.batch.clear();
            });
        }
        while !batch.is_full() {
            let mut times = Vec::with_capacity(self.open.len());
            for open in &mut self.open {
                times.push(open.peek(&mut self.notes)?);
            }
            if let Some(spent) = times.iter().position(Option::is_none) {
                self.open.remove(spent);
                continue;
            }
            let first = (0..times.len()).min_by_key(|at| times[*at]);
            let room = self.open.len() < MAX_OPEN;
            if let Some((_, input)) =
                self.later.pop_if(|(start, _)| first.is_none_or(|at| room && Some(*start) <= times[at]))
            {
                self.open.push(Open::new(&input, &self.settings)?);
                continue;
            }
            let Some(first) = first else { return Ok(false) };
            // Takes the whole run that comes before anything of the others.
            let rivals = times.iter().enumerate().filter(|(at, _)| *at != first).filter_map(|(_, time)| *time);
            let until =
                rivals.chain(self.later.last().filter(|_| room).map(|(start, _)| *start)).min().unwrap_or(Micros::MAX);
            let open = &mut self.open[first];
            while let Some(event) = open.batch.events.get(open.next).filter(|event| event.time() <= until) {
                batch.copy(*event, &open.batch);
                open.next += 1;
            }
        }
        Ok(true)
    }
}

impl Open {
    fn new(input: &Input, settings: &Settings) -> Result<Self, String> {
        let source = input.open(settings).map_err(|why| format!("{}: {why}", input.name()))?;
        Ok(Self {
            name: input.name(),
            noted: settings.origins.then(|| input.path.clone()),
            source: Some(source),
            batch: Batch::default(),
            next: 0,
        })
    }

    fn fill(&mut self, notes: &mut Notes) -> Result<bool, String> {
        self.batch.clear();
        self.next = 0;
        notes.input.clone_from(&self.name);
        let Some(source) = &mut self.source else { return Ok(false) };
        if !source.fill(&mut self.batch, notes).map_err(|why| format!("{}: {why}", self.name))? {
            self.source = None;
        }
        if let Some(path) = &self.noted {
            crate::origins::add(notes.origins.entry(path.clone()).or_default(), &self.batch);
        }
        Ok(self.source.is_some())
    }

    /// The time of the next event, if there is one.
    fn peek(&mut self, notes: &mut Notes) -> Result<Option<Micros>, String> {
        while self.next == self.batch.events.len() && self.source.is_some() {
            self.fill(notes)?;
        }
        Ok(self.batch.events.get(self.next).map(Event::time))
    }
}
