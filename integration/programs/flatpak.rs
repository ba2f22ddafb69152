//! Real Flatpak, with a runtime and two applications that are made here.

use crate::prelude::*;

const AS_THE_USER: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups env -i PATH=/usr/bin HOME=/home/player \
    XDG_RUNTIME_DIR=/home/player/run DBUS_SYSTEM_BUS_ADDRESS=unix:path=/home/player/run/system";

/// The runtime has the agent too, which stands for an interpreter.
fn make_flatpaks(agent: &str) {
    let script = format!(
        r#"cd; mkdir -p run runtime/files runtime/usr/bin; arch=$(flatpak --default-arch)
           cp {agent} runtime/usr/bin/interpreter; ln -s lib runtime/usr/lib64; mkdir runtime/usr/lib
           ldd {agent} | grep -o '/[^ ]*' | xargs cp -L -t runtime/usr/lib
           printf '[Runtime]\nname=org.example.Base\n' >runtime/metadata
           flatpak build-export --runtime repo runtime
           for id in Game Other; do
               mkdir -p $id/files/bin $id/export; cp {agent} $id/files/bin/play
               printf '[Application]\nname=org.example.%s\nruntime=org.example.Base/%s/master\ncommand=play\n' $id $arch >$id/metadata
               printf '[Context]\nshared=network;\n[Environment]\nLD_LIBRARY_PATH=/usr/lib\n' >>$id/metadata
               flatpak build-export repo $id
           done
           flatpak --user remote-add --no-gpg-verify here repo
           # It asks the system's bus for parental controls.
           dbus-daemon --session --fork --address $DBUS_SYSTEM_BUS_ADDRESS
           flatpak --user install --noninteractive here org.example.Game org.example.Other"#
    );
    HOST.sh(&format!(
        "for at in /home /tmp /var/tmp; do mount -t tmpfs none $at; done; useradd -u 1234 -m player; {AS_THE_USER} sh -e {}",
        scratch("make-flatpaks", script)
    ));
}

#[test]
fn a_flatpak_is_known_by_its_id_whatever_runs_in_it() {
    sealed(|| {
        seal::add_programs();
        let lab = Lab::new();
        echo_server(lab.isp, ECHO);
        make_flatpaks(&install("agent"));
        let runs = ["org.example.Game", "--command=interpreter org.example.Game", "org.example.Other"];
        let tries = || runs.map(|run| gets_out(&format!("{AS_THE_USER} flatpak run --user {run}")));
        HOST.sh(&format!("{AS_THE_USER} flatpak run --user org.example.Game tcp {SITE} {ECHO}"));
        let game =
            |action| apps(json!([{ "name": "game", "flatpak": "org.example.Game", "action": action }]));
        let daemon = Daemon::start(&game("block"));
        assert_eq!(tries(), [false, false, true]);

        configure(&guard(merged(game("allow"), json!({ "vpn": { "bypassApps": ["game"] } }))));
        dezhban("reload");
        drop(daemon);
        assert_eq!(tries(), [true, true, false]);
        let file = "/home/player/.local/share/flatpak/app/org.example.Game/current/active/files/bin/play";
        assert!(
            dezhban(&format!("explain --dir out --proto tcp --ip {SITE} --path {file}"))
                .contains("the application game")
        );
    });
}
