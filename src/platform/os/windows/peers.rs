//! Other processes: their parents, and their loopback connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::windows::io::{AsRawHandle, AsSocket, OwnedHandle};

use windows_sys::Win32::NetworkManagement::IpHelper::{
    GetExtendedTcpTable, TCP_TABLE_OWNER_PID_CONNECTIONS,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp::*;
use windows_sys::Win32::System::Threading::{OpenProcess, PROCESS_QUERY_LIMITED_INFORMATION};

use super::security::{user_id, user_of};
use super::win32::owned;
use crate::platform::Env;

const AF_INET: u32 = 2;
const AF_INET6: u32 = 23;

pub fn ephemeral_ports() -> RangeInclusive<u16> {
    49152..=65535
}

pub fn accept_with_request(_: impl AsSocket) {}

pub(super) fn open_process(pid: i32) -> io::Result<OwnedHandle> {
    // SAFETY: it has no preconditions.
    unsafe { owned(OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, 0, pid as u32)) }
}

/// The count of rows, then each row as 32-bit words.
fn tcp_table(family: u32) -> Vec<u32> {
    let (mut words, mut size) = (Vec::new(), 4096);
    for _ in 0..4 {
        words.resize(size as usize / 4 + 1024, 0);
        size = size_of_val(&*words) as u32;
        let (table, class) = (words.as_mut_ptr().cast(), TCP_TABLE_OWNER_PID_CONNECTIONS);
        // SAFETY: `table` has `size` bytes.
        if unsafe { GetExtendedTcpTable(table, &mut size, 0, family, class, 0) } == 0 {
            return words;
        }
    }
    vec![0]
}

/// The process of this user's that is at the other end of a loopback connection.
pub fn owner_of_connection(peer: SocketAddr, local: SocketAddr) -> Option<i32> {
    let address = |words: &[u32], port: u32| {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let ip: IpAddr = match <[u8; 16]>::try_from(&*bytes) {
            Ok(bytes) => Ipv6Addr::from(bytes).to_canonical(),
            Err(_) => Ipv4Addr::from(*bytes.first_chunk::<4>()?).into(),
        };
        Some(SocketAddr::new(ip, u16::from_be(port as u16)))
    };
    // A dual-stack client, as Java is, shows in the IPv6 table under a mapped address.
    let pid = [(AF_INET, 6), (AF_INET6, 14)].into_iter().find_map(|(family, width)| {
        let table = tcp_table(family);
        let (count, rows) = table.split_first()?;
        rows.chunks_exact(width).take(*count as usize).find_map(|row| {
            let ends = match family {
                AF_INET => (address(&row[1..2], row[2])?, address(&row[3..4], row[4])?),
                _ => (address(&row[..4], row[5])?, address(&row[6..10], row[11])?),
            };
            (ends == (peer, local)).then_some(row[width - 1] as i32)
        })
    })?;
    (user_of(open_process(pid).ok()?.as_raw_handle()).ok()? == user_id()).then_some(pid)
}

pub fn is_own_connection(peer: SocketAddr, local: SocketAddr) -> bool {
    owner_of_connection(peer, local).is_some()
}

fn entry_of(pid: i32) -> Option<PROCESSENTRY32W> {
    let mut entry =
        PROCESSENTRY32W { dwSize: size_of::<PROCESSENTRY32W>() as u32, ..Default::default() };
    // SAFETY: `entry` has its size set, and the snapshot is open throughout.
    unsafe {
        let snapshot = owned(CreateToolhelp32Snapshot(TH32CS_SNAPPROCESS, 0)).ok()?;
        let mut has_one = Process32FirstW(snapshot.as_raw_handle(), &mut entry) != 0;
        while has_one && entry.th32ProcessID != pid as u32 {
            has_one = Process32NextW(snapshot.as_raw_handle(), &mut entry) != 0;
        }
        has_one.then_some(entry)
    }
}

pub fn parent_of(pid: i32) -> Option<i32> {
    Some(entry_of(pid)?.th32ParentProcessID as i32)
}

/// The shell that this command was typed in. A package manager's shim may stand between the two.
pub fn calling_shell() -> Option<String> {
    let above = std::iter::successors(parent_of(std::process::id() as i32), |pid| parent_of(*pid));
    above.take(2).find_map(|pid| {
        let file = String::from_utf16_lossy(&entry_of(pid)?.szExeFile).to_lowercase();
        let (name, _) = file.split_once(".exe\0")?;
        ["pwsh", "powershell", "cmd", "bash", "sh", "zsh", "fish"]
            .contains(&name)
            .then(|| name.into())
    })
}

/// Windows has no documented way to read them.
pub fn variables_of(_: i32) -> Option<Env> {
    None
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_connection_is_traced_to_its_process() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let local = listener.local_addr().unwrap();
        let client = TcpStream::connect(local).unwrap();
        let own = Some(std::process::id() as i32);
        assert_eq!(owner_of_connection(client.local_addr().unwrap(), local), own);
        assert_eq!(owner_of_connection((Ipv4Addr::LOCALHOST, 1).into(), local), None);
    }
}
