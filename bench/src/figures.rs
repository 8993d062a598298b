//! One figure, measured once a round.

#[derive(Clone, Default)]
pub struct Rounds(pub Vec<f64>);

impl Rounds {
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub fn most(&self) -> f64 {
        self.quantile(1.0)
    }

    /// The median of the round-by-round ratios, and their middle half. Drift between rounds cancels out.
    pub fn against(&self, base: &Self) -> String {
        let ratios = Self(self.0.iter().zip(&base.0).map(|(ours, theirs)| ours / theirs).collect());
        format!("{:.2} ({:.2} to {:.2})", ratios.median(), ratios.quantile(0.25), ratios.quantile(0.75))
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }
}

/// The order in which `count` rivals take their turns: each round starts one further on.
pub fn interleaved(rounds: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..rounds).flat_map(move |round| (0..count).map(move |turn| (round + turn) % count))
}

/// Prints a Markdown table's title and header.
pub fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
