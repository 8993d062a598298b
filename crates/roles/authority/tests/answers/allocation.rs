//! The answer path allocates nothing.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use hickory_proto::rr::RecordType::*;
use listen::Responder;
use wire::Transport;

use crate::world::{World, from, query};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only counts, and passes each call on unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the ones needed.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn static_and_steered_answers_referrals_and_denials_allocate_nothing() {
    let servers: String =
        (0..100).map(|n| format!("server.n{n} = {{ address = '2001:db8::{n}', site = 's{}' }}\n", n % 2)).collect();
    let plan = format!(
        "[site.s0]\n[site.s1]\n[class.c]\nnetworks = '10.0.0.0/8'\nlatency.s0 = '1ms'\n[service.'www.example.test']\nanswers = 64\n{servers}
        [service.'shop.example.test']\nanswers = 2\nserver.own.address = ['2001:db8:1::1', '192.0.2.1']
        server.c = {{ service = 'www.example.test', clients = {{ classes = 'c', networks = '10.0.0.0/25' }} }}"
    );
    let mut world =
        World::starting(&plan, "a CNAME www.d\nd DNAME @\nsub NS ns\n*.w MX 1 ns\nshop HTTPS 1 . alpn=h2", &[]);
    let queries =
        [("a", AAAA), ("www", ANY), ("x.sub", A), ("x.w", MX), ("absent", A), ("shop", AAAA), ("shop", HTTPS)]
            .map(|(name, rtype)| from("10.0.0.0/24", query(&format!("{name}.example.test."), rtype)).to_vec().unwrap());
    let mut out = vec![0; wire::MAX_TCP_LEN];
    // A thread's first load of the snapshot registers it.
    world.responder.respond(&queries[4], world.source, Transport::Udp, &mut out);

    let before = ALLOCATIONS.get();
    assert!(before > 0);
    for (query, transport) in queries.iter().flat_map(|query| [(query, Transport::Udp), (query, Transport::Tcp)]) {
        assert!(world.responder.respond(query, world.source, transport, &mut out).reply_len().is_some());
    }
    assert_eq!(ALLOCATIONS.get(), before);
}
