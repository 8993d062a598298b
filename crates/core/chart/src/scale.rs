//! The vertical axis. It starts at 0, and ends at a round number whose half is round too.

/// Where the grid lines are, from the top down, as shares of the scale.
pub const GRID: [f64; 3] = [1.0, 0.5, 0.0];

#[derive(Clone, Copy)]
pub struct Scale {
    pub top: f64,
}

impl Scale {
    /// Fits closely: the top has two significant digits, of which the second is even.
    pub fn close(highest: f64) -> Self {
        let unit = 2.0 * 10f64.powf(highest.max(1e-9).log10().floor() - 1.0);
        Self { top: (highest / unit).ceil().max(1.0) * unit }
    }

    /// The same for counts, where the half must be a whole number.
    pub fn whole(highest: u64) -> Self {
        let highest = highest.max(1);
        Self { top: highest.next_multiple_of(2 * 10u64.pow(highest.ilog10().saturating_sub(1))) as f64 }
    }

    /// Has few tops to choose from, so that a chart that is redrawn with new figures seldom changes its scale.
    pub fn steady(highest: f64) -> Self {
        if highest <= 0.0 {
            return Self { top: 1.0 };
        }
        let power = 10f64.powf(highest.log10().floor());
        let mut tops = [1.0, 1.2, 1.6, 2.0, 3.0, 4.0, 6.0, 8.0].into_iter().map(|digits| digits * power);
        Self { top: tops.find(|top| *top >= highest).unwrap_or(10.0 * power) }
    }

    /// The labels of the grid lines, from the top down.
    pub fn labels(self, show: impl Fn(f64) -> String) -> [String; 3] {
        GRID.map(|share| show(self.top * share))
    }

    /// How tall a value is drawn in a plot of this height.
    pub fn length(self, value: f64, plot_height: f64) -> f64 {
        plot_height * value / self.top
    }

    /// How far below the top of the plot a value is drawn.
    pub fn y(self, value: f64, plot_height: f64) -> f64 {
        plot_height - self.length(value, plot_height)
    }
}
