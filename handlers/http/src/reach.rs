//! Which addresses a URL from outside may reach.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;

use crate::error::Error;

/// The ranges that are not the public internet, from the registries of special-purpose addresses.
const SPECIAL_RANGES: [&str; 20] = [
    "0.0.0.0/8",       // this network
    "10.0.0.0/8",      // private
    "100.64.0.0/10",   // carrier-grade NAT
    "127.0.0.0/8",     // loopback
    "169.254.0.0/16",  // link-local
    "172.16.0.0/12",   // private
    "192.0.0.0/24",    // protocol assignments
    "192.0.2.0/24",    // documentation
    "192.88.99.0/24",  // 6to4 relays
    "192.168.0.0/16",  // private
    "198.18.0.0/15",   // benchmarking
    "198.51.100.0/24", // documentation
    "203.0.113.0/24",  // documentation
    "224.0.0.0/3",     // multicast, reserved and broadcast
    "::/3",            // outside global unicast, which is 2000::/3
    "4000::/2",        // outside global unicast
    "8000::/1",        // outside global unicast
    "2001::/23",       // protocol assignments
    "2001:db8::/32",   // documentation
    "3fff::/20",       // documentation
];

static SPECIAL: LazyLock<[IpNet; SPECIAL_RANGES.len()]> =
    LazyLock::new(|| SPECIAL_RANGES.map(|range| range.parse().expect("each is a range")));

/// The public internet, and the ranges that have been allowed beside it.
#[derive(Clone, Default)]
pub struct Reach(Arc<Vec<IpNet>>);

impl Reach {
    /// Adds a range such as `10.0.0.0/8`, or one address.
    pub fn allow(&mut self, text: &str) -> Result<(), String> {
        let range = if let Ok(range) = text.parse::<IpNet>() {
            range
        } else if let Ok(address) = text.parse::<IpAddr>() {
            IpNet::from(address)
        } else {
            return Err("expected a range such as 10.0.0.0/8 or fd00::/8".to_owned());
        };
        Arc::make_mut(&mut self.0).push(range);
        Ok(())
    }

    /// Whether the address may be dialled. An IPv6 address that stands for an IPv4 address is
    /// judged as that IPv4 address.
    pub fn includes(&self, address: IpAddr) -> bool {
        let address = embedded_ipv4(address).map_or(address, IpAddr::V4);
        let is_allowed = self.0.iter().any(|range| range.contains(&address));
        is_allowed || !SPECIAL.iter().any(|range| range.contains(&address))
    }

    /// Fails if the URL's host is an address that is out of reach. A host name passes here, and
    /// its addresses are judged when it is looked up.
    pub fn check(&self, url: &reqwest::Url) -> Result<(), Error> {
        let host = url.host_str().unwrap_or_default();
        if let Ok(address) = host.trim_matches(['[', ']']).parse()
            && !self.includes(address)
        {
            return Err(Error::OutOfReach);
        }
        Ok(())
    }
}

/// The IPv4 address that an IPv4-mapped, NAT64 or 6to4 address stands for.
fn embedded_ipv4(address: IpAddr) -> Option<Ipv4Addr> {
    let IpAddr::V6(address) = address else {
        return None;
    };
    match address.segments() {
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => Some(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low))),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This only parses: nothing is looked up or dialled.
    fn passes(reach: &Reach, host: &str) -> bool {
        reach
            .check(&format!("http://{host}/").parse().unwrap())
            .is_ok()
    }

    #[test]
    fn only_public_addresses_pass_however_they_are_spelt() {
        let private = "
            127.0.0.1 2130706433 0x7f.1 0177.0.0.1 127.1 0
            10.1.2.3 172.31.255.255 192.168.0.1 169.254.1.1 100.64.0.1 224.0.0.1 255.255.255.255
            [::] [::1] [::ffff:127.0.0.1] [::ffff:a00:1] [::127.0.0.1]
            [64:ff9b::a00:1] [64:ff9b:1::1] [2002:7f00:1::] [2001::1] [fe80::1] [fd00::1] [ff02::1]
        ";
        for host in private.split_whitespace() {
            assert!(!passes(&Reach::default(), host), "{host}");
        }
        for host in [
            "11.0.0.1",
            "172.32.0.1",
            "100.128.0.1",
            "[2a00::1]",
            "[::ffff:11.0.0.1]",
            "[64:ff9b::b00:1]",
        ] {
            assert!(passes(&Reach::default(), host), "{host}");
        }
    }

    #[test]
    fn an_allowed_range_opens_only_itself() {
        let mut reach = Reach::default();
        reach.allow("10.1.0.0/16").unwrap();
        reach.allow("::1").unwrap();
        for host in ["10.1.2.3", "[::ffff:10.1.2.3]", "[::1]"] {
            assert!(passes(&reach, host), "{host}");
        }
        for host in ["10.2.0.1", "127.0.0.1"] {
            assert!(!passes(&reach, host), "{host}");
        }
        assert!(reach.allow("10.0.0.0/33").is_err());
    }
}
