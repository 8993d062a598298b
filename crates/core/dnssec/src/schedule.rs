//! A zone's keys through their lives. The zone-signing key is published ahead (RFC 6781, section 4.1.1.1), and the
//! key-signing key signs beside its successor until the parent has moved (section 4.1.2).

use serde::{Deserialize, Serialize};

use crate::{Algorithm, Pair};

/// What the operator sets. All but the algorithm are seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub algorithm: Algorithm,
    pub validity: u32,
    pub zsk_lifetime: u32,
    pub ksk_lifetime: u32,
    /// How long a change may take to reach every server of the zone, or of its parent.
    pub propagation: u32,
}

/// How long caches keep the zone's keys, and its longest-lived set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ttls {
    pub keys: u32,
    pub longest: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Ksk,
    Zsk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// The key is in the DNSKEY set, but caches may not have it yet.
    Published,
    /// A key-signing key that waits for the parent's DS.
    Ready,
    Active,
    /// The key has been replaced, but caches may still have what depends on it.
    Retired,
}

/// One key of a ring, as it is stored.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub role: Role,
    pub stage: Stage,
    /// When it came to that stage, in Unix time.
    pub since: u64,
    /// What caches were told then, if the next step waits for them: a TTL that is lowered later shortens no wait.
    pub ttl: u32,
    /// The private key, in base64.
    pub pkcs8: String,
}

/// All the keys of one zone. The older key of a role comes first.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring {
    pub algorithm: Algorithm,
    pub keys: Vec<Held>,
}

/// What the parent was just found to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parent {
    Unknown,
    Lacks,
    /// A DS for the newest key, with this TTL.
    Has(u32),
}

const NO_RANDOMNESS: &str = "no key can be made: the system gives no random numbers";

impl Held {
    fn enter(&mut self, stage: Stage, now: u64, ttl: u32) {
        self.stage = stage;
        self.since = now;
        self.ttl = ttl;
    }
}

impl Keyring {
    pub fn new(algorithm: Algorithm, now: u64) -> Result<Self, String> {
        let mut ring = Self { algorithm, keys: Vec::new() };
        ring.add(Role::Ksk, Stage::Active, now, 0)?;
        ring.add(Role::Zsk, Stage::Active, now, 0)?;
        Ok(ring)
    }

    /// The keys, ready to sign. A ring that could not sign a zone is refused.
    pub fn open(&self) -> Result<Vec<Pair>, String> {
        for (role, name) in [(Role::Ksk, "key-signing"), (Role::Zsk, "zone-signing")] {
            if self.keys.iter().filter(|key| key.role == role && key.stage == Stage::Active).count() != 1 {
                return Err(format!("it must have one active {name} key"));
            }
        }
        self.pairs()
    }

    fn pairs(&self) -> Result<Vec<Pair>, String> {
        let open = |(at, key)| Pair::open(self.algorithm, key).ok_or(format!("key {} is not a valid key", at + 1));
        self.keys.iter().enumerate().map(open).collect()
    }

    fn add(&mut self, role: Role, stage: Stage, since: u64, ttl: u32) -> Result<(), String> {
        loop {
            let pkcs8 = data_encoding::BASE64.encode(&self.algorithm.generate().ok_or(NO_RANDOMNESS)?);
            self.keys.push(Held { role, stage, since, ttl, pkcs8 });
            // Validators give up early on keys that share a tag.
            let tags: Vec<u16> = self.pairs()?.iter().map(|key| key.tag).collect();
            if tags.split_last().is_some_and(|(new, others)| !others.contains(new)) {
                return Ok(());
            }
            self.keys.pop();
        }
    }

    fn find(&self, role: Role, stage: Stage) -> Option<usize> {
        self.keys.iter().position(|key| key.role == role && key.stage == stage)
    }

    /// When a key's stage may end, if time can end it.
    pub fn due(&self, key: &Held, policy: &Policy) -> Option<u64> {
        let wait = match (key.role, key.stage) {
            (_, Stage::Published | Stage::Retired) => key.ttl.saturating_add(policy.propagation),
            // The key waits for its successor, or for the parent.
            (role, _) if self.keys.iter().filter(|other| other.role == role).count() > 1 => return None,
            (Role::Ksk, _) => policy.ksk_lifetime,
            (Role::Zsk, _) => policy.zsk_lifetime,
        };
        Some(key.since.saturating_add(wait.into()))
    }

    /// Whether the next step depends on what the parent has.
    pub fn awaits_parent(&self) -> bool {
        self.find(Role::Ksk, Stage::Ready).or(self.find(Role::Ksk, Stage::Retired)).is_some()
    }

