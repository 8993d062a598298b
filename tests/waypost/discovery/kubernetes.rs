//! `kind = "kubernetes"`: against a script for what is hard to provoke, and against the real API server.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::api_server::ApiServer;
use super::*;
use crate::edge::world::{Gate, Origin, head, response};

fn balancer(name: &str, version: &str, address: &str) -> Value {
    json!({
        "metadata": { "name": name, "namespace": "shop", "resourceVersion": version },
        "status": { "loadBalancer": { "ingress": [{ "ip": address }] } },
    })
}

#[test]
fn pages_are_joined_a_watch_goes_on_from_its_bookmark_and_one_that_is_gone_leads_to_a_new_list() {
    let has_seen_list = Gate::default();
    let has_seen_events = Gate::default();
    let gates = [has_seen_list.clone(), has_seen_events.clone()];
    let requests_so_far = AtomicUsize::new(0);
    let server = Origin::streaming(move |request, _, stream| {
        let before = requests_so_far.fetch_add(1, SeqCst);
        let page = |metadata: Value, item: Value| {
            response(200, "", json!({ "metadata": metadata, "items": [item] }).to_string())
        };
        let events = match before {
            0 => {
                return stream.write_all(&page(
                    json!({ "resourceVersion": "5", "continue": "a/b=" }),
                    balancer("a", "1", "192.0.2.1"),
                ));
            }
            1 => return stream.write_all(&page(json!({ "resourceVersion": "5" }), balancer("b", "2", "192.0.2.2"))),
            2 => vec![
                json!({ "type": "DELETED", "object": balancer("a", "6", "192.0.2.1") }),
                json!({ "type": "MODIFIED", "object": balancer("b", "7", "192.0.2.3") }),
                json!({ "type": "BOOKMARK", "object": { "metadata": { "resourceVersion": "9" } } }),
            ],
            3 => vec![json!({ "type": "ERROR", "object": { "kind": "Status", "status": "Failure", "code": 410 } })],
            _ if request.head.contains("watch=") => {
                return stream.write_all(&response(403, "", "{\"message\": \"no watching\"}"));
            }
            _ => return stream.write_all(&page(json!({ "resourceVersion": "20" }), balancer("c", "20", "192.0.2.4"))),
        };
        stream.write_all(&head("HTTP/1.1 200 OK", "Transfer-Encoding: chunked"))?;
        gates[before - 2].pass();
        // Chunks need not end where events do.
        for chunk in events.iter().map(|event| format!("{event}\n")).collect::<String>().as_bytes().chunks(100) {
            stream.write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())?;
        }
        stream.write_all(b"0\r\n\r\n")
    });
    let source = format!(
        "{{ kind = 'kubernetes', url = 'http://{}/k8s/', namespace = 'shop', labels = {{ app = 'web' }}, site = 'fra' }}",
        server.address
    );
    let folder = Folder::with_plan(&format!("[site.fra]\n{}", pool(&source)));
    let node = folder.serve();
    await_answer(&node, "192.0.2.1 192.0.2.2");
    assert_eq!(servers(&folder), ["a.shop.fra fra 1 1", "b.shop.fra fra 1 1"]);
    has_seen_list.open();
    await_answer(&node, "192.0.2.3");
    has_seen_events.open();
    await_answer(&node, "192.0.2.4");
    await_source(&folder, "warning", "403 Forbidden: no watching");

    let requests = server.requests();
    assert!(requests[0].head.starts_with("GET /k8s/api/v1/namespaces/shop/services?labelSelector=app%3Dweb&limit="));
    for (request, part) in requests[1..].iter().zip(["continue=a%2Fb%3D", "resourceVersion=5&", "resourceVersion=9&"]) {
        assert!(request.head.contains(part), "{}", request.head);
    }
}

