//! Access lists in the kernel, and our cdb under Debian's `tcpserver`.

use std::io::Read;
use std::net::TcpStream;

use crate::prelude::*;

const CLIENTS: [&str; 6] =
    ["10.1.2.3", "10.1.2.200", "10.1.3.3", "10.2.0.1", "2001:db8:a::1", "2001:db8:b::1"];
const RULES: &str = "10.1.2.3:allow,WHO=\"friend\"\n10.1.2.:deny\n10.1.0.0/16:allow,WHO=/a, b/\n10.0.0.0/8:deny\n2001:db8:a::/48:deny\n";

fn lab() -> Lab {
    let lab = Lab::new();
    lab.isp.sh(&format!("for a in {}; do ip addr add $a dev lo; done", CLIENTS.join(" ")));
    eventually("IPv6 is up", || {
        connect(lab.isp, "2001:db8:1::10", 1).is_err_and(|error| error.raw_os_error().is_some())
    });
    lab
}

fn connect_from(lab: &Lab, client: &str, port: u16) -> Option<TcpStream> {
    traffic::connect_from(lab.isp, client, OWN[usize::from(client.contains(':'))], port).ok()
}

fn compile(rules: &str, options: &str) {
    HOST.sh(&format!(
        "cd {WORK}; ./dezhban tcprules rules.cdb rules.tmp {options} <{}",
        scratch("source", rules)
    ));
}

fn enforcing(file: &str) -> Value {
    json!({ "access": [{ "ports": [25, 587], "rules": file }] })
}

#[test]
fn debians_tcpserver_serves_from_our_cdb() {
    sealed(|| {
        let lab = lab();
        compile(RULES, "--dialect djb");
        let _server = HOST
            .start(&format!("tcpserver -HR -l host -x {WORK}/rules.cdb 0 25 sh -c 'echo \"hello $WHO\"'"));
        eventually("it listens", || connect(HOST, "127.0.0.1", 25).is_ok());
        let greetings = CLIENTS.map(|client| {
            let mut greeting = String::new();
            connect_from(&lab, client, 25).unwrap().read_to_string(&mut greeting).unwrap();
            greeting
        });
        assert_eq!(greetings, ["hello friend\n", "", "hello a, b\n", "", "", "hello \n"]);
    });
}

#[test]
fn real_connections_agree_with_the_checker_from_text_and_from_each_cdb() {
    sealed(|| {
        let lab = lab();
        [25, 26].into_iter().for_each(|port| echo_server(HOST, port));
        for (file, options) in [("source", ""), ("rules.cdb", ""), ("rules.cdb", "--dialect djb")] {
            compile(RULES, options);
            let daemon = Daemon::start(&enforcing(file));
            for client in CLIENTS {
                let is_allowed =
                    said(&command("tcprulescheck rules.cdb").env("TCPREMOTEIP", client).output().unwrap())
                        .contains("allow connection");
                assert_eq!(connect_from(&lab, client, 25).is_some(), is_allowed, "{client}");
                assert!(connect_from(&lab, client, 26).is_some());
                let explained =
                    dezhban(&format!("explain --dir in --proto tcp --ip {client} --local-port 25"));
                assert_eq!(explained.contains("Verdict: allow"), is_allowed, "{explained}");
            }
            crate::table::printed_rules_list_as_installed(daemon, "");
        }
    });
}

#[test]
fn a_replaced_file_is_picked_up_with_no_gap_and_a_bad_one_keeps_the_list() {
    sealed(|| {
        let lab = lab();
        echo_server(HOST, 25);
        compile("10.1.2.3:deny\n", "");
        let (daemon, arrived) =
            (Daemon::start(&enforcing("rules.cdb")), Counter::after_dezhban("ip saddr 10.1.2.3"));
        let done = std::sync::atomic::AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (0..200_000)
                    .take_while(|_| !done.load(std::sync::atomic::Ordering::Relaxed))
                    .for_each(|_| drop(connect_from(&lab, "10.1.2.3", 25)))
            });
            for round in 0..40 {
                compile(if round % 2 == 0 { "10.:deny\n" } else { "10.1.2.0/28:deny\n" }, "");
                eventually("the new list holds", || {
                    connect_from(&lab, "10.2.0.1", 25).is_some() == (round % 2 == 1)
                });
            }
            HOST.sh(&format!("truncate -s 2100 {WORK}/rules.cdb"));
            eventually("status shows it", || {
                status()["configErr"].as_str().is_some_and(|error| error.contains("cut short"))
            });
            drop(daemon);
            let daemon = Daemon::restart();
            compile(":deny\n", "");
            daemon.reports("configErr", Value::Null);
            done.store(true, std::sync::atomic::Ordering::Relaxed);
        });
        assert_eq!(arrived.packets(), 0);
    });
}
