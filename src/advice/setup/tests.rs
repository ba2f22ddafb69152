use serde_json::{Value, json};

use super::changes::{self, Choices};
use super::facts::Facts;
use super::fallback;
use super::summary::summary;
use super::traffic::{Opening, Traffic, judge, opening};
use super::written::Written;
use crate::config::Source;
use crate::config::edit::Editor;
use crate::guard::{Policy, Posture};
use crate::host::echo::{Kind, Target};
use crate::host::names::AddressBook;
use crate::import;
use crate::net::Endpoint;
use crate::state::{Fallback, State, Tunnel};

fn editor(config: &str) -> Editor {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    Editor::open(file.path()).unwrap()
}

fn endpoints(list: &[&str]) -> Vec<Endpoint> {
    list.iter().map(|endpoint| endpoint.parse().unwrap()).collect()
}

/// `wg0` is up, and sends to the address of vpn.example.
fn wireguard_host() -> Facts {
    let mut book = AddressBook::default();
    book.add(&"vpn.example".to_owned().try_into().unwrap(), &[[203, 0, 113, 7].into()]);
    Facts {
        tunnels: vec!["wg0".into()],
        peers: endpoints(&["203.0.113.7:51820/udp"]),
        book,
        ..Facts::default()
    }
}

fn default_choices(facts: &Facts, earlier: &Written) -> Choices {
    let tunnels = changes::found_tunnels(facts, earlier);
    let offers = changes::offers(facts, earlier, &tunnels).into_iter();
    let servers = offers.filter(|offer| offer.is_in_use).map(|offer| offer.profile).collect();
    Choices {
        tunnels,
        servers,
        lan: changes::usual_lan(earlier),
        needs: super::needs::changes(facts, earlier),
        ..Choices::default()
    }
}

/// The config after every default answer.
fn set_up(config: &str, facts: &Facts) -> String {
    let editor = editor(config);
    let earlier = Written::read(&editor).unwrap();
    changes::apply(&changes::needed(&earlier, &default_choices(facts, &earlier)), &editor);
    editor.check().unwrap();
    String::from_utf8(editor.edited()).unwrap()
}

fn set_up_json(config: Value, facts: &Facts) -> Value {
    set_up(&config.to_string(), facts).parse().unwrap()
}

fn servers_after(config: Value, facts: &Facts) -> Vec<Endpoint> {
    Written::read(&editor(&set_up(&config.to_string(), facts))).unwrap().servers
}

#[test]
fn a_new_config_gets_the_tunnel_its_peer_and_the_lan() {
    let profiles = json!([{ "name": "live", "endpoints": ["203.0.113.7:51820/udp"] }]);
    assert_eq!(
        set_up_json(json!({}), &wireguard_host()),
        json!({ "vpn": { "enabled": true, "tunnelInterfaces": ["wg0"], "profiles": profiles, "allowLocalNetwork": true } })
    );
}

#[test]
fn a_config_that_is_not_valid_yet_keeps_its_countries_and_its_closed_lan() {
    let config = json!({ "blockedCountries": ["IR"], "vpn": { "enabled": true, "endpoints": [] } });
    let new = set_up_json(config, &wireguard_host());
    assert_eq!((&new["blockedCountries"], &new["vpn"]["verifyFirst"]), (&json!(["IR"]), &json!(true)));
    assert_eq!(new["vpn"]["allowLocalNetwork"], Value::Null);
}

#[test]
fn another_vpn_is_added_beside_the_earlier_one_and_explicit_choices_stay() {
    let config = r#"{ "BlockedCountries": ["ir"], "vpn": { "verifyFirst": false, "allowLocalNetwork": false,
        "tunnelInterfaces": [/* office */ "tun*"],
        "profiles": [{ "name": "live", "endpoints": [/* old */ "192.0.2.1:1194/udp"] }] } }"#;
    let text = set_up(config, &wireguard_host());
    let new = Written::read(&editor(&text)).unwrap();
    assert_eq!(new.tunnels, ["tun*".parse().unwrap(), "wg0".parse().unwrap()]);
    assert_eq!(new.servers, endpoints(&["192.0.2.1:1194/udp", "203.0.113.7:51820/udp"]));
    assert_eq!((new.verify_first, new.lan, new.countries), (Some(false), Some(false), vec!["ir".into()]));
    assert!(text.contains("/* office */") && text.contains("/* old */"), "{text}");
}

