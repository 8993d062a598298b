//! Counts of this second's like responses to each network, in a table of a fixed size.

use std::hash::Hasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use siphasher::sip::SipHasher13;

use crate::Secret;

/// With `WAYS` counts each, 2 MiB in all.
const ROWS: usize = 1 << 16;
const WAYS: usize = 4;
/// A slot has 24 bits of its key's hash, 16 of the second, and then the count.
const COUNT: u64 = (1 << 24) - 1;
const SECOND: u64 = 0xffff << 24;
const TAG: u64 = !(SECOND | COUNT);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Send,
    /// A reply without records goes in its place, by which a real client can go on.
    Slip,
    Drop,
}

/// All workers share one. They take no lock, so of two counts made at the same instant one may be lost.
pub struct Limiter {
    rows: Box<[[AtomicU64; WAYS]]>,
    key: SipHasher13,
    rate: u32,
    slip: u32,
}

impl Limiter {
    /// Past `rate` in a second, one response in `slip` slips; none if that is 0. The secret keeps others from choosing rows.
    pub fn new(rate: u32, slip: u32, secret: &Secret) -> Self {
        Self {
            rows: (0..ROWS).map(|_| Default::default()).collect(),
            key: SipHasher13::new_with_key(secret),
            rate,
            slip,
        }
    }

    /// Counts one response. Those that are alike have one `likeness`.
    pub fn judge(&self, client: IpAddr, likeness: u64, now: u32) -> Verdict {
        let mut hasher = self.key;
        hasher.write_u64(network(client));
        hasher.write_u64(likeness);
        let hash = hasher.finish();
        let row = &self.rows[hash as usize % ROWS];
        let label = hash & TAG | u64::from(now) << 24 & SECOND;
        let slots = row.each_ref().map(|slot| slot.load(Relaxed));
        let (way, count) = match slots.iter().position(|slot| slot & !COUNT == label) {
            Some(way) => (way, (slots[way] & COUNT).min(COUNT - 1) + 1),
            // The lowest count makes room, so a crowd of others cannot make it forget a flood.
            None => {
                let worth = |way: &usize| if (slots[*way] ^ label) & SECOND == 0 { slots[*way] & COUNT } else { 0 };
                ((0..WAYS).min_by_key(worth).unwrap_or(0), 1)
            }
        };
        row[way].store(label | count, Relaxed);
        match (count as u32).checked_sub(self.rate + 1) {
            None => Verdict::Send,
            Some(excess) if excess.checked_rem(self.slip) == Some(0) => Verdict::Slip,
            Some(_) => Verdict::Drop,
        }
    }
}

/// An IPv4 /24, or an IPv6 /56.
fn network(client: IpAddr) -> u64 {
    match client {
        IpAddr::V4(address) => u64::from(address.to_bits() >> 8),
        IpAddr::V6(address) => (address.to_bits() >> 72) as u64 | 1 << 63,
    }
}

#[cfg(test)]
mod tests {
    use Verdict::{Drop, Send, Slip};

    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn past_the_rate_one_in_so_many_slips_until_the_next_second() {
        for (slip, past) in [(2, [Slip, Drop, Slip, Drop]), (1, [Slip; 4]), (0, [Drop; 4])] {
            let limiter = Limiter::new(2, slip, &[1; 16]);
            let verdicts = [(); 6].map(|()| limiter.judge(ip("192.0.2.1"), 7, 100));
            assert_eq!(verdicts[..], [&[Send; 2][..], &past].concat());
            assert_eq!(limiter.judge(ip("192.0.2.1"), 7, 101), Send);
        }
    }

    #[test]
    fn a_network_shares_its_count_and_other_networks_and_responses_do_not() {
        let limiter = Limiter::new(1, 0, &[1; 16]);
        let clients = ["192.0.2.1", "192.0.2.254", "192.0.3.1", "2001:db8::1", "2001:db8:0:ff::1", "2001:db8:0:100::1"];
        assert_eq!(clients.map(|client| limiter.judge(ip(client), 7, 0)), [Send, Drop, Send, Send, Drop, Send]);
        assert_eq!(limiter.judge(ip("192.0.2.1"), 8, 0), Send);
    }

    #[test]
    fn a_crowd_four_times_the_table_is_served_and_hides_no_flood() {
        let limiter = Limiter::new(5, 0, &[2; 16]);
        let victim = ip("2001:db8::1");
        (0..5).for_each(|_| _ = limiter.judge(victim, 7, 0));
        let crowd = (0..(4 * ROWS * WAYS) as u32).map(|network| IpAddr::V4((network << 8).into()));
        assert_eq!(crowd.filter(|client| limiter.judge(*client, 7, 0) != Send).count(), 0);
        assert_eq!(limiter.judge(victim, 7, 0), Drop);
    }
}
