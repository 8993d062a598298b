//! `waypost dump`.

use std::fmt::{self, Write};

use analysis::{Addr, Batch, Event, Lookup, Message, Style, Transport, rcode_name, time_text};
use capture::{Reader, Settings};
use serde::Serialize;

use crate::cli::traffic::Dump;
use crate::output::{Format, count, csv_name, try_print};
use crate::reading::{Reading, warn};

const HEADER: &str =
    "time,source,source_port,destination,destination_port,transport,id,response,name,type,rcode,answers\n";

/// What a message lacks is null.
#[derive(Serialize)]
struct Row {
    time: Option<String>,
    source: Option<String>,
    source_port: Option<u16>,
    destination: Option<String>,
    destination_port: Option<u16>,
    transport: Option<&'static str>,
    id: Option<u16>,
    response: bool,
    name: Option<String>,
    #[serde(rename = "type")]
    rtype: Option<String>,
    rcode: Option<String>,
    answers: Vec<String>,
}

pub fn run(Dump { files, output, common }: Dump) -> anyhow::Result<()> {
    let filter = common.filter()?;
    let style = Style::anonymous_if(common.anonymise);
    let format = output.format;
    let settings = Settings { ports: common.ports, ..Settings::default() };
    let mut reading = Reading::start(Reader::open(&files, settings).map_err(anyhow::Error::msg)?)?;
    let mut text = String::from(match format {
        Format::Csv => HEADER,
        Format::Json => "[",
        Format::Text => "",
    });
    let mut messages = 0;
    let mut rows = 0u64;
    let mut undecodable = 0;
    while let Some(batch) = reading.next()? {
        for event in &batch.events {
            undecodable += usize::from(matches!(event, Event::Undecodable(_)));
            let Event::Message(message) = event else { continue };
            messages += 1;
            if !filter.admits(&Lookup::alone(message, batch.name(message.name), &[])) {
                continue;
            }
            let row = Row::new(message, batch, &style);
            for _ in 0..message.count {
                match format {
                    Format::Text => row.text(&mut text)?,
                    Format::Csv => row.csv(&mut text)?,
                    Format::Json => {
                        write!(text, "{}\n{}", if rows == 0 { "" } else { "," }, serde_json::to_string(&row)?)?
                    }
                }
                rows += 1;
                if text.len() > 1 << 20 && !try_print(&std::mem::take(&mut text))? {
                    return Ok(());
                }
            }
        }
        // The header waits for a first row, so that an input that is refused leaves nothing on standard output.
        if rows > 0 && !try_print(&std::mem::take(&mut text))? {
            return Ok(());
        }
    }
    try_print(&(text + if format == Format::Json { "\n]\n" } else { "" }))?;
    warn(&reading.warnings(messages == 0));
    if undecodable > 0 {
        warn(&[format!("{} could not be decoded", count(undecodable, "item"))]);
    }
    Ok(())
}

impl Row {
    fn new(message: &Message, batch: &Batch, style: &Style) -> Self {
        let route = message.route;
        let known = |text: String| Some(text).filter(|text| !text.is_empty());
        let address = |end: Addr, other| {
            format!("{}{}", if end.is_mapped_beside(other) { "::ffff:" } else { "" }, style.address(end))
        };
        Self {
            time: (message.time > 0).then(|| time_text(message.time, true)),
            source: known(address(route.source, route.destination)),
            source_port: Some(route.source_port).filter(|port| *port > 0),
            destination: known(address(route.destination, route.source)),
            destination_port: Some(route.destination_port).filter(|port| *port > 0),
            transport: (route.transport != Transport::Unknown).then(|| route.transport.name()),
            id: message.id,
            response: message.response,
            name: known(style.name(batch.name(message.name))),
            rtype: message.rtype.map(|rtype| rtype.to_string()),
            rcode: message.rcode.map(rcode_name),
            answers: batch.answers(message.answers).iter().map(|answer| style.answer(answer.address)).collect(),
        }
    }

    fn csv(&self, out: &mut String) -> fmt::Result {
        writeln!(
            out,
            "{},{},{},{},{},{},{},{},{},{},{},{}",
            Or(&self.time, ""),
            Or(&self.source, ""),
            Or(&self.source_port, ""),
            Or(&self.destination, ""),
            Or(&self.destination_port, ""),
            Or(&self.transport, ""),
            Or(&self.id, ""),
            self.response,
            Or(&self.name.as_deref().map(csv_name), ""),
            Or(&self.rtype, ""),
            Or(&self.rcode, ""),
            self.answers.join(" ")
        )
    }

    fn text(&self, out: &mut String) -> fmt::Result {
        let end = |address: &Option<String>, port: Option<u16>| {
            format!("{}{}", Or(address, "-"), port.map(|port| format!("#{port}")).unwrap_or_default())
        };
        let from = end(&self.source, self.source_port);
        let to = end(&self.destination, self.destination_port);
        let verb = if self.response { "reply" } else { "query" };
        write!(out, "{} {from} > {to} {} {} {verb}", Or(&self.time, "-"), Or(&self.transport, "-"), Or(&self.id, "-"))?;
        write!(out, " {} {}", Or(&self.name, "-"), Or(&self.rtype, "-"))?;
        for word in self.rcode.iter().chain(&self.answers) {
            out.extend([" ", word]);
        }
        writeln!(out)
    }
}

/// A value, or a stand-in for one that is absent.
struct Or<'a, T>(&'a Option<T>, &'a str);

impl<T: fmt::Display> fmt::Display for Or<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(value) => value.fmt(f),
            None => f.write_str(self.1),
        }
    }
}
