//! What any number of geo databases know of each address.

use std::io::{Read, Seek};
use std::iter::Peekable;
use std::net::IpAddr;

use foldhash::HashMap;

use crate::map::{AddressMapBuilder, Numbering, Span};
use crate::mmdb::{Database, DatabaseError};
use crate::rules::PlaceCache;
use crate::{AddressMap, Code, Coordinates, Facts, layouts};

/// Whether a database that could be read had any of the [`Facts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Facts,
    NoFacts,
}

/// The databases as two tables. That of locations is the large one: a city database gives it eight million ranges. It
/// depends on nothing in the plan, so every plan and every service shares it. The other holds what a location does not
/// imply, which is little but AS numbers.
pub struct Geography {
    /// Holds positions in `coordinates` and `usual_areas`.
    pub(crate) locations: AddressMap,
    /// The first stands for no location.
    pub(crate) coordinates: Vec<Option<Coordinates>>,
    /// For each location, the area of the first address that has it.
    usual_areas: Vec<Area>,
    /// Holds positions in `details`.
    detail_map: AddressMap,
    details: Vec<Detail>,
    /// Has each fact that any address has.
    sample: Facts,
    pub(crate) places: PlaceCache,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Area {
    continent: Option<Code>,
    country: Option<Code>,
    region: Option<[u8; 3]>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Detail {
    /// Absent if it is the usual one of the location.
    area: Option<Area>,
    asn: Option<u32>,
}

/// An address's values in the two tables.
#[derive(Clone, Copy, Default)]
struct Entry {
    location: u32,
    detail: u32,
}

impl Default for Geography {
    fn default() -> Self {
        Builder::new().finish()
    }
}

impl Geography {
    /// The size of the largest database that is read.
    pub const MAX_BYTES: u64 = 4 << 30;

    /// Takes each range's first address and facts, each family's in order.
    pub fn from_ranges(ranges: impl IntoIterator<Item = (IpAddr, Facts)>) -> Self {
        let mut builder = Builder::new();
        for (start, facts) in ranges {
            let entry = builder.entry(facts);
            builder.start_range(start, entry);
        }
        builder.finish()
    }

    /// Adds a database in MaxMind's format. Where two know the same thing of an address, the earlier one is believed.
    pub fn add(&mut self, database: impl Read + Seek) -> Result<Contents, DatabaseError> {
        let mut other = Self::read(database)?;
        if other.is_empty() {
            return Ok(Contents::NoFacts);
        }
        if self.is_empty() {
            *self = other;
        } else if other.sample.location.is_none() {
            let details = self.details_of(merged(self, &other));
            self.take_details(details, other.sample);
        } else if self.sample.location.is_none() {
            let details = other.details_of(merged(self, &other));
            other.take_details(details, self.sample);
            *self = other;
        } else {
            *self = Self::from_ranges(merged(self, &other));
        }
        Ok(Contents::Facts)
    }

    #[inline]
    pub fn facts_of(&self, address: IpAddr) -> Facts {
        self.facts(Entry { location: self.locations.get(address), detail: self.detail_map.get(address) })
    }

    /// The facts of an address, and a span around it that has the same.
    #[inline]
    pub(crate) fn facts_and_span(&self, address: IpAddr) -> (Facts, Span) {
        let (location, location_span) = self.locations.span(address);
        let (detail, detail_span) = self.detail_map.span(address);
        (self.facts(Entry { location, detail }), location_span.overlap(detail_span))
    }

    /// How many ranges a pass over the geography reads.
    pub(crate) fn size(&self) -> usize {
        self.locations.ranges() + self.detail_map.ranges()
    }

    /// A map of what `f` makes of each address's facts, which it is given without the location. It is called once for
    /// each distinct set of them.
    pub fn map_without_locations(&self, mut f: impl FnMut(&Facts) -> u32) -> AddressMap {
        let mut values: HashMap<(Area, Option<u32>), u32> = HashMap::default();
        let mut previous = None;
        self.locations.zip(&self.detail_map, |location, detail| {
            let Detail { area, asn } = self.details[detail as usize];
            let area = area.unwrap_or(self.usual_areas[location as usize]);
            let key = (area, asn);
            let value = match previous {
                Some((previous_key, value)) if previous_key == key => value,
                _ => *values.entry(key).or_insert_with(|| f(&Facts { asn, ..area.into() })),
            };
            previous = Some((key, value));
            value
        })
    }

    /// Whether some address has the fact whose presence `has` tests.
    pub fn knows(&self, has: impl Fn(&Facts) -> bool) -> bool {
        has(&self.sample)
    }

    pub fn is_empty(&self) -> bool {
        self.sample == Facts::default()
    }

    #[inline]
    fn facts(&self, entry: Entry) -> Facts {
        let Detail { area, asn } = self.details[entry.detail as usize];
        let area = area.unwrap_or(self.usual_areas[entry.location as usize]);
        Facts { asn, location: self.coordinates[entry.location as usize], ..area.into() }
    }

    fn ranges(&self) -> impl Iterator<Item = (IpAddr, Facts)> {
        let both = side_by_side(self.locations.starts(), self.detail_map.starts());
        both.map(|(start, location, detail)| (start, self.facts(Entry { location, detail })))
    }

    /// The details of `ranges`, which must have this geography's locations. A database without locations is merged in
    /// this way, so that the large table is not copied.
    fn details_of(&self, ranges: impl Iterator<Item = (IpAddr, Facts)>) -> DetailsBuilder {
        let mut details = DetailsBuilder::new();
        for (start, facts, location) in side_by_side(ranges, self.locations.starts()) {
            let detail = details.number(facts, self.usual_areas[location as usize]);
            details.map.start_range(start, detail);
        }
        details
    }

    fn take_details(&mut self, details: DetailsBuilder, sample: Facts) {
        self.details = details.numbering.into_items();
        self.detail_map = details.map.finish();
        self.sample = self.sample.or(sample);
    }

    fn read(file: impl Read + Seek) -> Result<Self, DatabaseError> {
        let Database { tree, data } = Database::open(file)?;
        let mut builder = Builder::new();
        // Networks share records, and decoding one is the slow part.
        let mut decoded: HashMap<u32, Entry> = HashMap::default();
        let mut previous = None;
        tree.walk(|network| {
            // A range that is no single prefix takes several networks.
            let current = Some((network.start.is_ipv6(), network.record));
            if std::mem::replace(&mut previous, current) == current {
                return Ok(());
            }
            let entry = match network.record.map(|offset| (offset, decoded.get(&offset))) {
                None => Entry::default(),
                Some((_, Some(entry))) => *entry,
                Some((offset, None)) => {
                    let entry = builder.entry(data.record(offset, layouts::is_wanted)?.facts());
                    decoded.insert(offset, entry);
                    entry
                }
            };
            builder.start_range(network.start, entry);
            Ok(())
        })?;
        // These go before the tables' indexes are built, to keep the peak low.
        drop((data, decoded));
        Ok(builder.finish())
    }
}

/// The ranges of both, with the facts of `earlier` wherever it has them.
fn merged(earlier: &Geography, later: &Geography) -> impl Iterator<Item = (IpAddr, Facts)> {
    side_by_side(earlier.ranges(), later.ranges()).map(|(start, earlier, later)| (start, earlier.or(later)))
}

impl From<Facts> for Area {
    fn from(Facts { continent, country, region, .. }: Facts) -> Self {
        Self { continent, country, region }
    }
}

impl From<Area> for Facts {
    #[inline]
    fn from(Area { continent, country, region }: Area) -> Self {
        Self { continent, country, region, asn: None, location: None }
    }
}

struct DetailsBuilder {
    map: AddressMapBuilder,
    numbering: Numbering<Detail>,
}

impl DetailsBuilder {
    fn new() -> Self {
        Self { map: AddressMapBuilder::new(), numbering: Numbering::starting_with(&[Detail::default()]) }
    }

    fn number(&mut self, facts: Facts, usual_area: Area) -> u32 {
        let area = Some(facts.into()).filter(|area| *area != usual_area);
        self.numbering.number(Detail { area, asn: facts.asn })
    }
}

struct Builder {
    locations: AddressMapBuilder,
    coordinates: Numbering<Option<Coordinates>>,
    usual_areas: Vec<Area>,
    details: DetailsBuilder,
    sample: Facts,
}

impl Builder {
    fn new() -> Self {
        Self {
            locations: AddressMapBuilder::new(),
            coordinates: Numbering::starting_with(&[None]),
            usual_areas: vec![Area::default()],
            details: DetailsBuilder::new(),
            sample: Facts::default(),
        }
    }

    fn entry(&mut self, facts: Facts) -> Entry {
        self.sample = self.sample.or(facts);
        let location = self.coordinates.number(facts.location);
        if location as usize == self.usual_areas.len() {
            self.usual_areas.push(facts.into());
        }
        Entry { location, detail: self.details.number(facts, self.usual_areas[location as usize]) }
    }

    fn start_range(&mut self, start: IpAddr, entry: Entry) {
        self.locations.start_range(start, entry.location);
        self.details.map.start_range(start, entry.detail);
    }

    fn finish(self) -> Geography {
        Geography {
            coordinates: self.coordinates.into_items(),
            details: self.details.numbering.into_items(),
            locations: self.locations.finish(),
            detail_map: self.details.map.finish(),
            usual_areas: self.usual_areas,
            sample: self.sample,
            places: PlaceCache::default(),
        }
    }
}

/// Cuts two lists of ranges, as [`AddressMap::starts`] gives them, wherever either starts one.
fn side_by_side<A: Copy + Default, B: Copy + Default>(
    ours: impl Iterator<Item = (IpAddr, A)>,
    theirs: impl Iterator<Item = (IpAddr, B)>,
) -> impl Iterator<Item = (IpAddr, A, B)> {
    fn advance<T>(ranges: &mut Peekable<impl Iterator<Item = (IpAddr, T)>>, to: IpAddr, current: &mut T) {
        if let Some((_, value)) = ranges.next_if(|(start, _)| *start == to) {
            *current = value;
        }
    }
    let mut ours = ours.peekable();
    let mut theirs = theirs.peekable();
    let mut our_value = A::default();
    let mut their_value = B::default();
    std::iter::from_fn(move || {
        let next_starts = [ours.peek().map(|(start, _)| *start), theirs.peek().map(|(start, _)| *start)];
        let start = next_starts.into_iter().flatten().min()?;
        advance(&mut ours, start, &mut our_value);
        advance(&mut theirs, start, &mut their_value);
        Some((start, our_value, their_value))
    })
}
