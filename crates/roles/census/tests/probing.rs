//! A survey of simulated caches, on a simulated clock.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use audience::lists::ListedResolver;
use audience::{Rate, SECOND, Series};
use census::{Draw, Event, Network, Plan, Subject};
use tokio::time::Instant;
use wire::{Header, Name, Owner, Query, Rcode, Reply, Rtype, Section};

#[derive(Clone, Copy, Default)]
struct Kind {
    refuses: bool,
    forwards: bool,
    is_stale: bool,
    serves_zero: bool,
    prefetches: bool,
    has_two_caches: bool,
    cap: Option<u64>,
}

#[derive(Default)]
struct Entry {
    end: u64,
    next_client: Option<f64>,
}

/// A resolver's port is its position in `kinds`. The canary's TTL is 20, and any other's 60; `busy` has a client each 5 s.
#[derive(Clone)]
struct Caches {
    kinds: Vec<Kind>,
    started: Instant,
    state: Arc<Mutex<State>>,
}

struct State {
    entries: HashMap<(u16, bool, Name), Entry>,
    rng: fastrand::Rng,
    /// When each query came, and how many were for `busy` within a prefetch window.
    asked: Vec<u64>,
    in_window: usize,
}

impl Network for Caches {
    fn exchange<'a>(
        &'a self,
        resolver: SocketAddr,
        query: &'a ask::Query,
    ) -> std::pin::Pin<Box<dyn Future<Output = std::io::Result<Vec<u8>>> + Send + 'a>> {
        let kind = self.kinds[usize::from(resolver.port())];
        let now = self.now() as f64 / SECOND as f64;
        let query = Query::parse(Header::parse(query.bytes()).unwrap(), query.bytes());
        let name = Name::from_wire(query.name);
        let recurses = query.header.has(Header::RECURSION_DESIRED);
        let ttl = kind.cap.unwrap_or(60).min(if name.to_string() == "canary" { 20 } else { 60 });
        let is_busy = name.to_string() == "busy";
        let State { entries, rng, asked, in_window } = &mut *self.state.lock().unwrap();
        asked.push(now as u64);
        let entry = entries.entry((resolver.port(), kind.has_two_caches && rng.bool(), name)).or_default();
        let ask = |end: &mut u64, second: u64| {
            if second + if kind.prefetches { ttl / 10 } else { 0 } >= *end + u64::from(kind.serves_zero) {
                *end = second + ttl;
            }
        };
        while is_busy && *entry.next_client.get_or_insert(now - 100.0) <= now {
            ask(&mut entry.end, entry.next_client.unwrap() as u64);
            entry.next_client = entry.next_client.map(|time| time - 5.0 * (1.0 - rng.f64()).ln());
        }
        if recurses || kind.forwards {
            ask(&mut entry.end, now as u64);
        }
        let left = entry
            .end
            .checked_sub(now as u64)
            .filter(|left| *left > 0 || kind.serves_zero)
            .or((kind.is_stale && entry.end > 0).then_some(30));
        *in_window += usize::from(is_busy && kind.prefetches && left.is_some_and(|left| left <= ttl / 10));
        let mut out = vec![0; 512];
        let is_refused = kind.refuses && !recurses;
        let mut reply = Reply::new(&query, &[], &mut out);
        left.filter(|_| !is_refused).map(|left| {
            reply.records(Section::Answer, Owner::Question(query.name.len()), Rtype::A, left as u32, [&[9; 4][..]])
        });
        let len = reply.finish(if is_refused { Rcode::Refused } else { Rcode::NoError }, 0);
        out.truncate(len);
        Box::pin(async { Ok(out) })
    }

    fn now(&self) -> u64 {
        1_800_000_000 * SECOND + self.started.elapsed().as_micros() as u64
    }
}

async fn survey(
    kinds: &[Kind],
    names: &[&str],
    seconds: u64,
    change: impl FnOnce(&mut Plan),
) -> (Vec<(u16, Event)>, Caches) {
    let state = State { entries: HashMap::new(), rng: fastrand::Rng::with_seed(1), asked: Vec::new(), in_window: 0 };
    let caches = Caches { kinds: kinds.into(), started: Instant::now(), state: Arc::new(state.into()) };
    let mut plan = Plan {
        resolvers: (0..kinds.len() as u16)
            .map(|port| ListedResolver {
                address: ([127, 0, 0, 1], port).into(),
                weight: 1.0,
                country: (port % 2).to_string(),
            })
            .collect(),
        names: names
            .iter()
            .map(|name| Subject { name: Name::parse(name).unwrap(), ttl: None, is_done: false.into() })
            .collect(),
        rtype: Rtype::A,
        canary: Name::parse("canary").unwrap(),
        canary_ttl: Some(20),
        rate: 500,
        draw: None,
        known_ttls: HashMap::new(),
    };
    change(&mut plan);
    fastrand::seed(2);
    let (sender, mut events) = tokio::sync::mpsc::channel(1 << 20);
    let _ =
        tokio::time::timeout(Duration::from_secs(seconds), census::run(plan.into(), Box::new(caches.clone()), sender))
            .await;
    (std::iter::from_fn(|| events.try_recv().ok()).map(|(resolver, event)| (resolver.port(), event)).collect(), caches)
}

