//! Other processes on Linux: their parents, their variables, and their loopback connections.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::{Mutex, PoisonError};

use rustix::fs::{Dir, Mode, OFlags};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

use crate::platform::{Env, file};

/// The processes that have lately had a connection. A program that runs for long comes again.
static RECENT: Mutex<VecDeque<i32>> = Mutex::new(VecDeque::new());
const MOST_RECENT: usize = 8;
const FEW_DESCRIPTORS: usize = 512;

/// The user and the inode of a socket, from sock_diag(7). Its cost is the same however many there are.
fn ask_kernel(from: SocketAddrV4, to: SocketAddrV4) -> Option<(u32, u32)> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    let ports = [from.port().to_be_bytes(), to.port().to_be_bytes()].concat();
    let request = [
        // nlmsghdr: length, type, flags, then no sequence number and no port id.
        &72_u32.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        // inet_diag_req_v2: family, protocol, no extensions, every state.
        &[libc::AF_INET as u8, libc::IPPROTO_TCP as u8, 0, 0],
        &[0xff; 4],
        // inet_diag_sockid: ports, addresses, any interface, no cookie.
        &ports,
        &from.ip().octets(),
        &[0; 12],
        &to.ip().octets(),
        &[0; 16],
        &[0xff; 8],
    ];
    let socket = rustix::net::socket_with(
        AddressFamily::NETLINK,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        Some(netlink::SOCK_DIAG),
    )
    .ok()?;
    rustix::net::send(&socket, &request.concat(), SendFlags::empty()).ok()?;
    let mut reply = [0; 512];
    rustix::net::recv(&socket, &mut reply, RecvFlags::DONTWAIT).ok()?;
    // The offsets are those of an inet_diag_msg after its header. A listener may answer in its place.
    let number = |at: usize| Some(u32::from_ne_bytes(*reply[at..].first_chunk()?));
    let is_it = reply[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes() && reply[20..24] == ports;
    number(80).zip(number(84)).filter(|_| is_it)
}

/// The same from the table of all sockets, for a kernel or a sandbox that has no sock_diag.
fn search_table(from: SocketAddrV4, to: SocketAddrV4) -> Option<(u32, u32)> {
    let hex =
        |a: SocketAddrV4| format!("{:08X}:{:04X}", u32::from_ne_bytes(a.ip().octets()), a.port());
    let (from, to) = (hex(from), hex(to));
    // A dual-stack client, as Java is, shows in the IPv6 table under a mapped address.
    ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().find_map(|table| {
        std::fs::read_to_string(table).unwrap_or_default().lines().find_map(|line| {
            let fields: Vec<&str> = line.split_whitespace().collect();
            let [_, its_from, its_to, _, _, _, _, user, _, inode, ..] = fields[..] else {
                return None;
            };
            let is_it = its_from.ends_with(&from) && its_to.ends_with(&to) && inode != "0";
            user.parse().ok().zip(inode.parse().ok()).filter(|_| is_it)
        })
    })
}

/// The inode of the other end of a loopback connection, if that belongs to this user.
fn own_socket(peer: SocketAddr, local: SocketAddr) -> Option<u32> {
    let (SocketAddr::V4(peer), SocketAddr::V4(local)) = (peer, local) else { return None };
    // Where the kernel answers for our listener, a socket that it does not know has gone.
    let can_ask = || ask_kernel(local, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0)).is_some();
    let (user, inode) = ask_kernel(peer, local)
        .or_else(|| if can_ask() { None } else { search_table(peer, local) })?;
    // A socket that its owner has closed shows user 0 and inode 0.
    (user == rustix::process::geteuid().as_raw() && inode != 0).then_some(inode)
}

/// Whether the other end of a loopback connection belongs to this user.
pub fn is_own_connection(peer: SocketAddr, local: SocketAddr) -> bool {
    own_socket(peer, local).is_some()
}