    /// The ring after one step of each role, if any is due. A wait starts only when its step is taken, so a node that
    /// has been stopped for long skips none.
    pub fn step(&self, policy: &Policy, ttls: Ttls, parent: Parent, now: u64) -> Result<Option<Self>, String> {
        let mut next = self.clone();
        next.step_ksk(policy, ttls, parent, now)?;
        next.step_zsk(policy, ttls, now)?;
        Ok((next != *self).then_some(next))
    }

    /// A key-signing key is published, becomes ready once caches have it, and takes over when the parent has its DS.
    fn step_ksk(&mut self, policy: &Policy, ttls: Ttls, parent: Parent, now: u64) -> Result<(), String> {
        let role = Role::Ksk;
        if let Some(published) = self.find_due(role, Stage::Published, policy, now) {
            self.keys[published].enter(Stage::Ready, now, 0);
        } else if let Parent::Has(ds_ttl) = parent
            && let Some(ready) = self.find(role, Stage::Ready)
        {
            self.replace_active(ready, Stage::Retired, now, ds_ttl);
        } else if parent == Parent::Lacks
            && let Some(retired) = self.find(role, Stage::Retired)
        {
            // The parent has gone back, or some of its servers are behind.
            self.replace_active(retired, Stage::Ready, now, 0);
        } else if matches!(parent, Parent::Has(_))
            && let Some(retired) = self.find_due(role, Stage::Retired, policy, now)
        {
            self.keys.remove(retired);
        } else if self.find_due(role, Stage::Active, policy, now).is_some() {
            self.add(role, Stage::Published, now, ttls.keys)?;
        }
        Ok(())
    }

    /// A zone-signing key is published, and takes over once caches have it. The old one stays while its signatures may.
    fn step_zsk(&mut self, policy: &Policy, ttls: Ttls, now: u64) -> Result<(), String> {
        let role = Role::Zsk;
        if let Some(published) = self.find_due(role, Stage::Published, policy, now) {
            self.replace_active(published, Stage::Retired, now, ttls.longest);
        } else if let Some(retired) = self.find_due(role, Stage::Retired, policy, now) {
            self.keys.remove(retired);
        } else if self.find_due(role, Stage::Active, policy, now).is_some() {
            self.add(role, Stage::Published, now, ttls.keys)?;
        }
        Ok(())
    }

    /// The position of the key in this role and stage, if its time in the stage is up.
    fn find_due(&self, role: Role, stage: Stage, policy: &Policy, now: u64) -> Option<usize> {
        self.find(role, stage).filter(|at| self.due(&self.keys[*at], policy).is_some_and(|due| due <= now))
    }

    /// Makes the key at `successor` the active one of its role. The key that was goes to `old_stage`, with `old_ttl`.
    fn replace_active(&mut self, successor: usize, old_stage: Stage, now: u64, old_ttl: u32) {
        if let Some(active) = self.find(self.keys[successor].role, Stage::Active) {
            self.keys[active].enter(old_stage, now, old_ttl);
        }
        self.keys[successor].enter(Stage::Active, now, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: Policy =
        Policy { algorithm: Algorithm::P256, validity: 0, zsk_lifetime: 1000, ksk_lifetime: 5000, propagation: 10 };

    /// Each change in the stages of one role's keys, with its time.
    fn story(role: Role, until: u64, parent: impl Fn(u64) -> Parent) -> Vec<String> {
        let mut ring = Keyring::new(Algorithm::P256, 0).unwrap();
        let mut told = Vec::new();
        let stages =
            |ring: &Keyring| Vec::from_iter(ring.keys.iter().filter(|key| key.role == role).map(|key| key.stage));
        for now in 0..until {
            if let Some(next) = ring.step(&POLICY, Ttls { keys: 60, longest: 300 }, parent(now), now).unwrap() {
                told.extend((stages(&next) != stages(&ring)).then(|| format!("{now} {:?}", stages(&next))));
                next.open().unwrap();
                ring = next;
            }
        }
        told
    }

    #[test]
    fn a_zone_signing_key_is_known_before_it_signs_and_kept_while_its_signatures_are() {
        let told = story(Role::Zsk, 2000, |_| Parent::Unknown);
        assert_eq!(told, ["1000 [Active, Published]", "1070 [Retired, Active]", "1380 [Active]"]);
    }

    #[test]
    fn a_key_signing_key_stays_until_the_parent_has_had_its_successor_for_a_whole_ttl() {
        assert_eq!(story(Role::Ksk, 20_000, |_| Parent::Lacks), ["5000 [Active, Published]", "5070 [Active, Ready]"]);
        let parent = |now| match now {
            6000..6050 | 7000..7100 | 7500.. => Parent::Has(100),
            7100..7500 => Parent::Unknown,
            _ => Parent::Lacks,
        };
        let later = ["6000 [Retired, Active]", "6050 [Active, Ready]", "7000 [Retired, Active]", "7500 [Active]"];
        assert_eq!(story(Role::Ksk, 9000, parent)[2..], later);
    }
}
