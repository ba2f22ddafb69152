use std::net::IpAddr;

use fastrand::Rng;

use super::*;

fn compile(text: &str) -> Rules {
    Rules::compile(text.as_bytes(), Dialect::UcspiTcp6).unwrap().0
}

fn keys_of(text: &str, dialect: Dialect) -> Vec<String> {
    let rules = Rules::compile(text.as_bytes(), dialect).unwrap().0;
    rules.cdb.records().map(|record| String::from_utf8_lossy(record.key).into()).collect()
}

#[test]
fn each_address_form_has_the_key_that_ucspi_tcp6_gives_it() {
    for (address, keys) in [
        ("", &[""][..]),
        ("joe@=host.example", &["joe@=host.example"]),
        ("10.2-3.", &["10.2.", "10.3."]),
        ("1.2.3.254-999", &["1.2.3.254", "1.2.3.255"]),
        ("192.168.1.0/24", &["_ab000000i0k0m0000000000x"]),
        ("127.0/8", &["_0bcdefgh"]),
        ("255.255.255.255/32", &["_abcdefghijklmnopqrstuvwxyz123456"]),
        ("joe@::1", &["joe@0000:0000:0000:0000:0000:0000:0000:0001"]),
        ("::ffff:1.2.3.4", &["0000:0000:0000:0000:0000:FFFF:0102:0304"]),
        ("2001:db8::/32", &["^00`000000000000a0000bc0de0fgh000"]),
    ] {
        assert_eq!(keys_of(&format!("{address}:deny"), Dialect::UcspiTcp6), keys, "{address}");
    }
    assert_eq!(
        keys_of("2001:DB8:0:1:1:1:1:1:deny\n2001:db8::/31:deny", Dialect::Djb),
        ["2001:db8::1:1:1:1:1", "2001:db8:", "2001:db9:"]
    );
}

#[test]
fn a_file_as_people_save_it_compiles_like_a_clean_one() {
    let clean = compile("1.2.3.4:deny\n=:allow,A=/p,q:r/,B=''\n");
    let saved = compile("\u{feff}  1.2.3.4 : DENY \r\n \t\r\n  # note\r\n=: Allow , A=/p,q:r/ ,B=''");
    assert!(clean.bytes() == saved.bytes());
    assert_eq!(clean.cdb.get(b"=").unwrap().value, b"+A=p,q:r\0+B=\0");
}

#[test]
fn a_real_mistake_is_refused_with_its_line() {
    let mistakes = "1.2.3.4 deny|1.2.3.4:drop|:allow,A=1|:allow,A|:allow,A=\"x\",|:deny # why|host-a.example:deny|10.0/24:deny|\
                    10.0.0.0/33:deny|10.0.0.0/0:deny|300.0.0.0/8:deny|10.0.0.0/255.0.0.0:deny|[::1]:deny|2001:db8::deny|::/129:deny";
    for line in mistakes.split('|') {
        let fault = Rules::compile(format!("# first\n{line}\n").as_bytes(), Dialect::UcspiTcp6).err();
        assert_eq!(fault.map(|fault| (fault.line, fault.text)), Some((2, line.into())));
    }
    for text in ["=a.example:allow\n10.0.0.0/25:deny", "=:allow\n2001:db8::/48:deny"] {
        assert_eq!(Rules::compile(text.as_bytes(), Dialect::Djb).err().map(|fault| fault.line), Some(2));
    }
}

#[test]
fn duplicates_and_rules_that_can_never_match_get_a_warning() {
    let text = "10.:allow\n10.:deny\n10.1.2.0/24:deny\nhost.example:deny\n1.2.3:deny\n1.2.3.9-4:deny\n128/1:deny\n\
                joe@1.2.3.0/24:deny\n=Host.Example:deny\n11.0.0.0/8:deny\n";
    for dialect in [Dialect::UcspiTcp6, Dialect::Djb] {
        let lines: Vec<_> =
            Rules::compile(text.as_bytes(), dialect).unwrap().1.iter().filter_map(|note| note.line).collect();
        assert_eq!(lines, [2, 3, 4, 5, 6, 7, 8, 9]);
    }
    assert_eq!(Rules::compile("1.:deny\n".repeat(200_000).as_bytes(), Dialect::Djb).unwrap().1.len(), 101);
}

