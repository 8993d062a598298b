//! The fields of each record type.

use wire::Rtype;

#[derive(Clone, Copy)]
pub enum Field {
    U8,
    U16,
    U32,
    /// A length of time, with units.
    Seconds,
    /// A point in time.
    Time,
    Algorithm,
    DigestType,
    Scheme,
    CertificateType,
    Type,
    Ipv4,
    Ipv6,
    Name,
    /// Text of up to 255 bytes, after its length.
    String,
    Tag,
    Salt,
    Hash,
    Eui(usize),
    Locator,
    // Each kind from here on runs to the end of the data.
    Names,
    Strings,
    OptionalString,
    Text,
    Hex,
    Base64,
    OptionalBase64,
    Types,
    Location,
    Parameters,
    Nsap,
    Prefixes,
    Ports,
    Gateway,
    Relay,
    HostIdentity,
}

impl Field {
    /// How many bytes the field takes at the start of `data`.
    pub fn wire_len(self, data: &[u8]) -> Option<usize> {
        use Field::*;
        match self {
            U8 | Algorithm | DigestType | Scheme => Some(1),
            U16 | CertificateType | Type => Some(2),
            U32 | Seconds | Time | Ipv4 => Some(4),
            Locator => Some(8),
            Ipv6 => Some(16),
            Eui(len) => Some(len),
            Name => wire::name::measure(data),
            String | Tag | Salt | Hash => data.first().map(|len| 1 + usize::from(*len)),
            Strings => {
                let mut at = String.wire_len(data)?;
                while let Some(len) = data.get(at) {
                    at += 1 + usize::from(*len);
                }
                Some(at)
            }
            _ => Some(data.len()),
        }
    }
}

