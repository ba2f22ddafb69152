use super::*;

/// Model-written files, each with the endpoints that it stands for.
const FILES: [(&str, &str); 15] = [
    (
        "# c\nmixed-port: 7890\nbase: &base { type: trojan, port: 443, password: SECRET }\nproxies:\n\
         - { <<: *base, server: a.example }\n- { type: ss, server: 192.0.2.1, port: '8388' }\n\
         - { type: hysteria2, server: h.example, port: 1, ports: 1-9 }\n- { type: direct, name: d }\n\
         - { type: vmess, server: inner.example, port: 1, dialer-proxy: a }\n\
         - type: wireguard\n  peers: [{ server: '2001:db8::1', port: 2408 }]",
        "a.example:443/tcp 192.0.2.1:8388 h.example/udp [2001:db8::1]:2408/udp",
    ),
    (
        "connections {\n home { remote_addrs = a-b.example, 192.0.2.1 }\n in {\n  remote_addrs = %any # c\n }\n}\n\
         secrets { ike { secret = SECRET } }",
        "a-b.example:500/udp a-b.example:4500/udp 192.0.2.1:500/udp 192.0.2.1:4500/udp",
    ),
    (
        "[vpn]\nservice-type=org.freedesktop.NetworkManager.strongswan\naddress=a.example\nserver-port=4501",
        "a.example:500/udp a.example:4500/udp a.example:4501/udp",
    ),
    (
        "# c\n[Interface]\nPrivateKey = SECRET=\nJc = 4\nPostUp = echo Endpoint=x:1 \\\n[peer]\nendpoint=VPN.example : 51820 # c\n\
         [Peer]\nPublicKey = k=\n[Peer]\nEndpoint = [2001:db8::1]:51820\n#Endpoint = old.example:1\n[Peer]\nEndpoint = 2001:db8::2:https",
        "vpn.example:51820/udp [2001:db8::1]:51820/udp [2001:db8::2]:443/udp",
    ),
    (
        "client\nremote-cert-tls server\nremote-random\n;remote old.example\nremote a.example\n--remote \"b.example\" 443 tcp4-client # c\n\
         remote 192.0.2.1 53\nlport 9\nport 1195\nproto udp6\n<ca>\nremote SECRET\n  </ca>",
        "a.example:1195/udp b.example:443/tcp 192.0.2.1:53/udp",
    ),
    (
        "proto tcp\n<connection>\nremote a.example\n</connection>\nrport 7\n<connection>\nremote b.example\nproto udp\n</connection>\n\
         <connection>\nremote c.example\nhttp-proxy 192.0.2.8 3128 auth\n<http-proxy-user-pass>\nSECRET\n</http-proxy-user-pass>\n</connection>",
        "a.example:1194/tcp b.example:7/udp 192.0.2.8:3128/tcp",
    ),
    ("remote a.example\nsocks-proxy 192.0.2.8", "192.0.2.8:1080/tcp 192.0.2.8/udp"),
    ("remote a.example 1 udp\nremote a.example 2 tcp\nproto-force tcp", "a.example:2/tcp"),
    (
        "[connection]\ntype=wireguard\n[wireguard]\nprivate-key=SECRET=\n[wireguard-peer.a/b+c=]\nendpoint=192.0.2.1:51820",
        "192.0.2.1:51820/udp",
    ),
    (
        "[connection]\nid=x\n[vpn]\nremote=a.example, b.example:443:udp c.example::udp,[2001:db8::1]:5,2001:db8::2, 2001:db8::3:6:udp\nport=99\n\
         proto-tcp=yes\nservice-type=org.freedesktop.NetworkManager.openvpn\n[vpn-secrets]\npassword=SECRET",
        "a.example:99/tcp b.example:443/udp c.example:99/udp [2001:db8::1]:5/tcp [2001:db8::2]:99/tcp [2001:db8::3]:6/udp",
    ),
    (
        "[vpn]\nservice-type=org.freedesktop.NetworkManager.openconnect\ngateway=https://gw.example:8443/x",
        "gw.example",
    ),
    (
        "[NetDev]\nName=wg0\nKind=wireguard\n; c\n[WireGuardPeer]\nEndpoint=\\\n; c\n  a.example:51820",
        "a.example:51820/udp",
    ),
    (
        r##"// c "
        { "dns": { "servers": [{ "address": "192.0.2.53", "port": 53 }] }, # c "
          "outbounds": [
            { "protocol": "vless", "settings": { "vnext": [{ "address": "a.example", "port": 443, "users": [{ "id": "SECRET#\"" }] }] },
              "streamSettings": { "network": "ws", "method": "xhttp", "tlsSettings": { "alpn": ["h3"] }, "sockopt": { "dialerProxy": "split" },
                                  "xhttpSettings": { "extra": { "downloadSettings": { "address": "d.example", "port": 8443 } } } } },
            { "protocol": "trojan", "settings": { "address": "b.example", "port": "443" } }, /* # */
            { "protocol": "vmess", "settings": { "address": "inner.example", "port": 1 }, "proxySettings": { "tag": "first" } },
            { "protocol": "shadowsocks", "tag": "first", "settings": { "servers": [{ "address": "192.0.2.1", "port": 8388 }] } },
            { "protocol": "wireguard", "settings": { "address": ["10.0.0.2"], "peers": [{ "endpoint": "w.example:2408" }] } },
            { "protocol": "hysteria", "settings": { "address": "h.example", "port": 1 }, "streamSettings": { "hysteriaSettings": { "udpHop": { "ports": "1-9" } } } },
            { "protocol": "vless", "settings": { "address": "env:SERVER", "port": 1 } },
            { "protocol": "dns", "settings": { "address": "192.0.2.53" } }, { "protocol": "freedom", "tag": "split" } ] }"##,
        "a.example:443/udp d.example:8443/tcp b.example:443/tcp 192.0.2.1:8388 w.example:2408/udp h.example/udp",
    ),
    (
        r#"{ "outbounds": [
            { "type": "vless", "server": "a.example", "server_port": 443, "network": "udp", "uuid": "SECRET" },
            { "type": "hysteria2", "server": "h.example", "server_ports": ["2080:3000"] },
            { "type": "vmess", "server": "q.example", "server_port": 1, "transport": { "type": "quic" } },
            { "type": "shadowsocks", "server": "inner.example", "server_port": 2, "detour": "a" },
            { "type": "wireguard", "peers": [{ "server": "old.example", "server_port": 3 }] }, { "type": "direct" } ],
          "endpoints": [{ "type": "wireguard", "address": ["10.0.0.2/32"], "peers": [{ "address": "2001:db8::1", "port": 4 }] }] }"#,
        "a.example:443/tcp h.example/udp q.example:1/udp old.example:3/udp [2001:db8::1]:4/udp",
    ),
    (
        r#"[{ "outbounds": [{ "protocol": "vless", "settings": { "address": "a.example", "port": 1 } }] }]"#,
        "a.example:1/tcp",
    ),
];

