//! Counts the IPv4 rules of the legacy iptables back end, which nftables cannot see.

use std::net::UdpSocket;
use std::{fs, io};

use nix::libc::IPPROTO_IP;

use crate::host::sockets::read_option;

const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const NAME: usize = 32;
/// A request for entries starts with the name and their size, and they follow at their own alignment.
const ENTRIES_START: usize = (NAME + 4).next_multiple_of(align_of::<u64>());
/// Within an entry: where its target starts, and where the next entry does.
const OFFSETS: usize = 88;

pub fn count_rules() -> io::Result<usize> {
    // Asking about a table that is not listed here would create it.
    let names = match fs::read_to_string("/proc/self/net/ip_tables_names") {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        names => names?,
    };
    names.lines().filter(|name| name.len() < NAME).map(count_in).sum()
}

fn count_in(table: &str) -> io::Result<usize> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    let mut info = [0; NAME + 13 * 4];
    info[..table.len()].copy_from_slice(table.as_bytes());
    read_option(&socket, IPPROTO_IP, GET_INFO, &mut info)?;
    let words = info[NAME..].as_chunks::<4>().0;
    let [hooks, count, size] = [0, 11, 12].map(|n| u32::from_ne_bytes(words[n]));

    let mut reply = [&info[..NAME], &words[12]].concat();
    reply.resize(ENTRIES_START + size as usize, 0);
    read_option(&socket, IPPROTO_IP, GET_ENTRIES, &mut reply)?;
    let offset =
        |entry: &[u8], at: usize| Some(usize::from(u16::from_ne_bytes(*entry.get(at..)?.first_chunk()?)));
    let entries = std::iter::successors(Some(&reply[ENTRIES_START..]), |entry| {
        entry.get(offset(entry, OFFSETS + 2)?..)
    });
    let is_marker = |entry: &&[u8]| {
        offset(entry, OFFSETS)
            .and_then(|at| entry.get(at + 2..))
            .is_some_and(|name| name.starts_with(b"ERROR\0"))
    };
    // A marker ends the table, and one heads each of the user's chains. Every chain ends with its policy.
    let markers = entries.take(count as usize).filter(is_marker).count();
    Ok((count as usize + 1).saturating_sub(hooks.count_ones() as usize + 2 * markers))
}

pub fn has_nat() -> bool {
    let lists_it = |file| fs::read_to_string(file).is_ok_and(|names| names.lines().any(|name| name == "nat"));
    ["/proc/self/net/ip_tables_names", "/proc/self/net/ip6_tables_names"].into_iter().any(lists_it)
}
