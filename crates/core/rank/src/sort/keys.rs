//! Cells as records of a run. The bytes of a key sort as its fields do.

use super::Cell;
use crate::{Counter, Day, SetId};

/// Hits, their TTLs, and how many proofs there were.
pub const VALUES: usize = 3;

#[inline]
pub fn values(cell: &Cell) -> [u64; VALUES] {
    [cell.hits, cell.ttl, cell.proven.into()]
}

/// Orders by domain, day, set and counter. No domain's text has a zero byte.
#[inline]
pub fn by_domain(domain: &[u8], cell: &Cell, key: &mut Vec<u8>) {
    key.clear();
    key.extend_from_slice(domain);
    key.push(0);
    key.extend(cell.day.0.to_be_bytes());
    push_set(cell.set, key);
    key.push(cell.counter.0);
}

#[inline]
pub fn from_domain<'k>(key: &'k [u8], values: &[u64; VALUES]) -> (&'k [u8], Cell) {
    let (domain, rest) = key.split_at(key.iter().position(|byte| *byte == 0).unwrap_or(0));
    let [_, high, low, _, set @ .., counter] = rest else { return (domain, cell([0; 2], &[], 0, &[0; VALUES])) };
    (domain, cell([*high, *low], set, *counter, values))
}

/// Orders by set, day and counter.
#[inline]
pub fn by_set(cell: &Cell, key: &mut Vec<u8>) {
    key.clear();
    push_set(cell.set, key);
    key.extend(cell.day.0.to_be_bytes());
    key.push(cell.counter.0);
}

#[inline]
pub fn from_set(key: &[u8], values: &[u64; VALUES]) -> Cell {
    let [_, set @ .., high, low, counter] = key else { return cell([0; 2], &[], 0, &[0; VALUES]) };
    cell([*high, *low], set, *counter, values)
}

#[inline]
fn push_set(set: SetId, key: &mut Vec<u8>) {
    let zeros = set.0.leading_zeros() as usize / 8;
    key.push(16 - zeros as u8);
    key.extend_from_slice(&set.0.to_be_bytes()[zeros..]);
}

#[inline]
fn cell(day: [u8; 2], set: &[u8], counter: u8, [hits, ttl, proofs]: &[u64; VALUES]) -> Cell {
    let set = SetId(set.iter().fold(0, |set, byte| set << 8 | u128::from(*byte)));
    Cell {
        day: Day(u16::from_be_bytes(day)),
        set,
        counter: Counter(counter),
        proven: *proofs > 0,
        hits: *hits,
        ttl: *ttl,
    }
}
