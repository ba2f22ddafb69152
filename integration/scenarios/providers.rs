//! Geo providers that fail, lie, hang or throttle.

use std::time::Duration;

use crate::prelude::*;

fn providers(ports: &[u16]) -> Value {
    ports.iter().map(|port| format!("http://{GEO}:{port}/")).collect()
}

#[test]
fn whatever_is_not_a_country_blocks() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "DE");
        let daemon = Daemon::start(&polling(json!({})));
        daemon.reports("countryCode", "DE");
        for (reply, cause) in [
            (
                Reply::Raw("200 OK", r#"{"success":false,"message":"\u001b[2J","country_code":"DE"}"#.into()),
                "an error",
            ),
            (Reply::Raw("200 OK", "<html>Sign in</html>".into()), "web page"),
            (Reply::Raw("200 OK", format!("DE{}", " ".repeat(1 << 20))), "over the limit"),
            (Reply::Raw("302 Found\r\nLocation: http://portal.example/", "DE".into()), "redirects to"),
            (Reply::Raw("302 Found\r\nLocation: /again", "DE".into()), "too often"),
            (Reply::Country("T1"), "T1"),
        ] {
            geo.replies(reply);
            // On a busy machine a time-out may come first.
            eventually(cause, || {
                state_file()["lookupErr"].as_str().is_some_and(|error| error.contains(cause))
            });
            daemon.reaches("block");
            geo.says("DE");
            daemon.reaches("allow");
        }
        assert!(!daemon.log().contains('\x1b'));
    });
}

#[test]
fn without_fail_closed_a_failure_changes_nothing() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "DE");
        let daemon = Daemon::start(&polling(json!({ "failClosed": false })));
        for (country, posture) in [("DE", "allow"), ("IR", "block")] {
            geo.says(country);
            daemon.reports("countryCode", country);
            daemon.reaches(posture);
            geo.fails();
            geo.is_asked(6);
            assert_eq!(status()["posture"], posture);
        }
    });
}

#[test]
fn providers_are_tried_in_order_and_a_hung_one_holds_nothing_up() {
    sealed(|| {
        let lab = Lab::new();
        let [first, second] =
            [(81, "DE"), (82, "SE")].map(|(port, country)| Geo::start(lab.isp, port, country));
        let daemon = Daemon::start(&polling(json!({ "providers": providers(&[81, 82]) })));
        first.is_asked(3);
        assert!(second.requests().is_empty());
        first.fails();
        daemon.reports("countryCode", "SE");
        first.says("DE");
        daemon.reports("countryCode", "DE");

        first.replies(Reply::Hang);
        first.is_asked(1);
        let hung_at = first.requests().len();
        assert!(dezhban("block").contains("Blocked") && dezhban("unblock").contains("Open"));
        daemon.reports("countryCode", "SE");
        second.is_asked(3);
        assert_eq!(first.requests().len(), hung_at);
    });
}

#[test]
fn a_quorum_outvotes_one_provider_and_a_tie_is_unknown() {
    sealed(|| {
        let lab = Lab::new();
        let geos =
            [(81, "DE"), (82, "IR"), (83, "IR")].map(|(port, country)| Geo::start(lab.isp, port, country));
        let daemon =
            Daemon::start(&polling(json!({ "providers": providers(&[81, 82, 83]), "providerQuorum": true })));
        daemon.reaches("block");
        geos[2].says("DE");
        daemon.reaches("allow");
        geos[2].fails();
        daemon.reaches("block");
        assert!(status()["lookupErr"].as_str().unwrap().contains("no quorum"));
    });
}

#[test]
fn retry_after_is_honoured() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 80, "DE");
        geo.replies(Reply::Raw("429 Too Many Requests\r\nRetry-After: 2", String::new()));
        let _daemon = Daemon::start(&polling(json!({})));
        eventually("it is asked again", || geo.requests().len() >= 2);
        assert!(geo.requests()[1] - geo.requests()[0] >= Duration::from_secs(2));
    });
}

#[test]
fn a_known_providers_limit_is_kept_without_causing_a_block() {
    sealed(|| {
        let lab = Lab::new();
        let (slow, other) = (Geo::start(lab.isp, 80, "DE"), Geo::start(lab.isp, 81, "DE"));
        Dns::start(lab.isp, ROUTER).set("ifconfig.co", &[GEO]);
        set_resolver(ROUTER);
        other.fails();
        let _daemon = Daemon::start(&polling(
            json!({ "providers": ["http://ifconfig.co/json", format!("http://{GEO}:81/")] }),
        ));
        other.is_asked(6);
        assert_eq!((slow.requests().len(), &status()["posture"]), (1, &json!("allow")));
    });
}

#[test]
fn the_defaults_work_with_no_dns_and_ignore_proxy_variables() {
    sealed(|| {
        let lab = Lab::new();
        let (_server, _tunnel) = (lab.wireguard_server(), lab.wireguard());
        lab.vpn.sh("ip addr add 1.1.1.1 dev lo");
        Geo::start(lab.vpn, 443, "").replies(Reply::Raw("200 OK", "ip=203.0.113.7\nloc=IR\n".into()));
        configure(&guard(json!({ "blockedCountries": ["IR"] })));
        let proxies = ["https_proxy", "HTTPS_PROXY", "ALL_PROXY"].map(|name| (name, "http://127.0.0.1:9"));
        Daemon::run(command("run").envs(proxies)).reaches("full-block");
        assert_eq!(status()["countryCode"], "IR");
    });
}

#[test]
fn a_certificate_for_another_name_is_not_believed() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 443, "DE");
        let _daemon = Daemon::start(&polling(json!({ "providers": [format!("https://{SITE}/")] })));
        eventually("TLS fails", || {
            state_file()["lookupErr"].as_str().is_some_and(|error| error.contains("TLS"))
        });
        assert!(geo.requests().is_empty());
    });
}

#[test]
fn a_relative_redirect_a_packed_body_and_an_abrupt_end_of_tls_all_give_a_country() {
    sealed(|| {
        let lab = Lab::new();
        let geo = Geo::start(lab.isp, 443, "DE");
        let daemon = Daemon::start(&polling(json!({ "providers": [format!("https://{GEO}/v1/ip")] })));
        let unmeasured = |head: &str, body: &[u8]| {
            Reply::Bytes([format!("HTTP/1.1 200 OK\r\n{head}\r\n").as_bytes(), body].concat())
        };
        geo.replies(unmeasured("", b"SE"));
        daemon.reports("countryCode", "SE");
        geo.replies(unmeasured("Content-Encoding: gzip\r\n", &HOST.try_sh("printf NO | gzip").stdout));
        daemon.reports("countryCode", "NO");

        let fails_with = |cause| {
            eventually(cause, || state_file()["lookupErr"].as_str().is_some_and(|e| e.contains(cause)));
        };
        geo.replies(unmeasured("", &HOST.try_sh("head -c 20M /dev/zero | gzip").stdout));
        fails_with("over the limit");
        // It is followed, and leads to the same reply.
        geo.replies(Reply::Raw("302 Found\r\nLocation: json", String::new()));
        fails_with("too often");
    });
}