#[test]
fn the_nine_steps_are_taken_in_order() {
    let steps = [
        "joe@10.1.2.3",
        "joe@=a.b.example",
        "10.1.2.3",
        "=a.b.example",
        "10.1.",
        "10.",
        "10.1.2.0/24",
        "8/5",
        "=.b.example",
        "=.example",
        "=",
        "",
    ];
    for first in 0..steps.len() {
        let rules =
            compile(&steps[first..].iter().rev().map(|step| format!("{step}:deny\n")).collect::<String>());
        let client = Client { ip: b"10.1.2.3", host: Some(b"a.b.example"), user: Some(b"joe") };
        assert_eq!(
            rules.line_of(rules.lookup(client, Dialect::UcspiTcp6).unwrap()),
            Some(steps.len() - first)
        );
    }
}

fn random_address(rng: &mut Rng) -> IpAddr {
    let mut small = || [1, 2, 3, 129][rng.usize(..4)];
    if small() == 1 {
        [0x2001, small().into(), small().into(), 1, 1, 1, 1, u16::from(small())].into()
    } else {
        [small(), small(), small(), small()].into()
    }
}

fn random_rules(rng: &mut Rng) -> String {
    let line = |_| {
        let address = random_address(rng);
        let dotted = |count| address.to_string().split_inclusive('.').take(count).collect::<String>();
        let key = match rng.u32(..24) {
            0..10 => {
                format!("{address}/{}", if address.is_ipv4() { rng.u8(1..=32) } else { rng.u8(13..=48) })
            }
            10..17 => dotted(rng.usize(1..=4)),
            17 => format!("joe@{address}"),
            18 => ["joe@=a.example", "=a.example"][rng.usize(..2)].into(),
            19 => ["=.example", "="][rng.usize(..2)].into(),
            _ => String::new(),
        };
        format!("{key}:{}\n", ["allow", "deny", "deny", "allow,A=\"b\""][rng.usize(..4)])
    };
    (0..10).map(line).collect()
}

#[test]
fn the_kernels_list_and_the_djb_dialect_agree_with_the_lookup() {
    let (mut rng, mut expressed, mut refused) = (Rng::with_seed(6), 0, 0);
    for _ in 0..300 {
        let text = random_rules(&mut rng);
        let (rules, djb) = (compile(&text), Rules::compile(text.as_bytes(), Dialect::Djb).ok());
        let lists =
            [Some(&rules), djb.as_ref().map(|(djb, _)| djb)].map(|rules| rules.map(Rules::always_denied));
        for _ in 0..30 {
            let address = random_address(&mut rng);
            let (ip, mut always) = (address.to_string(), true);
            let hosts = [None, Some(&b"a.example"[..]), Some(b"b.example"), Some(b"c.test")];
            for (host, user) in hosts.into_iter().flat_map(|host| [(host, None), (host, Some(&b"joe"[..]))]) {
                let client = Client { ip: ip.as_bytes(), host, user };
                let found = rules.lookup(client, Dialect::UcspiTcp6);
                always &= found.is_some_and(Record::denies);
                if let Some((djb, _)) = &djb {
                    assert_eq!(
                        djb.lookup(client, Dialect::Djb).map(|r| r.value),
                        found.map(|r| r.value),
                        "{ip}\n{text}"
                    );
                    expressed += 1;
                }
            }
            assert!(lists.iter().flatten().all(|list| list.contains(address) == always), "{ip}\n{text}");
            refused += u32::from(always);
        }
    }
    assert!(expressed > 10_000 && refused > 1000);
}

#[test]
fn a_cut_or_damaged_cdb_is_an_error_or_still_a_cdb() {
    let mut rng = Rng::with_seed(7);
    let whole = compile(&random_rules(&mut rng)).bytes().to_vec();
    assert!(Rules::from_cdb(whole.clone()).is_ok() && Rules::looks_like_cdb(&whole));
    assert!((0..whole.len()).all(|length| Rules::from_cdb(whole[..length].into()).is_err()));
    let mut errors = 0;
    for _ in 0..3000 {
        let mut bytes = whole.clone();
        bytes[rng.usize(..whole.len())] ^= 1 << rng.u8(..8);
        match Rules::from_cdb(bytes) {
            Ok(rules) => drop((rules.always_denied(), rules.lookup(Client::default(), Dialect::UcspiTcp6))),
            Err(_) => errors += 1,
        }
    }
    assert!(errors > 2700);
}
