//! Noisy samples to figures that hold still.

/// How far a mean must move before the figure that steering uses follows it.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub absolute: f64,
    pub relative: f64,
}

impl Band {
    /// The figure to show next, given the one that is shown and the latest mean.
    pub(crate) fn follow(self, shown: f64, mean: f64) -> f64 {
        // A mean that has all but reached 0 is shown as 0, or what is left of a fault that has passed would show for ever.
        if mean < self.absolute / 8.0 && shown >= self.absolute / 4.0 {
            0.0
        } else if (mean - shown).abs() > self.absolute.max(self.relative * shown) {
            mean
        } else {
            shown
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Smoothed {
    mean: f64,
    pub shown: f64,
}

impl Smoothed {
    /// The weight of a new sample. With it, the mean has made two thirds of a step after three samples.
    const WEIGHT: f64 = 0.3;

    /// The first sample stands alone.
    pub fn after(earlier: Option<Self>, sample: f64, band: Band) -> Self {
        let Some(Self { mean, shown }) = earlier else { return Self { mean: sample, shown: sample } };
        let mean = mean + Self::WEIGHT * (sample - mean);
        Self { mean, shown: band.follow(shown, mean) }
    }
}
