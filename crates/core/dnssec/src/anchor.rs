//! A trust anchor that follows its zone's key changes (RFC 5011).

use wire::{Name, Set};

use crate::signature::MAX_KEYS;
use crate::{Checker, Flaw, Key, Verified};

/// How long a new key must be seen before it is trusted.
const HOLD_DOWN: u64 = 30 * 86_400;

/// A trust anchor as the operator gave it. A DNSKEY is held as its DS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub zone: Name,
    pub digests: Vec<Vec<u8>>,
}

/// A key, without its revocation flag, that has been seen in the zone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Learnt {
    pub key: Vec<u8>,
    pub state: KeyState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyState {
    /// The key has been seen since this Unix time, and is trusted once the hold-down has passed.
    Pending(u64),
    Trusted,
    Revoked,
}

impl Anchor {
    /// Verifies the zone's DNSKEY set, and brings `learnt` up to date with it.
    pub fn verify(&self, set: &Set, learnt: &mut Vec<Learnt>, checker: &mut Checker) -> Result<Verified, Flaw> {
        let zone = self.zone.wire();
        let keys = set.data.iter().filter_map(|data| Key::parse(data)).take(MAX_KEYS);
        let (revoked, mut keys): (Vec<Key<'_>>, Vec<Key<'_>>) = keys.partition(|key| key.is_revoked());
        // Only a key itself can revoke it. A thief may have used it to add others, so those that wait start again.
        for key in revoked {
            let plain = key.unrevoked();
            if self.trusts(&plain, learnt) && checker.verify(set, zone, &[key]).is_ok() {
                learnt.retain(|other| other.key != plain && !matches!(other.state, KeyState::Pending(_)));
                learnt.push(Learnt { key: plain, state: KeyState::Revoked });
            }
        }
        let trusted: Vec<Key<'_>> = keys.extract_if(.., |key| self.trusts(key.data, learnt)).collect();
        let verified = checker.verify(set, zone, &trusted)?;

        keys.retain(|key| key.is_entry_point() && key.is_supported());
        learnt.retain(|old| !matches!(old.state, KeyState::Pending(_)) || keys.iter().any(|key| key.data == old.key));
        for key in keys {
            let has_room = learnt.len() < 4 * MAX_KEYS;
            match learnt.iter_mut().find(|old| old.key == key.data).map(|old| &mut old.state) {
                Some(state @ &mut KeyState::Pending(since)) if checker.now.saturating_sub(since) >= HOLD_DOWN => {
                    *state = KeyState::Trusted
                }
                None if has_room => learnt.push(Learnt { key: key.data.into(), state: KeyState::Pending(checker.now) }),
                _ => {}
            }
        }
        Ok(verified)
    }

    fn trusts(&self, key: &[u8], learnt: &[Learnt]) -> bool {
        let digests: Vec<&[u8]> = self.digests.iter().map(Vec::as_slice).collect();
        match learnt.iter().find(|known| known.key == key) {
            Some(known) => known.state == KeyState::Trusted,
            None => Key::parse(key).is_some_and(|key| key.is_named_by(self.zone.wire(), &digests)),
        }
    }
}
