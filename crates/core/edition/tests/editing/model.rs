//! A small zone in which names of every kind keep running into each other, and the random changes that it goes through.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use dnssec::{Algorithm, Keyring, Signer};
use edition::{ServiceIndex, Sources};
use fastrand::Rng;
use input::{MemoryFiles, Place, Problems};
use transfer::Differences;
use wire::{Name, Rtype};
use zone::{Change, Gives, Overlay, Record, Zone};

pub const NOW: u32 = 1_800_000_000;

pub fn name(relative: &str) -> Name {
    Name::parse(&if relative.is_empty() { "z".into() } else { format!("{relative}.z") }).unwrap()
}

/// Every name that a change can touch.
pub fn names() -> Vec<Name> {
    let labels = ["a", "b", "*", "m"];
    let mut all = vec![String::new()];
    for top in labels {
        all.push(top.into());
        for middle in &labels[..3] {
            all.extend([format!("{middle}.{top}"), format!("a.{middle}.{top}")]);
        }
    }
    all.iter().map(|relative| name(relative)).collect()
}

pub fn soa(serial: u32, minimum: u32) -> Record {
    let numbers = [serial, 1, 1, 1, minimum].map(u32::to_be_bytes);
    Record::new(name("").wire(), Rtype::SOA, 300, &[&[0, 0], numbers.as_flattened()].concat())
}

pub fn signer(id: u32, ring: &Keyring) -> Arc<Signer> {
    Signer::new(id.into(), &name(""), ring, NOW + id, 86_400).unwrap().into()
}

/// Ed25519 always gives the same signature for the same data, so signed zones can be compared byte by byte.
pub fn keys() -> Keyring {
    Keyring::new(Algorithm::Ed25519, 0).unwrap()
}

pub fn sources_of(base: Zone) -> Sources {
    Sources {
        base: base.into(),
        differences: Differences::default(),
        services: Arc::default(),
        offered: None,
        is_offer_current: false,
        alias_addresses: Vec::new(),
        signer: None,
        adds_records: true,
        follows_primary: false,
        has_secondaries: true,
    }
}

/// Loads records as a file, which is the way that does without edits.
pub fn load(records: impl IntoIterator<Item = Record>, services: &[Overlay]) -> Option<zone::Loaded> {
    let line = |Record { owner, rtype, ttl, data }: Record| {
        let hex: String = data.iter().map(|byte| format!("{byte:02x}")).collect();
        format!("{}. {ttl} TYPE{} \\# {} {hex}\n", Name::from_wire(&owner), rtype.0, data.len())
    };
    let path = Path::new("z");
    let files = MemoryFiles::default().with(path, records.into_iter().map(line).collect::<String>());
    let source = zone::Source {
        origin: &name(""),
        path,
        named_at: &Place::whole(path),
        services,
        forward: None,
        is_signed_here: false,
    };
    zone::load(&source, &files, &mut Problems::default())
}

#[derive(Clone)]
pub struct Model {
    pub file: BTreeSet<Record>,
    loaded: Arc<zone::Loaded>,
    pub services: Vec<Overlay>,
    pub sources: Sources,
    ring: Keyring,
    signers: u32,
}

fn random_record(rng: &mut Rng) -> Record {
    let owner = rng.choice(names()).unwrap();
    let host = name(rng.choice(["a.a", "m"]).unwrap());
    let (rtype, data) = match rng.u8(..20) {
        0..7 => (Rtype::A, vec![192, 0, 2, rng.u8(..3)]),
        7..13 => (Rtype::TXT, vec![1, rng.u8(..2)]),
        13..15 => (Rtype::CNAME, host.wire().into()),
        15..18 => (Rtype::NS, host.wire().into()),
        18 => (Rtype::DS, vec![0, 1, 15, 2, 9]),
        _ => (Rtype::DNAME, host.wire().into()),
    };
    Record::new(owner.wire(), rtype, rng.choice([60, 600]).unwrap(), &data)
}

impl Model {
    pub fn new(is_signed: bool) -> Self {
        let file = BTreeSet::from([soa(1, 60)]);
        let loaded = Arc::new(load(file.clone(), &[]).unwrap());
        let ring = keys();
        let sources = Sources { signer: is_signed.then(|| signer(0, &ring)), ..sources_of(loaded.zone.share()) };
        Self { file, loaded, services: Vec::new(), sources, ring, signers: 0 }
    }

