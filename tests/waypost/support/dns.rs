//! A DNS client built on another implementation than the one under test.

use std::io::Read;
use std::net::{SocketAddr, TcpStream, UdpSocket};

use hickory_proto::op::{Edns, Message, Query};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsOption};
use hickory_proto::rr::{Name, RecordType};

use super::PATIENCE;

pub const WWW: &str = "www.example.test.";

pub fn query(name: &str, subnet: Option<&str>) -> Vec<u8> {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), RecordType::A));
    if let Some((address, len)) = subnet.and_then(|subnet| subnet.split_once('/')) {
        let subnet = ClientSubnet::new(address.parse().unwrap(), len.parse().unwrap(), 0);
        message.edns.insert(Edns::new()).options_mut().insert(EdnsOption::Subnet(subnet));
    }
    message.to_vec().unwrap()
}

pub fn socket(server: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind(if server.is_ipv4() { "127.0.0.1:0" } else { "[::1]:0" }).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(server).unwrap();
    socket
}

pub fn receive(socket: &UdpSocket) -> Message {
    let mut reply = [0; 2048];
    let len = socket.recv(&mut reply).unwrap();
    Message::from_vec(&reply[..len]).unwrap()
}

/// The data of the answer to an A query, joined by spaces.
pub fn ask(server: SocketAddr, name: &str, subnet: Option<&str>) -> String {
    let socket = socket(server);
    socket.send(&query(name, subnet)).unwrap();
    data(&receive(&socket))
}

pub fn data(reply: &Message) -> String {
    let mut data: Vec<String> = reply.answers.iter().map(|record| record.data.to_string()).collect();
    data.sort();
    data.join(" ")
}

pub fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

pub fn framed(name: &str) -> Vec<u8> {
    let query = query(name, None);
    [&(query.len() as u16).to_be_bytes()[..], &query].concat()
}

pub fn read_framed(stream: &mut impl Read) -> Message {
    let mut len = [0; 2];
    stream.read_exact(&mut len).unwrap();
    let mut reply = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut reply).unwrap();
    Message::from_vec(&reply).unwrap()
}
