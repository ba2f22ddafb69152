//! Bans beside fail2ban. A ban counts as enforced once the client's packets stop arriving.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use blocklist::{Action, Reporter};
use serde_json::json;

use crate::lab::daemon::{reboot, state_file};
use crate::lab::seal::scratch;
use crate::lab::{Daemon, HOST, Lab, WORK, dezhban, eventually, promptly};
use crate::{Series, millis, packets, row};

const SERVICE: &str = "192.168.1.10:53";

/// Writes a file of this many addresses, and returns its path.
pub fn addresses(count: u32) -> String {
    scratch(
        "addresses",
        (0..count).map(|n| format!("{}\n", Ipv4Addr::from(0x0c00_0000 + n * 2))).collect::<String>(),
    )
}

fn client(n: u32) -> Ipv4Addr {
    (0x0a00_0001 + n).into()
}

fn lab() -> (Lab, UdpSocket) {
    let (lab, service) = (Lab::new(), UdpSocket::bind("0.0.0.0:53").unwrap());
    lab.isp.sh("ip route add local 10.0.0.0/8 dev lo");
    lab.isp
        .enter(|| UdpSocket::bind("10.0.0.0:0"))
        .unwrap()
        .send_to(b"x", SERVICE)
        .and_then(|_| service.recv(&mut [0]))
        .unwrap();
    service.set_nonblocking(true).unwrap();
    (lab, service)
}

/// Milliseconds from the first of these clients' reports until the last one is cut.
fn time_to_ban(
    lab: &Lab,
    service: &UdpSocket,
    clients: std::ops::Range<u32>,
    report: &mut dyn FnMut(Ipv4Addr),
) -> f64 {
    let last = lab.isp.enter(|| UdpSocket::bind((client(clients.end - 1), 0))).unwrap();
    let is_cut = || last.send_to(b"x", SERVICE).and_then(|_| service.recv(&mut [0])).is_err();
    assert!(!is_cut());
    millis(|| {
        clients.map(client).for_each(report);
        promptly("the client is cut", is_cut);
    })
}

/// The delay of single bans, and the rate of bursts.
fn measure(lab: &Lab, service: &UdpSocket, burst: u32, report: &mut dyn FnMut(Ipv4Addr)) -> (Series, Series) {
    time_to_ban(lab, service, 0..1, report);
    let delay = Series::of(15, "ms", |n| {
        std::thread::sleep(Duration::from_millis(300 + 37 * n as u64));
        time_to_ban(lab, service, 1 + n as u32..2 + n as u32, report)
    });
    let first = |n: usize| 16 + burst * n as u32;
    (
        delay,
        Series::of(3, "a second", |n| {
            f64::from(burst) * 1000.0 / time_to_ban(lab, service, first(n)..first(n + 1), report)
        }),
    )
}

pub fn beside_fail2ban() {
    /// Unpacked there by `integration/provide`: installing it would start it.
    const FAIL2BAN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/fail2ban");
    let (lab, service) = lab();
    let log = scratch("failures.log", "");
    HOST.sh(&format!(
        "cp -r {FAIL2BAN}/etc/fail2ban {WORK}; rm -rf {WORK}/fail2ban/jail.d; mkdir /run/fail2ban /var/lib/fail2ban"
    ));
    scratch("fail2ban/fail2ban.local", format!("[Definition]\nlogtarget = {WORK}/fail2ban.log\n"));
    scratch(
        "fail2ban/filter.d/lab.conf",
        "[Definition]\nfailregex = failure from <ADDR>$\ndatepattern = {NONE}\n",
    );
    scratch(
        "fail2ban/jail.local",
        format!(
            "[lab]\nenabled = true\nlogpath = {log}\nbackend = pyinotify\nmaxretry = 1\nbantime = 1h\nbanaction = nftables\nprotocol = udp\nport = 53\n"
        ),
    );
    let fail2ban = HOST.start(&format!("env PYTHONPATH={FAIL2BAN}/usr/lib/python3/dist-packages {FAIL2BAN}/usr/bin/fail2ban-server -f -c {WORK}/fail2ban start"));
    eventually("fail2ban is ready", || fail2ban.log().contains("Server ready"));
    let mut log = File::options().append(true).open(log).unwrap();
    let (their_delay, their_rate) = measure(&lab, &service, 150, &mut |client| {
        log.write_all(format!("failure from {client}\n").as_bytes()).unwrap()
    });
    drop(fail2ban);
    HOST.sh("nft flush ruleset");

    scratch("blocklistd.conf", "* * * * * 1 1h");
    let (_daemon, reporter) =
        (Daemon::start(&json!({ "bans": { "config": "blocklistd.conf" } })), Reporter::new().unwrap());
    // The library never waits, so a sender that outruns the daemon is told so, and tries again.
    let mut refusals = 0;
    let (delay, rate) = measure(&lab, &service, 20_000, &mut |client| {
        refusals += (0..1_000_000)
            .take_while(|_| reporter.report_peer(Action::AuthFail, &service, (client, 1).into(), "").is_err())
            .count();
    });
    eventually("no report is lost", || state_file()["bans"] == 60_016);
    row(
        "Report to enforced ban",
        &delay,
        format!("fail2ban: {their_delay}"),
        format!("{:.0} times sooner", their_delay.median() / delay.median()),
    );
    let result = format!(
        "{:.0} times faster; none lost, {refusals} of 60,000 sent again",
        rate.median() / their_rate.median()
    );
    row("A burst of bans", &rate, format!("fail2ban: {their_rate}"), result);
}

pub fn many() {
    let (lab, _service) = lab();
    let sender = lab.isp.enter(|| UdpSocket::bind("10.0.0.1:0")).unwrap();
    sender.connect(SERVICE).unwrap();
    let daemon = Daemon::start(&json!({}));
    let (mut few, mut lots) = (Series(Vec::new(), "k/s"), Series(Vec::new(), "k/s"));
    for _ in 0..5 {
        for (count, series) in [(10, &mut few), (100_000, &mut lots)] {
            dezhban("ban remove --all");
            dezhban(&format!("ban add --for 1h --port 53/udp --file {}", addresses(count)));
            std::thread::sleep(Duration::from_millis(300));
            let [rate] = packets::rates(41, 3000, |_, _| _ = sender.send(&[0; 18]).unwrap(), |_| {});
            series.0.push(rate.median());
        }
    }
    row(
        "Packets past 100,000 bans",
        &lots,
        format!("past 10: {few}"),
        format!("{:.0}% of that rate", 100.0 * lots.paired_with(&few)),
    );
    drop(daemon);
    let restored = Series::of(5, "ms", |_| {
        reboot();
        let mut daemon = None;
        let taken = millis(|| daemon = Some(Daemon::restart()));
        assert_eq!(state_file()["bans"], 100_000);
        taken
    });
    row("Starting with 100,000 stored bans, until READY", &restored, "none", "");
}