    /// Gives nothing if the change is one that the plan's compiler would refuse.
    pub fn changed(&self, rng: &mut Rng) -> Option<Self> {
        let mut next = self.clone();
        match rng.u8(..24) {
            0..11 => next.update(rng),
            11..16 => next.edit_file(rng)?,
            16..19 => next.change_services(rng)?,
            19..22 => next.offer(rng),
            22 => next.sources.alias_addresses = (0..rng.u8(..3)).map(|last| [198, 51, 100, last].into()).collect(),
            _ if rng.u8(..4) == 0 => next.sources.has_secondaries ^= true,
            _ => {
                next.signers += 1;
                let is_signed = next.sources.signer.is_some() ^ (rng.u8(..4) == 0);
                next.sources.signer = is_signed.then(|| signer(next.signers, &next.ring));
            }
        }
        let gives_apex_addresses = |service: &Overlay| service.name == name("") && service.gives != Gives::NameServers;
        (next.sources.alias_addresses.is_empty() || !next.services.iter().any(gives_apex_addresses)).then_some(next)
    }

    fn update(&mut self, rng: &mut Rng) {
        let mut change = Change::default();
        for _ in 0..rng.usize(1..5) {
            let record = random_record(rng);
            let is_apex = *record.owner == *name("").wire();
            let at_name = change.at(&record.owner);
            match rng.u8(..8) {
                0..3 => at_name.added.push(record),
                3 => at_name.removed.push(record),
                4 => at_name.cleared.push(record.rtype),
                _ => at_name.cleared.push(if is_apex { record.rtype } else { Rtype::ANY }),
            }
        }
        let effect = self.sources.differences.effect_of(&change, &self.sources.base).unwrap();
        self.sources.differences = self.sources.differences.with(effect);
    }

    fn edit_file(&mut self, rng: &mut Rng) -> Option<()> {
        self.file.retain(|record| record.rtype == Rtype::SOA || rng.u8(..6) > 0);
        self.file.extend((0..rng.usize(..4)).map(|_| random_record(rng)));
        if rng.u8(..8) == 0 {
            self.file.retain(|record| record.rtype != Rtype::SOA);
            self.file.insert(soa(rng.u32(..300), rng.choice([60, 60, 30])?));
        }
        self.loaded = load(self.file.clone(), &self.services)?.into();
        self.sources.base = self.loaded.zone.share().into();
        Some(())
    }

    fn change_services(&mut self, rng: &mut Rng) -> Option<()> {
        let owner = rng.choice(names())?;
        self.services.retain(|service| service.name != owner && rng.u8(..4) > 0);
        let (gives, types) = match rng.u8(..6) {
            0 => (Gives::Alias, vec![Rtype::CNAME]),
            1 => (Gives::NameServers, vec![Rtype::NS]),
            2 => (Gives::Addresses, vec![Rtype::A]),
            _ => (Gives::Addresses, vec![Rtype::A, Rtype::AAAA]),
        };
        let place = Place::whole(Path::new("plan"));
        self.services.insert(0, Overlay { name: owner, id: 0, gives, types, ttl: 20, place });
        for (id, service) in (0..).zip(&mut self.services) {
            service.id = id;
        }

        let afresh = load(self.file.clone(), &self.services);
        self.loaded = match self.loaded.with_services(&self.services) {
            Some(reused) => {
                crate::checks::assert_same(&reused.zone, &afresh.expect("a zone is reused only if it would load").zone);
                reused.into()
            }
            None => afresh?.into(),
        };
        self.sources.base = self.loaded.zone.share().into();
        self.sources.services = ServiceIndex::new(&self.services).into();
        self.sources.is_offer_current = false;
        Some(())
    }

    pub fn offer(&mut self, rng: &mut Rng) {
        let mut offered = Vec::new();
        for Overlay { name: owner, gives, types, .. } in &self.services {
            let data =
                if *gives == Gives::Addresses { vec![203, 0, 113, rng.u8(..2)] } else { name("m").wire().into() };
            if *gives == Gives::NameServers || rng.u8(..4) > 0 {
                offered.push(Record::new(owner.wire(), types[0], 20, &data));
            }
        }
        offered.sort();
        self.sources.offered = Some(offered.into());
        self.sources.is_offer_current = true;
    }
}
