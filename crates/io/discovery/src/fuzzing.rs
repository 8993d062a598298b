//! The way to this crate's parsers for `fuzz/targets/discovery.rs`.

use plan::discover::{Cluster, FileContent, SourceFile};

use crate::target_groups::{self, Format};
use crate::{Listing, kubernetes};

/// Reads the bytes as a list of targets, as a kubeconfig file and as Kubernetes's replies. It opens no file or socket.
/// Returns how many of those readings have succeeded.
///
/// # Panics
/// If a list that would be served breaks one of the rules that the authority relies on.
pub fn parse_in_every_format(bytes: &[u8]) -> usize {
    let lists = [Format::Json, Format::Yaml, Format::Either].map(|format| target_groups::parse(bytes.into(), format));
    let mut listings: Vec<Listing> = lists.into_iter().flatten().collect();
    listings.extend(kubernetes::listings_in(bytes));
    listings.iter().cloned().for_each(assert_fit_to_serve);

    let file = SourceFile { written: "kubeconfig".into(), content: FileContent::Carried(bytes.into()) };
    let is_kubeconfig = kubernetes::locate(&Cluster::Kubeconfig { file, context: None }).is_ok();
    listings.len() + usize::from(is_kubeconfig)
}

fn assert_fit_to_serve(listing: Listing) {
    let Ok(Listing { servers, .. }) = listing.admitted(false) else { return };
    assert!(servers.is_sorted_by(|one, next| one.name < next.name), "two servers have one name");
    let shared = serde_json::to_value(&servers).and_then(serde_json::from_value);
    assert_eq!(shared.ok(), Some(servers), "other nodes would get another list");
}

#[test]
fn no_damage_to_a_sample_makes_a_parser_panic() {
    let samples: [&[u8]; 5] = [
        include_bytes!("../../../../fuzz/seeds/discovery/targets-json"),
        include_bytes!("../../../../fuzz/seeds/discovery/targets-yaml"),
        include_bytes!("../../../../fuzz/seeds/discovery/kubeconfig"),
        include_bytes!("../../../../fuzz/seeds/discovery/page"),
        include_bytes!("../../../../fuzz/seeds/discovery/events"),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for sample in samples {
        assert!(parse_in_every_format(sample) > 0, "{}", sample.escape_ascii());
        for _ in 0..300 {
            let mut damaged = sample.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..damaged.len());
                let from = random.usize(..sample.len());
                match random.u8(..4) {
                    0 => damaged[at] = random.u8(..),
                    1 => damaged[at] = sample[from],
                    2 => damaged.truncate(at + 1),
                    _ => drop(damaged.splice(at..=at, sample[from..].iter().copied().take(20))),
                }
            }
            parse_in_every_format(&damaged);
        }
    }
}
