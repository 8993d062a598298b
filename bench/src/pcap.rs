//! Writes simulated traffic as a capture.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

/// A midnight, in microseconds.
pub const START: u64 = 1_800_057_600_000_000;

pub struct Pcap(BufWriter<File>);

impl Pcap {
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut out = BufWriter::with_capacity(1 << 20, File::create(path)?);
        out.write_all([0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).as_flattened())?;
        Ok(Self(out))
    }

    pub fn packet(&mut self, time: u64, [from, to]: [([u8; 4], u16); 2], message: &[u8]) -> io::Result<()> {
        let out = &mut self.0;
        let len = message.len() as u16;
        out.write_all(
            [time / 1_000_000, time % 1_000_000, 42 + u64::from(len), 42 + u64::from(len)]
                .map(|n| (n as u32).to_le_bytes())
                .as_flattened(),
        )?;
        out.write_all(
            [0, 0, 0, 0, 0, 0, 0x0800, 0x4500, 28 + len, 0, 0, 0x4011, 0].map(u16::to_be_bytes).as_flattened(),
        )?;
        out.write_all([from.0, to.0].as_flattened())?;
        out.write_all([from.1, to.1, 8 + len, 0].map(u16::to_be_bytes).as_flattened())?;
        out.write_all(message)
    }

    pub fn finish(self) -> io::Result<()> {
        self.0.into_inner()?.sync_all()
    }
}

/// Draws numbers from 0 up, each with a chance in proportion to one over its rank.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(count: usize) -> Self {
        Self((1..=count).scan(0.0, |sum, rank| Some(*sum + 1.0 / rank as f64).inspect(|next| *sum = *next)).collect())
    }

    pub fn draw(&self, rng: &mut fastrand::Rng) -> usize {
        let drawn = rng.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|sum| *sum < drawn)
    }
}
