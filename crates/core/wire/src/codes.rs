//! Record types and response codes, as IANA numbers them.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rtype(pub u16);

macro_rules! rtypes {
    ($($name:ident = $number:literal),*) => {
        impl Rtype {
            $(pub const $name: Self = Self($number);)*
            /// Every type that has a mnemonic, the commonest first.
            pub const NAMED: &[(&str, Self)] = &[$((stringify!($name), Self($number)),)* ("NSAP-PTR", Self::NSAP_PTR)];
            pub const NSAP_PTR: Self = Self(23);
        }
    };
}

rtypes! {
    A = 1, AAAA = 28, NS = 2, CNAME = 5, PTR = 12, TXT = 16, MX = 15, RRSIG = 46, DS = 43, NSEC = 47, NSEC3 = 50,
    SRV = 33, SOA = 6, MD = 3, MF = 4, MB = 7, MG = 8, MR = 9, NULL = 10, WKS = 11, HINFO = 13, MINFO = 14, RP = 17,
    AFSDB = 18, X25 = 19, ISDN = 20, RT = 21, NSAP = 22, SIG = 24, KEY = 25, PX = 26, GPOS = 27, LOC = 29, NXT = 30,
    NAPTR = 35, KX = 36, CERT = 37, A6 = 38, DNAME = 39, OPT = 41, APL = 42, SSHFP = 44, IPSECKEY = 45, DNSKEY = 48,
    DHCID = 49, NSEC3PARAM = 51, TLSA = 52, SMIMEA = 53, HIP = 55, NINFO = 56, CDS = 59, CDNSKEY = 60,
    OPENPGPKEY = 61, CSYNC = 62, ZONEMD = 63, SVCB = 64, HTTPS = 65, DSYNC = 66, SPF = 99, NID = 104, L32 = 105,
    L64 = 106, LP = 107, EUI48 = 108, EUI64 = 109, TKEY = 249, TSIG = 250, IXFR = 251, AXFR = 252, MAILB = 253,
    MAILA = 254, ANY = 255, URI = 256, CAA = 257, AVC = 258, AMTRELAY = 260, RESINFO = 261, WALLET = 262, TA = 32768,
    DLV = 32769
}

impl Rtype {
    /// Reads a mnemonic, or `TYPE123` (RFC 3597), in any case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some((_, rtype)) = Self::NAMED.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text)) {
            return Some(*rtype);
        }
        let (prefix, digits) = text.split_at_checked(4)?;
        if !prefix.eq_ignore_ascii_case(b"TYPE") || !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        str::from_utf8(digits).ok()?.parse().ok().map(Self)
    }

    /// Whether records of this type can stand in a zone (RFC 6895, section 3.1).
    pub fn is_data(self) -> bool {
        !matches!(self.0, 0 | 41 | 128..=255)
    }
}

impl fmt::Display for Rtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMED.iter().find(|(_, rtype)| rtype == self) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "TYPE{}", self.0),
        }
    }
}

/// The response codes that Waypost gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rcode {
    NoError = 0,
    FormErr = 1,
    ServFail = 2,
    NxDomain = 3,
    NotImp = 4,
    Refused = 5,
    YxDomain = 6,
    YxRrset = 7,
    NxRrset = 8,
    NotAuth = 9,
    NotZone = 10,
    BadVers = 16,
    BadCookie = 23,
}

impl Rcode {
    /// The length of a table that is indexed by a code's number.
    pub const COUNT: usize = Self::BadCookie as usize + 1;
    pub const NAMED: [(&str, Self); 13] = [
        ("NOERROR", Self::NoError),
        ("FORMERR", Self::FormErr),
        ("SERVFAIL", Self::ServFail),
        ("NXDOMAIN", Self::NxDomain),
        ("NOTIMP", Self::NotImp),
        ("REFUSED", Self::Refused),
        ("YXDOMAIN", Self::YxDomain),
        ("YXRRSET", Self::YxRrset),
        ("NXRRSET", Self::NxRrset),
        ("NOTAUTH", Self::NotAuth),
        ("NOTZONE", Self::NotZone),
        ("BADVERS", Self::BadVers),
        ("BADCOOKIE", Self::BadCookie),
    ];

    /// The mnemonic of every code that has one, indexed by its number.
    pub const MNEMONICS: [&str; 24] = [
        "NOERROR",
        "FORMERR",
        "SERVFAIL",
        "NXDOMAIN",
        "NOTIMP",
        "REFUSED",
        "YXDOMAIN",
        "YXRRSET",
        "NXRRSET",
        "NOTAUTH",
        "NOTZONE",
        "DSOTYPENI",
        "",
        "",
        "",
        "",
        "BADVERS",
        "BADKEY",
        "BADTIME",
        "BADMODE",
        "BADNAME",
        "BADALG",
        "BADTRUNC",
        "BADCOOKIE",
    ];

    pub fn text(number: u16) -> String {
        let named = Self::MNEMONICS.get(usize::from(number)).filter(|name| !name.is_empty());
        named.map_or(format!("RCODE{number}"), |name| (*name).into())
    }
}
