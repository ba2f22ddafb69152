//! The kernel's settings for IPv4 on a link. They are only ever read.

/// The greater of the link's own and that of `all`, which is what the kernel goes by.
pub fn of_link(link: &str, key: &str) -> u32 {
    let read = |name: &str| {
        let text = std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/{key}")).ok()?;
        text.trim().parse().ok()
    };
    read(link).max(read("all")).unwrap_or(0)
}
