//! Unbound's log: `info: 192.0.2.1 name. A IN`, and for a reply then `NOERROR 0.000404 0 61`.

use analysis::{Batch, Event, Message, Micros, Route, parse_rcode};
use wire::Rtype;

use super::{add_name, endpoint};

/// The first is used for both kinds of line, unless `log-tag-queryreply` is set.
const TAGS: [&str; 3] = ["info:", "query:", "reply:"];

/// Where a line's words have a query or a reply.
pub fn message_start(words: &[&str]) -> Option<usize> {
    words.array_windows().position(|[tag, client, name, rtype, class]| {
        // BIND's `query: 192.0.2.1 IN A +` for a name that is an address differs only in its order.
        let is_in_order = name.ends_with('.') || *class == "IN";
        TAGS.contains(tag) && is_in_order && endpoint(client).is_some() && Rtype::parse(rtype.as_bytes()).is_some()
    })
}

pub fn message(words: &[&str], time: Micros, batch: &mut Batch) -> Result<(), String> {
    let unreadable = || "this line of Unbound's cannot be read".to_owned();
    let [_tag, client, name, rtype, _class, rest @ ..] = words else { return Err(unreadable()) };
    let (source, _) = endpoint(client).ok_or_else(unreadable)?;
    let mut message = Message {
        name: add_name(name, batch)?,
        rtype: Rtype::parse(rtype.as_bytes()),
        ..Message::new(time, Route { source, ..Route::default() })
    };
    if let Some(rcode) = rest.first() {
        message.rcode = Some(parse_rcode(rcode).ok_or_else(|| format!("`{rcode:.40}` is not a response code"))?);
        message.response = true;
        message.route = message.route.reversed();
    }
    batch.events.push(Event::Message(message));
    Ok(())
}
