//! Which addresses to serve for an alias whose target may give only a part of its pool at each lookup.
//!
//! Serving just the last answer would give such a zone a new serial, new signatures and a transfer at each lookup.
//! Serving all that was seen lately would keep a dead address after a target has failed over. The two are told apart by
//! whether addresses keep coming back: until they do, the last answer is served.

use std::net::IpAddr;

/// These two limits are for each address family.
const MAX_SERVED: usize = 32;
const MAX_REMEMBERED: usize = 256;
/// An address is forgotten once it has been absent for as long as the pool takes to go round this many times. Where the
/// target draws at random, one that is still in the pool is absent for that long about once in 3,000 times.
const ROUNDS: u32 = 8;
/// After so many lookups that bring an absent address back, a target counts as rotating. One that fails over and back
/// has one, and one that then fails over again has two.
const RETURNS_OF_A_ROTATION: u32 = 3;
/// No address is remembered for more seconds than this, however large the pool and its TTL.
const LONGEST_ABSENCE: u32 = 3600;

/// The addresses of one family.
#[derive(Default)]
pub struct Rotation {
    /// The remembered addresses, in the order in which they were first seen.
    seen: Vec<Sighting>,
    /// The longest TTL seen. A resolver gives only what is left of a TTL, so the longest is the nearest to the target's
    /// own.
    longest_ttl: u32,
    /// How many lookups have brought an address back lately.
    returns: u32,
    /// Seconds since the last of those.
    since_return: u32,
}

struct Sighting {
    address: IpAddr,
    /// The seconds since an answer last had the address. It is 0 for those of the last answer.
    absent_for: u32,
}

/// One lookup's answer.
pub struct Answer<'a> {
    pub addresses: &'a [IpAddr],
    /// The TTL in seconds, which must be at least 1.
    pub ttl: u32,
    /// Seconds since the lookup before, and at least 1.
    pub after: u32,
}

impl Rotation {
    /// Goes on from what was `served` before a restart. A first answer that is only a part of that shows a rotation.
    pub fn resume(served: &[IpAddr], first_answer: &[IpAddr]) -> Self {
        let is_a_part =
            first_answer.len() < served.len() && first_answer.iter().all(|address| served.contains(address));
        let seen = served.iter().map(|&address| Sighting { address, absent_for: 0 }).collect();
        Self { seen, longest_ttl: 0, returns: if is_a_part { RETURNS_OF_A_ROTATION } else { 0 }, since_return: 0 }
    }

    /// Takes an answer, and returns the addresses to serve, sorted.
    pub fn observe(&mut self, Answer { addresses, ttl, after }: Answer<'_>) -> Vec<IpAddr> {
        if addresses.is_empty() {
            *self = Self::default();
            return Vec::new();
        }
        self.longest_ttl = self.longest_ttl.max(ttl);
        self.since_return = self.since_return.saturating_add(after);
        if self.seen.iter().any(|sighting| sighting.absent_for > 0 && addresses.contains(&sighting.address)) {
            self.returns = self.returns.saturating_add(1);
            self.since_return = 0;
        }
        for sighting in &mut self.seen {
            let is_present = addresses.contains(&sighting.address);
            sighting.absent_for = if is_present { 0 } else { sighting.absent_for.saturating_add(after) };
        }
        for &address in addresses.iter().take(MAX_REMEMBERED) {
            if self.seen.iter().all(|sighting| sighting.address != address) {
                self.seen.push(Sighting { address, absent_for: 0 });
            }
        }
        self.forget_the_absent(addresses.len());

        let is_rotating = self.returns >= RETURNS_OF_A_ROTATION;
        let served = self.seen.iter().filter(|sighting| is_rotating || sighting.absent_for == 0);
        let mut served: Vec<IpAddr> = served.take(MAX_SERVED).map(|sighting| sighting.address).collect();
        served.sort();
        served
    }

    fn forget_the_absent(&mut self, answer_len: usize) {
        let lookups_a_round = self.seen.len().div_ceil(answer_len) as u32;
        let longest_absence = self.longest_ttl.saturating_mul(ROUNDS * lookups_a_round).min(LONGEST_ABSENCE);
        if self.since_return > longest_absence {
            self.returns = 0;
        }
        self.seen.retain(|sighting| sighting.absent_for <= longest_absence);
        while self.seen.len() > MAX_REMEMBERED
            && let Some(longest_absent) = (0..self.seen.len()).max_by_key(|at| self.seen[*at].absent_for)
        {
            self.seen.remove(longest_absent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(last_bytes: impl IntoIterator<Item = u8>) -> Vec<IpAddr> {
        last_bytes.into_iter().map(|last| IpAddr::from([192, 0, 2, last])).collect()
    }

    fn observe(rotation: &mut Rotation, addresses: &[IpAddr]) -> Vec<IpAddr> {
        rotation.observe(Answer { addresses, ttl: 20, after: 20 })
    }

    #[test]
    fn a_pool_that_is_drawn_from_at_random_is_served_whole_and_seldom_changes() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut rotation = Rotation::default();
        let mut served: Vec<_> =
            (0..1000).map(|_| observe(&mut rotation, &hosts(random.choose_multiple(1..=6, 2)))).collect();
        assert_eq!(served[30], hosts(1..=6));
        served.dedup();
        assert!(served.len() < 12, "{}", served.len());
    }

    #[test]
    fn an_address_that_leaves_the_pool_goes_after_eight_rounds() {
        let mut rotation = Rotation::default();
        for last in [1, 2, 3, 1, 2, 3] {
            observe(&mut rotation, &hosts([last]));
        }
        let still_served = (1..=2).cycle().take_while(|last| observe(&mut rotation, &hosts([*last])).len() == 3);
        assert_eq!(still_served.count(), 8 * 3);
    }

    #[test]
    fn a_target_that_fails_over_and_back_and_over_again_is_followed() {
        let mut rotation = Rotation::default();
        for last in [1, 1, 2, 2, 1, 1, 2, 2] {
            assert_eq!(observe(&mut rotation, &hosts([last])), hosts([last]));
        }
    }

    #[test]
    fn a_target_that_never_repeats_itself_fills_no_more_than_the_limit() {
        let mut rotation = Rotation::default();
        for number in 0..2000u32 {
            let answer: Vec<IpAddr> = (0..8).map(|offset| (8 * number + offset).to_be_bytes().into()).collect();
            assert_eq!(observe(&mut rotation, &answer), answer);
        }
        assert_eq!(rotation.seen.len(), MAX_REMEMBERED);
    }
}
