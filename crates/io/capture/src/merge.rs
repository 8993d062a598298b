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
    /// The files whose time has not come yet, the latest first.
    waiting: Vec<WaitingInput>,
    open: Vec<OpenInput>,
    settings: Settings,
    size: Option<u64>,
    live: bool,
    pub notes: Notes,
}

struct WaitingInput {
    /// The time of its first event.
    start: Micros,
    input: Input,
}

struct OpenInput {
    name: String,
    /// Its path, if its origins are wanted.
    origins_path: Option<PathBuf>,
    /// It is absent once the input has ended.
    source: Option<Box<dyn Source>>,
    batch: Batch,
    /// The position in `batch` of the first event that has not been passed on.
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
        let is_merge = inputs.len() > 1;
        reader.size = Some(0);
        for input in inputs {
            if reader.settings.skipped.contains(&input.path) {
                continue;
            }
            let may_be_passed_over = input.is_from_folder && is_merge;
            let size = input.size;
            // A pipe cannot be read twice, so it is opened at once.
            let added = if is_merge && size.is_some() { reader.open_later(input) } else { reader.open_now(&input) };
            match added {
                Ok(()) => reader.size = reader.size.zip(size).map(|(sum, size)| sum + size),
                Err(why) if may_be_passed_over => {
                    reader.notes.input = "passed over".into();
                    reader.notes.warn(None, || why);
                }
                Err(why) => return Err(why),
            }
        }
        if reader.waiting.is_empty() && reader.open.is_empty() && reader.settings.skipped.is_empty() {
            let why = reader.notes.warnings().first().map(|first| format!("; {first}")).unwrap_or_default();
            return Err(format!(
                "there is no file to read in {}{why}",
                paths.first().map_or(Path::new(""), |path| path).display()
            ));
        }
        reader.waiting.sort_by_key(|waiting| waiting.start);
        reader.waiting.reverse();
        Ok(reader)
    }

    /// Captures from a network interface, or from all with `any`.
    pub fn interface(name: &str, settings: Settings) -> Result<Self, String> {
        Ok(Self::live(name, Box::new(live::Interface::open(name, &settings)?), settings))
    }

    fn live(name: &str, source: Box<dyn Source>, settings: Settings) -> Self {
        let input = OpenInput::of_source(name.into(), Path::new(name), source, &settings);
        Self { open: vec![input], live: true, ..Self::empty(settings) }
    }

    fn empty(settings: Settings) -> Self {
        Self { waiting: Vec::new(), open: Vec::new(), settings, size: None, live: false, notes: Notes::default() }
    }

    fn open_now(&mut self, input: &Input) -> Result<(), String> {
        self.open.push(OpenInput::new(input, &self.settings)?);
        Ok(())
    }

    /// Reads the file as far as its first event, and closes it until that time comes. This reading is left out of the
    /// meter and the notes, since it will be repeated.
    fn open_later(&mut self, input: Input) -> Result<(), String> {
        let unmetered = Settings { meter: Default::default(), ..self.settings.clone() };
        let start = OpenInput::new(&input, &unmetered)?.peek(&mut Notes::default())?.unwrap_or(0);
        self.waiting.push(WaitingInput { start, input });
        Ok(())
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
        self.open.is_empty() && self.waiting.is_empty()
    }

    /// Whether it goes on until it is stopped. If so, [`Reader::fill`] returns several times a second.
    pub fn is_live(&self) -> bool {
        self.live
    }

    /// Replaces `batch` with the next events, and says whether there may be more.
    pub fn fill(&mut self, batch: &mut Batch) -> Result<bool, String> {
        batch.clear();
        // A single input needs no merging, so its batch is handed over without copying.
        if self.waiting.is_empty()
            && let [only] = &mut self.open[..]
            && only.next == only.batch.events.len()
        {
            let more = only.fill(&mut self.notes)?;
            std::mem::swap(batch, &mut only.batch);
            only.batch.clear();
            return Ok(more);
        }
        self.merge_into(batch)
    }

    fn merge_into(&mut self, batch: &mut Batch) -> Result<bool, String> {
        while !batch.is_full() {
            let mut times = Vec::with_capacity(self.open.len());
            for open in &mut self.open {
                times.push(open.peek(&mut self.notes)?);
            }
            if let Some(spent) = times.iter().position(Option::is_none) {
                self.open.remove(spent);
                continue;
            }
            let earliest = (0..times.len()).min_by_key(|at| times[*at]);
            let has_room = self.open.len() < MAX_OPEN;
            let is_due = |next: &mut WaitingInput| earliest.is_none_or(|at| has_room && Some(next.start) <= times[at]);
            if let Some(next) = self.waiting.pop_if(is_due) {
                self.open_now(&next.input)?;
                continue;
            }
            let Some(earliest) = earliest else { return Ok(false) };
            // Takes the whole run that comes before anything of the other inputs.
            let others = times.iter().enumerate().filter(|(at, _)| *at != earliest).filter_map(|(_, time)| *time);
            let next_start = if has_room { self.waiting.last().map(|next| next.start) } else { None };
            let until = others.chain(next_start).min().unwrap_or(Micros::MAX);
            let open = &mut self.open[earliest];
            while let Some(event) = open.batch.events.get(open.next).filter(|event| event.time() <= until) {
                batch.copy(*event, &open.batch);
                open.next += 1;
            }
        }
        Ok(true)
    }
}

impl OpenInput {
    fn new(input: &Input, settings: &Settings) -> Result<Self, String> {
        let source = input.open(settings).map_err(|why| format!("{}: {why}", input.name()))?;
        Ok(Self::of_source(input.name(), &input.path, source, settings))
    }

    fn of_source(name: String, path: &Path, source: Box<dyn Source>, settings: &Settings) -> Self {
        let origins_path = settings.origins.then(|| path.into());
        Self { name, origins_path, source: Some(source), batch: Batch::default(), next: 0 }
    }

    fn fill(&mut self, notes: &mut Notes) -> Result<bool, String> {
        self.batch.clear();
        self.next = 0;
        notes.input.clone_from(&self.name);
        let Some(source) = &mut self.source else { return Ok(false) };
        if !source.fill(&mut self.batch, notes).map_err(|why| format!("{}: {why}", self.name))? {
            self.source = None;
        }
        if let Some(path) = &self.origins_path {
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
