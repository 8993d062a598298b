//! The addresses in a page, a style sheet, a playlist or a sitemap, as they are written.

use std::io::Read;

use html5gum::{DefaultEmitter, Token, Tokenizer};

use crate::streams;

/// A sitemap may have 50 MB (sitemaps.org).
pub const MAX_DOCUMENT_BYTES: usize = 50 << 20;
const MAX_XML_NODES: u32 = 5_000_000;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Links {
    /// What the others are relative to, if not the document itself.
    pub base: Option<String>,
    /// What the document needs in order to be shown.
    pub parts: Vec<String>,
    pub pages: Vec<String>,
    pub sitemaps: Vec<String>,
}

pub fn is_document(path: &str, media_type: &str) -> bool {
    ["text/html", "application/xhtml+xml", "text/css"].contains(&media_type) || streams::is_playlist(path, media_type)
}

pub fn of_document(bytes: &[u8], media_type: &str) -> Links {
    let text = String::from_utf8_lossy(bytes);
    match media_type {
        "text/css" => Links { parts: of_styles(&text), ..Links::default() },
        _ if text.starts_with("#EXTM3U") => {
            Links { parts: streams::references(&text).map(String::from).collect(), ..Links::default() }
        }
        _ => of_page(&text),
    }
}

fn of_page(text: &str) -> Links {
    let mut links = Links::default();
    let mut emitter = DefaultEmitter::default();
    let mut is_in_style = false;
    emitter.naively_switch_states(true);
    for token in Tokenizer::new_with_emitter(text, emitter).flatten() {
        let tag = match token {
            Token::StartTag(tag) => tag,
            Token::String(styles) if is_in_style => {
                links.parts.extend(of_styles(&String::from_utf8_lossy(&styles)));
                continue;
            }
            other => {
                is_in_style &= !matches!(other, Token::EndTag(_));
                continue;
            }
        };
        is_in_style = &tag.name[..] == b"style";
        let is_to_page = tag
            .attributes
            .get(&b"rel"[..])
            .is_some_and(|kind| [&b"canonical"[..], b"alternate", b"next", b"prev"].contains(&&kind[..]));
        for (name, value) in &tag.attributes {
            let value = String::from_utf8_lossy(value).trim().to_owned();
            match (&tag.name[..], &name[..]) {
                (b"base", b"href") => {
                    links.base.get_or_insert(value);
                }
                (b"link", b"href") if !is_to_page => links.parts.push(value),
                (b"a" | b"area" | b"link", b"href") | (b"iframe" | b"frame", b"src") => links.pages.push(value),
                (_, b"src" | b"poster") | (b"object", b"data") => links.parts.push(value),
                (_, b"srcset") => links
                    .parts
                    .extend(value.split(',').filter_map(|source| source.split_whitespace().next()).map(String::from)),
                (_, b"style") => links.parts.extend(of_styles(&value)),
                _ => {}
            }
        }
    }
    links
}

fn of_styles(text: &str) -> Vec<String> {
    let in_brackets = text.split("url(").skip(1).filter_map(|rest| rest.split(')').next());
    let imported = text
        .split("@import")
        .skip(1)
        .filter_map(|rest| rest.trim_start().strip_prefix(['"', '\''])?.split(['"', '\'']).next());
    in_brackets.chain(imported).map(|address| address.trim().trim_matches(['"', '\'']).into()).collect()
}

/// In XML, compressed or not. With `may_be_text`, also one address a line.
pub fn of_sitemap(bytes: &[u8], may_be_text: bool) -> Option<Links> {
    let mut plain = Vec::new();
    if bytes.starts_with(&[0x1f, 0x8b]) {
        flate2::read::GzDecoder::new(bytes).take(MAX_DOCUMENT_BYTES as u64).read_to_end(&mut plain).ok()?;
    }
    let text = input::text::decode(if plain.is_empty() { bytes } else { &plain });
    let text = text.trim_start_matches('\u{feff}').trim();
    if may_be_text && text.starts_with("http") {
        return Some(Links { pages: text.split_whitespace().map(String::from).collect(), ..Links::default() });
    }
    let options = roxmltree::ParsingOptions { nodes_limit: MAX_XML_NODES, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(text, options).ok()?;
    let places = document
        .descendants()
        .filter(|node| node.has_tag_name("loc"))
        .filter_map(|node| Some(node.text()?.trim().into()));
    match document.root_element().tag_name().name() {
        "urlset" => Some(Links { pages: places.collect(), ..Links::default() }),
        "sitemapindex" => Some(Links { sitemaps: places.collect(), ..Links::default() }),
        _ => None,
    }
}
