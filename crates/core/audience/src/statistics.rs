//! Intervals for a count of arrivals.

/// The normal quantile for 97.5%.
pub const Z: f64 = 1.959_964;
/// And for 95%.
pub const Z_ONE_SIDE: f64 = 1.644_854;
/// From here on the approximation of Wilson and Hilferty is good to a part in a thousand.
const LARGE: f64 = 20.0;

/// The quantile of the time until `count` arrivals at rate 1, for the probability that has the normal quantile `z`, which
/// is one of those above or its negative.
pub fn gamma(count: f64, z: f64) -> f64 {
    if count >= LARGE {
        return roughly(count, z);
    }
    let tail = if z.abs() < Z { 0.05 } else { 0.025 };
    let whole = |count: u32| {
        let fewer = |time: f64| {
            (0..count)
                .scan((-time).exp(), |term, k| Some(std::mem::replace(term, *term * time / f64::from(k + 1))))
                .sum::<f64>()
        };
        root([0.0, 3.0 * LARGE], |time| fewer(time) - if z > 0.0 { tail } else { 1.0 - tail })
    };
    let below = count.max(1.0).floor();
    whole(below as u32) + (count - below).max(0.0) * (whole(below as u32 + 1) - whole(below as u32))
}

/// As [`gamma`], for any `z`.
pub fn roughly(count: f64, z: f64) -> f64 {
    count * (1.0 - 1.0 / (9.0 * count) + z / (3.0 * count.sqrt())).powi(3)
}

/// A 95% interval around a rate that is as well known as one from `count` arrivals.
pub fn interval(rate: f64, count: f64, has_unfinished: bool) -> [f64; 2] {
    let count = count.max(1.0);
    [gamma(count, -Z), gamma(count + f64::from(has_unfinished), Z)].map(|limit| rate * limit / count)
}

/// Where `falling` passes through 0.
pub fn root(mut span: [f64; 2], falling: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..24 {
        let middle = span[0].midpoint(span[1]);
        span[usize::from(falling(middle) < 0.0)] = middle;
    }
    span[0].midpoint(span[1])
}

/// Where a function with one peak has it, and its value there: by golden section.
pub fn peak([mut low, mut high]: [f64; 2], function: impl Fn(f64) -> f64) -> (f64, f64) {
    const PART: f64 = 0.618_033_988_75;
    let at = |place: f64| (place, function(place));
    let mut left = at(high - PART * (high - low));
    let mut right = at(low + PART * (high - low));
    for _ in 0..18 {
        if left.1 < right.1 {
            low = left.0;
            left = right;
            right = at(low + PART * (high - low));
        } else {
            high = right.0;
            right = left;
            left = at(high - PART * (high - low));
        }
    }
    left
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Halves of the chi-squared table's figures for 2, 20 and 200 degrees of freedom.
    #[test]
    fn quantiles_agree_with_the_tables() {
        for (count, low, high) in [(1.0, 0.02532, 3.6889), (10.0, 4.7954, 17.0848), (100.0, 81.364, 120.529)] {
            assert!((gamma(count, -Z) / low - 1.0).abs() < 1e-3 && (gamma(count, Z) / high - 1.0).abs() < 1e-3);
        }
        assert!((gamma(1.0, Z_ONE_SIDE) - 2.9957).abs() < 1e-3);
    }
}
