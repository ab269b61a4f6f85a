//! Which local user owns the other end of a TCP connection. TCP has no `SO_PEERCRED`, so the
//! kernel's socket table is asked.

use std::{
    fs, io,
    net::{IpAddr, SocketAddr},
};

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLMSG_ERROR: u16 = 2;
const NLM_F_REQUEST: u16 = 1;
const IPPROTO_TCP: u8 = 6;
const TCP_LISTEN: u8 = 10;

/// `None` if no open socket on this machine is that end.
pub(super) fn owner(peer: SocketAddr, local: SocketAddr) -> io::Result<Option<u32>> {
    let [peer, local] =
        [peer, local].map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()));
    // Netlink finds one socket at once. Sandboxes that lack it still have the table as text.
    match from_netlink(peer, local) {
        Ok(Some(uid)) => Ok(Some(uid)),
        _ => from_proc(peer, local),
    }
}

/// One exact look-up, as sock_diag(7) lays it out.
fn from_netlink(peer: SocketAddr, local: SocketAddr) -> io::Result<Option<u32>> {
    let family = if peer.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let padded =
        |address: SocketAddr| octets(address.ip()).into_iter().chain([0; 12]).take(16).collect::<Vec<_>>();
    let request = [
        &72u32.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &[0; 8], // sequence number and sender
        &[family.as_raw() as u8, IPPROTO_TCP, 0, 0],
        &[0xff; 4], // any state
        &peer.port().to_be_bytes(),
        &local.port().to_be_bytes(),
        &padded(peer),
        &padded(local),
        &[0; 4],    // any interface
        &[0xff; 8], // no cookie
    ]
    .concat();
    let socket = rustix::net::socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        Some(netlink::SOCK_DIAG),
    )?;
    rustix::net::send(&socket, &request, SendFlags::empty())?;
    let mut reply = [0; 512];
    rustix::net::recv(&socket, &mut reply, RecvFlags::empty())?;
    if u16::from_ne_bytes([reply[4], reply[5]]) == NLMSG_ERROR {
        return Ok(None);
    }
    let uid = u32::from_ne_bytes([reply[80], reply[81], reply[82], reply[83]]);
    // With no match the kernel offers a listener on that port. A closed socket has no inode, and shows as root's.
    Ok((reply[17] != TCP_LISTEN && reply[84..88] != [0; 4]).then_some(uid))
}

fn from_proc(peer: SocketAddr, local: SocketAddr) -> io::Result<Option<u32>> {
    let mapped = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => SocketAddr::new(ip.to_ipv6_mapped().into(), address.port()),
        IpAddr::V6(_) => address,
    };
    let in_v4 = find(&fs::read_to_string("/proc/net/tcp")?, peer, local);
    // Java reaches IPv4 addresses from IPv6 sockets.
    Ok(in_v4.or_else(|| find(&fs::read_to_string("/proc/net/tcp6").ok()?, mapped(peer), mapped(local))))
}

fn find(table: &str, peer: SocketAddr, local: SocketAddr) -> Option<u32> {
    let [peer, local] = [peer, local].map(|address| {
        let words: String = octets(address.ip())
            .as_chunks()
            .0
            .iter()
            .map(|word| format!("{:08X}", u32::from_ne_bytes(*word)))
            .collect();
        format!("{words}:{:04X}", address.port())
    });
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, from, to, _, _, _, _, uid, _, inode, ..] if from == peer && to == local && inode != "0" => {
            uid.parse().ok()
        }
        _ => None,
    })
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn finds_the_owner_of_an_open_socket_only() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let local = listener.local_addr().unwrap();
        let client = TcpStream::connect(local).unwrap();
        let (_accepted, peer) = listener.accept().unwrap();
        let me = Some(rustix::process::geteuid().as_raw());
        assert_eq!((owner(peer, local).unwrap(), from_proc(peer, local).unwrap()), (me, me));

        drop(client);
        assert_eq!(owner(peer, local).unwrap(), None);
        assert_eq!(owner(local, "127.0.0.1:1".parse().unwrap()).unwrap(), None, "a listener is no peer");
    }
}
