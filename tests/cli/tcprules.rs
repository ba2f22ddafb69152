//! `tcprules` and `tcprulescheck`, beside Debian's own where the two share a syntax.

use std::fs::{self, File};
use std::process::Command;

use fastrand::Rng;

use crate::{Folder, Ran, ran};

const SAMPLE: &[u8] = b"127.0.0.1:allow,RELAYCLIENT=\"\"\n=:allow\n:deny\n";

fn compile(folder: &Folder, mut command: Command, rules: &[u8]) -> Ran {
    fs::write(folder.path().join("rules.txt"), rules).unwrap();
    ran(command.current_dir(folder.path()).stdin(File::open(folder.path().join("rules.txt")).unwrap()))
}

/// Our binary under another tool's name.
fn called(folder: &Folder, name: &str, arguments: &[&str]) -> Command {
    let _ = std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_dezhban"), folder.path().join(name));
    let mut command = Command::new(folder.path().join(name));
    command.args(arguments).current_dir(folder.path()).env_clear();
    command
}

#[test]
fn the_manuals_sample_session_is_reproduced() {
    let folder = Folder::with(&[]);
    let compiled = compile(&folder, called(&folder, "tcprules", &["t.cdb", "t.tmp"]), SAMPLE);
    assert_eq!((compiled.code, compiled.out + &compiled.err), (0, String::new()));
    let digest = ring::digest::digest(&ring::digest::SHA256, &fs::read(folder.path().join("t.cdb")).unwrap());
    assert_eq!(
        format!("{digest:?}"),
        "SHA256:a4c19f9d99d3f875c3bb6d5f4cff052826c47df42dfce7955b406f9f3a5163ca"
    );

    for (ip, host, info, out) in [
        ("127.0.0.1", None, "", "rule 127.0.0.1:\nset environment variable RELAYCLIENT=\nallow connection\n"),
        ("127.0.0.2", None, "", "default:\ndeny connection\n"),
        (
            "127.0.0.2",
            Some("host.example.com"),
            "host.example.com TCPREMOTEINFO: ",
            "rule =:\nallow connection\n",
        ),
    ] {
        let checked = ran(called(&folder, "tcprulescheck", &["t.cdb"])
            .env("TCPREMOTEIP", ip)
            .envs(host.map(|host| ("TCPREMOTEHOST", host))));
        assert_eq!(checked.err, format!("tcprulescheck: info: TCPREMOTEIP: {ip} TCPREMOTEHOST: {info}\n"));
        assert_eq!((checked.code, checked.out.as_str()), (0, out));
    }
}

#[test]
fn prefixes_are_headed_as_ucspi_tcp6_heads_them() {
    let folder = Folder::with(&[]);
    compile(
        &folder,
        folder.command(&["tcprules", "c", "t"]),
        b"10/8:deny\n10.1.16.0/20:deny\n10.1.2.3/32:deny\n2001:db8::/32:deny\n",
    );
    for (ip, heading) in [
        ("10.9.9.9", "10./8"),
        ("10.1.17.1", "10.1.16./20"),
        ("10.1.2.3", "10.1.2.3/32"),
        ("2001:db8::1", "2001:db8::/32"),
    ] {
        assert_eq!(
            ran(folder.command(&["tcprulescheck", "c"]).env("TCPREMOTEIP", ip)).out,
            format!("rule {heading}:\ndeny connection\n")
        );
    }
}

#[test]
fn failures_have_the_originals_exit_codes_and_leave_the_old_cdb_whole() {
    let folder = Folder::with(&[("old.cdb", b"old")]);
    let refused = compile(&folder, folder.command(&["tcprules", "old.cdb", "t"]), b":allow\n1.2.3.4:drop\n");
    assert_eq!(refused.code, 101);
    assert!(
        refused.err.starts_with("tcprules: syntax: unable to parse this line: 1.2.3.4:drop\n")
            && refused.err.contains("line 2")
    );
    assert_eq!(compile(&folder, folder.command(&["tcprules", "old.cdb", "no/t"]), SAMPLE).code, 111);
    assert_eq!(fs::read(folder.path().join("old.cdb")).unwrap(), b"old");
    assert_eq!(
        ["tcprules one", "tcprulescheck", "tcprulescheck old.cdb", "tcprulescheck absent"]
            .map(|line| folder.run(line).code),
        [100, 100, 111, 111]
    );
}