fn series(events: &[(u16, Event)], resolver: usize, wanted: usize) -> Series {
    let own = events.iter().filter(|(port, _)| usize::from(*port) == resolver);
    let seen = own.filter_map(|(_, event)| {
        if let Event::Seen { name, observation } = event { (*name == wanted).then_some(*observation) } else { None }
    });
    Series { observations: seen.collect(), is_complete: false }
}

#[tokio::test(start_paused = true)]
async fn an_unusable_resolver_is_named_with_its_remedy_and_never_logged() {
    let plain = Kind::default();
    let faults = [
        (Kind { refuses: true, ..plain }, "allow_snoop"),
        (Kind { forwards: true, ..plain }, "`stub-zone`"),
        (Kind { is_stale: true, ..plain }, "`serve-expired`"),
        (Kind { has_two_caches: true, ..plain }, "several caches"),
    ];
    let (events, _) = survey(&faults.map(|fault| fault.0), &["busy"], 1000, |_| {}).await;
    assert_eq!(events.len(), faults.len());
    for (port, event) in events {
        assert!(matches!(&event, Event::Qualified(Err(why)) if why.contains(faults[usize::from(port)].1)), "{event:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_cache_gives_the_true_rate_and_a_quiet_name_no_hit() {
    let plain = Kind::default();
    let kinds = [
        plain,
        Kind { serves_zero: true, ..plain },
        Kind { prefetches: true, ..plain },
        Kind { cap: Some(15), ..plain },
    ];
    let (events, caches) = survey(&kinds, &["busy", "quiet"], 100_000, |_| {}).await;
    for (port, event) in &events {
        let kind = kinds[usize::from(*port)];
        match event {
            Event::Qualified(traits) => {
                let traits = traits.as_ref().unwrap();
                assert_eq!(
                    (traits.prefetches, traits.serves_zero, traits.cap),
                    (Some(kind.prefetches), kind.serves_zero, kind.cap.map(|cap| cap as u32))
                );
            }
            Event::Started { ttl, .. } => assert_eq!(u64::from(*ttl), kind.cap.unwrap_or(60)),
            _ => assert!(matches!(event, Event::Seen { .. }), "{event:?}"),
        }
    }
    for at in 0..kinds.len() {
        let estimates = audience::estimate_all(&[&series(&events, at, 0), &series(&events, at, 1)]);
        assert!(
            matches!(estimates[0].rate, Rate::Known { rate, .. } if (rate / 0.2 - 1.0).abs() < 0.07),
            "{at}: {estimates:?}"
        );
        assert!(estimates[1].hits == 0 && matches!(estimates[1].rate, Rate::AtMost(_)));
        assert!(estimates[0].probes as f64 <= 1.1 * 100_000.0 / f64::from(estimates[0].ttl));
    }
    // Those few are from learning the TTL.
    assert!(caches.state.lock().unwrap().in_window < 20);
}

#[tokio::test(start_paused = true)]
async fn a_draw_takes_usable_resolvers_of_each_country_anew_and_keeps_to_the_rate() {
    let kinds: Vec<Kind> = (0..20).map(|at| Kind { refuses: at >= 12, ..Kind::default() }).collect();
    let names: Vec<String> = (0..30).map(|n| format!("n{n}")).collect();
    let (events, caches) = survey(&kinds, &names.iter().map(String::as_str).collect::<Vec<_>>(), 5000, |plan| {
        plan.draw = Some(Draw { per_country: 2, period: Duration::from_secs(1000) });
        plan.rate = 20;
        plan.names.iter_mut().for_each(|subject| subject.ttl = Some(60));
    })
    .await;
    let mut rounds = vec![BTreeSet::new(); 5];
    for (port, event) in &events {
        if let Event::Seen { observation, .. } = event {
            rounds[(observation.time / SECOND % 1_800_000_000 / 1000) as usize].insert(*port);
        }
    }
    assert!(rounds.iter().all(|ports| ports.len() == 4
        && ports.iter().map(|port| port % 2).sum::<u16>() == 2
        && ports.last() < Some(&12)));
    assert!(rounds.iter().any(|ports| *ports != rounds[0]));
    assert!(caches.state.lock().unwrap().asked.chunk_by(|a, b| a == b).all(|second| second.len() <= 21));
}
