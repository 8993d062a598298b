//! Noisy samples to figures that hold still.

/// How far a mean must move before the figure that steering uses follows it.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub absolute: f64,
    pub relative: f64,
}

impl Band {
    pub(crate) fn follow(self, shown: f64, mean: f64) -> f64 {
        match mean {
            // Or what is left of a fault that has passed would show for ever.
            _ if mean < self.absolute / 8.0 && shown >= self.absolute / 4.0 => 0.0,
            _ if (mean - shown).abs() > self.absolute.max(self.relative * shown) => mean,
            _ => shown,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Smoothed {
    mean: f64,
    pub shown: f64,
}

impl Smoothed {
    /// A step shows to two thirds after three samples.
    const WEIGHT: f64 = 0.3;

    /// The first sample stands alone.
    pub fn after(earlier: Option<Self>, sample: f64, band: Band) -> Self {
        let Some(Self { mean, shown }) = earlier else { return Self { mean: sample, shown: sample } };
        let mean = mean + Self::WEIGHT * (sample - mean);
        Self { mean, shown: band.follow(shown, mean) }
    }
}
