//! Rows in each format. Those for programs are printed as they come, since there may be millions.

use std::fmt::Write;
use std::io;

use chart::BarChart;
use rank::{Day, Period};
use serde_json::json;

use super::views::Context;
use crate::cli::rank::RankFormat;
use crate::display::html::{Page, Tile};
use crate::display::{Column, Row, Section, Table, text, thousands};
use crate::output::{count, csv_name, print, try_print};
use crate::reading::warn;

/// Output is written once this many bytes of it have gathered.
const CHUNK: usize = 256 << 10;

#[derive(Clone, Copy)]
pub enum Field<'a> {
    Name(&'a str),
    /// Text that needs no quoting in CSV.
    Text(&'a str),
    Count(u64),
    Score(f64),
    Share(f64),
    Mean(f64),
    Chance(f64),
    Absent,
}

/// What each row is about.
#[derive(Clone, Copy, PartialEq)]
pub enum RowSubject {
    Domains,
    Days,
}

pub struct Heading {
    pub title: String,
    pub note: &'static str,
    pub subject: RowSubject,
    /// How many rows there would be without `--top`.
    pub total: u64,
    pub columns: Vec<String>,
    pub charts: Vec<BarChart>,
}

pub struct Printer<'a> {
    context: &'a Context<'a>,
    heading: Heading,
    warnings: Vec<String>,
    out: String,
    printed: u64,
    /// The rows so far, in the formats for people. Until the end, a row's bar is its score.
    rows: Vec<Row>,
}

impl<'a> Printer<'a> {
    pub fn start(context: &'a Context<'a>, heading: Heading) -> anyhow::Result<Self> {
        let warnings = [&context.warnings[..], &context.notes.sentences].concat();
        let out = match context.arguments.format {
            RankFormat::Csv => heading.columns.join(",") + "\n",
            RankFormat::Json => json_start(context, &heading, &warnings)?,
            _ => String::new(),
        };
        Ok(Self { context, heading, warnings, out, printed: 0, rows: Vec::new() })
    }

    /// Adds a row, and says whether the reader is still there.
    pub fn row(&mut self, fields: &[Field<'_>]) -> io::Result<bool> {
        let out = &mut self.out;
        match self.context.arguments.format {
            format @ (RankFormat::Csv | RankFormat::Tranco) => {
                for field in &fields[..if format == RankFormat::Csv { fields.len() } else { 2 }] {
                    field.csv(out);
                    out.push(',');
                }
                out.pop();
                out.push('\n');
            }
            RankFormat::Json => {
                out.push_str(if self.printed == 0 { "\n    {" } else { ",\n    {" });
                for (column, field) in self.heading.columns.iter().zip(fields) {
                    // Writing to a string cannot fail.
                    let _ = write!(out, "\"{column}\":{},", field.json());
                }
                out.pop();
                out.push('}');
            }
            RankFormat::Text | RankFormat::Html => {
                let bar =
                    fields.iter().find_map(|field| if let Field::Score(score) = field { Some(*score) } else { None });
                self.rows.push(Row { cells: fields.iter().map(Field::readable).collect(), depth: 0, bar });
            }
        }
        self.printed += 1;
        if out.len() < CHUNK {
            Ok(true)
        } else {
            try_print(&std::mem::take(out)).map_err(|error| io::Error::other(format!("{error:#}")))
        }
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        let overview = self.overview();
        let section = self.section();
        print(&match self.context.arguments.format {
            RankFormat::Csv | RankFormat::Tranco => std::mem::take(&mut self.out),
            RankFormat::Json => std::mem::take(&mut self.out) + "\n  ]\n}\n",
            RankFormat::Text => {
                let table = section.tables.iter().flat_map(|table| text::table(table, None)).map(|line| line + "\n");
                let body = format!("\n{}\n{}", table.collect::<String>(), text::paragraph(&section.note));
                text::page(&self.heading.title, &overview, &[], &[]) + if self.printed > 0 { &body } else { "" }
            }
            RankFormat::Html => self.page(overview, section).render(),
        })?;
        // Last, so that a long list does not push them off the screen.
        warn(&self.warnings);
        Ok(())
    }

    fn page(&self, overview: String, section: Section) -> Page<'_> {
        let notes = &self.context.notes;
        let tile = |count, label| Tile { figure: thousands(count), label, class: "plain" };
        let mut tiles = Vec::new();
        if self.heading.subject == RowSubject::Domains {
            tiles.push(tile(self.heading.total, "domains"));
        }
        tiles.extend([
            tile(notes.days as u64, if notes.days == 1 { "day" } else { "days" }),
            tile(notes.lookups, "lookups"),
            tile(notes.counted, "counted"),
        ]);
        Page {
            command: "rank",
            title: &self.heading.title,
            overview,
            tiles,
            findings: Vec::new(),
            caveats: self.warnings.iter().map(|warning| format!("Warning: {}.", input::printable(warning))).collect(),
            charts: self.heading.charts.clone(),
            sections: if self.printed > 0 { vec![section] } else { Vec::new() },
        }
    }

