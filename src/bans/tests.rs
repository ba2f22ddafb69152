use std::net::IpAddr;
use std::path::Path;

use serde_json::json;

use super::*;
use crate::net::Transport;

struct Host;

impl Names for Host {
    fn service(&self, name: &str) -> Option<u16> {
        [("ssh", 22), ("http", 80)].into_iter().find(|(known, _)| *known == name).map(|(_, port)| port)
    }

    fn user(&self, name: &str) -> Result<u32, String> {
        if name == "named" { Ok(53) } else { Err("no such user".into()) }
    }

    fn has_interface(&self, name: &str) -> bool {
        name == "eth0"
    }
}

fn read(text: &str) -> Result<Conf, String> {
    let mut conf = Conf::default();
    conf.read(Path::new("b.conf"), text, &Host).map(|_| conf).map_err(|error| error.to_string())
}

fn report(peer: &str, local: &str, port: u16) -> Report {
    let local =
        LocalEnd { transport: Transport::Tcp, address: (local.parse::<IpAddr>().unwrap(), port).into() };
    Report {
        event: Event::Failure,
        user: 0,
        local: Some(local),
        peer: peer.parse().unwrap(),
        evidence: Evidence::Word,
    }
}

fn counter(conf: &str, report: &Report) -> Result<Key, &'static str> {
    let settings = Settings {
        config: "".into(),
        sockets: vec![],
        reporters: [0].into(),
        never: Addresses::default(),
        counting: Counting::Classic,
    };
    read(conf).unwrap().counter_for(report, &settings, &|name, address| {
        name == "eth0" && address == IpAddr::from([10, 0, 0, 1])
    })
}

const CONF: &str = "
# location       type   proto owner name  nfail duration
*                *      *     *     *     9     60
ssh              stream *     *     */24  3     1h30m   # a comment
ssh              stream tcp6  *     six/64 4    *
192.168.0.0/16:22 *     *     *     net   5     010
192.168.1.1:ssh  *      *     *     -int  6     \\
                                                 1d12h
eth0:ssh         *      *     *     -ext  7     1m
:80              *      *     named dns   2     0x10
[Remote] 
198.51.100.9     *      *     *     =     *     =
198.18/15:ssh    =      =     =     =     1     =
[2001:db8:1::]/48 *     *     *     far   =     2d
";

#[test]
fn the_most_specific_rule_wins_and_remote_rules_override() {
    for (peer, local, port, expected) in [
        ("203.0.113.5", "10.9.9.9", 25, "203.0.113.5/32 blocklistd Some(9) Some(60)"),
        ("203.0.113.5", "10.9.9.9", 22, "203.0.113.0/24 blocklistd Some(3) Some(5400)"),
        ("203.0.113.5", "192.168.9.9", 22, "203.0.113.5/32 net Some(5) Some(8)"),
        ("203.0.113.5", "192.168.1.1", 22, "203.0.113.5/32 blocklistd-int Some(6) Some(129600)"),
        ("203.0.113.5", "10.0.0.1", 22, "203.0.113.5/32 blocklistd-ext Some(7) Some(60)"),
        ("2001:db8::5", "fd00::1", 22, "2001:db8::/64 six Some(4) None"),
        ("2001:db8:1::5", "fd00::1", 22, "2001:db8:1::5/128 far Some(4) Some(172800)"),
        ("198.51.100.9", "10.9.9.9", 22, "198.51.100.9/32 blocklistd None Some(5400)"),
        ("::ffff:198.51.100.9", "::ffff:10.9.9.9", 25, "198.51.100.9/32 blocklistd None Some(60)"),
        ("198.19.1.2", "10.9.9.9", 22, "198.19.1.0/24 blocklistd Some(1) Some(5400)"),
    ] {
        let key = counter(CONF, &report(peer, local, port)).unwrap();
        assert_eq!(
            format!("{} {} {:?} {:?}", key.target.network, key.name, key.limit, key.seconds),
            expected
        );
    }
    let unwidened = counter("* * * * */24 3 60", &report("2001:db8::5", "fd00::1", 22)).unwrap();
    assert_eq!(unwidened.target.network.prefix_len(), 128);
    let merged =
        counter("22 * * * * 3 1d\nssh * * * * 5 2d", &report("203.0.113.5", "10.0.0.1", 22)).unwrap();
    assert_eq!((merged.limit, merged.seconds), (Some(3), Some(172_800)));
}

