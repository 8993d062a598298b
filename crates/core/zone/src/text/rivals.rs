//! What the zone files of other servers and providers have beyond the RFC, and what stands for it here.

use wire::{Name, Rtype};

use super::lexer::{Entry, Word};

/// The type is among the first words of a record: after the owner, an age, a TTL, the class and a provider's name.
const WORDS_TO_TYPE: usize = 6;
/// A relative name that ends in one of these was almost surely meant to be whole.
/// Endings such as `.dev` or `.de` alone are left out, since zones often have subdomains of those names.
const COMMON_ENDINGS: &str = ".com .net .org .io .co.uk .org.uk .com.au .com.br .co.jp .co.nz .co.za \
    .pages.dev .workers.dev .fly.dev .vercel.app .netlify.app .web.app .run.app .railway.app";

/// Something in a file that loads, but is not served as its maker served it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Difference {
    Wins,
    RoutingPolicy,
    Proxied,
    AutomaticTtl,
    Flattened,
    RecordInComment,
    UnquotedText,
    DoubledQuotes,
    OctalEscape,
}

impl Difference {
    pub fn warning(self) -> &'static str {
        match self {
            Self::Wins => {
                "WINS and WINSR records are Windows' own, and are left out; add records for the hosts that only WINS knows"
            }
            Self::RoutingPolicy => {
                "a Route 53 routing policy is only a comment here, so every record of this name is given out; make it a service"
            }
            Self::Proxied => {
                "Cloudflare proxied this name and any others marked `cf-proxied:true`, and their own addresses are now given out; check each, and remove the marks"
            }
            Self::AutomaticTtl => {
                "a TTL of 1 means \"automatic\" to Cloudflare, and one second here; change each to 300"
            }
            Self::Flattened => {
                "Cloudflare flattened this CNAME into addresses, and here it is given out as it is; if that will do, remove the mark"
            }
            Self::RecordInComment => {
                "this comment stands for a provider's own record, which is not served; for an ALIAS set `alias` in the zone's table or use a CNAME, for a URL run a web server that redirects, and remove the comment"
            }
            Self::UnquotedText => {
                "this text has no quotes, so each space starts a new string and `;` a comment; put the whole text in quotes"
            }
            Self::DoubledQuotes => {
                "this text has its quotes doubled, so it is read as an empty string and then a string for each word; keep one pair"
            }
            Self::OctalEscape => {
                "`\\052` and `\\040` are octal to Route 53 and Windows, and decimal here, so they are read as `4` and `(`; write `*` and `\\032`"
            }
        }
    }

    /// Most of an export's lines may have it, so it is reported only for the first.
    pub fn is_reported_once(self) -> bool {
        matches!(self, Self::Wins | Self::Proxied | Self::AutomaticTtl)
    }
}

/// The remedy, if a file that is not text is a zone in one of BIND's binary formats.
pub fn binary_format(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0, 0, 0, 2, ..] => Some(
            "it is in BIND's raw format; convert it with `named-compilezone -f raw -F text -o NEW ZONE FILE`, or fetch it with `primary`",
        ),
        [0, 0, 0, 3, ..] => Some(
            "it is in BIND's map format; convert it with `named-compilezone -f map -F text -o NEW ZONE FILE`, or fetch it with `primary`",
        ),
        _ => None,
    }
}

/// The remedy, if a file is a provider's listing of records and no zone file at all.
pub fn other_format(text: &[u8]) -> Option<&'static str> {
    let first_line = text.trim_ascii_start().split(|byte| *byte == b'\n').next()?.trim_ascii_end();
    match first_line {
        b"{" | b"[" | [b'{', b'"', ..] | [b'[', b'{', ..] => Some(
            "it is JSON, not a zone file; export the zone in BIND's format, which for Route 53 `cli53 export` does",
        ),
        b"---" | b"kind: dns#resourceRecordSet" => Some(
            "it is YAML, not a zone file; export the zone in BIND's format, which `gcloud dns record-sets export` does with `--zone-file-format`",
        ),
        _ if first_line.starts_with(b"HostName ") && contains(first_line, b" RecordType ") => {
            Some("it is a listing by PowerShell, not a zone file; export the zone with `Export-DnsServerZone`")
        }
        _ => None,
    }
}

/// Windows writes when a dynamic record was last refreshed: `[AGE:3712345]` in a file, `[Aging:3712345]` in a listing.
pub fn is_age(word: &Word<'_>) -> bool {
    let hours = word.text.strip_prefix(b"[AGE:").or_else(|| word.text.strip_prefix(b"[Aging:"));
    hours.and_then(|hours| hours.strip_suffix(b"]")).is_some_and(|hours| hours.iter().all(u8::is_ascii_digit))
}

/// These tell a Windows server to ask WINS for names that its zone lacks. Windows leaves them out of transfers to others.
pub fn is_wins(rtype: &Word<'_>) -> bool {
    matches!(rtype.text, b"WINS" | b"WINSR" | b"WINS-R")
}

/// `dig` prints the signature of each message of a transfer among the records.
pub fn is_transfer_signature(words: &[Word<'_>]) -> bool {
    matches!(words, [_, _, class, rtype, ..] if class.text == b"ANY" && rtype.text == b"TSIG")
}

/// Whether a word is the zone's name without its final dot, as Cloudflare writes an SOA's owner and Azure `$ORIGIN`.
pub fn is_bare_zone_name(word: &Word<'_>, zone: &Name) -> bool {
    !word.text.ends_with(b".") && word.text.eq_ignore_ascii_case(zone.to_string().as_bytes())
}

/// GoDaddy writes the owner of an SRV record as `_sip._tls.@`, where `@` is the origin. This takes that label off.
pub fn without_origin_label<'a>(owner: &Word<'a>) -> Word<'a> {
    let relative = owner.text.strip_suffix(b".@").filter(|rest| rest.starts_with(b"_"));
    Word { text: relative.unwrap_or(owner.text), ..*owner }
}

