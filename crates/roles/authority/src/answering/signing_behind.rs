//! Finding out whether the servers behind a forwarded zone sign it. The answers of its services would then not validate.

use std::sync::{Arc, Weak};
use std::time::Duration;

use input::Problems;
use plan::Plan;
use tokio::sync::Semaphore;
use wire::observed::Observed;
use wire::{Rtype, Transport};

use super::forward::{MAX_AT_ONCE, consult};
use super::snapshot::Generation;

/// How often the servers behind are asked whether they have begun to sign.
const ASK_EVERY: Duration = Duration::from_secs(60);

/// For a plan that is about to be served: a zone that is signed behind is an error.
pub async fn refuse_signed(plan: &Plan, problems: &mut Problems) {
    for ZoneSigning { position, is_signed } in signed_zones(plan).await {
        let plan::Forward { zone, place, .. } = &plan.forwards[position];
        match is_signed {
            Some(true) => problems.error(
                place,
                format!(
                    "zone `{zone}` is signed by the server behind, so its services' answers would not validate; {}",
                    zone::SIGNED_WAY_OUT
                ),
            ),
            Some(false) => {}
            None => problems
                .warn(place, format!("no server behind zone `{zone}` answers for it, so its other names fail for now")),
        }
    }
}

/// For as long as a plan is in use: the services of a zone stand aside while it is signed behind.
pub async fn watch_for_signing(generation: Weak<Generation>) {
    loop {
        tokio::time::sleep(ASK_EVERY).await;
        let Some(generation) = generation.upgrade() else { return };
        for ZoneSigning { position, is_signed } in signed_zones(&generation.plan).await {
            let zone = &generation.plan.forwards[position].zone;
            match is_signed.filter(|signed| generation.set_signed(position, *signed)) {
                Some(true) => tracing::error!(
                    "zone `{zone}` is now signed behind, so its services are forwarded too; {}",
                    zone::SIGNED_WAY_OUT
                ),
                Some(false) => tracing::info!("zone `{zone}` is no longer signed, so its services answer again"),
                None => {}
            }
        }
    }
}

/// What the servers behind a forwarding zone say of its signing.
struct ZoneSigning {
    /// The zone's position in the plan's `forwards`.
    position: usize,
    /// This is unknown if no server answers for the zone.
    is_signed: Option<bool>,
}

/// Asks about each forwarding zone that has services. The results are in the plan's order.
async fn signed_zones(plan: &Plan) -> Vec<ZoneSigning> {
    let mut questions = tokio::task::JoinSet::new();
    let turns = Arc::new(Semaphore::new(MAX_AT_ONCE / 4));
    for (position, forward) in plan.forwards.iter().enumerate().filter(|(_, forward)| forward.has_services) {
        let forward = forward.clone();
        let turns = turns.clone();
        questions.spawn(async move {
            let _turn = turns.acquire().await;
            let reply =
                consult(&forward, &ask::Query::new(forward.zone.wire(), Rtype::DNSKEY, None), Transport::Tcp).await;
            let has_key = |reply: Vec<u8>| {
                Some(Observed::new(&reply).ok()?.answers().ok()?.iter().any(|record| record.rtype == Rtype::DNSKEY))
            };
            ZoneSigning { position, is_signed: reply.and_then(has_key) }
        });
    }
    let mut zones = questions.join_all().await;
    zones.sort_by_key(|zone| zone.position);
    zones
}
