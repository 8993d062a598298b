//! How a memory bound is shared among the tables.

/// How many entries each table may hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub names: usize,
    pub addresses: usize,
    /// Pairs of a name and a client that asked for it.
    pub pairs: usize,
    /// Answers remembered for bytes by name.
    pub bindings: usize,
    /// Messages that wait for their other half.
    pub unpaired: usize,
    /// Lookups that wait in case their zone proves to be a blocklist.
    pub held: usize,
    /// Rows of each of the smaller tables.
    pub rows: usize,
}

impl Limits {
    pub const DEFAULT_BYTES: u64 = 256 << 20;
    pub const LEAST_BYTES: u64 = 1 << 20;

    /// The shares are such that all the tables, full at once, stay within `bytes`.
    pub fn within(bytes: u64) -> Self {
        let share = |at_default: u64| {
            (u128::from(at_default) * u128::from(bytes) / u128::from(Self::DEFAULT_BYTES)).clamp(256, 1 << 25) as usize
        };
        Self {
            names: share(700_000),
            addresses: share(200_000),
            pairs: share(2_500_000),
            bindings: share(200_000),
            unpaired: share(50_000),
            held: share(120_000),
            rows: share(14_000),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::within(Self::DEFAULT_BYTES)
    }
}
