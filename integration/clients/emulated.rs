//! Clients that need what only Debian's kernel has here: ESP, xfrm links, OpenVPN's offload and nftables' queue. The guest has no
//! network card, and sees this host's files read-only.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::lab::seal::sealed_for;
use crate::links::OpenVpn;
use crate::prelude::*;
use crate::proxy_clients::{Program, ProxyClient};
use crate::strongswan::{Routing, StrongSwan};

const LIMIT: Duration = Duration::from_secs(1200);

/// Runs the calling test again, sealed, in a guest.
fn emulated(scenario: impl FnOnce()) {
    if std::env::var_os(EMULATED).is_some() {
        return sealed_for(LIMIT, scenario);
    }
    let (image, test) = (guest_image(), std::thread::current().name().unwrap().to_owned());
    let script = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let binary = std::env::var("DEZHBAN_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dezhban").into());
    let commands = format!(
        "modprobe -a tun ovpn-dco-v2; for at in dev proc sys; do mount --rbind /$at /mnt/$at; done; mount -t tmpfs none /mnt/var/tmp
         chroot /mnt env TMPDIR=/var/tmp PATH=/usr/sbin:/usr/bin:/sbin:/bin {EMULATED}=1 DEZHBAN_BINARY='{binary}' '{}' --exact {test} --color never",
        std::env::current_exe().unwrap().display()
    );
    std::fs::write(&script, commands).unwrap();
    let init = format!(
        "modprobe -a 9pnet_virtio 9p; mount -t 9p -o ro,cache=loose,msize=512000 host /mnt; sh /mnt{}",
        script.path().display()
    );
    let output = Command::new("timeout")
        .arg((LIMIT * 2).as_secs().to_string())
        .args("qemu-system-x86_64 -accel tcg -smp 1 -m 1536 -nodefaults -display none -no-reboot -serial stdio".split(' '))
        .args(["-device", "virtio-rng-pci", "-kernel", &format!("{image}/kernel"), "-initrd", &format!("{image}/initrd")])
        .args(["-drive", &format!("file={image}/disk,format=raw,if=virtio,snapshot=on")])
        .args(["-virtfs", "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap"])
        .arg("-append")
        .arg(format!(
            "root=/dev/vda rw console=ttyS0 loglevel=0 panic=-1 mitigations=off cryptomgr.notests init=/bin/sh -- -c \"{init}\""
        ))
        .stdin(Stdio::null())
        .output()
        .expect("cannot run qemu");
    let text = said(&output).replace('\r', "");
    assert!(text.contains("test result: ok. 1 passed"), "{}", text.rsplit("init-bottom").next().unwrap());
}

#[test]
fn strongswan_by_policy_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        let mut client = StrongSwan::new(&world, Routing::ByPolicy);
        world.run_the_matrix(&mut client);
        assert!(std::fs::read_to_string(format!("{WORK}/dezhban.json")).unwrap().contains("\"ipsec\": true"));
    });
}

#[test]
fn strongswan_by_an_xfrm_link_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        world.run_the_matrix(&mut StrongSwan::new(&world, Routing::ByXfrmLink));
    });
}

#[test]
fn sing_box_with_redirection_goes_through_the_matrix() {
    emulated(|| {
        let world = World::new();
        world.run_the_matrix(&mut ProxyClient::new(
            &world,
            Program::SingBox,
            Some(json!({ "auto_redirect": true })),
        ));
    });
}

#[test]
fn openvpn_with_offload_goes_through_the_matrix_known_by_its_mark_alone() {
    emulated(|| {
        let world = World::new();
        let mut client = OpenVpn::new(&world, "--mark 7 --data-ciphers AES-256-GCM");
        let vpn = json!({ "endpoints": [], "clients": [{ "mark": 7 }], "verifyFirst": true });
        let daemon = Daemon::start(&guard(polling(json!({ "pollInterval": "1h", "vpn": vpn }))));
        client.start();
        world.flows(&client, 0);
        assert!(HOST.sh("ip -d link show tun0").contains("ovpn"), "there is no offload");
        world.try_everything(&daemon, &mut client);
    });
}
