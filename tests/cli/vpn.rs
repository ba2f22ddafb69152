//! `vpn`, which changes the config and leaves the rest of it alone.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::Folder;

const CONFIG: &str = "// café\n{\n\t\"VPN\": {   // keep me\n\t\t\"enabled\": true, \"tunnelInterfaces\": [\"wg0\"],\n\t\t\"Profiles\": [\n\t\t\t{ \"name\": \"old\", \"endpoints\": [\"192.0.2.1\"] }, /* and me */\n\t\t],\n\t},\n}\n";
const WIREGUARD: &[u8] =
    b"[Interface]\nPrivateKey = SECRET\nPostUp = touch ran\n[Peer]\nEndpoint = 192.0.2.2:51820\n";

#[test]
fn adding_and_removing_a_profile_gives_back_the_same_bytes_in_any_encoding() {
    let windows = format!("\u{feff}{}", CONFIG.replace('\n', "\r\n"));
    let encodings: [Vec<u8>; 3] = [
        CONFIG.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CONFIG.chars().map(|c| c as u8).collect(),
    ];
    for original in encodings {
        let folder = Folder::with(&[("real.json", &original)]);
        let (real, link) = (folder.path().join("real.json"), folder.path().join("dezhban.json"));
        std::os::unix::fs::symlink(&real, &link).unwrap();
        fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();

        assert_eq!(
            folder.run("vpn add new [2001:db8::1]:443/tcp").code + folder.run("vpn add new 192.0.2.9").code,
            0
        );
        assert_eq!(
            folder.run("vpn list --json").json()[1],
            json!({ "name": "new", "endpoints": ["[2001:db8::1]:443/tcp", "192.0.2.9"] })
        );
        assert_eq!(folder.run("vpn remove new").code, 0);
        assert_eq!(String::from_utf8_lossy(&fs::read(&real).unwrap()), String::from_utf8_lossy(&original));
        assert!(link.is_symlink() && fs::metadata(&real).unwrap().permissions().mode() & 0o777 == 0o640);
    }
}

#[test]
fn importing_keeps_only_the_endpoints_of_many_files() {
    let folder = Folder::with(&[
        ("dezhban.json", CONFIG.as_bytes()),
        ("home.conf", WIREGUARD),
        ("home.ovpn", b"remote 192.0.2.3 443 tcp"),
    ]);
    let expected = json!([{ "name": "home", "endpoints": ["192.0.2.2:51820/udp"] }, { "name": "home-2", "endpoints": ["192.0.2.3:443/tcp"] }]);
    let config = || fs::read_to_string(folder.path().join("dezhban.json")).unwrap();
    assert_eq!(folder.run("vpn import home.conf home.ovpn --dry-run --json").json(), expected);
    assert_eq!(config(), CONFIG);
    for _twice in 0..2 {
        assert_eq!(folder.run("vpn import home.conf home.ovpn").code, 0);
        assert_eq!(folder.run("vpn list").out.lines().count(), 3);
    }
    assert!(
        config().contains("keep me") && !config().contains("SECRET") && !folder.path().join("ran").exists()
    );
}

#[test]
fn a_change_that_fails_changes_nothing() {
    let folder = Folder::with(&[
        ("dezhban.json", CONFIG.as_bytes()),
        ("home.conf", WIREGUARD),
        ("bad.ovpn", b"client\nremote a b"),
    ]);
    for (line, code, cause) in [
        ("vpn import home.conf bad.ovpn", 1, "bad.ovpn:2:"),
        ("vpn remove old", 78, "no endpoint"),
        ("vpn remove nope", 1, "nope"),
    ] {
        let ran = folder.run(line);
        assert!(ran.code == code && ran.err.contains(cause), "{}", ran.err);
    }
    assert_eq!(fs::read_to_string(folder.path().join("dezhban.json")).unwrap(), CONFIG);
}

#[test]
fn a_networkd_files_drop_ins_add_peers() {
    let folder = Folder::with(&[("wg.netdev", b"[NetDev]\nName=wg0\nKind=wireguard\n")]);
    fs::create_dir(folder.path().join("wg.netdev.d")).unwrap();
    fs::write(folder.path().join("wg.netdev.d/peer.conf"), "[WireGuardPeer]\nEndpoint=192.0.2.4:1").unwrap();
    assert_eq!(folder.run("vpn import wg.netdev --dry-run").out, "wg: 192.0.2.4:1/udp\n");
}
