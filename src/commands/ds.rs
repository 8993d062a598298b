//! `waypost ds`.

use std::path::Path;

use anyhow::{Context, bail};
use input::{did_you_mean, printable};
use protocol::{KeyStatus, ZoneStatus};
use serde::Serialize;
use wire::Name;

use crate::client::Client;
use crate::output::{Format, Rows, emit, remark};

const SHA_256: u8 = 2;
const KEY_SIGNING_FLAGS: u16 = 257;

/// Registrars ask for either the digest or the key.
#[derive(Serialize)]
struct Ds<'a> {
    zone: &'a str,
    key_tag: u16,
    algorithm: u8,
    digest_type: u8,
    digest: &'a str,
    flags: u16,
    public_key: &'a str,
}

pub fn run(config: &Path, zone: Option<Name>, format: Format) -> anyhow::Result<()> {
    let status = Client::of(config)?.status()?;
    let wanted = zone.map(|zone| zone.to_string());
    let is_signed = |zone: &&ZoneStatus| zone.features.iter().any(|feature| feature == "signed");
    let zones: Vec<_> = status
        .zones
        .iter()
        .filter(is_signed)
        .filter(|it| wanted.as_ref().is_none_or(|name| *name == it.zone))
        .collect();
    match &wanted {
        _ if !zones.is_empty() => {}
        None => bail!("the node signs no zone; set `sign = true` for one, and reload"),
        Some(name) if status.zones.iter().any(|zone| zone.zone == *name) => {
            bail!("the node does not sign zone `{name}`; set `sign = true` for it, and reload")
        }
        Some(name) => {
            let hint = did_you_mean(name, status.zones.iter().map(|zone| &*zone.zone));
            bail!("the node has no zone `{name}`; {}", hint.unwrap_or("`waypost ds` lists the signed ones".into()))
        }
    }
    let records = zones.iter().map(|zone| ds(zone)).collect::<anyhow::Result<Vec<_>>>()?;
    for zone in zones.iter().filter(|zone| zone.keys.iter().any(|key| key.stage == "ready")) {
        remark(&format!(
            "zone `{}` has a new key, and waits for its parent to have this record\n",
            printable(&zone.zone)
        ));
    }
    let line = |Ds { zone, key_tag, algorithm, digest_type, digest, .. }: &Ds<'_>| {
        printable(&format!("{}. IN DS {key_tag} {algorithm} {digest_type} {digest}", zone.trim_end_matches('.'))) + "\n"
    };
    let row = |ds: &Ds<'_>| {
        let [tag, algorithm, kind, flags] =
            [ds.key_tag, ds.algorithm.into(), ds.digest_type.into(), ds.flags].map(|it| it.to_string());
        [ds.zone.into(), tag, algorithm, kind, ds.digest.into(), flags, ds.public_key.into()]
    };
    let header = ["zone", "key_tag", "algorithm", "digest_type", "digest", "flags", "public_key"];
    let json = serde_json::json!({ "records": records });
    emit(format, &json, || records.iter().map(line).collect(), || Rows::new(header, records.iter().map(row)))
}

fn ds(zone: &ZoneStatus) -> anyhow::Result<Ds<'_>> {
    let (KeyStatus { tag, algorithm, public_key, .. }, digest) =
        (zone.keys.iter()).find_map(|key| Some((key, key.digest.as_ref()?))).with_context(|| {
            format!("zone `{}` has no keys: {}", zone.zone, zone.fault.as_deref().unwrap_or("try again"))
        })?;
    Ok(Ds {
        zone: &zone.zone,
        key_tag: *tag,
        algorithm: *algorithm,
        digest_type: SHA_256,
        digest,
        flags: KEY_SIGNING_FLAGS,
        public_key,
    })
}