#[test]
#[ignore = "needs kube-apiserver, etcd and curl"]
fn a_real_api_servers_services_ingresses_and_endpoints_are_followed() {
    let cluster = ApiServer::start();
    let metadata = |name: &str| json!({ "name": name, "labels": { "app": "web" } });
    let balance = |path: &str, points: Value| {
        cluster.call(
            "PATCH",
            &format!("{path}/status"),
            json!({ "status": { "loadBalancer": { "ingress": points } } }),
        );
    };
    let services = "/api/v1/namespaces/default/services";
    let ingresses = "/apis/networking.k8s.io/v1/namespaces/default/ingresses";
    let slices = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices";
    for name in ["lb", "other"] {
        let spec = json!({ "type": "LoadBalancer", "ports": [{ "port": 80 }] });
        cluster.call("POST", services, json!({ "metadata": metadata(name), "spec": spec }));
    }
    balance(&format!("{services}/lb"), json!([{ "ip": "192.0.2.1" }, { "ip": "2001:db8::1" }]));
    balance(&format!("{services}/other"), json!([{ "ip": "192.0.2.2" }]));
    let backend = json!({ "defaultBackend": { "service": { "name": "lb", "port": { "number": 80 } } } });
    cluster.call("POST", ingresses, json!({ "metadata": metadata("door"), "spec": backend }));
    balance(&format!("{ingresses}/door"), json!([{ "hostname": "lb.cloud.test" }]));
    // These fill the first page. The range in the query has curl repeat the request.
    let filler = json!({ "generateName": "filler-", "labels": { "app": "web" } });
    cluster.call("POST", &format!("{slices}?n=[1-510]"), json!({ "metadata": filler, "addressType": "IPv4" }));
    let endpoints = |first_is_ready: bool| {
        let pod = |name, address, ready| json!({ "addresses": [address], "conditions": { "ready": ready }, "targetRef": { "kind": "Pod", "name": name } });
        json!([pod("p1", "192.0.2.11", first_is_ready), pod("p2", "192.0.2.12", !first_is_ready)])
    };
    cluster.call(
        "POST",
        slices,
        json!({ "metadata": metadata("web"), "addressType": "IPv4", "endpoints": endpoints(true) }),
    );

    // Each way to log in stands for a cluster of its own.
    let provider =
        Folder::with(&format!("{}[zone.'cloud.test']\nfile = 'example.zone'", crate::support::node::AUTHORITY));
    provider.write("example.zone", format!("{}lb A 192.0.2.7\n", crate::support::node::ZONE));
    let resolver = provider.serve();
    let stated = format!("kind = 'kubernetes', labels = {{ app = 'web' }}, url = '{}', ca = 'ca.pem'", cluster.url);
    let sources = format!(
        "[{{ {stated}, site = 'fra', token_file = 'token' }},\n\
         {{ {stated}, site = 'nyc', resource = 'ingresses', certificate = {{ chain = 'client.pem', key = 'client.key' }} }},\n\
         {{ kind = 'kubernetes', selector = 'app in (web)', site = 'sin', resource = 'endpointslices', kubeconfig = 'kubeconfig' }}]"
    );
    let folder = Folder::with_plan(&format!("[site.fra]\n[site.nyc]\n[site.sin]\n{}", pool(&sources)));
    folder.write(
        "waypost.toml",
        folder.read("waypost.toml").replace("threads", &format!("resolvers = '{}'\nthreads", resolver.dns)),
    );
    for file in ["ca.pem", "client.pem", "client.key", "kubeconfig"] {
        folder.write(file, cluster.folder.read(file));
    }
    folder.write("token", "expired");
    let mut node = folder.serve();
    await_answer(&node, "192.0.2.11 192.0.2.7");
    wait_until("the old token is refused", || folder.run("status").stdout.contains("401 Unauthorized"));
    folder.write("token", ApiServer::TOKEN);
    await_answer(&node, "192.0.2.1 192.0.2.11 192.0.2.2 192.0.2.7");
    let names =
        ["door.default.nyc nyc 1 1", "lb.default.fra fra 1 1", "other.default.fra fra 1 1", "p1.default.sin sin 1 1"];
    assert_eq!(servers(&folder), names);

    cluster.call("PATCH", &format!("{services}/other"), json!({ "metadata": { "labels": { "app": "old" } } }));
    cluster.call(
        "PATCH",
        &format!("{services}/lb"),
        json!({ "metadata": { "annotations": { "waypost/weight": "7" } } }),
    );
    cluster.call("PATCH", &format!("{slices}/web"), json!({ "endpoints": endpoints(false) }));
    await_answer(&node, "192.0.2.1 192.0.2.12 192.0.2.7");
    wait_until("the weight is taken", || servers(&folder).contains(&"lb.default.fra fra 1 7".into()));
    let none_ready = json!([{ "addresses": ["192.0.2.12"], "conditions": { "ready": false } }]);
    cluster.call("PATCH", &format!("{slices}/web"), json!({ "endpoints": none_ready }));
    await_answer(&node, "192.0.2.1 192.0.2.7");

    drop(cluster);
    await_source(&folder, "fault", "cannot connect");
    node.process.stop();
    assert_eq!(ask(folder.serve().dns, WWW, None), "192.0.2.1 192.0.2.7");
}
