//! Every link, within a bound on memory.
//!
//! A shard's lock is held only for a search or a change, never while anything is awaited. Eviction is a clock with three
//! chances, and a new link has none. A flood of names would still drive that clock round until it had taken all that is
//! not in constant use. So a new link first looks for one of its own kind to replace, and the clock moves only if it finds
//! none nearby. A flood thus grows to about a tenth of a full cache, and from then on displaces itself.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use ipnet::IpNet;
use parking_lot::RwLock;
use wire::{Rtype, name};

use crate::classes::EcsChoice;
use crate::domains::registered_domain;
use crate::link::{Audience, Key, Link, LinkKind, Millis};

const MAX_SHARDS: usize = 256;
/// The smallest shard is well above the size of the largest link.
const MIN_SHARD_BYTES: usize = 256 << 10;
const CHANCES: u8 = 3;
/// How many links a new one looks at, for one of its own kind.
const LINKS_SEARCHED: usize = 64;

pub struct Cache {
    /// Links are sharded by name, so that one lock serves for all of a name's audiences.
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
    /// The bucket that the eviction clock's hand points at.
    hand: usize,
    /// The bucket at which the last search for a link of the same kind ended.
    search_hand: usize,
    /// For IPv4 and for IPv6, a bit for each prefix length that [`Audience::Within`] has had.
    scopes: [u64; 2],
}

pub struct CacheSize {
    pub links: usize,
    pub bytes: usize,
}

impl Cache {
    pub fn new(limit: usize) -> Self {
        let shards = (0..(limit / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS)).map(|_| RwLock::default()).collect();
        Self { shards, limit, hasher: RandomState::default(), evicted: AtomicU64::new(0) }
    }

    /// Of the links that a client with this choice of subnet may be given, the narrowest that is fresh; or else the last to expire.
    #[inline]
    pub fn find(&self, name: &[u8], kind: LinkKind, rtype: Rtype, ecs: EcsChoice, now: Millis) -> Option<Arc<Link>> {
        let hash = self.hasher.hash_one(name);
        let shard = self.shard(hash).read();
        let mut best = None::<&Arc<Link>>;
        let mut is_fresh = |audience| {
            let key = Key { kind, rtype, audience };
            let link = shard.links.find(self.hash(hash, key), |link| link.key == key && link.name() == name);
            best = link.filter(|link| best.is_none_or(|best| link.expires > best.expires)).or(best);
            best.is_some_and(|link| link.expires > now)
        };
        let is_found = ecs != EcsChoice::Shared && is_fresh(ecs.audience())
            || matches!(ecs, EcsChoice::Own(subnet) if shard.around(subnet).any(|scope| is_fresh(Audience::Within(scope))));
        if !is_found {
            is_fresh(Audience::Everyone);
        }
        best.cloned()
    }

    /// As [`Cache::find`], for a fresh link that is about to be used.
    #[inline]
    pub fn fresh(&self, name: &[u8], kind: LinkKind, rtype: Rtype, ecs: EcsChoice, now: Millis) -> Option<Arc<Link>> {
        let link = self.find(name, kind, rtype, ecs, now).filter(|link| link.expires > now)?;
        Self::touch(&link);
        Some(link)
    }

    /// Counts a use, which gives the link one more chance against eviction.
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
            if !shard.evict_alike(&link, now) {
                while !shard.advance(now) {}
            }
            self.evicted.fetch_add(1, Relaxed);
        }
        if let Audience::Within(scope) = link.key.audience {
            shard.scopes[usize::from(scope.addr().is_ipv6())] |= 1 << scope.prefix_len();
        }
        shard.bytes += link.bytes();
        shard.links.insert_unique(hash, link.clone(), |link| self.hash(self.hasher.hash_one(link.name()), link.key));
        link
    }

    /// Removes the links that match, and returns how many those were.
    pub fn remove(&self, matches: impl Fn(&Link) -> bool) -> usize {
        let of_shard = |shard: &RwLock<Shard>| {
            let mut shard = shard.write();
            let gone: Vec<_> = shard.links.extract_if(|link| matches(link)).collect();
            shard.bytes -= gone.iter().map(|link| link.bytes()).sum::<usize>();
            gone
        };
        self.shards.iter().map(|shard| of_shard(shard).len()).sum()
    }

    /// Gives `take` a copy of each shard's links in turn. No lock is held while it runs.
    pub fn each_shard(&self, take: impl FnMut(Vec<Arc<Link>>)) {
        self.shards.iter().map(|shard| shard.read().links.iter().cloned().collect()).for_each(take);
    }

    pub fn size(&self) -> CacheSize {
        let mut size = CacheSize { links: 0, bytes: 0 };
        for shard in &self.shards {
            let shard = shard.read();
            size.links += shard.links.len();
            size.bytes += shard.bytes;
        }
        size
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
    /// The prefixes around a subnet that links may be for, the longest first.
    fn around(&self, subnet: IpNet) -> impl Iterator<Item = IpNet> {
        let scopes = self.scopes[usize::from(subnet.addr().is_ipv6())];
        let lens = (1..=subnet.prefix_len()).rev().filter(move |len| scopes >> len & 1 == 1);
        lens.filter_map(move |len| Some(IpNet::new(subnet.addr(), len).ok()?.trunc()))
    }

    /// Evicts an unused link that has expired or is of the same kind as `new`, and says whether there was one nearby.
    ///
    /// Links of one registered domain are of one kind. So are all failures and names that do not exist, since random
    /// names in any number of domains come to that.
    fn evict_alike(&mut self, new: &Link, now: Millis) -> bool {
        let domain = registered_domain(new.name());
        let mut links_left = LINKS_SEARCHED.min(self.links.len());
        while links_left > 0 {
            self.search_hand = (self.search_hand + 1) % self.links.num_buckets();
            let Ok(entry) = self.links.get_bucket_entry(self.search_hand) else { continue };
            links_left -= 1;
            let link = entry.get();
            let uses = link.uses.load(Relaxed);
            let is_of_domain = || name::is_within(link.name(), domain);
            if uses == 0 && (link.expires <= now || link.is_negative() && new.is_negative() || is_of_domain()) {
                self.bytes -= entry.remove().0.bytes();
                return true;
            }
            // A flood whose names are each asked twice must come round to its own links too.
            if uses > 0 && is_of_domain() {
                link.uses.store(uses - 1, Relaxed);
            }
        }
        false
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