fn endpoints(text: &str) -> Result<String, String> {
    let profile =
        parse(Path::new("f"), text, crate::host::accounts::service).map_err(|error| error.to_string())?;
    Ok(profile.endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(" "))
}

#[test]
fn each_format_gives_the_servers_that_are_on_the_wire() {
    for (text, expected) in FILES {
        assert_eq!(endpoints(text).as_deref(), Ok(expected));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for text in [
        "[Peer]\nEndpoint = a.example",
        "client\nremote a.example 99999",
        "client\n<key>\nSECRET",
        "client\nproto sctp",
        "{\n\"outbounds\": [SECRET}",
    ] {
        let error = endpoints(text).unwrap_err();
        assert!(error.starts_with("f:2: ") && !error.contains("SECRET"), "{error}");
    }
}

#[test]
fn a_damaged_file_never_panics_and_its_errors_stay_text() {
    let (mut rng, alphabet) =
        (fastrand::Rng::with_seed(12), Vec::from_iter("[]<>/:=#;\"'\\*\n\u{1b}é {},".chars()));
    for _ in 0..10_000 {
        let mut text: Vec<char> = FILES[rng.usize(..FILES.len())].0.chars().collect();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..text.len());
            text[at] = alphabet[rng.usize(..alphabet.len())];
        }
        assert!(
            endpoints(&String::from_iter(text)).err().is_none_or(|error| !error.contains(char::is_control))
        );
    }
}

#[test]
fn yaml_that_would_grow_or_nest_without_end_is_refused() {
    let levels = (1..40).map(|n| format!("k{n}: &k{n} [*k{0}, *k{0}]\n", n - 1));
    for text in
        [format!("k0: &k0 [a]\n{}", levels.collect::<String>()), format!("k:\n{}a", "- ".repeat(100_000))]
    {
        let fault = parse(Path::new("a.yaml"), &text, |_| None).unwrap_err();
        assert!(fault.message.contains("over the limit"), "{fault}");
    }
}

#[test]
fn only_the_resolvers_that_a_client_asks_by_itself_in_plain_udp_are_taken() {
    for text in [
        r#"{ "dns": { "servers": [{ "type": "udp", "server": "192.0.2.53" }, { "type": "https", "server": "192.0.2.1" },
                                  { "address": "192.0.2.2", "detour": "proxy" }, "127.0.0.1"] } }"#,
        "dns:\n  nameserver: ['udp://192.0.2.53:53', 'tls://192.0.2.1', '192.0.2.2#proxy', 198.18.0.2]",
    ] {
        let resolvers = parse(Path::new("a"), text, |_| None).unwrap().resolvers;
        assert_eq!(resolvers, [IpAddr::from([192, 0, 2, 53])], "{text}");
    }
}