/// Whether a record's target seems to be a whole name that lacks its final dot, as in GoDaddy's older exports.
pub fn seems_whole(target: &Word<'_>) -> bool {
    COMMON_ENDINGS.split(' ').any(|ending| target.text.ends_with(ending.as_bytes()))
}

/// What a line that has been read would have meant to its maker, beyond what it means here.
pub fn differences(entry: &Entry<'_>, words: &[Word<'_>]) -> [Option<Difference>; 2] {
    let comment = entry.comment;
    if words.is_empty() {
        // DNSimple comments out the records that are its own. A person's comment seldom has a TTL and a class.
        let mut words = comment.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).skip(1);
        let is_record = words.next().is_some_and(|ttl| ttl.iter().all(u8::is_ascii_digit))
            && matches!(words.next(), Some(b"IN"))
            && matches!(words.next(), Some(b"ALIAS" | b"URL" | b"POOL"));
        return [is_record.then_some(Difference::RecordInComment), None];
    }
    let is_cloudflares = contains(comment, b"cf_tags=");
    let has_automatic_ttl = is_cloudflares && words.get(1).is_some_and(|ttl| ttl.text == b"1");
    let difference = if comment.starts_with(b" AWS routing=") {
        Some(Difference::RoutingPolicy)
    } else if is_cloudflares && contains(comment, b"cf-proxied:true") {
        Some(Difference::Proxied)
    } else if is_cloudflares && contains(comment, b"cf-flatten-cname") {
        Some(Difference::Flattened)
    } else if words[0].text.starts_with(b"\\052.") || words[0].text == b"\\052" || contains(words[0].text, b"\\040") {
        Some(Difference::OctalEscape)
    } else {
        None
    };
    [difference, has_automatic_ttl.then_some(Difference::AutomaticTtl)]
}

/// DigitalOcean has exported texts without quotes and GoDaddy with two pairs. Either breaks a policy such as
/// `v=spf1 mx -all` or `k=rsa; p=...`.
pub fn broken_text(rtype: Rtype, data: &[Word<'_>], entry: &Entry<'_>) -> Option<Difference> {
    let is_broken_up = data.len() > 1 || entry.is_comment_attached;
    match data {
        _ if rtype != Rtype::TXT => None,
        [first, second, ..] if first.quoted && first.text.is_empty() && second.attached => {
            Some(Difference::DoubledQuotes)
        }
        [first, ..] if is_broken_up && !first.quoted && first.text.contains(&b'=') => Some(Difference::UnquotedText),
        _ => None,
    }
}

/// Whether a word has an escape that is a byte only if it is octal, such as the `\303` that starts `ü`.
fn has_octal_byte(word: &Word<'_>) -> bool {
    word.text.windows(4).any(|escape| matches!(escape, [b'\\', b'3', b'0'..=b'7', b'0'..=b'7']))
}

/// Why a record that cannot be read is another server's.
pub fn error(words: &[Word<'_>]) -> Option<&'static str> {
    let has = |text: &[u8]| words.iter().skip(1).take(WORDS_TO_TYPE).any(|word| !word.quoted && word.text == text);
    let has_type = |text: &[u8]| has(text) || words.first().is_some_and(|word| word.text == text);
    let ends_with = |text: &[u8]| words.last().is_some_and(|word| word.text == text);
    Some(if has_type(b"DYNA") || has_type(b"DYNC") {
        "DYNA and DYNC are gdnsd's; take the record out, and add a service of its name"
    } else if has_type(b"AWS") && has(b"ALIAS") {
        "this alias is Route 53's; at the apex set `alias` in the zone's table, and elsewhere use a CNAME, or a service with a `host` server"
    } else if has_type(b"AZURE") && has(b"ALIAS") {
        "this alias is Azure's; take the resource's host name, and at the apex set `alias` in the zone's table, or elsewhere use a CNAME, or a service with a `host` server"
    } else if has_type(b"LUA") {
        "LUA records are PowerDNS's; take the record out, and add a service of its name, with a `check` in place of `ifportup` or `ifurlup`"
    } else if has_type(b"POOL") {
        "POOL records are DNSimple's; take them out, and add a service of their name with a `cname` server for each"
    } else if [&b"URL"[..], b"URL301", b"URL302", b"FRAME", b"URLFWD", b"HTTPRED", b"WR"].into_iter().any(has) {
        "this is a provider's web redirect, not a DNS record; give the name the address of a web server that redirects"
    } else if has_type(b"A") && (ends_with(b"Parked") || ends_with(b"Site") || ends_with(b"Forwarded")) {
        "this stands for a site that GoDaddy hosts; look up the name's addresses while GoDaddy still serves it, and write those"
    } else if has(b"DKIM") || has(b"DMARC") {
        "DKIM and DMARC are a provider's names for TXT records; write TXT"
    } else if words.iter().any(has_octal_byte) {
        "escapes such as `\\303` are octal, as Windows and Route 53 write them, and here they are decimal; write the letter itself"
    } else {
        return None;
    })
}

/// gdnsd reads these as the zone's name and the file's first origin; the RFC reads them as labels.
pub fn has_shorthand(name: &Word<'_>) -> bool {
    matches!(name.text, [b'@', b'Z' | b'F'] | [.., b'.', b'@', b'Z' | b'F'])
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window == part)
}