    fn overview(&self) -> String {
        let Context { periods, notes, rules, .. } = self.context;
        let against = periods.before.map(|before| format!(", against {before}")).unwrap_or_default();
        let when =
            if periods.now.last == Day::UNDATED { String::new() } else { format!("{}{against} (UTC): ", periods.now) };
        let shown = match (self.heading.total, self.printed) {
            _ if self.heading.subject == RowSubject::Days => String::new(),
            (0, _) => " There are none to list.".into(),
            (total, printed) if total == printed => format!(" {} listed.", count(total as usize, "domain")),
            (total, printed) => {
                format!(" The first {} of {} are listed; --top sets how many.", thousands(printed), thousands(total))
            }
        };
        let counted = thousands(notes.counted);
        let lookups = thousands(notes.lookups);
        let by = rules.recipe.by.name();
        format!("{when}{counted} of {lookups} lookups count, with resolver sets by {by}.{shown}")
    }

    fn section(&mut self) -> Section {
        let mut rows = std::mem::take(&mut self.rows);
        let best_score = rows.iter().filter_map(|row| row.bar).fold(f64::MIN_POSITIVE, f64::max);
        for row in &mut rows {
            row.bar = row.bar.map(|score| score / best_score);
        }
        let heading = |column: &String| {
            let words = column.replace("previous_", "old ").replace("www", "WWW");
            Column {
                heading: words[..1].to_uppercase() + &words[1..],
                is_numeric: !["domain", "day"].contains(&column.as_str()),
            }
        };
        let tables = vec![Table { columns: self.heading.columns.iter().map(heading).collect(), rows }];
        Section { title: "The list".into(), note: self.heading.note.into(), tables }
    }
}

/// The JSON up to where its rows begin.
fn json_start(
    Context { periods, notes, rules, .. }: &Context<'_>,
    heading: &Heading,
    warnings: &[String],
) -> serde_json::Result<String> {
    let date = |day: Day| (day != Day::UNDATED).then(|| day.to_string());
    let ends = |period: Period| json!({"from": date(period.first), "to": date(period.last)});
    let mut fields = serde_json::Map::new();
    let more = json!({
        "against": periods.before.map(ends), "level": rules.recipe.level, "by": rules.recipe.by,
        "total": heading.total, "warnings": warnings,
    });
    for mut part in [ends(periods.now), serde_json::to_value(notes)?, more] {
        fields.extend(part.as_object_mut().map(std::mem::take).unwrap_or_default());
    }
    let key = match heading.subject {
        RowSubject::Domains => "domains",
        RowSubject::Days => "history",
    };
    Ok(format!("{},\n  \"{}\": [", serde_json::to_string_pretty(&fields)?.trim_end_matches(['}', '\n']), key))
}

impl Field<'_> {
    fn csv(&self, out: &mut String) {
        // Writing to a string cannot fail.
        let _ = match *self {
            // A spreadsheet would take `007` or `1e5` for a number.
            Self::Name(name) if name.starts_with(|c: char| c.is_ascii_digit()) && name.parse::<f64>().is_ok() => {
                write!(out, "\\{:03}{}", name.as_bytes()[0], &name[1..])
            }
            Self::Name(name) => out.write_str(&csv_name(name)),
            Self::Text(text) => out.write_str(text),
            Self::Count(count) => write!(out, "{count}"),

            Self::Score(figure) | Self::Share(figure) | Self::Mean(figure) => {
                // Through an integer, which is several times as quick as printing a float.
                let places = decimals(figure, 6).clamp(6, 18);
                let unit = 10u64.pow(places as u32);
                let scaled = (figure * 10f64.powi(places as i32)).round() as u64;
                write!(out, "{}.{:0places$}", scaled / unit, scaled % unit)
            }
            Self::Chance(chance) => write!(out, "{chance:.2e}"),
            Self::Absent => Ok(()),
        };
    }

    fn json(&self) -> serde_json::Value {
        match *self {
            Self::Name(text) | Self::Text(text) => text.into(),
            Self::Count(count) => count.into(),
            Self::Score(figure) | Self::Share(figure) | Self::Mean(figure) | Self::Chance(figure) => figure.into(),
            Self::Absent => serde_json::Value::Null,
        }
    }

    fn readable(&self) -> String {
        match *self {
            Self::Name(text) | Self::Text(text) => text.into(),
            Self::Count(count) => thousands(count),
            Self::Score(score) => format!("{score:.*}", decimals(score, 3).max(6)),
            Self::Share(share) => format!("{:.*}%", decimals(100.0 * share, 1).max(1), 100.0 * share),
            Self::Mean(mean) if mean >= 1000.0 => thousands(mean.round() as u64),
            Self::Mean(mean) => format!("{mean:.2}"),
            Self::Chance(chance) if chance < 1e-99 => "<1e-99".into(),
            Self::Chance(chance) => format!("{chance:.0e}"),
            Self::Absent => "-".into(),
        }
    }
}

/// How many decimals show so many significant `digits`.
fn decimals(figure: f64, digits: i32) -> usize {
    if figure > 0.0 { (digits - 1 - figure.log10().floor() as i32).clamp(0, 30) as usize } else { 0 }
}
