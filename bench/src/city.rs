//! A generated city database with the proportions of DB-IP's City Lite: half of its nodes are for IPv6, it has about
//! one range for every two nodes and one city for every 25, and a country lasts for a dozen ranges or so.

use crate::mmdb::{MAP, double, text, with_metadata};

const NODES_PER_CITY: u32 = 25;
const COUNTRIES: [(&str, &str); 8] =
    [("US", "NA"), ("DE", "EU"), ("FR", "EU"), ("GB", "EU"), ("JP", "AS"), ("IN", "AS"), ("BR", "SA"), ("AU", "OC")];
/// The nodes that lead from the root to `::/96`, where the IPv4 addresses are. The third also leads to `2000::/3`.
const SPINE_NODES: u32 = 96;

struct Generator {
    node_count: u32,
    /// Each node's two records, in the order of a walk from the lowest address.
    nodes: Vec<[u32; 2]>,
    /// Where each city's record is in the data section. The cities of a country are every eighth.
    cities: Vec<u32>,
    current_city: usize,
    random: fastrand::Rng,
}

pub fn generate(node_count: u32) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = Vec::new();
    let mut cities = Vec::new();
    // As in a real database, what many records have in common is written once, and pointed to.
    let mut share = |value: Vec<u8>| {
        let pointer = vec![1 << 5 | (data.len() >> 8) as u8, data.len() as u8];
        data.extend(value);
        pointer
    };
    let [continent_key, country_key, location_key, latitude_key, longitude_key] =
        ["continent", "country", "location", "latitude", "longitude"].map(|key| share(text(key)));
    let mut named = |key: &str, code: &str| share([vec![MAP | 1], text(key), text(code)].concat());
    let countries = COUNTRIES.map(|(country, continent)| {
        [&continent_key[..], &named("code", continent), &country_key, &named("iso_code", country)].concat()
    });
    for country in countries.iter().cycle().take((node_count / NODES_PER_CITY) as usize) {
        cities.push(data.len() as u32);
        let latitude = double(random.f64() * 120.0 - 60.0);
        let longitude = double(random.f64() * 360.0 - 180.0);
        let location = [&[MAP | 2], &latitude_key[..], &latitude, &longitude_key, &longitude].concat();
        data.extend([&[MAP | 3], &country[..], &location_key, &location].concat());
    }

    let spine = (1..=SPINE_NODES).map(|next| [next, node_count]).collect();
    let mut generator = Generator { node_count, nodes: spine, cities, current_city: 0, random };
    let ipv4_nodes = (node_count - SPINE_NODES) / 2;
    generator.subtree(ipv4_nodes, 28);
    generator.nodes[2][1] = generator.subtree(node_count - SPINE_NODES - ipv4_nodes, 53);
    with_metadata(&generator.nodes, &data, 6)
}

impl Generator {
    /// Adds `count` nodes, no more than `levels` deep, and returns the record that leads to them.
    fn subtree(&mut self, count: u32, levels: u32) -> u32 {
        let Some(below) = count.checked_sub(1) else { return self.leaf() };
        let room_on_one_side = u32::try_from((1u64 << (levels - 1)) - 1).unwrap_or(u32::MAX);
        let on_the_left = self.random.u32(below / 4..=below - below / 4);
        let on_the_left = on_the_left.clamp(below.saturating_sub(room_on_one_side), room_on_one_side);
        let node = self.nodes.len();
        self.nodes.push([0; 2]);
        self.nodes[node] = [self.subtree(on_the_left, levels - 1), self.subtree(below - on_the_left, levels - 1)];
        node as u32
    }

    fn leaf(&mut self) -> u32 {
        if self.random.u8(..100) < 55 {
            let stays_in_country = self.random.u8(..12) > 0;
            let country = if stays_in_country { self.current_city } else { self.random.usize(..) } % COUNTRIES.len();
            self.current_city = self.random.usize(..self.cities.len() / COUNTRIES.len()) * COUNTRIES.len() + country;
        }
        self.node_count + 16 + self.cities[self.current_city]
    }
}
