//! Which of a URL's variants a request selects (RFC 9111, section 4.1).

use http::{HeaderMap, HeaderName, header};

use crate::fields;

const MAX_NAMES: usize = 32;
/// In these, neither order nor case nor spacing means anything.
const UNORDERED: [HeaderName; 2] = [header::ACCEPT_ENCODING, header::ACCEPT_CHARSET];

/// The request's fields on which a response depends, sorted. Nothing if it suits no other request.
pub fn names(response: &HeaderMap) -> Option<Vec<HeaderName>> {
    let name = |member: &[u8]| HeaderName::from_bytes(member).ok().filter(|_| member != b"*");
    let mut names: Vec<HeaderName> = fields::members(response, header::VARY).map(name).collect::<Option<_>>()?;
    // These show that the response depends on the request, even where the origin forgets to say so.
    if response.get(header::ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|allowed| allowed != "*") {
        names.push(header::ORIGIN);
    }
    if response.contains_key(header::CONTENT_ENCODING) {
        names.push(header::ACCEPT_ENCODING);
    }
    let names = tidied(names);
    // The edge writes this one itself, anew for each client.
    (names.len() <= MAX_NAMES && !names.iter().any(|name| name == "x-forwarded-for")).then_some(names)
}

/// The fields that tell a URL's variants apart, where its responses do not all name the same. Many origins send
/// `Vary: Origin` only to a request that has `Origin`, and their response to one without must not stand for all.
pub fn merged(known: &[HeaderName], new: &[HeaderName]) -> Vec<HeaderName> {
    let all = tidied([known, new].concat());
    if all.len() <= MAX_NAMES { all } else { new.to_vec() }
}

fn tidied(mut names: Vec<HeaderName>) -> Vec<HeaderName> {
    names.sort_by(|one, other| one.as_str().cmp(other.as_str()));
    names.dedup();
    names
}

/// The same for two requests only if they select the same variant.
pub fn selection(names: &[HeaderName], request: &HeaderMap) -> Vec<u8> {
    let mut selection = Vec::new();
    for name in names {
        let is_unordered = UNORDERED.contains(name);
        let mut members: Vec<Vec<u8>> = if is_unordered || name == header::ACCEPT_LANGUAGE {
            let tidy =
                |member: &[u8]| member.iter().filter(|byte| **byte != b' ').map(u8::to_ascii_lowercase).collect();
            fields::members(request, name).map(tidy).collect()
        } else {
            // Of an unknown field, only lines may be joined: it need not be a list.
            request.get_all(name).iter().map(|line| line.as_bytes().to_vec()).collect()
        };
        if is_unordered {
            members.sort();
        }
        selection.push(if request.contains_key(name) { b'+' } else { b'-' });
        selection.extend(members.join(&b", "[..]));
        selection.push(b'\n');
    }
    selection
}