/// Among its first `most` descriptors.
fn has_open(pid: i32, target: &str, mut most: usize) -> bool {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let Ok(mut dir) =
        rustix::fs::open(format!("/proc/{pid}/fd"), flags, Mode::empty()).and_then(Dir::new)
    else {
        return false;
    };
    while let (1.., Some(Ok(entry)), Ok(fd)) = (most, dir.read(), dir.fd()) {
        most -= 1;
        let link = rustix::fs::readlinkat(fd, entry.file_name(), Vec::new());
        if link.is_ok_and(|link| link.as_bytes() == target.as_bytes()) {
            return true;
        }
    }
    false
}

/// The newest first, since an SDK asks soon after its start.
fn all_processes() -> Vec<i32> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut pids: Vec<i32> =
        entries.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    // Numbers wrap, so the highest may be old. The kernel names the latest here.
    let load = std::fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let latest = load.split_whitespace().last().and_then(|it| it.parse().ok()).unwrap_or(i32::MAX);
    pids.sort_by_key(|pid| (*pid > latest, -pid));
    pids
}

/// The process of this user's that is at the other end of a loopback connection.
pub fn owner_of_connection(peer: SocketAddr, local: SocketAddr) -> Option<i32> {
    let socket = format!("socket:[{}]", own_socket(peer, local)?);
    let recent = || RECENT.lock().unwrap_or_else(PoisonError::into_inner);
    let likely = Vec::from(recent().clone());
    let find = |pids: Vec<i32>, most| pids.into_iter().find(|pid| has_open(*pid, &socket, most));
    // A server with thousands of descriptors is searched last.
    let owner = find(likely.clone(), FEW_DESCRIPTORS)
        .or_else(|| find(all_processes(), FEW_DESCRIPTORS))
        .or_else(|| find([likely, all_processes()].concat(), usize::MAX))?;
    let mut recent = recent();
    recent.retain(|pid| *pid != owner);
    recent.truncate(MOST_RECENT - 1);
    recent.push_front(owner);
    Some(owner)
}

pub fn parent_of(pid: i32) -> Option<i32> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
}

/// The variables of AWS and of credkeep that a process was started with.
pub fn variables_of(pid: i32) -> Option<Env> {
    let bytes = file::read(format!("/proc/{pid}/environ").as_ref()).ok()??;
    let mut env = Env::default();
    let is_wanted = |pair: &&[u8]| pair.starts_with(b"AWS_") || pair.starts_with(b"CREDKEEP_");
    for pair in bytes
        .split(|byte| *byte == 0)
        .filter(is_wanted)
        .filter_map(|pair| str::from_utf8(pair).ok())
    {
        pair.split_once('=').inspect(|(name, value)| env.set(name, value));
    }
    Some(env)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_caller_with_many_descriptors_is_found_too() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let many: Vec<_> = (0..FEW_DESCRIPTORS).map(|_| listener.try_clone().unwrap()).collect();
        let client = TcpStream::connect(many[0].local_addr().unwrap()).unwrap();
        let owner = owner_of_connection(client.local_addr().unwrap(), client.peer_addr().unwrap());
        assert_eq!(owner, Some(std::process::id() as i32));
    }

    #[test]
    fn the_kernel_and_the_table_agree_and_lead_to_this_process() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        // The second is a dual-stack socket, which a machine without IPv6 cannot make.
        let clients =
            ["127.0.0.1", "::ffff:127.0.0.1"].map(|host| TcpStream::connect((host, port)));
        assert!(clients[0].is_ok());
        for _client in clients.iter().flatten() {
            let (server, peer) = listener.accept().unwrap();
            let local = server.local_addr().unwrap();
            let (SocketAddr::V4(from), SocketAddr::V4(to)) = (peer, local) else { panic!() };
            assert_eq!(ask_kernel(from, to).unwrap(), search_table(from, to).unwrap());
            assert!(ask_kernel(to, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0)).is_some());
            assert_eq!(owner_of_connection(peer, local), Some(std::process::id() as i32));
        }
    }
}
