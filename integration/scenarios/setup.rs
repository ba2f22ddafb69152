//! `setup`, by flags and in a terminal: what it writes, what it checks, and what is left when it is abandoned.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use crate::prelude::*;

const CONFIG: &str = "/run/lab/dezhban.json";
const COPY: &str = "/run/lab/dezhban.json.before-setup";
const LAST_QUESTION: &str = "Keep it armed?";

/// `setup` in a terminal of its own.
struct Session;

impl Session {
    fn start(flags: &str) -> Self {
        let script = format!(
            "sh -c 'echo $$ >{WORK}/setup.pid; exec {WORK}/dezhban setup --config {CONFIG} {flags}'
             echo \"exit code $?\"; stty -a | grep -o -- '-\\?icanon'; echo ended; sleep 200"
        );
        let session = Self;
        session.tmux(&format!("-f /dev/null new -d -x 200 -y 60 'sh {}'", scratch("setup.sh", script)));
        session
    }

    /// On a guarded host, with the LAN newly allowed.
    fn at_the_last_question(revert_after: &str) -> Self {
        let answers = format!("--countries none --lan yes --endpoint {SERVER}:51820/udp");
        let session = Self::start(&format!("{answers} --revert-after {revert_after}"));
        session.answer("Write the config and arm?", "Enter");
        session.shows(LAST_QUESTION);
        session
    }

    fn tmux(&self, arguments: &str) -> String {
        HOST.sh(&format!("tmux -S {WORK}/tmux {arguments}"))
    }

    fn screen(&self) -> String {
        self.tmux("capture-pane -p -J")
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        eventually(&format!("it says {text}"), || self.screen().contains(text));
    }

    #[track_caller]
    fn answer(&self, question: &str, keys: &str) {
        self.shows(question);
        self.tmux(&format!("send-keys {keys}"));
    }

    fn signal(&self, name: &str) {
        HOST.sh(&format!("kill -{name} $(cat {WORK}/setup.pid)"));
    }

    /// And leaves the terminal fit for use.
    #[track_caller]
    fn exits_with(&self, code: i32) {
        self.shows("\nended");
        let screen = self.screen();
        assert!(screen.contains(&format!("exit code {code}\nicanon")), "{screen}");
        assert_eq!(self.tmux("display -p '#{cursor_flag}'").trim(), "1", "the cursor is hidden");
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let screen = HOST.try_sh(&format!("tmux -S {WORK}/tmux capture-pane -p -J"));
            eprintln!("{}", said(&screen).trim_end());
        }
    }
}

fn config_text() -> String {
    fs::read_to_string(CONFIG).unwrap()
}

fn time_left() -> Duration {
    let end = humantime::parse_rfc3339(status()["revertsAt"].as_str().unwrap()).unwrap();
    end.duration_since(SystemTime::now()).unwrap()
}

#[test]
fn setup_goes_from_a_working_vpn_to_a_guarded_host_on_a_timer() {
    sealed(|| {
        let lab = Lab::new();
        let _daemon = Daemon::start(&json!({ "providers": [format!("http://{GEO}/")] }));
        assert_eq!(attempt("setup").status.code(), Some(2));
        assert!(said(&attempt("setup --yes")).contains("no tunnel is up"));
        let (_server, _tunnel, _geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let refused = attempt("setup --yes --endpoint 10.64.0.1:51820");
        assert!(refused.status.code() == Some(1) && said(&refused).contains("LOCK-OUT") && !has_table());

        let said = dezhban("setup --yes --countries ir,RU --lan no --revert-after 1h --show-rules");
        assert!(said.contains("table inet dezhban {") && said.contains("It switches off in"), "{said}");
        assert_eq!(state_file()["tunnels"], json!([{ "name": "wg0", "up": true, "passed": true }]));
        assert_eq!(
            (&status()["endpoints"], &status()["open"]),
            (&json!(["203.0.113.7:51820/udp"]), &json!([]))
        );
        assert!(
            HOST.sh("nft list table inet dezhban").contains("@verified") && status()["revertsAt"].is_string()
        );
    });
}

#[test]
fn setup_asks_its_questions_in_a_terminal_and_shows_a_summary_that_fits_it() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _daemon) =
            (lab.wireguard_server(), lab.wireguard(), Daemon::start(&json!({})));
        let session = Session::start("");
        session.answer("the running client (203.0.113.7:51820/udp)", "Enter");
        session.answer("Countries whose exits", "Iran Enter");
        session.answer("write \"IR\"", "Enter");
        session.answer("local network reachable", "y Enter");
        session.answer("Write the config and arm?", "Enter");
        session.shows(LAST_QUESTION);
        let screen = session.screen();
        assert!(screen.starts_with("The tunnel: wg0") && screen.contains("This changes:"), "{screen}");
        assert!(screen.contains("Traffic flows: the gateway 10.64.0.1 behind wg0 answers."), "{screen}");
        session.answer(LAST_QUESTION, "Enter");
        session.exits_with(0);
        assert!(status()["revertsAt"].is_null() && !fs::exists(COPY).unwrap());
        assert!(dezhban("status").contains("also open  the local network"));
    });
}

