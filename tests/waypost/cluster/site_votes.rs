//! Health from many sites, each with a node of its own.

use std::time::Instant;

use super::world::*;
use crate::site_votes::{PickyServers, SOURCES, views};
use crate::support::host::Host;
use crate::support::node::{BINARY, EXAMPLE, Folder, Process};

const SITES: [&str; 3] = ["fra", "nyc", "sin"];

#[test]
#[ignore = "needs nats-server"]
fn nodes_agree_on_a_number_of_sites_and_the_console_shows_their_views_and_a_site_that_is_set_aside() {
    let nats = Server::nats();
    let servers = PickyServers::start(3);
    let authority = Member::join(&nats, "fra-dns", &format!("{AUTHORITY}{CONSOLE}"));
    let probe = |(site, source): (&&str, &str)| {
        Member::join(&nats, &format!("{site}-1"), &format!("[probe]\nsources = {{ {site} = '{source}' }}\n"))
    };
    let probes: Vec<Member> = SITES.iter().zip(SOURCES).map(probe).collect();
    authority.await_calm(4);
    let views_of = |server: usize| views(&authority.folder.json("status")["servers"][server]);

    authority.push(&servers.service(3, "2"));
    wait_until("two sites check each server", || {
        (0..3).map(views_of).all(|views| views.matches(" up").count() == 2 && views.matches(',').count() == 1)
    });

    authority.push(&servers.service(3, "'all'"));
    wait_until("all sites check", || views_of(0) == "fra up, nyc up, sin up");
    (1..=3).for_each(|server| servers.refuse(server, SOURCES[1]));
    let api = authority.api();
    wait_until("it is an event", || api.get("/events")["items"].to_string().contains("set aside"));
    let service = api.get(&format!("/services/{WWW}"));
    assert_eq!(views(&service["servers"][0]), "fra up, nyc down, sin up");
    assert_eq!(service["servers"][0]["views"][1]["set_aside"], true);

    drop(probes);
    wait_until("the authority checks by itself", || views_of(0) == "fra silent, nyc silent, sin silent, null up");
    servers.refuse(1, "127.0.0.1");
    wait_until("its own view decides", || authority.answer(None) == "127.0.0.2");
}

/// Three sites each have a node with an authority and a probe. They reach NATS and two web servers through a router,
/// which drops packets to cut a server off. The checks have the default timing, and `--nocapture` shows the times.
#[test]
#[ignore = "needs root, iproute2, nftables, dig and nats-server"]
fn a_server_cut_off_from_two_of_three_sites_leaves_every_answer_and_one_cut_off_from_one_stays() {
    let router = Host::new();
    let hosts = [(); 4].map(|()| Host::new());
    router.run("echo 1 >/proc/sys/net/ipv4/ip_forward; nft 'add table ip t; add chain ip t cuts { type filter hook forward priority 0; }'");
    for (number, host) in (1..).zip(&hosts) {
        router.run(&format!(
            "ip link add to{number} type veth peer name wan netns {}; ip address add 10.{number}.0.1/24 dev to{number}; ip link set to{number} up",
            host.id()
        ));
        host.run(&format!(
            "ip address add 10.{number}.0.2/24 dev wan; ip link set wan up; ip route add default via 10.{number}.0.1"
        ));
    }
    let [sites @ .., far] = &hosts;
    far.run("ip address add 10.4.0.3/24 dev wan");
    let home = Folder::with("");
    let home_path = home.0.path().display();
    let mut web = Process::start(far.command(&format!("cd {home_path}; exec python3 -u -m http.server 80")));
    let mut nats = Process::start(router.command(&format!("exec nats-server -js -sd {home_path} -a 10.4.0.1")));
    web.expect("Serving HTTP");
    nats.expect("Server is ready");

    let serve = |host: &Host, member: &mut Member| {
        member.start_by(host.command(&format!("cd {}; exec {BINARY} serve", member.folder.0.path().display())));
    };
    let config = format!(
        "[cluster]\nnats = '10.4.0.1:4222'\n[probe]\n[authority]\nlisten = '127.0.0.1:53'\nthreads = 1\n\
         {EXAMPLE}[site.fra]\n[site.nyc]\n[site.sin]\n[service.'{WWW}']\nanswers = 2\n\
         check = {{ kind = 'http', from = 'all' }}\nserver.a.address = '10.4.0.2'\nserver.b.address = '10.4.0.3'\n"
    );
    let mut members = SITES.map(|site| Member { process: None, folder: Member::folder(&format!("{site}-1"), &config) });
    sites.iter().zip(&mut members).for_each(|(host, member)| serve(host, member));
    let all_see = |members: &[Member], expected: &str| {
        members.iter().all(|member| views(&member.folder.json("status")["servers"][0]) == expected)
    };
    let answers_with_a = || {
        let answers = sites.iter().map(|host| host.run(&format!("dig -r +short @127.0.0.1 {WWW}")));
        let answers = answers.inspect(|answer| assert!(answer.contains(&"10.4.0.3".into()), "{answer:?}"));
        answers.filter(|answer| answer.contains(&"10.4.0.2".into())).count()
    };
    let cut_off_from =
        |site: usize| router.run(&format!("nft add rule ip t cuts ip saddr 10.{site}.0.2 ip daddr 10.4.0.2 drop"));
    wait_until("all hear all", || all_see(&members, "fra up, nyc up, sin up"));

    cut_off_from(1);
    let stays_until_all_see_fra_down = |members: &[Member]| {
        wait_until("fra's view has reached all", || {
            let has_reached_all = all_see(members, "fra down, nyc up, sin up");
            assert_eq!(answers_with_a(), 3);
            has_reached_all
        });
    };
    stays_until_all_see_fra_down(&members);
    // After a restart, the node at fra has its own failure before it has heard from the other sites.
    members[0].process().stop();
    serve(&sites[0], &mut members[0]);
    stays_until_all_see_fra_down(&members);

    cut_off_from(2);
    let cut_at = Instant::now();
    wait_until("it has left every answer", || answers_with_a() == 0);
    println!("cut off from two sites, it left all three nodes' answers after {:.1?}", cut_at.elapsed());

    router.run("nft flush chain ip t cuts");
    let mended_at = Instant::now();
    wait_until("it is in every answer", || answers_with_a() == 3);
    println!("it was back in all of them after {:.1?}", mended_at.elapsed());
}
