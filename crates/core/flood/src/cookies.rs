//! DNS cookies (RFC 7873), in the form that other servers with the same secret accept too (RFC 9018).

use std::hash::Hasher;
use std::net::IpAddr;

use siphasher::sip::SipHasher24;

use crate::Secret;

/// The client's 8 bytes; a version, 3 reserved bytes and the time; and the hash.
pub type Cookie = [u8; 24];

const VERSION: u8 = 1;
/// How old a server cookie may be, in seconds. It may be from the future, since clocks differ (RFC 9018, section 4.3).
const ACCEPTED_AGES: std::ops::RangeInclusive<i32> = -300..=3600;
const RENEWED_AFTER: i32 = 1800;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The cookie has only the client's part.
    Absent,
    /// The server's part is too old, or was not made for this client with these secrets.
    Wrong,
    Valid,
}

pub struct Cookies {
    current: SipHasher24,
    others: Vec<SipHasher24>,
}

impl Cookies {
    /// It makes cookies with `current`, and also accepts those made with `others`.
    pub fn new(current: &Secret, others: &[Secret]) -> Self {
        Self {
            current: SipHasher24::new_with_key(current),
            others: others.iter().map(SipHasher24::new_with_key).collect(),
        }
    }

    /// What the query's option proves, and the one for the reply; nothing if it is malformed. `now` is Unix seconds, wrapped.
    pub fn exchange(&self, option: &[u8], client: IpAddr, now: u32) -> Option<(Proof, Cookie)> {
        let (own, server) = option.split_first_chunk::<8>().filter(|(_, server)| matches!(server.len(), 0 | 8..=32))?;
        let mut proof = if server.is_empty() { Proof::Absent } else { Proof::Wrong };
        if let Ok(given @ [_, _, _, _, _, _, _, _, VERSION, _, _, _, a, b, c, d, ..]) = Cookie::try_from(option) {
            let age = now.wrapping_sub(u32::from_be_bytes([a, b, c, d])) as i32;
            let is_made_by = |key: &SipHasher24| {
                given.last_chunk().map(|bytes| u64::from_le_bytes(*bytes)) == Some(hash(key, &given, client))
            };
            if ACCEPTED_AGES.contains(&age) {
                let is_current = is_made_by(&self.current);
                if is_current && age < RENEWED_AFTER && given[9..12] == [0; 3] {
                    return Some((Proof::Valid, given));
                } else if is_current || self.others.iter().any(is_made_by) {
                    proof = Proof::Valid;
                }
            }
        }
        let mut cookie = [0; 24];
        cookie[..8].copy_from_slice(own);
        cookie[8] = VERSION;
        cookie[12..16].copy_from_slice(&now.to_be_bytes());
        let hash = hash(&self.current, &cookie, client);
        cookie[16..].copy_from_slice(&hash.to_le_bytes());
        Some((proof, cookie))
    }
}

fn hash(key: &SipHasher24, cookie: &Cookie, client: IpAddr) -> u64 {
    let mut hasher = *key;
    hasher.write(&cookie[..16]);
    match client {
        IpAddr::V4(address) => hasher.write(&address.octets()),
        IpAddr::V6(address) => hasher.write(&address.octets()),
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    // The secret, client, time and cookies are those of RFC 9018, appendix A.
    const SECRET: &str = "e5e973e5a6b2a43f48e7dc849e37bfcf";
    const CLIENT: &str = "198.51.100.100";
    const TIME: u32 = 1_559_731_985;
    const FIRST: &str = "2464c4abcf10c957010000005cf79f111f8130c3eee29480";

    fn exchange(secrets: &[&str], option: &str, client: &str, now: u32) -> Option<(Proof, String)> {
        let bytes = |text: &str| HEXLOWER.decode(text.as_bytes()).unwrap();
        let secrets: Vec<Secret> = secrets.iter().map(|text| bytes(text).try_into().unwrap()).collect();
        let result = Cookies::new(&secrets[0], &secrets[1..]).exchange(&bytes(option), client.parse().unwrap(), now);
        result.map(|(proof, cookie)| (proof, HEXLOWER.encode(&cookie)))
    }

    #[test]
    fn cookies_are_made_and_renewed_as_in_the_rfc() {
        assert_eq!(exchange(&[SECRET], &FIRST[..16], CLIENT, TIME), Some((Proof::Absent, FIRST.into())));
        assert_eq!(exchange(&[SECRET], FIRST, CLIENT, TIME + 60), Some((Proof::Valid, FIRST.into())));
        let renewed = "2464c4abcf10c957010000005cf7a871d4a564a1442aca77";
        assert_eq!(exchange(&[SECRET], FIRST, CLIENT, TIME + 2400), Some((Proof::Valid, renewed.into())));
    }

    #[test]
    fn a_cookie_proves_nothing_for_another_client_time_or_secret() {
        let other = "0".repeat(32);
        let proof = |secrets: &[&str], client, now| exchange(secrets, FIRST, client, now).unwrap().0;
        assert_eq!(proof(&[SECRET], "198.51.100.101", TIME), Proof::Wrong);
        assert_eq!([3600, 3601].map(|age| proof(&[SECRET], CLIENT, TIME + age)), [Proof::Valid, Proof::Wrong]);
        assert_eq!([300, 301].map(|lead| proof(&[SECRET], CLIENT, TIME - lead)), [Proof::Valid, Proof::Wrong]);
        assert_eq!(proof(&[&other], CLIENT, TIME), Proof::Wrong);
        let (proof, replaced) = exchange(&[&other, SECRET], FIRST, CLIENT, TIME).unwrap();
        assert_eq!([proof, exchange(&[&other], &replaced, CLIENT, TIME).unwrap().0], [Proof::Valid; 2]);
    }

    #[test]
    fn only_the_lengths_of_the_rfc_are_well_formed() {
        let lengths = (0..50).filter(|len| exchange(&[SECRET], &"01".repeat(*len), CLIENT, TIME).is_some());
        assert!(lengths.eq([8].into_iter().chain(16..=40)));
    }
}