#[test]
fn ctrl_c_at_a_question_changes_nothing_and_gives_the_cursor_back() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _daemon) =
            (lab.wireguard_server(), lab.wireguard(), Daemon::start(&json!({})));
        let session = Session::start("");
        session.answer("Which of these do you use?", "C-c");
        session.exits_with(1);
        assert!(config_text() == "{}" && !has_table());
    });
}

/// A guarded host whose trial is ended by `abandon` has its earlier file and rules, and leaks nothing meanwhile.
fn goes_back_after(revert_after: &str, abandon: impl FnOnce(&Session)) {
    let lab = Lab::new();
    let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
    let flood = Flood::with(HOST, address(SITE, FLOOD_PORT), |socket| bind_to_link(socket, "eth0"));
    lab.leaks().grows();
    let daemon = Daemon::start(&guard(json!({})));
    let (earlier, leaks) = (config_text(), lab.on_uplink(FLOOD));

    let session = Session::at_the_last_question(revert_after);
    assert_eq!(state_file()["open"], json!(["the local network"]));
    abandon(&session);
    daemon.reports("revertsAt", Value::Null);
    let state = status();
    assert_eq!((&state["posture"], &state["open"]), (&json!("guard"), &json!([])));
    assert_eq!(config_text(), earlier);
    eventually("the copy is removed", || !fs::exists(COPY).unwrap());
    leaks.stays_zero(&flood);
}

#[test]
fn a_guarded_host_goes_back_to_its_earlier_config_on_a_no() {
    sealed(|| {
        goes_back_after("1h", |session| {
            session.answer(LAST_QUESTION, "n Enter");
            session.exits_with(0);
        });
    });
}

#[test]
fn a_guarded_host_goes_back_on_ctrl_c() {
    sealed(|| {
        goes_back_after("1h", |session| {
            session.answer(LAST_QUESTION, "C-c");
            session.exits_with(1);
        });
    });
}

#[test]
fn a_guarded_host_goes_back_on_sigterm() {
    sealed(|| {
        goes_back_after("1h", |session| {
            session.signal("TERM");
            session.exits_with(1);
        });
    });
}

#[test]
fn a_guarded_host_goes_back_when_the_terminal_hangs_up() {
    sealed(|| goes_back_after("1h", |session| _ = session.tmux("kill-session")));
}

#[test]
fn a_guarded_host_goes_back_when_no_one_answers() {
    sealed(|| goes_back_after("3s", |session| session.exits_with(1)));
}

#[test]
fn a_killed_setup_leaves_the_host_armed_and_a_private_copy_of_the_earlier_file() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let daemon = Daemon::start(&guard(json!({})));
        fs::set_permissions(CONFIG, fs::Permissions::from_mode(0o600)).unwrap();
        let earlier = config_text();
        Session::at_the_last_question("3s").signal("KILL");
        daemon.reports("revertsAt", Value::Null);
        assert_eq!((&status()["posture"], &status()["open"]), (&json!("guard"), &json!([])));
        assert_eq!(fs::read_to_string(COPY).unwrap(), earlier);
        assert_eq!(fs::metadata(COPY).unwrap().permissions().mode() & 0o777, 0o600);
    });
}

#[test]
fn arming_from_another_terminal_confirms_the_trial_and_keeps_the_new_file() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let _daemon = Daemon::start(&guard(json!({})));
        let session = Session::at_the_last_question("5s");
        dezhban("arm");
        session.exits_with(0);
        assert!(
            config_text().contains("allowLocalNetwork") && status()["open"] == json!(["the local network"])
        );
    });
}

#[test]
fn running_setup_again_keeps_the_config_and_the_copy_of_the_last_confirmed_one() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let _daemon = Daemon::start(&guard(polling(json!({ "vpn": { "verifyFirst": false } }))));
        let earlier = config_text();
        dezhban("setup --yes --no-arm");
        assert_eq!(config_text(), earlier);

        assert!(dezhban("setup --yes --lan yes").contains(&format!("sudo mv {COPY} {CONFIG}")));
        dezhban("setup --yes --countries RU");
        assert_eq!(fs::read_to_string(COPY).unwrap(), earlier);
        assert_eq!(status()["open"], json!(["the local network"]));
    });
}

#[test]
fn a_config_that_is_not_valid_yet_keeps_its_countries_and_its_closed_lan() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        configure(&polling(
            json!({ "vpn": { "enabled": true, "allowLocalNetwork": false, "endpoints": [] } }),
        ));
        dezhban("setup --yes --no-arm");
        let config: Value = config_text().parse().unwrap();
        assert_eq!(
            (&config["blockedCountries"], &config["vpn"]["allowLocalNetwork"]),
            (&json!(["IR"]), &json!(false))
        );
    });
}

