//! A whole message, record by record, for what is not an ordinary query: transfers, updates and notifications.

use crate::observed::{Broken, Observed};
use crate::response::expand;
use crate::{CLASS_IN, Header, Name, Rtype};

pub struct Message {
    pub header: Header,
    /// The name, type and class. In an update it names the zone.
    pub question: Option<(Name, Rtype, u16)>,
    /// In an update, the first has the prerequisites and the second the changes.
    pub sections: [Vec<Entry>; 3],
}

/// A record, with its names spelt out.
pub struct Entry {
    pub owner: Name,
    pub rtype: Rtype,
    pub class: u16,
    pub ttl: u32,
    pub data: Vec<u8>,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, Broken> {
        let mut reader = Observed::new(bytes)?;
        let mut owner = Vec::new();
        let class_before = |at: usize| u16::from_be_bytes([bytes[at - 2], bytes[at - 1]]);
        let [questions, counts @ ..] = reader.counts;
        let question = match questions {
            0 => None,
            1 => {
                let rtype = reader.question(&mut owner)?;
                Some((Name::from_wire(&owner), rtype, class_before(reader.position())))
            }
            _ => return Err(Broken::Garbled),
        };
        let mut message = Self { header: reader.header, question, sections: Default::default() };
        for (section, count) in message.sections.iter_mut().zip(counts) {
            for _ in 0..count {
                let record = reader.record(false)?;
                owner.clear();
                reader.name_at(record.owner_at, &mut owner)?;
                let class = class_before(record.data_at - 6);
                // An update names whole sets by records without data.
                let data =
                    if class != CLASS_IN && record.data.is_empty() { Vec::new() } else { expand(&reader, &record)? };
                section.push(Entry {
                    owner: Name::from_wire(&owner),
                    rtype: record.rtype,
                    class,
                    ttl: record.ttl,
                    data,
                });
            }
        }
        if reader.position() == bytes.len() { Ok(message) } else { Err(Broken::Garbled) }
    }
}

/// Adds an uncompressed record to the end of a message, whose last section it must be for.
pub fn append(message: &mut Vec<u8>, section: crate::Section, owner: &[u8], rtype: Rtype, class: u16, data: &[u8]) {
    let at = 6 + 2 * section as usize;
    let count = u16::from_be_bytes([message[at], message[at + 1]]) + 1;
    message[at..at + 2].copy_from_slice(&count.to_be_bytes());
    message.extend(owner);
    message.extend([rtype.0, class, 0, 0, data.len() as u16].map(u16::to_be_bytes).as_flattened());
    message.extend(data);
}
