//! Reads zone files as BIND's users write them.
//!
//! Written here rather than taken from a crate, because none has `$GENERATE`, the older record types, and the ability
//! to go on after an error.

mod generate;
pub mod lexer;
mod rivals;

use std::path::{Path, PathBuf};

use input::{Files, Place, Problems, beside, did_you_mean, quote, quote_path};
use lexer::{Entry, Lexer, Word};
use rivals::Difference;
use wire::{FoldedName, Name, Rtype, name};

use crate::draft::{self, Draft, Position};
use crate::rdata::{self, Words};
use crate::{Source, table};

/// The most text in a zone's file and all that it includes.
const MAX_BYTES: u64 = 4 << 30;
/// A file that is not text is read again, up to this size, to say what it is.
const MAX_DIAGNOSED_BYTES: u64 = 64 << 20;
/// No record is written in fewer bytes. Memory is reserved by this too, so a file of empty lines takes little.
const MIN_RECORD_BYTES: usize = 8;
const MAX_FILES: usize = 10_000;
const MAX_INCLUDE_DEPTH: usize = 10;
/// RFC 2181, section 8.
const MAX_TTL: u32 = i32::MAX as u32;
/// For records before the SOA in a file that states no TTL at all.
const LAST_RESORT_TTL: u32 = 3600;

pub fn read(source: &Source<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Draft> {
    let draft = Draft::new(source.origin);
    let mut reader = Reader {
        source,
        files,
        problems,
        draft,
        default_ttl: None,
        last_ttl: None,
        open: Vec::new(),
        scratch: Vec::new(),
        generated: Default::default(),
        bytes_left: MAX_BYTES,
        has_soa: false,
        reported: Vec::new(),
    };
    let scope = Scope { origin: source.origin.wire().to_vec(), owner: Some(draft::APEX), file: 0, line: 0 };
    match reader.file(source.path, scope) {
        Ok(()) => Some(reader.draft),
        Err(why) => {
            problems.error(source.named_at, why);
            None
        }
    }
}

struct Reader<'a> {
    source: &'a Source<'a>,
    files: &'a dyn Files,
    problems: &'a mut Problems,
    draft: Draft,
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    /// The files being read, the outermost first.
    open: Vec<PathBuf>,
    scratch: Vec<u8>,
    generated: generate::Made,
    bytes_left: u64,
    has_soa: bool,
    /// The differences from other servers' syntax that are warned of only once, and already have been.
    reported: Vec<Difference>,
}

/// What an included file inherits, and cannot change for the file that includes it.
#[derive(Clone)]
struct Scope {
    origin: Vec<u8>,
    /// None after an owner that was refused: its records are still checked, but not kept.
    owner: Option<u32>,
    file: u16,
    line: u32,
}