#[test]
fn a_stranger_is_believed_only_about_a_served_connection_and_pardons_no_one() {
    let base = report("203.0.113.5", "10.9.9.9", 80);
    for (user, evidence, event, believed) in [
        (1000, Evidence::Word, Event::Failure, false),
        (1000, Evidence::Served, Event::Failure, true),
        (1000, Evidence::Served, Event::Success, false),
        (53, Evidence::Word, Event::Success, true),
    ] {
        assert_eq!(counter(CONF, &Report { user, evidence, event, ..base.clone() }).is_ok(), believed);
    }
    assert!(counter(CONF, &Report { user: 53, ..report("203.0.113.5", "10.9.9.9", 25) }).is_err());
}

#[test]
fn an_exemption_covers_a_counter_only_where_it_is_the_rule_for_all_of_it() {
    for (local, remote, is_covered) in [
        ("*", "203.0.113.5 * * * = * =", true),
        ("*", "ssh * * * = * =", true),
        ("*", "203.0.113.0/24:80 * * * = * =", false),
        ("*", "203.0.113.0/24 dgram * * = * =", false),
        ("*", "203.0.113.0/24 * * * = * =\n203.0.113.5 * * * = 9 =", false),
        ("*/24", "203.0.113.5 * * * = * =", false),
        ("*/24", "203.0.0.0/16 * * * = * =", true),
        ("*/24", "203.0.0.0/16 * * * = * =\n203.0.113.9 * * * = 1 =", false),
    ] {
        let key = counter(&format!("* * * * {local} 3 1h"), &report("203.0.113.5", "10.0.0.1", 22)).unwrap();
        let (conf, never) = (read(&format!("[remote]\n{remote}")).unwrap(), Addresses::default());
        let exemptions = Exemptions::new(&conf, &never);
        assert_eq!(exemptions.cover(&key), is_covered, "{local} {remote}");
        assert!(!exemptions.cover(&Key::by_hand(key.target, None)));
    }
}

#[test]
fn a_report_with_no_port_fits_only_rules_for_every_port_but_any_exemption() {
    let portless = Report { local: None, ..report("203.0.113.5", "10.0.0.1", 22) };
    let counted = |conf| counter(conf, &portless).map(|key| format!("{} {:?}", key.target, key.limit));
    assert!(counted("ssh * * * * 3 1h\n10.0.0.1 * * * * 3 1h\nhttp * * * * * *").is_err());
    assert_eq!(counted("* stream * * */24 3 1h").unwrap(), "203.0.113.5/32 on every port Some(3)");
    assert!(counted("* * * * * 3 1h\n[remote]\n203.0.113.5:ssh * * * = * =").unwrap().ends_with("None"));
}

#[test]
fn a_bad_line_is_an_error_with_its_number() {
    let lines = "ssh stream tcp * * 3|ssh tcp tcp * * 3 1h|ssh * sctp * * 3 1h|ssh * * * = 3 1h|ssh * * * */200 3 1h|\
                 ssh * * * * -3 1h|ssh * * * * 3 1w|70000 * * * * 3 1h|10.0.0.0/33 * * * * 3 1h|2001:db8::1 * * * * 3 1h|[lokal]";
    for line in lines.split('|') {
        assert!(read(&format!("\n{line}")).unwrap_err().starts_with("b.conf:2: "), "{line}");
    }
}

#[test]
fn a_user_that_the_host_lacks_costs_only_its_line() {
    let mut conf = Conf::default();
    let warnings = conf.read("b.conf".as_ref(), "ssh * * bob * 3 1h\n25 * * named * 3 1h", &Host).unwrap();
    assert_eq!((warnings[0].line, Vec::from_iter(conf.owners())), (Some(1), vec![53]));
}

#[test]
fn a_damaged_conf_never_panics_and_its_errors_stay_text() {
    let mut rng = fastrand::Rng::with_seed(8);
    let alphabet: Vec<char> = "[]:/*=-.\\#\n\u{1b}é0x9h ".chars().collect();
    for _ in 0..3000 {
        let mut text: Vec<char> = CONF.chars().collect();
        let words: Vec<_> = (0..text.len()).filter(|&at| text[at] != ' ').collect();
        (0..3).for_each(|_| text[words[rng.usize(..words.len())]] = alphabet[rng.usize(..alphabet.len())]);
        assert!(read(&String::from_iter(text)).err().is_none_or(|error| !error.contains(char::is_control)));
    }
}

