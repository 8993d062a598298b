//! Every link, within a bound on memory.
//!
//! A shard's lock is held only for a search or a change, never while anything is awaited. Eviction is a clock with three
//! chances, and a new link has none, so a flood of names that are asked once displaces little but its own.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use ipnet::IpNet;
use parking_lot::RwLock;
use wire::Rtype;

use crate::classes::Label;
use crate::link::{Audience, Key, Link, Millis, Shelf};

const MAX_SHARDS: usize = 256;
/// Well above the largest link.
const LEAST_SHARD_BYTES: usize = 256 << 10;
const CHANCES: u8 = 3;

pub struct Cache {
    /// By name, so that one lock serves for all of a name's audiences.
    shards: Box<[RwLock<Shard>]>,
    pub limit: usize,
    hasher: RandomState,
    pub evicted: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Shard {
    links: HashTable<Arc<Link>>,
    bytes: usize,
    hand: usize,
    /// By family, a bit for each length that [`Audience::Within`] has had.
    scopes: [u64; 2],
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        let shards = (0..(limit / LEAST_SHARD_BYTES).clamp(1, MAX_SHARDS)).map(|_| RwLock::default()).collect();
        Self { shards, limit, hasher: RandomState::default(), evicted: AtomicU64::new(0) }
    }

    /// Of the links that a client with this label may be given, the narrowest that is fresh; or else the last to expire.
    #[inline]
    pub fn find(&self, name: &[u8], (shelf, rtype): (Shelf, Rtype), label: Label, now: Millis) -> Option<Arc<Link>> {
        let hash = self.hasher.hash_one(name);
        let shard = self.shard(hash).read();
        let mut best = None::<&Arc<Link>>;
        let mut is_fresh = |audience| {
            let key = Key { shelf, rtype, audience };
            let link = shard.links.find(self.hash(hash, key), |link| link.key == key && link.name() == name);
            best = link.filter(|link| best.is_none_or(|best| link.expires > best.expires)).or(best);
            best.is_some_and(|link| link.expires > now)
        };
        let is_found = label != Label::Shared && is_fresh(label.audience())
            || matches!(label, Label::Own(own) if shard.around(own).any(|scope| is_fresh(Audience::Within(scope))));
        if !is_found {
            is_fresh(Audience::Everyone);
        }
        best.cloned()
    }

    /// As [`Cache::find`], for a fresh link that is about to be used.
    #[inline]
    pub fn fresh(&self, name: &[u8], kind: (Shelf, Rtype), label: Label, now: Millis) -> Option<Arc<Link>> {
        self.find(name, kind, label, now).filter(|link| link.expires > now).inspect(|link| Self::touch(link))
    }

    #[inline]
    pub fn touch(link: &Link) {
        let uses = link.uses.load(Relaxed);
        if uses < CHANCES {
            link.uses.store(uses + 1, Relaxed);
        }
    }

    pub fn insert(&self, link: Link, now: Millis) -> Arc<Link> {
        let name_hash = self.hasher.hash_one(link.name());
        let link = Arc::new(link);
        let hash = self.hash(name_hash, link.key);
        let mut shard = self.shard(name_hash).write();
        if let Ok(old) = shard.links.find_entry(hash, |old| old.key == link.key && old.name() == link.name()) {
            let (old, _) = old.remove();
            shard.bytes -= old.bytes();
            link.uses.store(old.uses.load(Relaxed), Relaxed);
        }
        let Some(room) = (self.limit / self.shards.len()).checked_sub(link.bytes()) else { return link };
        while shard.bytes > room {
            self.evicted.fetch_add(shard.advance(now).into(), Relaxed);
        }
        if let Audience::Within(scope) = link.key.audience {
            shard.scopes[usize::from(scope.addr().is_ipv6())] |= 1 << scope.prefix_len();
        }
        shard.bytes += link.bytes();
        shard.links.insert_unique(hash, link.clone(), |link| self.hash(self.hasher.hash_one(link.name()), link.key));
        link
    }

    /// Returns how many went.
    pub fn remove(&self, goes: impl Fn(&Link) -> bool) -> usize {
        let of_shard = |shard: &RwLock<Shard>| {
            let mut shard = shard.write();
            let gone: Vec<_> = shard.links.extract_if(|link| goes(link)).collect();
            shard.bytes -= gone.iter().map(|link| link.bytes()).sum::<usize>();
            gone
        };
        self.shards.iter().map(|shard| of_shard(shard).len()).sum()
    }

    /// `take` holds no lock.
    pub fn each_shard(&self, take: impl FnMut(Vec<Arc<Link>>)) {
        self.shards.iter().map(|shard| shard.read().links.iter().cloned().collect()).for_each(take);
    }

    /// How many links there are, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        let shards = self.shards.iter().map(RwLock::read);
        shards.fold((0, 0), |(links, bytes), shard| (links + shard.links.len(), bytes + shard.bytes))
    }

    #[inline]
    fn shard(&self, name_hash: u64) -> &RwLock<Shard> {
        &self.shards[((u128::from(name_hash) * self.shards.len() as u128) >> 64) as usize]
    }

    #[inline]
    fn hash(&self, name_hash: u64, key: Key) -> u64 {
        self.hasher.hash_one((name_hash, key))
    }
}

impl Shard {
    /// The prefixes around `own` that links may be for, the longest first.
    fn around(&self, own: IpNet) -> impl Iterator<Item = IpNet> {
        let scopes = self.scopes[usize::from(own.addr().is_ipv6())];
        let lens = (1..=own.prefix_len()).rev().filter(move |len| scopes >> len & 1 == 1);
        lens.filter_map(move |len| Some(IpNet::new(own.addr(), len).ok()?.trunc()))
    }

    /// Moves the hand on by one, and says whether that evicted a link.
    fn advance(&mut self, now: Millis) -> bool {
        self.hand = (self.hand + 1) % self.links.num_buckets();
        let Ok(entry) = self.links.get_bucket_entry(self.hand) else { return false };
        let link = entry.get();
        let uses = entry.get().uses.load(Relaxed);
        if uses > 0 {
            link.uses.store(if link.expires > now { uses - 1 } else { 0 }, Relaxed);
            return false;
        }
        self.bytes -= entry.remove().0.bytes();
        true
    }
}