#[test]
fn a_second_run_changes_no_byte() {
    let first = set_up(r#"{ "blockedCountries": ["IR"] }"#, &wireguard_host());
    assert_eq!(set_up(&first, &wireguard_host()), first);
}

#[test]
fn a_value_that_lacks_its_brackets_is_kept_and_one_that_makes_no_sense_is_refused() {
    let profile = json!({ "name": "home", "endpoints": ["192.0.2.1"] });
    let new =
        set_up_json(json!({ "vpn": { "tunnelInterfaces": "tun0", "profiles": profile } }), &wireguard_host());
    assert_eq!(
        (&new["vpn"]["tunnelInterfaces"], &new["vpn"]["profiles"][0]),
        (&json!(["tun0", "wg0"]), &profile)
    );
    for config in [r#"{ "vpn": [{ "enabled": true }] }"#, r#"{ "vpn": { "allowLocalNetwork": "no" } }"#] {
        assert!(Written::read(&editor(config)).is_err(), "{config}");
    }
}

#[test]
fn a_trusted_link_is_not_made_a_tunnel() {
    let facts = Facts { tunnels: vec!["tun0".into(), "tun1".into()], ..wireguard_host() };
    let new = set_up_json(json!({ "vpn": { "trustedInterfaces": ["tun1"] } }), &facts);
    assert_eq!(new["vpn"]["tunnelInterfaces"], json!(["tun0"]));
}

#[test]
fn a_peer_is_not_pinned_where_the_config_already_reaches_it() {
    let named = json!({ "vpn": { "endpoints": ["vpn.example:51820"] } });
    assert_eq!(servers_after(named, &wireguard_host()), endpoints(&["vpn.example:51820"]));
    assert_eq!(servers_after(json!({ "vpn": { "autoDiscoverEndpoints": true } }), &wireguard_host()), []);
}

#[test]
fn the_file_of_the_vpn_in_use_is_picked_and_a_peer_that_it_misses_is_added() {
    let file = |link: &str, server: &str| {
        let text =
            format!("[connection]\ninterface-name={link}\n[wireguard-peer.k=]\nendpoint={server}:51820");
        import::parse(link.as_ref(), &text, |_| None).unwrap()
    };
    let mut facts = wireguard_host();
    facts.files = vec![file("wg0", "vpn.example"), file("wg1", "idle.example")];
    assert_eq!(servers_after(json!({}), &facts), endpoints(&["vpn.example:51820/udp"]));
    facts.book = AddressBook::default();
    assert_eq!(
        servers_after(json!({}), &facts),
        endpoints(&["vpn.example:51820/udp", "203.0.113.7:51820/udp"])
    );
}

#[test]
fn a_running_clients_name_is_kept_even_where_its_address_is_given() {
    let facts = Facts { peers: Vec::new(), running: endpoints(&["vpn.example:443"]), ..wireguard_host() };
    let both = endpoints(&["203.0.113.7:443", "vpn.example:443"]);
    assert_eq!(servers_after(json!({ "vpn": { "endpoints": ["203.0.113.7:443"] } }), &facts), both);
    assert_eq!(changes::given_servers(endpoints(&["203.0.113.7:443"]), &facts).unwrap().endpoints, both);
}

#[test]
fn the_summary_tells_what_changes_from_what_stays() {
    let read = |config: Value| Written::read(&editor(&config.to_string())).unwrap();
    let vpn =
        |tunnels| json!({ "enabled": true, "tunnelInterfaces": tunnels, "endpoints": ["vpn.example:1"] });
    let earlier = read(json!({ "blockedCountries": ["IR", "\u{1b}"], "vpn": vpn(json!(["tun*"])) }));
    let new = read(json!({ "blockedCountries": ["RU"], "vpn": vpn(json!(["tun*", "wg0"])) }));
    assert_eq!(
        summary(&earlier, &new).lines().collect::<Vec<_>>(),
        [
            "This changes:",
            "  tunnels            wg0 (besides tun*)",
            "  blocked countries  RU (was IR, \\u{1b})",
            "This stays, as does the rest of the config:",
            "  VPN guard          on",
            "  servers            vpn.example:1",
            "  a new tunnel       open at once",
            "  local network      closed",
        ]
    );
    assert!(summary(&new, &new).starts_with("The config does not change.\n"));
}

#[test]
fn a_trial_goes_back_to_off_only_where_nothing_was_guarded() {
    let source = |text: &str| Source { path: "d.json".into(), text: text.into() };
    let (empty, blocklist) = (source("{}"), source(r#"{ "blockedCountries": ["IR"] }"#));
    let state = |posture| State { posture: Some(posture), ..State::default() };
    assert_eq!(fallback(&state(Posture::Allow), Some(&empty)), Fallback::Off);
    assert_eq!(fallback(&state(Posture::Allow), Some(&blocklist)), Fallback::EarlierConfig);
    assert_eq!(fallback(&state(Posture::Off), Some(&blocklist)), Fallback::Off);
    let unconfirmed = State { reverts_to: Some(Fallback::Off), ..state(Posture::Guard) };
    assert_eq!(fallback(&unconfirmed, Some(&blocklist)), Fallback::Off);
}

#[test]
fn a_tunnel_counts_as_open_once_it_is_passed_and_its_exit_is_known() {
    let policy = Policy { blocked_countries: ["IR".parse().unwrap()].into(), ..Policy::default() };
    let tunnels = vec![Tunnel { name: "wg0".into(), up: true, passed: true }];
    let mut state =
        State { pid: Some(2), enforcing: true, posture: Some(Posture::Guard), tunnels, ..State::default() };
    assert_eq!(opening(&state, &Policy::default()), Opening::Open);
    assert!(matches!(opening(&state, &policy), Opening::Waiting(_)));
    state.country_code = "DE".parse().ok();
    assert_eq!(opening(&state, &policy), Opening::Open);
    state.tunnels[0].passed = false;
    assert!(matches!(opening(&state, &policy), Opening::Waiting(_)));
    state.country_code = "IR".parse().ok();
    assert!(matches!(opening(&state, &policy), Opening::Decided(Traffic::Cut(_))));
}

#[test]
fn silence_is_a_cut_where_an_answer_was_due_and_is_never_a_pass() {
    let target = |kind| [Target { kind, address: [10, 64, 0, 1].into(), link: "wg0".into() }];
    let (resolver, gateway, state) = (target(Kind::Resolver), target(Kind::Gateway), State::default());
    assert!(matches!(judge(&gateway, None, gateway.first(), &state), Traffic::Flows(_)));
    assert!(matches!(judge(&gateway, gateway.first(), None, &state), Traffic::Cut(_)));
    assert!(matches!(judge(&resolver, None, None, &state), Traffic::Cut(_)));
    assert!(matches!(judge(&gateway, None, None, &state), Traffic::NotChecked(_)));
}

#[test]
fn a_known_app_and_an_overlay_get_what_they_need_once() {
    let facts = Facts {
        tunnels: vec!["wg0-mullvad".into()],
        overlays: vec!["tailscale0".into()],
        ..wireguard_host()
    };
    let config = set_up_json(json!({}), &facts);
    let clients = json!([{ "mark": 0x6d6f_6c65 }, { "mark": 0x8_0000, "carriesVpn": false }]);
    assert_eq!((&config["vpn"]["clients"], &config["vpn"]["profiles"]), (&clients, &Value::Null));
    assert_eq!(config["vpn"]["tunnelExceptions"], json!(["10.64.0.1:tcp(1337)"]));
    assert_eq!(config["vpn"]["trustedInterfaces"], json!(["tailscale0"]));
    assert_eq!(set_up_json(config.clone(), &facts), config);
}
