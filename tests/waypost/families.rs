//! Tiers, where servers have addresses of both families.

use wire::Rtype;

use crate::support::node::{Folder, Node};
use crate::zones::world::answer;

const BOTH_IN_EACH_TIER: &str = "main4.address = '192.0.2.1'\nmain6.address = '2001:db8::1'\n\
    spare4 = { address = '192.0.2.99', tier = 2 }\nspare6 = { address = '2001:db8::99', tier = 2 }";

fn serve(keys: &str, servers: &str) -> (Folder, Node) {
    let service = "[service.'www.example.test']\nanswers = 9";
    let folder = Folder::with_plan(&format!("{service}\n{keys}\n[service.'www.example.test'.server]\n{servers}"));
    let node = folder.serve();
    (folder, node)
}

fn addresses(node: &Node) -> [String; 2] {
    [Rtype::A, Rtype::AAAA].map(|rtype| answer(node.dns, "www", rtype).replace("NOERROR", "").trim().into())
}

#[test]
fn a_family_that_has_lost_its_servers_gets_the_spare_and_the_other_stays() {
    let (folder, node) = serve("", BOTH_IN_EACH_TIER);
    folder.run("drain main4");
    assert_eq!(addresses(&node), ["192.0.2.99", "2001:db8::1"]);
    let explanation = folder.run("explain www.example.test --client 198.51.100.1").stdout;
    assert!(explanation.contains("tier 2, counting only the servers with A records"), "{explanation}");
    folder.run("undrain main4");
    folder.run("drain main6");
    assert_eq!(addresses(&node), ["192.0.2.1", "2001:db8::99"]);
}

#[test]
fn a_family_that_the_tiers_in_use_never_had_still_hides_the_spare() {
    let (folder, node) = serve("", &BOTH_IN_EACH_TIER.replace("main6.address = '2001:db8::1'", ""));
    assert_eq!(addresses(&node), ["192.0.2.1", ""]);
    folder.run("drain main4");
    assert_eq!(addresses(&node), ["192.0.2.99", "2001:db8::99"]);
}

#[test]
fn a_family_passes_over_a_tier_that_lacks_it() {
    let (folder, node) = serve("", &BOTH_IN_EACH_TIER.replace("::99', tier = 2", "::99', tier = 3"));
    folder.run("drain main4");
    folder.run("drain main6");
    assert_eq!(addresses(&node), ["192.0.2.99", "2001:db8::99"]);
}

#[test]
fn a_family_below_min_up_gets_the_spare_although_the_whole_tier_is_above_it() {
    let (folder, node) = serve("min_up = 0.6", &format!("other4.address = '192.0.2.2'\n{BOTH_IN_EACH_TIER}"));
    folder.run("drain main4");
    assert_eq!(addresses(&node), ["192.0.2.2 192.0.2.99", "2001:db8::1"]);
}