#[test]
fn validate_lists_what_is_left_to_tcpserver_and_explain_names_the_line() {
    let folder = Folder::with(&[
        ("dezhban.json", br#"{"access":[{"ports":[25],"rules":"smtp"}]}"#),
        ("smtp", &[SAMPLE, b"192.0.2.:deny\n"].concat()),
    ]);
    let warnings = folder.run("validate").err;
    assert!(
        warnings.contains("smtp:2: =:allow is left to tcpserver")
            && warnings.contains("smtp:3: :deny is left to tcpserver")
    );
    assert_eq!(warnings.lines().count(), 2);
    for (ip, verdict, line) in [("192.0.2.1", "block", 4), ("198.51.100.1", "allow", 3)] {
        let answer = folder
            .run(&format!("explain --json --dir in --proto tcp --ip {ip} --local-port 25 --interface eth0"))
            .json();
        assert_eq!((&answer["verdict"], &answer["steps"][0]["line"]), (&verdict.into(), &line.into()));
    }
}

fn random_address(rng: &mut Rng) -> String {
    let mut octet = || rng.u8(1..4);
    if octet() == 1 {
        format!("2001:db8::{}", octet())
    } else {
        format!("10.{}.{}.{}", octet(), octet(), octet())
    }
}

fn random_rule(rng: &mut Rng, with_ipv6: bool) -> Vec<u8> {
    let ip =
        std::iter::repeat_with(|| random_address(rng)).find(|ip| with_ipv6 || !ip.contains(':')).unwrap();
    let (a, b) = (rng.u8(1..4), rng.u8(1..4));
    let forms = [
        ip.clone(),
        format!("joe@{ip}"),
        format!("10.{a}."),
        format!("10.{a}.{b}."),
        format!("10.{a}.{b}.1-{b}"),
        format!("10.2-3.{b}."),
    ];
    let named = [
        format!("=h{a}.example"),
        format!("joe@=h{a}.example"),
        "=.example".into(),
        "=".into(),
        String::new(),
    ];
    let address = forms.iter().chain(&named).nth(rng.usize(..11)).unwrap();
    let endings: [&[u8]; 5] =
        [b"allow", b"deny", b"allow,A=\"x y\"", b"deny,A=/p,q/", b"allow,A='caf\xe9',B=\"\""];
    [address.as_bytes(), b":", endings[rng.usize(..5)], b"\n"].concat()
}

#[test]
fn random_files_give_the_same_bytes_and_verdicts_as_debians_tools() {
    let (folder, mut rng) = (Folder::with(&[]), Rng::with_seed(11));
    let debian = |arguments: &[&str]| {
        // Its compiler loops for ever on some input.
        let mut command = Command::new("timeout");
        command.arg("10").args(arguments).current_dir(folder.path());
        command
    };
    for round in 0..40 {
        let is_djb = round % 2 == 0;
        let rules: Vec<u8> = (0..rng.usize(1..40)).flat_map(|_| random_rule(&mut rng, is_djb)).collect();
        let theirs = compile(&folder, debian(&["tcprules", "theirs", "t"]), &rules);
        assert_eq!(theirs.code, 0, "this needs Debian's ucspi-tcp-ipv6: {}", theirs.err);
        compile(
            &folder,
            folder.command(&[
                "tcprules",
                "ours",
                "t",
                "--dialect",
                if is_djb { "djb" } else { "ucspi-tcp6" },
            ]),
            &rules,
        );
        assert!(
            fs::read(folder.path().join("ours")).unwrap() == fs::read(folder.path().join("theirs")).unwrap(),
            "round {round}"
        );

        for _ in 0..8 {
            let mut client = vec![("TCPREMOTEIP", random_address(&mut rng))];
            client.extend(rng.bool().then(|| ("TCPREMOTEHOST", format!("h{}.example", rng.u8(1..5)))));
            client.extend(rng.bool().then(|| ("TCPREMOTEINFO", "joe".into())));
            let check = |mut command: Command| command.envs(client.clone()).output().unwrap().stdout;
            let expected = check(debian(&["tcprulescheck", "ours"]));
            assert_eq!(
                check(folder.command(&["tcprulescheck", "theirs", "--dialect", "djb"])),
                expected,
                "{client:?}"
            );
            let after_heading =
                |text: &[u8]| text.split(|&byte| byte == b'\n').skip(1).collect::<Vec<_>>().concat();
            assert_eq!(
                after_heading(&check(folder.command(&["tcprulescheck", "theirs"]))),
                after_heading(&expected),
                "{client:?}"
            );
        }
    }
}