impl Reader<'_> {
    fn file(&mut self, path: &Path, mut scope: Scope) -> Result<(), String> {
        let name = quote_path(path);
        if self.open.iter().any(|open| open == path) {
            return Err(format!("{name} would include itself; remove this line"));
        }
        let text = zone_text(self.files, path, self.bytes_left).map_err(|why| format!("cannot read {name}: {why}"))?;
        self.bytes_left = self.bytes_left.saturating_sub(text.len() as u64);
        let text = match str::from_utf8(&text).map_err(|error| error.valid_up_to()) {
            Ok(_) => text,
            Err(at) => {
                let line = 1 + text[..at].iter().filter(|&&byte| byte == b'\n').count() as u32;
                let message =
                    "this is not UTF-8, so the file is read as Windows-1252; write a byte that must stay as \\DDD";
                self.problems.warn(&Place::whole(path).at(line), message);
                input::text::decode(&text).into_owned().into()
            }
        };
        let lines = text.iter().filter(|&&byte| byte == b'\n').count();
        self.draft.reserve(lines.min(text.len() / MIN_RECORD_BYTES));
        scope.file = self.draft.files.len() as u16;
        self.draft.files.push(Place::whole(path));
        self.open.push(path.into());

        let mut lexer = Lexer::new(&text);
        let mut words = Vec::new();
        while let Some(entry) = lexer.entry(&mut words) {
            scope.line = entry.line;
            let result = match (entry.fault, &words[..]) {
                (Some(fault), _) => Err(fault.into()),
                (_, []) => Ok(()),
                _ if rivals::is_transfer_signature(&words) => Ok(()),
                (_, [first, rest @ ..]) if is_directive(first) => self.directive(first.text, rest, &mut scope),
                _ => self.record(&words, &entry, &mut scope),
            };
            if let Err(why) = result {
                let why = rivals::error(&words).map_or_else(|| why + typing_hint(&words), Into::into);
                self.problems.error(&self.place(&scope), why);
                if self.problems.is_flooded() {
                    break;
                }
            } else {
                for difference in rivals::differences(&entry, &words).into_iter().flatten() {
                    self.warn_of_difference(difference, &scope);
                }
            }
            if self.draft.is_full() {
                let limit =
                    format!("the zone has reached its limit of {} records or 2 GiB; split it", draft::MAX_RECORDS);
                self.problems.error(&self.place(&scope), limit);
                break;
            }
        }
        self.open.pop();
        Ok(())
    }

    fn directive(&mut self, directive: &[u8], words: &[Word<'_>], scope: &mut Scope) -> Result<(), String> {
        let name = |word: &Word<'_>| {
            let mut name = Vec::new();
            rdata::name(word, &scope.origin, &mut name).map(|()| name)
        };
        match (&directive.to_ascii_uppercase()[..], words) {
            // Read as a relative name, it would put every record that follows below `example.com.example.com`.
            (b"$ORIGIN", [origin]) if !self.has_soa && rivals::is_bare_zone_name(origin, self.source.origin) => {
                scope.origin = self.source.origin.wire().to_vec();
            }
            (b"$ORIGIN", [origin]) => {
                scope.origin = name(origin)?;
                self.warn_of_shorthand(origin, scope);
                self.warn_of_missing_dot(&scope.origin, scope);
            }
            (b"$TTL", [ttl]) => self.default_ttl = Some(self.ttl(ttl, scope)?),
            (b"$INCLUDE", [path]) => self.include(path, scope.clone())?,
            (b"$INCLUDE", [path, origin]) => self.include(path, Scope { origin: name(origin)?, ..scope.clone() })?,
            (b"$GENERATE", [range, template @ ..]) if template.len() >= 3 => {
                self.generate(range, template, scope.clone())?
            }
            (b"$ORIGIN", _) => return Err("$ORIGIN takes one name, as in `$ORIGIN example.com.`".into()),
            (b"$TTL", _) => return Err("$TTL takes one time, as in `$TTL 1h`".into()),
            (b"$INCLUDE", _) => {
                return Err("$INCLUDE takes a file and perhaps an origin; quote a path that has spaces".into());
            }
            (b"$GENERATE", _) => {
                return Err("$GENERATE takes a range and a record, as in `$GENERATE 1-9 host-$ A 10.0.0.$`".into());
            }
            _ => {
                let hint = did_you_mean(&String::from_utf8_lossy(directive), DIRECTIVES);
                let hint = hint.unwrap_or_else(|| format!("the directives are {}", DIRECTIVES.join(", ")));
                return Err(format!("unknown directive {}; {hint}", quote(directive)));
            }
        }
        Ok(())
    }

    fn include(&mut self, path: &Word<'_>, scope: Scope) -> Result<(), String> {
        if self.open.len() > MAX_INCLUDE_DEPTH || self.draft.files.len() >= MAX_FILES {
            let limits = format!("they may nest {MAX_INCLUDE_DEPTH} deep and number {MAX_FILES}");
            return Err(format!("too many includes at {}: {limits}", quote(path.text)));
        }
        let mut bytes = Vec::new();
        rdata::text(path, &mut bytes)?;
        let path = PathBuf::from(String::from_utf8_lossy(&bytes).into_owned());
        // BIND reads the path from its working directory, for which the configuration's folder is the match.
        let beside_zone = beside(&self.place(&scope).file, &path);
        let beside_configuration = beside(&self.source.named_at.file, &path);
        self.file(&beside_zone, scope.clone()).or_else(|why| self.file(&beside_configuration, scope).map_err(|_| why))
    }

    fn generate(&mut self, range: &Word<'_>, template: &[Word<'_>], mut scope: Scope) -> Result<(), String> {
        // Data of several words is written as one quoted word, with any quotes of its own escaped.
        let packed = template.len() - 1;
        let is_packed = template[packed].quoted && Rtype::parse(template[packed - 1].text).is_some();
        let mut pattern = Vec::new();
        for (at, word) in template.iter().enumerate() {
            if at > 0 && !word.attached {
                pattern.push(b' ');
            }
            if is_packed && at == packed {
                let mut bytes = word.text.iter().peekable();
                while let Some(&byte) = bytes.next() {
                    pattern.push(*bytes.next_if(|&&next| byte == b'\\' && next == b'"').unwrap_or(&byte));
                }
            } else {
                let quote: &[u8] = if word.quoted { b"\"" } else { b"" };
                pattern.extend([quote, word.text, quote].concat());
            }
        }
        let mut line = Vec::new();
        for value in generate::range(range.text)? {
            line.clear();
            generate::substitute(&pattern, value, &mut line)?;
            self.generated.add(&line)?;
            let mut words = Vec::new();
            if let Some(fault) = Lexer::new(&line).entry(&mut words).and_then(|entry| entry.fault) {
                return Err(fault.into());
            }
            self.record(&words, &Entry::default(), &mut scope)?;
            if self.draft.is_full() {
                break;
            }
        }
        Ok(())
    }

    fn record(&mut self, words: &[Word<'_>], entry: &Entry<'_>, scope: &mut Scope) -> Result<(), String> {
        let mut rest = Words::new(words);
        if !entry.indented {
            let owner = rest.next("owner")?;
            // If this owner is refused, the indented records after it must not go to the owner before.
            scope.owner = None;
            scope.owner = Some(if self.is_soa_without_dot(words) { draft::APEX } else { self.owner(owner, scope)? });
        }
        let mut ttl = None;
        let mut class = false;
        let rtype = loop {
            let word = rest.next("type, such as A or CNAME")?;
            if ttl.is_none() && word.text.first().is_some_and(u8::is_ascii_digit) && !word.text.contains(&b'.') {
                ttl = Some(self.ttl(word, scope)?);
            } else if !class && (word.text.eq_ignore_ascii_case(b"IN") || word.text.eq_ignore_ascii_case(b"CLASS1")) {
                class = true;
            } else if let Some(rtype) = Rtype::parse(word.text) {
                break rtype;
            } else if rivals::is_wins(word) {
                self.warn_of_difference(Difference::Wins, scope);
                return Ok(());
            } else if !rivals::is_age(word) {
                return Err(not_a_type(word, words, entry.indented));
            }
        };
        self.has_soa |= rtype == Rtype::SOA;
        if let Some(difference) = rivals::broken_text(rtype, rest.as_slice(), entry) {
            self.warn_of_difference(difference, scope);
        }
        self.scratch.clear();
        rdata::parse(rtype, &mut rest, &scope.origin, &mut self.scratch)?;
        self.warn_of_odd_data(rtype, words, scope);

        // RFC 2308 has $TTL; before it, RFC 1035 has the last TTL stated, and BIND then the SOA's minimum.
        let minimum = self
            .scratch
            .last_chunk()
            .filter(|_| rtype == Rtype::SOA)
            .map(|bytes| u32::from_be_bytes(*bytes).min(MAX_TTL));
        self.last_ttl = ttl.or(self.last_ttl).or(minimum);
        let ttl = ttl.or(self.default_ttl).or(self.last_ttl).unwrap_or(LAST_RESORT_TTL);
        if let Some(owner) = scope.owner {
            self.draft.add(owner, rtype, ttl, &self.scratch, Position { file: scope.file, line: scope.line });
        }
        Ok(())
    }

    /// Warns of data, just parsed into `scratch`, that is valid but can hardly be what was meant.
    fn warn_of_odd_data(&mut self, rtype: Rtype, words: &[Word<'_>], scope: &Scope) {
        if let Some(target) = table::target(rtype, &self.scratch) {
            let target = FoldedName::new(target);
            let written = &words[words.len() - 1];
            self.warn_of_odd_name(target.wire(), written, scope);
            // A mail host that is missing has a warning of its own.
            if rtype != Rtype::MX
                && rivals::seems_whole(written)
                && !self.repeats_origin(target.wire())
                && scope.origin != name::ROOT
            {
                self.warn_of_relative_name(target.wire(), scope);
            }
        } else if rtype == Rtype::TXT && words.iter().any(|word| !word.quoted && word.text.starts_with("“".as_bytes()))
        {
            self.problems
                .warn(&self.place(scope), "curly quotes become part of the text; replace them with straight ones");
        }

        if let Some(wanted) = rdata::digest_mismatch(rtype, &self.scratch) {
            self.problems.warn(
                &self.place(scope),
                format!("this {rtype} digest should have {wanted} bytes; is part of it missing?"),
            );
        }
    }

    /// An SOA record can stand only at the apex, so there is no doubt what such an owner means.
    fn is_soa_without_dot(&self, words: &[Word<'_>]) -> bool {
        let is_soa = || words.iter().skip(1).take(3).any(|word| word.text == b"SOA");
        !self.has_soa && is_soa() && rivals::is_bare_zone_name(&words[0], self.source.origin)
    }

    fn owner(&mut self, word: &Word<'_>, scope: &Scope) -> Result<u32, String> {
        self.scratch.clear();
        rdata::name(&rivals::without_origin_label(word), &scope.origin, &mut self.scratch)?;
        let owner = FoldedName::new(&self.scratch);
        let origin = self.source.origin;
        if !name::is_within(owner.wire(), origin.wire()) {
            let owner = Name::from_wire(owner.wire());
            return Err(format!(
                "`{owner}` is outside zone `{origin}`; remove the record, or correct its name or the zone's"
            ));
        }
        self.warn_of_odd_name(owner.wire(), word, scope);
        Ok(self.draft.node(owner.wire()))
    }

    fn ttl(&mut self, word: &Word<'_>, scope: &Scope) -> Result<u32, String> {
        let ttl = rdata::seconds(word)?;
        if ttl > MAX_TTL {
            self.problems.warn(
                &self.place(scope),
                format!("TTL {} is above {MAX_TTL}, and so counts as 0; lower it", quote(word.text)),
            );
            return Ok(0);
        }
        Ok(ttl)
    }

    /// Warns of names that are valid but can hardly be what was meant.
    fn warn_of_odd_name(&mut self, name: &[u8], written: &Word<'_>, scope: &Scope) {
        if written.text.starts_with(b"#") || written.text.windows(2).any(|pair| pair == b"//") {
            let message = "is read as a name; comments start with `;`, and a record takes a host name, not a URL";
            self.problems.warn(&self.place(scope), format!("{} {message}", quote(written.text)));
        }
        self.warn_of_shorthand(written, scope);
        if !written.text.ends_with(b".") && scope.origin.len() == self.source.origin.wire().len() {
            self.warn_of_missing_dot(name, scope);
        }
    }

    fn warn_of_shorthand(&mut self, name: &Word<'_>, scope: &Scope) {
        if rivals::has_shorthand(name) {
            let message = "is read as it is, since `@Z` and `@F` are only gdnsd's; write the name out";
            self.problems.warn(&self.place(scope), format!("{} {message}", quote(name.text)));
        }
    }

    fn warn_of_missing_dot(&mut self, name: &[u8], scope: &Scope) {
        if self.repeats_origin(name) {
            self.warn_of_relative_name(name, scope);
        }
    }

    /// Catches `www.example.com.example.com`.
    fn repeats_origin(&self, name: &[u8]) -> bool {
        let origin = self.source.origin.wire();
        let labels = &origin[..origin.len() - 1];
        let before = name.len().checked_sub(origin.len() + labels.len()).map(|at| &name[at..at + labels.len()]);
        !labels.is_empty() && before.is_some_and(|before| before.eq_ignore_ascii_case(labels))
    }

    fn warn_of_relative_name(&mut self, name: &[u8], scope: &Scope) {
        let name = Name::from_wire(name);
        self.problems
            .warn(&self.place(scope), format!("this names `{name}`; if that is not meant, end the name with a dot"));
    }

    fn warn_of_difference(&mut self, difference: Difference, scope: &Scope) {
        if !self.reported.contains(&difference) {
            if difference.is_reported_once() {
                self.reported.push(difference);
            }
            self.problems.warn(&self.place(scope), difference.warning());
        }
    }

    fn place(&self, scope: &Scope) -> Place {
        self.draft.files[usize::from(scope.file)].at(scope.line)
    }
}

/// A file's text, unless it is in another format than that of zone files.
fn zone_text(files: &dyn Files, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let text = files.read_text(path, limit).map_err(|why| {
        let bytes = files.read(path, MAX_DIAGNOSED_BYTES).unwrap_or_default();
        rivals::binary_format(&bytes).or_else(|| rivals::other_format(&bytes)).map_or(why, Into::into)
    })?;
    rivals::other_format(&text).map_or(Ok(text), |remedy| Err(remedy.into()))
}

const DIRECTIVES: [&str; 4] = ["$ORIGIN", "$TTL", "$INCLUDE", "$GENERATE"];

fn is_directive(word: &Word<'_>) -> bool {
    !word.quoted && word.text.starts_with(b"$")
}

fn not_a_type(word: &Word<'_>, words: &[Word<'_>], indented: bool) -> String {
    let text = String::from_utf8_lossy(word.text).to_uppercase();
    if ["CH", "HS", "CS", "CHAOS"].contains(&&*text) || text.starts_with("CLASS") {
        return format!("class {} is not served; only IN is", quote(word.text));
    }
    let is_type = |word: &Word<'_>| Rtype::parse(word.text).is_some();
    let is_class = |word: &Word<'_>| word.text.eq_ignore_ascii_case(b"IN");
    let hint = if indented && std::ptr::eq(word, &words[0]) && words[1..].iter().any(is_type) {
        "if it is the owner, it must start its line".into()
    } else if ["ALIAS", "ANAME", "APEXALIAS"].contains(&&*text) {
        "at the apex set `alias` in the zone's table instead, and elsewhere use a CNAME, or a service with a `host` server".into()
    } else if !indented && !words[1..].iter().any(is_class) && (is_type(&words[0]) || is_class(&words[0])) {
        "a record without an owner must start with a space".into()
    } else {
        did_you_mean(&text, Rtype::NAMED.iter().map(|(name, _)| *name))
            .unwrap_or("a record is `name [ttl] [IN] type data`, and a type without a name is `TYPE123`".into())
    };
    format!("{} is not a record type; {hint}", quote(word.text))
}

/// Explains an error by what a word processor or another format's habits may have put in the line.
fn typing_hint(words: &[Word<'_>]) -> &'static str {
    let bare = || words.iter().filter(|word| !word.quoted).map(|word| word.text);
    if bare().any(|text| text.starts_with(b"#") || text.starts_with(b"//")) {
        " (comments start with `;`)"
    } else if bare().any(|text| text.contains(&0xa0)) {
        " (the line may hold a no-break space; type it again)"
    } else {
        ""
    }
}