fn key(name: &str, seconds: u64) -> Key {
    let target = Target { network: "192.0.2.1/32".parse().unwrap(), service: None };
    Key { target, name: name.into(), limit: Some(3), seconds: Some(seconds), owner: None }
}

#[test]
fn each_way_of_counting_bans_when_it_should() {
    use Event::*;
    for (counting, events, bans_at) in [
        (Counting::Classic, &[Failure, UnknownUser, Failure, Failure][..], 3),
        (Counting::Classic, &[Failure, Failure, Success, Failure, Failure, Failure], 5),
        (Counting::Classic, &[Abuse], 0),
        (Counting::Weighted, &[Failure, Failure], 1),
        (Counting::Weighted, &[UnknownUser, UnknownUser, UnknownUser], 2),
    ] {
        let mut ledger = Ledger::default();
        assert_eq!(
            events.iter().position(|&event| ledger.count(key("a", 60), event, counting, 0).unwrap()),
            Some(bans_at)
        );
    }
    let mut ledger = Ledger::default();
    let began = [0, 59_000, 119_000, 120_000, 121_000]
        .map(|now| ledger.count(key("a", 60), Failure, Counting::Classic, now).unwrap());
    assert_eq!(began, [false, false, false, false, true]);
}

#[test]
fn two_bans_of_one_target_last_as_long_as_the_longer() {
    let mut ledger = Ledger::default();
    for key in [key("long", 90), key("short", 10)] {
        ledger.count(key, Event::Abuse, Counting::Classic, 0).unwrap();
    }
    let changes =
        |ledger: &mut Ledger| std::mem::take(&mut ledger.for_kernel).into_values().collect::<Vec<_>>();
    assert_eq!(changes(&mut ledger), [Change { may_exist: false, until: Some(90_000) }]);
    assert_eq!(Vec::from_iter(ledger.bans().into_values()), [90_000]);
    ledger.count(key("long", 90), Event::Success, Counting::Classic, 0).unwrap();
    assert_eq!(changes(&mut ledger), [Change { may_exist: true, until: Some(10_000) }]);
}

#[test]
fn a_flood_of_addresses_fills_the_ledger_only_to_its_cap_and_evicts_no_ban() {
    let mut ledger = Ledger::default();
    ledger.count(key("a", 60), Event::Abuse, Counting::Classic, 0).unwrap();
    for n in 0..260_000u32 {
        let target = Target { network: IpAddr::from(n.to_be_bytes()).into(), service: None };
        ledger.count(Key { target, ..key("a", 60) }, Event::Failure, Counting::Classic, 1).unwrap();
    }
    assert!(ledger.entries().len() <= 250_001 && ledger.ban_count() == 1);
}

#[test]
fn adding_a_lasting_ban_again_costs_the_kernel_nothing() {
    let (mut ledger, networks) = (Ledger::default(), [key("a", 60).target.network].into());
    for (now, changes) in [(0, 1), (1000, 0)] {
        ledger.ban(&networks, &[].into(), None, now).unwrap();
        assert_eq!(std::mem::take(&mut ledger.for_kernel).len(), changes);
    }
}

#[test]
fn a_full_ledger_takes_the_bans_that_it_has_again_and_makes_room_from_those_that_have_ended() {
    let network = |n: u32| IpAddr::from(n.to_be_bytes()).into();
    let held = (0..1_000_000).map(|n| {
        let target = Target { network: network(n), service: None };
        (Key::by_hand(target, (n == 0).then_some(1)), Entry { count: 0, last: 0 })
    });
    let mut ledger = Ledger::restored(held.collect(), 0);
    let mut ban = |numbers: std::ops::Range<u32>, now| {
        ledger.ban(&numbers.map(network).collect(), &[].into(), None, now)
    };
    assert_eq!(ban(999_900..1_000_000, 0), Ok(vec![]));
    assert!(ban(999_900..1_000_001, 0).unwrap_err().starts_with("1 more bans beside the 1000000"));
    assert_eq!(ban(999_900..1_000_001, 1000), Ok(vec![]));
}

