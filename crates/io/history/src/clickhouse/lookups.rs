//! A row for each lookup that a node has answered.

use std::ops::Range;

use analysis::{Addr, Lookup, Micros, SECOND};
use wire::{Name, Rtype};

use super::connection::Connection;
use super::rows::row;
use super::{Table, list, quoted};
use crate::Outlet;
use crate::records::{DAY, Seconds};

/// About 25,000 rows, which compress to less than one message of NATS.
const PARCEL_BYTES: usize = 2 << 20;

/// Rows that are yet to be sent.
pub struct LookupRows {
    node: String,
    /// A random number. With a row's position in the batch, it is the row's key.
    batch: u64,
    pub count: u32,
    bytes: Vec<u8>,
    /// A buffer for the text of one name.
    name: Vec<u8>,
}

/// An authority's answer to a resolver.
pub struct Refill {
    pub time: Micros,
    pub client: Addr,
    pub name: String,
    pub ttl: u32,
}

impl LookupRows {
    pub fn new(node: &str) -> Self {
        Self { node: node.into(), batch: fastrand::u64(..), count: 0, bytes: Vec::new(), name: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, lookup: &Lookup<'_>, is_recursive: bool) {
        let Some(Rtype(rtype)) = lookup.rtype else { return };
        let Some(rcode) = lookup.rcode else { return };
        let seconds = lookup.time / SECOND;
        self.name.clear();
        wire::name::write_text(lookup.name, &mut self.name);
        let day = (seconds / DAY as u64) as u16;
        let ttl = lookup.answers.first().map_or(lookup.hints.ttl, |answer| answer.ttl);
        row!(&mut self.bytes; day, seconds as u32, (lookup.time % SECOND) as u32, self.batch, self.count, self.node, lookup.client.bits());
        row!(&mut self.bytes; self.name, rtype, rcode, ttl, u8::from(is_recursive), u8::from(lookup.referral));
        self.count += 1;
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= PARCEL_BYTES
    }

    /// Takes out the rows, and starts a new batch.
    pub fn take(&mut self) -> Self {
        let next = Self { bytes: Vec::with_capacity(self.bytes.len()), ..Self::new(&self.node) };
        std::mem::replace(self, next)
    }

    pub fn send(&self, outlet: &Outlet) -> anyhow::Result<()> {
        outlet.add_rows(Table::Lookups, &self.bytes)
    }
}

/// The times of a node's first and last lookups in a period.
pub struct NodeSpan {
    pub node: String,
    pub first: Micros,
    pub last: Micros,
}

/// Reads the lookups that nodes have sent.
pub struct LookupTable<'a> {
    connection: &'a Connection,
}

impl<'a> LookupTable<'a> {
    pub(super) fn new(connection: &'a Connection) -> Self {
        Self { connection }
    }

    /// Gives `take` the first `limit` answers of all authorities for these names, or for any name that exists if none is
    /// given. Returns the nodes that answered anything in the period, and the times of their first and last lookups.
    pub fn refills(
        &self,
        names: &[Name],
        Rtype(rtype): Rtype,
        Range { start, end }: Range<Seconds>,
        limit: usize,
        mut take: impl FnMut(Refill),
    ) -> anyhow::Result<Vec<NodeSpan>> {
        let table = self.connection.path(Table::Lookups);
        let micros = "toInt64(toUInt32(time)) * 1000000 + microsecond";
        let rows = format!(
            "{table} WHERE day >= toDate({}) AND time >= toDateTime({start}) AND time < toDateTime({end}) AND is_recursive = 0",
            start / DAY
        );
        let named = if names.is_empty() {
            "rcode = 0".into()
        } else {
            format!("rcode IN (0, 3) AND name IN ({})", list(names, |name| quoted(&name.to_string())))
        };
        let query = format!(
            "SELECT at, client, name, toInt64(ttl) FROM (SELECT DISTINCT {micros} AS at, batch, position, client, name, ttl FROM {rows} \
             AND is_referral = 0 AND type = {rtype} AND {named}) ORDER BY at LIMIT {limit}"
        );
        self.connection.select(&query, |row| {
            let time = row.number()? as Micros;
            let client = Addr::from_bits(u128::from_be_bytes(row.bytes()?));
            take(Refill { time, client, name: row.text()?, ttl: row.number()? as u32 });
            Ok(())
        })?;
        let mut nodes = Vec::new();
        self.connection.select(
            &format!("SELECT node, min({micros}), max({micros}) FROM {rows} GROUP BY node"),
            |row| {
                nodes.push(NodeSpan {
                    node: row.text()?,
                    first: row.number()? as Micros,
                    last: row.number()? as Micros,
                });
                Ok(())
            },
        )?;
        Ok(nodes)
    }
}
