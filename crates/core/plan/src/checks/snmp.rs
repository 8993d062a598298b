//! The keys of SNMP, which an `snmp` check and a site's switch share.

use std::fmt;
use std::sync::Arc;

use input::{Problems, Table, Value};
use steer::Target;

use super::read::{Timing, port, text, timing};
use super::{Check, Test};

pub const PORT: u16 = 161;
const MAX_OIDS: usize = 256;
/// RFC 2578, section 3.5.
const MAX_ARCS: usize = 128;
/// IF-MIB's ifHCOutOctets, before the interface's index.
const OUT_OCTETS: [u32; 11] = [1, 3, 6, 1, 2, 1, 31, 1, 1, 1, 10];
const HASHES: [&str; 6] = ["md5", "sha", "sha-224", "sha-256", "sha-384", "sha-512"];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Snmp {
    pub security: Security,
    pub oids: Vec<Vec<u32>>,
    /// What the value must be, as text.
    pub expect: Option<String>,
    /// Nothing else tells whether the server is alive.
    pub alone: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Security {
    Community(String),
    /// Version 3. `auth` is a hash and its password; `privacy` is the password for AES-128.
    User {
        name: String,
        auth: Option<(&'static str, String)>,
        privacy: Option<String>,
    },
}

impl fmt::Debug for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl Snmp {
    pub fn oids_text(&self) -> String {
        self.oids
            .iter()
            .map(|oid| oid.iter().map(u32::to_string).collect::<Vec<_>>().join("."))
            .collect::<Vec<_>>()
            .join(",")
    }
}

pub fn check(table: &mut Table, alone: bool, problems: &mut Problems) -> Option<Snmp> {
    let security = security(table, problems);
    let value = table.take("oid");
    let expect = table.take("expect");
    if value.is_none() {
        problems.error(&table.place, "an snmp check needs an `oid`, such as \"1.3.6.1.4.1.2021.10.1.5.1\"");
    }
    let expect =
        expect.and_then(|value| value.as_integer().map(|number| number.to_string()).or_else(|| text(&value, problems)));
    Some(Snmp { oids: vec![oid(&value?, problems)?], security: security?, expect, alone })
}

/// One of a site's `switches`.
pub fn switch(mut table: Table, problems: &mut Problems) -> Option<Arc<Check>> {
    let errors = problems.errors();
    let address = table.take("address");
    let address = address.and_then(|value| value.parsed("an IP address", problems, |text| text.parse().ok()));
    let port = port(&mut table, Some(PORT), problems);
    let security = security(&mut table, problems);
    let Timing { every, timeout } = timing(&mut table, 10, problems);
    let indexes: Vec<u32> =
        table.list("interfaces").iter().filter_map(|value| value.integer(1..=i32::MAX as u32, problems)).collect();
    let mut oids: Vec<Vec<u32>> = indexes.into_iter().map(|index| [&OUT_OCTETS[..], &[index]].concat()).collect();
    oids.extend(table.list("oids").iter().filter_map(|value| oid(value, problems)));
    oids.sort();
    oids.dedup();
    if (address.is_none() || !(1..=MAX_OIDS).contains(&oids.len())) && problems.errors() == errors {
        problems.error(
            &table.place,
            format!("a switch needs an `address`, and 1 to {MAX_OIDS} `interfaces` (by ifIndex) or `oids`"),
        );
    }
    table.finish("a switch", problems);
    let test = Test::Octets(Snmp { security: security?, oids, expect: None, alone: false }).into();
    Some(Arc::new(Check {
        target: Target::Address(address?),
        port: port?,
        test,
        every,
        timeout,
        public_only: false,
        voting: None,
    }))
}

fn oid(value: &Value, problems: &mut Problems) -> Option<Vec<u32>> {
    value.parsed("an OID in numbers, such as \"1.3.6.1.2.1.1.3.0\"; `snmptranslate -On` gives them", problems, |text| {
        let arcs: Vec<u32> =
            text.trim_start_matches('.').split('.').map(|arc| arc.parse().ok()).collect::<Option<_>>()?;
        Some(arcs).filter(|arcs| arcs.len() <= MAX_ARCS && matches!(arcs[..], [0..=1, 0..=39, ..] | [2, _, ..]))
    })
}

fn security(table: &mut Table, problems: &mut Problems) -> Option<Security> {
    // A wrong value is not repeated in the error, since it may be a secret.
    let mut secret = |key: &'static str, min_len: usize| {
        let value = table.take(key)?;
        let secret = value.as_text().filter(|text| (min_len..=255).contains(&text.len()));
        if secret.is_none() {
            problems.error(&value.place, format!("`{key}` must be text in quotes, of {min_len} to 255 bytes"));
        }
        Some(secret.unwrap_or_default().to_owned())
    };
    let community = secret("community", 1);
    let user = secret("user", 1);
    // A password has at least 8 characters (RFC 3414, section 11.2).
    let password = secret("auth_password", 8);
    let privacy = secret("privacy_password", 8);
    let hash = table.take("auth").and_then(|value| value.choice(&HASHES.map(|hash| (hash, hash)), problems));
    let fault = match (community, user) {
        (Some(community), None) if password.is_none() && privacy.is_none() && hash.is_none() => {
            return Some(Security::Community(community));
        }
        (None, Some(_)) if password.is_none() && (privacy.is_some() || hash.is_some()) => {
            "`auth` and `privacy_password` need `auth_password` too"
        }
        (None, Some(name)) => {
            return Some(Security::User {
                name,
                auth: password.map(|password| (hash.unwrap_or("sha"), password)),
                privacy,
            });
        }
        _ => "SNMP needs either `community` (version 2c), or `user` with any passwords (version 3)",
    };
    problems.error(&table.place, fault);
    None
}
