//! Which addresses a URL from outside may reach.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;

/// From the registries of special-purpose addresses. In IPv6 all outside 2000::/3 is special too.
static SPECIAL: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 \
     192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20"
        .split_whitespace()
        .map(|range| range.parse().expect("each is a range"))
        .collect()
});

/// The public internet, and these ranges beside it.
#[derive(Clone, Default)]
pub struct Reach(Arc<Vec<IpNet>>);

impl Reach {
    /// Adds a range such as `10.0.0.0/8`, or one address.
    pub fn allow(&mut self, range: &str) -> Result<(), String> {
        let range = range
            .parse()
            .or_else(|_| range.parse::<IpAddr>().map(IpNet::from));
        Arc::make_mut(&mut self.0)
            .push(range.map_err(|_| "expected a range such as 10.0.0.0/8 or fd00::/8")?);
        Ok(())
    }

    /// An IPv6 address that stands for an IPv4 one is judged as that.
    pub fn includes(&self, address: IpAddr) -> bool {
        let address = match address {
            IpAddr::V6(v6) => match v6.segments() {
                [0, 0, 0, 0, 0, 0xffff, high, low]
                | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
                | [0x2002, high, low, ..] => {
                    Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into()
                }
                _ => address,
            },
            v4 => v4,
        };
        let is_in = |ranges: &[IpNet]| ranges.iter().any(|range| range.contains(&address));
        is_in(&self.0) || !is_in(&SPECIAL)
    }

    /// Fails for a host that is an address out of reach. A name is judged as it is looked up.
    pub fn check(&self, url: &reqwest::Url) -> Result<(), crate::Error> {
        match url
            .host_str()
            .and_then(|host| host.trim_matches(['[', ']']).parse().ok())
        {
            Some(address) if !self.includes(address) => Err(crate::Error::OutOfReach),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It only parses: nothing is looked up or dialled.
    fn passes(reach: &Reach, host: &str) -> bool {
        reach
            .check(&format!("http://{host}/").parse().unwrap())
            .is_ok()
    }

    #[test]
    fn only_public_addresses_pass_however_they_are_spelt() {
        let private = "127.0.0.1 2130706433 0x7f.1 0177.0.0.1 127.1 0 10.1.2.3 172.31.255.255 192.168.0.1 169.254.1.1 100.64.0.1 \
            224.0.0.1 255.255.255.255 [::] [::1] [::ffff:127.0.0.1] [::ffff:a00:1] [::127.0.0.1] [64:ff9b::a00:1] [64:ff9b:1::1] \
            [2002:7f00:1::] [2001::1] [fe80::1] [fd00::1] [ff02::1]";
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
        ["10.1.0.0/16", "::1"]
            .iter()
            .for_each(|range| reach.allow(range).unwrap());
        let hosts = [
            "10.1.2.3",
            "[::ffff:10.1.2.3]",
            "[::1]",
            "10.2.0.1",
            "127.0.0.1",
        ];
        assert_eq!(
            hosts.map(|host| passes(&reach, host)),
            [true, true, true, false, false]
        );
        assert!(reach.allow("10.0.0.0/33").is_err());
    }
}
