//! Whether a resolver's cache can be read without changing it, and how its entries end.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use wire::{Name, Rcode};

use crate::asker::{Asker, Seen};

/// The canary is looked at so often, and so far apart: enough to see its TTL fall twice, and to meet most of several caches.
const LOOKS: usize = 20;
const LOOKS_APART: Duration = Duration::from_millis(120);
/// The canary's TTL must outlast those looks.
const LEAST_CANARY_TTL: u32 = 5;
/// A canary with a longer TTL than this is not watched until it expires.
const LONGEST_AWAITED_TTL: u32 = 120;
/// Below this TTL, neither Unbound nor BIND is sure to prefetch.
const LEAST_TO_PREFETCH: u32 = 10;
const LET_US_LOOK: &str = "allow that for this host: Unbound's `access-control: ... allow_snoop`, BIND's `allow-query-cache`, \
    PowerDNS's `allow_no_rd`, or Waypost's `probers`";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// Absent if the canary could not show it.
    pub prefetches: Option<bool>,
    pub was_seen_to_expire: bool,
    /// It still gives an entry out in the second in which its TTL is 0.
    pub serves_zero: bool,
    /// The canary's TTL, if it was seen whole.
    pub canary_ttl: Option<u32>,
    /// The TTL to which the resolver cuts longer ones.
    pub cap: Option<u32>,
    /// The code with which it replies to a miss.
    pub(crate) miss_rcode: u16,
}

impl Traits {
    pub(crate) fn describe(&self) -> String {
        let mut text = String::from(match self.prefetches {
            Some(true) => "it prefetches",
            Some(false) => "it does not prefetch",
            None => "it may prefetch",
        });
        if self.serves_zero {
            text += "; its entries last a second longer than their TTL";
        }
        if let Some(cap) = self.cap {
            text += &format!("; it caps TTLs at {cap} s");
        }
        if !self.was_seen_to_expire {
            text += "; stale answers are not ruled out, since the canary's TTL is too long to wait for";
        }
        text
    }
}

/// One sighting of the canary in the cache.
struct Hit {
    left: u32,
    /// When its TTL will reach 0.
    end: Instant,
}

struct Trial<'a> {
    asker: &'a Asker,
    resolver: SocketAddr,
    canary: &'a Name,
}

pub async fn qualify(
    asker: &Asker,
    resolver: SocketAddr,
    canary: &Name,
    stated: Option<u32>,
) -> Result<Traits, String> {
    let trial = Trial { asker, resolver, canary };
    let miss_rcode = trial.miss_rcode().await?;
    let was_absent = asker.look(resolver, canary).await.seen == Seen::Nothing(miss_rcode);
    let (ttl, end) = trial.fill().await?;
    let mut traits = Traits {
        prefetches: None,
        was_seen_to_expire: false,
        serves_zero: false,
        canary_ttl: was_absent.then_some(ttl),
        cap: None,
        miss_rcode,
    };
    if ttl <= LONGEST_AWAITED_TTL {
        sleep_until(end + Duration::from_millis(1450)).await;
        if matches!(asker.look(resolver, canary).await.seen, Seen::Hit(_)) {
            let fix = "turn that off (Unbound's `serve-expired`, BIND's `stale-answer-client-timeout`), or name a canary that nobody else asks for";
            return Err(format!("it gives out entries that have expired; {fix}"));
        }
        let (ttl, end) = trial.fill().await?;
        traits.was_seen_to_expire = true;
        traits.canary_ttl = Some(ttl);
        if ttl <= LONGEST_AWAITED_TTL {
            sleep_until(end - Duration::from_millis(600)).await;
            asker.fill(resolver, canary).await;
            sleep_until(end + Duration::from_millis(450)).await;
            let seen = asker.look(resolver, canary).await.seen;
            traits.serves_zero = seen == Seen::Hit(0);
            traits.prefetches = Some(matches!(seen, Seen::Hit(2..))).filter(|does| *does || ttl >= LEAST_TO_PREFETCH);
        }
    }
    Ok(Traits { cap: traits.canary_ttl.filter(|ttl| Some(*ttl) < stated), ..traits })
}

impl Trial<'_> {
    /// A name that nobody has asked for must stay unknown to it. Returns the code of its reply.
    async fn miss_rcode(&self) -> Result<u16, String> {
        match self.asker.look_for_nothing(self.resolver, self.canary).await {
            [Seen::Nothing(_), Seen::Nothing(rcode)] if rcode != Rcode::NxDomain as u16 => Ok(rcode),
            [Seen::Silence, _] | [_, Seen::Silence] => Err(format!("it does not reply to queries without recursion; if it is running, {LET_US_LOOK}")),
            [Seen::Authoritative, _] => Err("it answers for the canary's zone itself; name a canary that it has to fetch".into()),
            _ => Err("it resolves even without recursion, so probes would fill its cache; in Unbound, use `stub-zone` in place of \
                      `forward-zone`, or else probe the resolver that it forwards to"
                .into()),
        }
    }

    /// Has the canary cached, and watches its TTL fall. Returns that TTL, and when it will reach 0.
    async fn fill(&self) -> Result<(u32, Instant), String> {
        let mut filled = self.asker.fill(self.resolver, self.canary).await.seen;
        if let Seen::Hit(left) = filled
            && left < LEAST_CANARY_TTL
        {
            sleep(Duration::from_secs(u64::from(left) + 2)).await;
            filled = self.asker.fill(self.resolver, self.canary).await.seen;
        }
        let ttl = match filled {
            Seen::Hit(ttl) if ttl >= LEAST_CANARY_TTL => ttl,
            Seen::Hit(ttl) => {
                return Err(format!("it gives the canary a TTL of {ttl} s; name one with a TTL of 10 to 60 s"));
            }
            Seen::Nothing(rcode) if rcode == Rcode::Refused as u16 => {
                return Err(format!("it refuses this host; {LET_US_LOOK}"));
            }
            _ => return Err(format!("it cannot resolve the canary `{}`; name one that it can", self.canary)),
        };
        let mut hits = Vec::new();
        let mut others = 0;
        for _ in 0..LOOKS {
            sleep(LOOKS_APART).await;
            let look = self.asker.look(self.resolver, self.canary).await;
            match look.seen {
                Seen::Hit(left) => hits.push(Hit { left, end: look.at + Duration::from_secs(left.into()) }),
                Seen::Silence => {}
                _ => others += 1,
            }
        }
        // A prefetch makes the end later; only another cache makes it sooner.
        let goes_back =
            hits.array_windows().any(|[earlier, later]| later.end + Duration::from_millis(1200) < earlier.end);
        let fall = hits.array_windows().rfind(|[earlier, later]| later.left < earlier.left);
        match fall {
            _ if hits.is_empty() => Err(format!("it shows nothing of its cache without recursion; {LET_US_LOOK}")),
            _ if others > 0 || goes_back => {
                Err("several caches answer at this address; list each by an address of its own".into())
            }
            None => Err("its TTLs do not fall; probe the resolver behind it, if it has one".into()),
            Some([_, Hit { left, end }]) => Ok((ttl.max(*left), *end)),
        }
    }
}
