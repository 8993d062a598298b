//! Latencies, pins and shards across nodes.

use hickory_proto::rr::RData;

use super::world::*;
use crate::support::dns::{data, query, receive, socket};

const STICKY: &str =
    "sticky = true\nserver.a.address = '127.0.0.1'\nserver.b.address = '127.0.0.2'\nserver.c.address = '127.0.0.3'";

fn answers(node: &Member, first: u8) -> Vec<String> {
    (0..40).map(|n| node.answer(Some(&format!("{first}.1.{n}.0/24")))).collect()
}

fn pins(node: &Member) -> u64 {
    node.folder.json("status")["nodes"][0]["pins"].as_u64().unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn pins_reach_every_authority() {
    let nats = Server::nats();
    let roles = format!("{AUTHORITY}{ZONE_AND_SITES}{}", service(STICKY));
    // The weight makes it draw differently.
    let [fra, nyc] = [("fra-1", ""), ("nyc-1", "server.a.weight = 9")]
        .map(|(name, more)| Member::join(&nats, name, &format!("{roles}{more}")));
    let first = answers(&fra, 20);
    wait_until("they are shared", || pins(&nyc) == 40);
    let sin = Member::join(&nats, "sin-1", &format!("{roles}server.b.weight = 9"));
    assert_eq!([answers(&nyc, 20), answers(&sin, 20)], [first.clone(), first]);
}

#[test]
#[ignore = "needs nats-server"]
fn a_query_goes_to_its_shard_with_its_client_and_is_answered_without_it() {
    let nats = Server::nats();
    let class = "[class.lab]\nnetworks = ['200.9.0.0/16']\nprefer = ['sin']\n";
    let plan = format!(
        "{AUTHORITY}{ZONE_AND_SITES}{class}{}server.d = {{ address = '127.0.0.4', site = 'sin' }}",
        service(STICKY)
    );
    // The weights make each node draw differently.
    let join = |(name, weight): (&str, u32), shard, network| {
        let shard = format!("shard = {{ name = '{shard}', networks = '{network}', server = '{name}.example.test' }}");
        Member::join(&nats, name, &format!("{shard}\n{plan}\nserver.a.weight = {weight}"))
    };
    let west = join(("nyc-1", 4), "west", "0.0.0.0/1");
    let mut east = [("fra-1", 1), ("fra-2", 9)].map(|node| join(node, "east", "128.0.0.0/1"));
    let ask = |subnet| {
        let socket = socket(west.dns());
        socket.send(&query(WWW, Some(subnet))).unwrap();
        let reply = receive(&socket);
        let named = reply
            .authorities
            .iter()
            .filter_map(|record| if let RData::NS(name) = &record.data { Some(name.to_string()) } else { None });
        (data(&reply), named.collect::<Vec<_>>().join(" "))
    };
    let both = "fra-1.example.test. fra-2.example.test.";
    wait_until("the group is known", || ask("200.9.0.0/24") == ("127.0.0.4".into(), both.into()));
    assert_eq!(ask("20.0.0.0/24").1, "");

    let before = pins(&west);
    let mut given = Vec::new();
    wait_until("the members have the pins", || {
        given = answers(&west, 200);
        east.iter().all(|member| pins(member) >= 40) && east.iter().all(|member| answers(member, 200) == given)
    });
    assert!(pins(&west) <= before + 2);
    assert!(west.run(&format!("explain {WWW} --client 200.1.0.1")).contains("pinned"));
    east[0].kill();
    wait_until("the other member answers alike", || answers(&west, 200) == given);
    east[1].kill();
    assert_eq!(ask("200.9.0.0/24"), ("127.0.0.4".into(), String::new()));
}

#[test]
#[ignore = "needs nats-server"]
fn an_authority_has_probes_at_other_nodes_measure_its_clients() {
    let nats = Server::nats();
    let plan = format!(
        "{ZONE_AND_SITES}{}",
        service(
            "server.a = { address = '127.0.0.1', site = 'fra' }\nserver.b = { address = '127.0.0.2', site = 'nyc' }"
        )
    );
    let _probes = ["fra-probe", "nyc-probe"]
        .map(|name| Member::join(&nats, name, &format!("[probe]\nnetworks = ['127.0.0.0/8']\n{plan}")));
    let [asked, other] = ["sin-1", "sin-2"].map(|name| Member::join(&nats, name, &format!("{AUTHORITY}{plan}")));
    wait_until("both sites have measured it", || {
        asked.answer(None);
        other.run(&format!("explain {WWW} --client 127.0.0.1")).matches("measured").count() >= 2
    });
}
