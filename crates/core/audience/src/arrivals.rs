//! The times at which single clients asked, gathered from lookups, flows or a table, and fitted for each name.

use std::collections::HashMap;
use std::net::IpAddr;

use analysis::{Addr, Lookup, Packet};
use input::sheet::Sheet;
use wire::Name;

use crate::fit::{self, Fit};
use crate::{MAX_EVENTS, Micros, ReadError, Selection, TableText, cells};

/// The headings of a table of flow start times. One that also has a name or bytes is traffic, as `report` reads it.
const START_COLUMNS: [&[&str]; 4] = [
    &["time", "start", "starttime", "timestamp", "ts", "firstseen"],
    &["client", "source", "src", "host", "ip", "sa", "srcaddr", "clientip"],
    &["name", "qname", "domain", "query"],
    &["bytes", "ibyt", "inbytes"],
];
const NAME_COLUMN: usize = 2;
const BYTES_COLUMN: usize = 3;
/// With no more times than this, none is taken for a stray.
const TOO_FEW_FOR_STRAYS: usize = 20;

/// Whether a text that begins so is a table of flow start times, for [`Arrivals::read_starts`].
pub fn is_table_of_starts(head: &str) -> bool {
    Sheet::with_header(head, START_COLUMNS, 2).is_some_and(|sheet| !sheet.has(NAME_COLUMN) && !sheet.has(BYTES_COLUMN))
}

pub struct Arrivals {
    selection: Selection,
    /// With any of these, the flows to them are counted in place of lookups.
    servers: Vec<IpAddr>,
    /// What a client does within this long counts once.
    burst: Micros,
    /// The name under which flows are counted.
    flow_label: String,
    /// The times, by name and then by client.
    times: HashMap<String, HashMap<String, Vec<Micros>>>,
    last_packet_by_client: HashMap<Addr, Micros>,
    count: usize,
    /// The latest time of anything that was recorded, whether it counts or not.
    end: Micros,
}

impl Arrivals {
    pub fn new(selection: Selection, servers: Vec<IpAddr>, burst: Micros) -> Self {
        let flow_label = selection.names.first().map_or("(flows)".into(), Name::to_string);
        Self {
            selection,
            servers,
            burst,
            flow_label,
            times: HashMap::new(),
            last_packet_by_client: HashMap::new(),
            count: 0,
            end: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn add_lookup(&mut self, lookup: &Lookup<'_>) {
        self.cover(lookup.time);
        if self.servers.is_empty() && self.selection.includes(lookup) {
            self.add(lookup.time, Name::from_wire(lookup.name).to_string(), lookup.client.ip().to_string());
        }
    }

    /// Takes a flow record, or a packet that is not DNS.
    pub fn add_flow(&mut self, flow: &Packet) {
        self.cover(flow.time);
        let client = if self.servers.contains(&flow.server.ip()) {
            flow.client
        } else if self.servers.contains(&flow.client.ip()) {
            flow.server
        } else {
            return;
        };
        if self.last_packet_by_client.len() >= MAX_EVENTS {
            return;
        }
        // A capture has each packet of a flow, and only a pause ends the flow.
        let previous = self.last_packet_by_client.insert(client, flow.time);
        if previous.is_none_or(|previous| flow.time.abs_diff(previous) > self.burst) {
            self.add(flow.time, self.flow_label.clone(), client.ip().to_string());
        }
    }

    /// Reads a table of flow start times. Bad rows are left out, with one warning for all of them.
    pub fn read_starts(&mut self, mut text: TableText, warnings: &mut Vec<String>) -> Result<(), ReadError> {
        let file = text.place.clone();
        let start = text.first_piece()?;
        let Some(sheet) = Sheet::with_header(&start, START_COLUMNS, 2) else { return Ok(()) };
        let mut first_fault = None;
        let mut bad_rows = 0;
        text.each_row(&sheet, |line, [time, client, ..]| {
            let client = client.unwrap_or_default();
            let why = match cells::time(&time.unwrap_or_default()) {
                Err(why) => why,
                Ok(_) if client.is_empty() => "the client is empty".into(),
                Ok(time) => {
                    self.cover(time);
                    self.add(time, self.flow_label.clone(), client.to_lowercase());
                    return Ok(());
                }
            };
            let first = first_fault.get_or_insert_with(|| format!("{}: {why}", file.at(line)));
            bad_rows += 1;
            if bad_rows >= input::MAX_ERRORS.max(self.count) {
                return Err(ReadError::Unreadable(format!(
                    "{first}; {bad_rows} rows cannot be read, which is past the limit"
                )));
            }
            Ok(())
        })?;
        if let Some(fault) = first_fault {
            warnings.push(format!("{fault}; it is left out, of {bad_rows} such rows"));
        }
        Ok(())
    }

    /// Fits each name that some client asked for twice. The name with the most waits comes first.
    pub fn fit(mut self, warnings: &mut Vec<String>) -> Vec<Fit> {
        if self.count == MAX_EVENTS {
            warnings.push(format!("only the first {MAX_EVENTS} arrivals are used; narrow them with --name"));
        }
        if let Some(end) = self.end_before_strays() {
            warnings.push(
                "the last few times lie far after all the others; the recording is taken to end before them".into(),
            );
            self.end = end;
            for times in self.times.values_mut().flat_map(HashMap::values_mut) {
                times.retain(|time| *time <= end);
            }
        }
        let fits = self.times.into_iter();
        let mut fits: Vec<Fit> =
            fits.filter_map(|(name, clients)| fit::fit(name, clients.into_values(), self.end, self.burst)).collect();
        fits.sort_by(|a, b| b.waits.cmp(&a.waits).then_with(|| a.name.cmp(&b.name)));
        fits
    }

    /// Looks among the last hundredth of the times for a pause that is longer than all that went before it, and gives
    /// its start. A stray time after such a pause would make every client seem to have been silent until then.
    fn end_before_strays(&self) -> Option<Micros> {
        let mut all: Vec<Micros> = self.times.values().flat_map(HashMap::values).flatten().copied().collect();
        all.push(self.end);
        if all.len() <= TOO_FEW_FOR_STRAYS {
            return None;
        }
        all.sort_unstable();
        let tail = &all[all.len() - all.len() / 100 - 2..];
        tail.array_windows().find(|[last, next]| next - last > last - all[0]).map(|[last, _]| *last)
    }

    fn cover(&mut self, time: Micros) {
        if self.count < MAX_EVENTS {
            self.end = self.end.max(time);
        }
    }

    fn add(&mut self, time: Micros, name: String, client: String) {
        if self.count < MAX_EVENTS {
            self.count += 1;
            self.times.entry(name).or_default().entry(client).or_default().push(time);
        }
    }
}