#[test]
fn a_config_that_cuts_the_vpn_fails_the_check_and_asks_no_provider() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let _dns = Dns::start(lab.vpn, RESOLVER);
        set_resolver(RESOLVER);
        let _daemon = Daemon::start(&json!({ "providers": [format!("http://{GEO}/")] }));
        let cut = attempt("setup --yes --force --endpoint 192.0.2.1:51820");
        assert!(
            said(&cut).contains("the resolver 198.51.100.53 behind wg0 answered before"),
            "{}",
            said(&cut)
        );
        assert!(cut.status.code() == Some(1) && status()["posture"] == "off");

        let report: Value = serde_json::from_slice(&attempt("setup --yes --json").stdout).unwrap();
        assert_eq!((&report["armed"], &report["traffic"]["result"]), (&json!(true), &json!("flows")));
        assert!(geo.requests().is_empty());
    });
}

#[test]
fn a_failed_check_takes_a_guarded_host_back_with_no_one_there() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let daemon = Daemon::start(&guard(polling(json!({}))));
        let earlier = config_text();
        let refused = attempt("setup --yes --countries DE");
        assert!(
            refused.status.code() == Some(1) && said(&refused).contains("the exit is in DE"),
            "{}",
            said(&refused)
        );
        assert!(config_text() == earlier && status()["revertsAt"].is_null());
        daemon.reaches("guard");
        let _flood = Flood::steady(HOST, SITE);
        lab.at_exit(FLOOD).grows();
    });
}

#[test]
fn a_silent_far_end_is_not_checked_and_takes_none_of_the_trials_time() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, _daemon) =
            (lab.wireguard_server(), lab.wireguard(), Daemon::start(&json!({})));
        lab.vpn.sh("echo 1 >/proc/sys/net/ipv4/icmp_echo_ignore_all");
        assert!(dezhban("setup --yes --revert-after 60s").contains("Traffic is not checked"));
        assert!((55..=60).contains(&time_left().as_secs()), "{:?}", time_left());
    });
}

#[test]
fn the_last_question_waits_until_the_tunnel_has_opened() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel, geo) =
            (lab.wireguard_server(), lab.wireguard(), Geo::start(lab.vpn, 80, "DE"));
        let _daemon = Daemon::start(&polling(json!({ "blockedCountries": [] })));
        geo.fails();
        let session = Session::start("--countries IR --lan no --endpoint 203.0.113.7:51820/udp");
        session.answer("Write the config and arm?", "Enter");
        geo.is_asked(3);
        assert!(!session.screen().contains(LAST_QUESTION));
        session.answer("Waiting for the tunnel", "Enter");
        geo.says("DE");
        session.shows(LAST_QUESTION);
        assert_eq!(status()["tunnels"][0]["passed"], true);
        // The Enter that was pressed meanwhile has confirmed nothing.
        session.answer(LAST_QUESTION, "n Enter");
        session.exits_with(0);
        assert_eq!(status()["posture"], "off");
    });
}

fn listed_servers() -> Value {
    dezhban("vpn list --json").parse().unwrap()
}

#[test]
fn a_running_openconnect_keeps_its_servers_name() {
    sealed(|| {
        let lab = Lab::new();
        Dns::start(lab.isp, RESOLVER).set("vpn.example", &[SERVER]);
        set_resolver(RESOLVER);
        // `cat` stands in for the client, and waits for ever to open the pipe.
        HOST.sh(&format!(
            "cd {WORK}; ip tuntap add tun0 mode tun; mkfifo vpn.example; cp /bin/cat openconnect"
        ));
        let client = HOST.spawn(
            std::process::Command::new(format!("{WORK}/openconnect")).arg("vpn.example").current_dir(WORK),
        );
        eventually("the client runs", || client.proc_file("comm") == "openconnect\n");
        dezhban("setup --yes --no-arm --force --tunnel tun0");
        assert_eq!(listed_servers(), json!([{ "name": "live", "endpoints": ["vpn.example:443"] }]));
    });
}

#[test]
fn networkmanagers_profiles_are_found_with_or_without_an_extension() {
    sealed(|| {
        let lab = Lab::new();
        let dns = Dns::start(lab.vpn, RESOLVER);
        dns.set("wg.example", &[SERVER]);
        set_resolver(RESOLVER);
        let folder = "/run/NetworkManager/system-connections";
        fs::create_dir_all(folder).unwrap();
        let openvpn =
            |remote| format!("[vpn]\nservice-type=org.freedesktop.NetworkManager.openvpn\nremote={remote}");
        for (name, text) in [
            (
                "Home",
                "[connection]\ninterface-name=wg0\n[wireguard-peer.k=]\nendpoint=wg.example:51820".into(),
            ),
            ("Office.nmconnection", openvpn("ovpn.example:1194, spare.example:1194")),
            ("Unused.nmconnection", openvpn("unused.example")),
            ("Wired", "[connection]\ntype=ethernet\ninterface-name=eth0".into()),
        ] {
            fs::write(format!("{folder}/{name}"), text).unwrap();
        }
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        let client = lab.openvpn("--remote ovpn.example 1194 udp");
        eventually("OpenVPN runs", || client.0.log().contains("OpenVPN"));
        dezhban("setup --yes --no-arm");
        assert_eq!(
            listed_servers(),
            json!([
                { "name": "Home", "endpoints": ["wg.example:51820/udp"] },
                { "name": "Office", "endpoints": ["ovpn.example:1194/udp", "spare.example:1194/udp"] },
            ])
        );
    });
}
