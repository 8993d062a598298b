//! The terminal: keys in, and a redraw on each interval.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use analysis::{FlatPage, FlatTable};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::feed::Feed;
use super::views::View;
use crate::display::{percent, thousands};

const KEYS: &str = "s d t o r 1-9 tables   k kinds   n a trees   b bytes   ? help   q quit";
/// How long a key is waited for when there is no traffic to read.
const IDLE: Duration = Duration::from_millis(100);
/// Two lines of status and a blank one above a view, and the keys below it.
const FRAME_LINES: usize = 4;

/// Gives the terminal back however the command ends.
struct RawTerminal;

impl RawTerminal {
    fn start() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide).map(|()| Self)
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        // These fail only if the terminal is gone, and then there is nothing to restore.
        let _ = execute!(io::stdout(), cursor::Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

#[derive(Clone, Copy, Default)]
struct Messages {
    queries: u64,
    responses: u64,
}

pub fn run(feed: &mut Feed, interval: Duration) -> anyhow::Result<()> {
    // SIGHUP is left to end the process. Once the terminal is gone, `event::poll` may never return.
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let _terminal = RawTerminal::start()?;
    let mut view = View::Flat(FlatTable::Sources);
    let mut reading = true;
    let mut drawn = false;
    let mut at_last_interval = Messages::default();
    let mut in_last_interval = Messages::default();
    let mut due = Instant::now();
    'run: while signals.pending().next().is_none() {
        if reading && !feed.read()? {
            reading = false;
            drawn = false;
        }
        while event::poll(if reading || !drawn { Duration::ZERO } else { IDLE })? {
            if let Event::Key(key) = event::read()? {
                match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
                    (KeyCode::Char('x' | 'c'), true) | (KeyCode::Char('q' | 'Q'), false) => break 'run,
                    (KeyCode::Char('r'), true) => feed.reset(),
                    (KeyCode::Char(key), false) => view = View::of_key(key).unwrap_or(view),
                    _ => {}
                }
            }
            drawn = false;
        }
        let has_ended = !reading && feed.reading().is_some();
        if !drawn || !has_ended && Instant::now() >= due {
            let totals = feed.table(FlatTable::Opcodes, 0)?;
            if Instant::now() >= due {
                in_last_interval = Messages {
                    queries: totals.queries.saturating_sub(at_last_interval.queries),
                    responses: totals.responses.saturating_sub(at_last_interval.responses),
                };
                at_last_interval = Messages { queries: totals.queries, responses: totals.responses };
                due = Instant::now() + interval;
            }
            let status = status(feed, &totals, (!has_ended).then_some(in_last_interval), view);
            draw(&status, view, feed)?;
            drawn = true;
        }
    }
    // Lets a live source end in good order.
    if let Some(reading) = feed.reading() {
        reading.stop();
    }
    while feed.read()? {}
    Ok(())
}

/// The two lines above a view. `new` is what the last interval added, and is `None` once the input has ended.
fn status(feed: &Feed, totals: &FlatPage, new: Option<Messages>, view: View) -> [String; 2] {
    let state = match feed.reading() {
        Some(reading) if reading.live => format!("kernel drops {}", thousands(totals.dropped)),
        Some(_) if new.is_none() => "end of input".into(),
        Some(reading) => {
            reading.size.map_or("reading".into(), |size| format!("read {}", percent(reading.meter.bytes_read(), size)))
        }
        None if totals.simulated => "simulated traffic".into(),
        None => format!("dropped {}", thousands(totals.dropped)),
    };
    let count = |label: &str, new: Option<u64>, total: u64| {
        format!(
            "{label}: {}{} total",
            new.map(|new| format!("{} new, ", thousands(new))).unwrap_or_default(),
            thousands(total)
        )
    };
    let mut counts = count("Queries", new.map(|new| new.queries), totals.queries);
    if totals.responses > 0 {
        counts += &format!("   {}", count("Replies", new.map(|new| new.responses), totals.responses));
    }
    let pruned = if totals.pruned { "   (small rows dropped)" } else { "" };
    [format!("{}  |  {state}  |  {}", view.title(), feed.name), counts + pruned]
}

fn draw([title, counts]: &[String; 2], view: View, feed: &mut Feed) -> anyhow::Result<()> {
    let (width, height) = terminal::size().map(|(width, height)| (usize::from(width), usize::from(height)))?;
    let body = view.lines(feed, width, height.saturating_sub(FRAME_LINES))?;
    let mut frame = Vec::new();
    for row in 0..height {
        let (text, attribute) = match row {
            0 => (&**title, Attribute::Reverse),
            1 => (&**counts, Attribute::Reset),
            _ if row + 1 == height => (KEYS, Attribute::Reverse),
            2 => ("", Attribute::Reset),
            _ => {
                let heads_a_table = view != View::Help && (row == 3 || body.get(row - 4).is_some_and(String::is_empty));
                (
                    body.get(row - 3).map_or("", String::as_str),
                    if heads_a_table { Attribute::Bold } else { Attribute::Reset },
                )
            }
        };
        let pad = if attribute == Attribute::Reverse { width } else { 0 };
        queue!(frame, cursor::MoveTo(0, row as u16), Clear(ClearType::UntilNewLine), SetAttribute(attribute))?;
        queue!(frame, Print(format!("{text:pad$.width$}")), SetAttribute(Attribute::Reset))?;
    }
    let mut out = io::stdout().lock();
    Ok(out.write_all(&frame).and_then(|()| out.flush())?)
}
