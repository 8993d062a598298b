//! Webhooks that throttle or hang.

use super::world::*;
use crate::edge::world::{Origin, response};
use crate::support::{ports, wait_until};

#[test]
fn a_webhook_that_hangs_holds_up_no_other() {
    let hanging = ports::listener();
    let hook = Origin::new(|_, _| response(200, "", ""));
    let mut urls: Vec<_> = (0..8).map(|path| format!("http://{}/{path}", hanging.local_addr().unwrap())).collect();
    urls.push(format!("http://{}/", hook.address));
    let _world = World::with(&format!("alerts = {{ webhook = {urls:?}, wait = '0s' }}"));
    wait_until("the start is told", || hook.count() == 1);
}

#[test]
fn retry_after_holds_back_every_letter_to_that_webhook_even_across_a_restart() {
    for retry_after in ["3600", "Fri, 01 Jan 2100 00:00:00 GMT"] {
        let throttling = Origin::new(move |_, _| response(429, &format!("Retry-After: {retry_after}"), ""));
        // By the time that this has been tried again, the other would have been.
        let failing = Origin::new(|_, before| response(if before == 1 { 500 } else { 200 }, "", ""));
        let urls = [&throttling, &failing].map(|hook| format!("http://{}/secret", hook.address));
        let world = World::with(&format!("alerts = {{ webhook = {urls:?}, wait = '0s' }}"));
        let status = || world.folder.run("status").stdout;
        wait_until("status tells of it", || failing.count() == 1 && status().contains("429"));
        assert!(!status().contains("secret"));

        let mut world = world;
        world.node.process.stop();
        let _world = World::start(world.crash());
        wait_until("the stop and the new start are told", || failing.count() == 4);
        assert_eq!(throttling.count(), 1);
    }
}