/// Each field with what messages call it. A type that has only the generic form has none.
pub fn fields(rtype: Rtype) -> &'static [(&'static str, Field)] {
    use Field::*;
    match rtype {
        Rtype::A => &[("address", Ipv4)],
        Rtype::AAAA => &[("address", Ipv6)],
        Rtype::NS | Rtype::CNAME | Rtype::DNAME | Rtype::PTR | Rtype::NSAP_PTR => &[("target", Name)],
        Rtype::MB | Rtype::MD | Rtype::MF | Rtype::MG | Rtype::MR => &[("target", Name)],
        Rtype::SOA => &[
            ("name server", Name),
            ("mailbox", Name),
            ("serial", U32),
            ("refresh time", Seconds),
            ("retry time", Seconds),
            ("expiry time", Seconds),
            ("minimum TTL", Seconds),
        ],
        Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX | Rtype::LP => &[("preference", U16), ("host", Name)],
        Rtype::TXT | Rtype::SPF | Rtype::AVC | Rtype::NINFO | Rtype::RESINFO | Rtype::WALLET => &[("text", Strings)],
        Rtype::SRV => &[("priority", U16), ("weight", U16), ("port", U16), ("target", Name)],
        Rtype::SVCB | Rtype::HTTPS => &[("priority", U16), ("target", Name), ("parameters", Parameters)],
        Rtype::CAA => &[("flags", U8), ("tag", Tag), ("value", Text)],
        Rtype::URI => &[("priority", U16), ("weight", U16), ("target", Text)],
        Rtype::NAPTR => &[
            ("order", U16),
            ("preference", U16),
            ("flags", String),
            ("service", String),
            ("expression", String),
            ("replacement", Name),
        ],
        Rtype::TLSA | Rtype::SMIMEA => &[("usage", U8), ("selector", U8), ("matching type", U8), ("data", Hex)],
        Rtype::SSHFP => &[("algorithm", U8), ("fingerprint type", U8), ("fingerprint", Hex)],
        Rtype::DS | Rtype::CDS | Rtype::DLV | Rtype::TA => {
            &[("key tag", U16), ("algorithm", Algorithm), ("digest type", DigestType), ("digest", Hex)]
        }
        Rtype::DNSKEY | Rtype::CDNSKEY => {
            &[("flags", U16), ("protocol", U8), ("algorithm", Algorithm), ("key", Base64)]
        }
        Rtype::KEY => &[("flags", U16), ("protocol", U8), ("algorithm", Algorithm), ("key", OptionalBase64)],
        Rtype::RRSIG | Rtype::SIG => &[
            ("type covered", Type),
            ("algorithm", Algorithm),
            ("label count", U8),
            ("original TTL", Seconds),
            ("expiry", Time),
            ("inception", Time),
            ("key tag", U16),
            ("signer", Name),
            ("signature", Base64),
        ],
        Rtype::NSEC => &[("next name", Name), ("types", Types)],
        Rtype::NSEC3 => &[
            ("algorithm", U8),
            ("flags", U8),
            ("iterations", U16),
            ("salt", Salt),
            ("next hash", Hash),
            ("types", Types),
        ],
        Rtype::NSEC3PARAM => &[("algorithm", U8), ("flags", U8), ("iterations", U16), ("salt", Salt)],
        Rtype::CSYNC => &[("serial", U32), ("flags", U16), ("types", Types)],
        Rtype::DSYNC => &[("type", Type), ("scheme", Scheme), ("port", U16), ("target", Name)],
        Rtype::ZONEMD => &[("serial", U32), ("scheme", U8), ("algorithm", U8), ("digest", Hex)],
        Rtype::CERT => {
            &[("type", CertificateType), ("key tag", U16), ("algorithm", Algorithm), ("certificate", Base64)]
        }
        Rtype::OPENPGPKEY | Rtype::DHCID => &[("data", Base64)],
        Rtype::IPSECKEY => &[("precedence", U8), ("gateway", Gateway), ("key", OptionalBase64)],
        Rtype::AMTRELAY => &[("precedence", U8), ("relay", Relay)],
        Rtype::HIP => &[("identity", HostIdentity), ("servers", Names)],
        Rtype::LOC => &[("location", Location)],
        Rtype::GPOS => &[("longitude", String), ("latitude", String), ("altitude", String)],
        Rtype::HINFO => &[("CPU", String), ("operating system", String)],
        Rtype::MINFO | Rtype::RP => &[("mailbox", Name), ("second name", Name)],
        Rtype::PX => &[("preference", U16), ("RFC 822 name", Name), ("X.400 name", Name)],
        Rtype::X25 => &[("address", String)],
        Rtype::ISDN => &[("address", String), ("subaddress", OptionalString)],
        Rtype::NSAP => &[("address", Nsap)],
        Rtype::WKS => &[("address", Ipv4), ("ports", Ports)],
        Rtype::APL => &[("prefixes", Prefixes)],
        Rtype::NID | Rtype::L64 => &[("preference", U16), ("locator", Locator)],
        Rtype::L32 => &[("preference", U16), ("locator", Ipv4)],
        Rtype::EUI48 => &[("address", Eui(6))],
        Rtype::EUI64 => &[("address", Eui(8))],
        _ => &[],
    }
}

pub const ALGORITHMS: &[(&str, u8)] = &[
    ("RSAMD5", 1),
    ("DH", 2),
    ("DSA", 3),
    ("ECC", 4),
    ("RSASHA1", 5),
    ("DSA-NSEC3-SHA1", 6),
    ("NSEC3DSA", 6),
    ("RSASHA1-NSEC3-SHA1", 7),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECC-GOST", 12),
    ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
    ("INDIRECT", 252),
    ("PRIVATEDNS", 253),
    ("PRIVATEOID", 254),
];

pub const DIGEST_TYPES: &[(&str, u8)] =
    &[("SHA-1", 1), ("SHA1", 1), ("SHA-256", 2), ("SHA256", 2), ("GOST", 3), ("SHA-384", 4), ("SHA384", 4)];

pub const CERTIFICATE_TYPES: &[(&str, u16)] = &[
    ("PKIX", 1),
    ("SPKI", 2),
    ("PGP", 3),
    ("IPKIX", 4),
    ("ISPKI", 5),
    ("IPGP", 6),
    ("ACPKIX", 7),
    ("IACPKIX", 8),
    ("URI", 253),
    ("OID", 254),
];