#[test]
fn a_datagram_from_the_original_library_is_read() {
    let start = [149, 1, 1, 16].map(u32::to_ne_bytes).concat();
    let datagram =
        [&start[..], &2u16.to_ne_bytes(), &[0xb1, 0x8f, 127, 0, 0, 1], &[0; 120], b"hello"].concat();
    let expected = wire::Datagram {
        event: Event::Failure,
        stated_peer: Some(([127, 0, 0, 1], 45_455).into()),
        text: b"hello",
    };
    assert_eq!(wire::parse(&datagram), Ok(expected));
    assert!((0..144).all(|length| wire::parse(&datagram[..length]).is_err()));
}

fn attempts(messages: &[&str]) -> Vec<String> {
    let mut reader = sshd::Reader::default();
    let entry = |message| json!({ "_UID": "0", "_PID": "7", "_EXE": "/usr/lib/openssh/sshd-session", "MESSAGE": message });
    messages
        .iter()
        .filter_map(|message| reader.read(&entry(message)))
        .map(|a| format!("{:?} {}", a.event, a.peer))
        .collect()
}

#[test]
fn each_ssh_attempt_counts_once() {
    let passwords = [
        "Invalid user bob from 192.0.2.1 port 4000",
        "Failed none for invalid user bob from 192.0.2.1 port 4000 ssh2",
        "pam_unix(sshd:auth): authentication failure; logname= uid=0 euid=0 tty=ssh ruser= rhost=192.0.2.1",
        "Failed password for invalid user bob from 192.0.2.1 port 4000 ssh2",
        "error: PAM: Authentication failure for illegal user bob from 192.0.2.1",
        "Failed keyboard-interactive/pam for invalid user bob from 192.0.2.1 port 4000 ssh2",
        "Connection closed by invalid user bob 192.0.2.1 port 4000 [preauth]",
    ];
    assert_eq!(attempts(&passwords), ["Failure 192.0.2.1"; 2]);
    let keys = [
        "Failed publickey for root from 2001:db8:: port 4000 ssh2: ED25519 SHA256:x",
        "error: maximum authentication attempts exceeded for root from 2001:db8:: port 4000 ssh2 [preauth]",
        "Disconnecting authenticating user root 2001:db8:: port 4000: Too many authentication failures [preauth]",
    ];
    assert_eq!(attempts(&keys), ["Failure 2001:db8::"]);
    assert!(
        attempts(&[
            "Connection closed by 192.0.2.1 port 4000 [preauth]",
            "Disconnected from user a 192.0.2.1 port 4"
        ])
        .is_empty()
    );
}

#[test]
fn no_user_name_or_client_text_frames_another_address() {
    let pieces =
        [" from ", "198.51.100.9", " port ", "22", " ssh2", " [preauth]", " ", "invalid user ", "Accepted "];
    let mut rng = fastrand::Rng::with_seed(9);
    for _ in 0..3000 {
        let user: String = (0..rng.usize(..9)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        for message in [
            format!("Failed password for invalid user {user} from 192.0.2.1 port 4 ssh2"),
            format!("Accepted publickey for a from 192.0.2.1 port 4 ssh2: RSA-CERT ID {user}: {user}"),
            format!("Connection reset by invalid user {user} 192.0.2.1 port 4 [preauth]"),
            format!(
                "Disconnecting invalid user {user} 192.0.2.1 port 4: Change of username: {user} [preauth]"
            ),
        ] {
            assert!(
                matches!(&attempts(&[&message])[..], [only] if only.ends_with(" 192.0.2.1")),
                "{message}"
            );
        }
    }
}

#[test]
fn only_journalds_own_fields_vouch_for_sshd() {
    for (user, program, unit, believed) in [
        ("0", "/usr/sbin/sshd", "session-1.scope", true),
        ("0", "", "ssh.service", true),
        ("1000", "/usr/sbin/sshd", "ssh.service", false),
        ("0", "/usr/bin/sudo", "ssh.service", false),
        ("0", "", "cron.service", false),
    ] {
        let message = "Failed password for a from 192.0.2.1 port 4 ssh2";
        let entry = json!({ "_UID": user, "_EXE": program, "_SYSTEMD_UNIT": unit, "_COMM": "sshd", "MESSAGE": message });
        assert_eq!(sshd::Reader::default().read(&entry).is_some(), believed, "{entry}");
    }
}
