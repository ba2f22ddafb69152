//! Runs a scenario where it can reach neither the machine's network nor its files and cgroups, and cleans up by ending.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::unistd::geteuid;

use super::HOST;
use super::emulation::is_emulated;

/// Scratch space, private to the scenario.
pub const WORK: &str = "/run/lab";

const MARKER: &str = "DEZHBAN_LAB_SEALED";

/// The cgroup tree is the whole machine's, and the product attaches BPF to its top. So a scenario runs in a cgroup of
/// its own, which `furnish` makes the top of all that it sees.
const IN_A_CGROUP: &str = r#"
    tree=$(findmnt -n -t cgroup2 -o TARGET | head -n 1)
    own=$(mktemp -d "${tree:?this needs cgroup2 to be mounted}/dezhban-lab-XXXXXX") || exit
    chmod 755 "$own"; trap : INT TERM
    (echo 0 >"$own/cgroup.procs" && exec "$@"); status=$?
    for _ in 1 2 3 4 5 6 7 8 9 10; do find "$own" -depth -type d -delete 2>/dev/null && break; sleep 0.2; done
    exit $status"#;

pub fn is_sealed() -> bool {
    std::env::var_os(MARKER).is_some() && std::process::id() == 1
}

/// Runs the calling test again, alone, in new namespaces.
pub fn sealed(scenario: impl FnOnce()) {
    sealed_for(Duration::from_secs(300), scenario);
}

pub fn sealed_for(limit: Duration, scenario: impl FnOnce()) {
    if is_sealed() {
        furnish(limit);
        return scenario();
    }
    let test = std::thread::current().name().expect("a test's thread has its name").to_owned();
    let output =
        again().args(["--exact", &test, "--nocapture"]).output().expect("cannot run unshare (util-linux)");
    let text =
        format!("{}{}", String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && text.contains(" 1 passed"), "{text}");
}

/// The `main` of a program that runs sealed, with its output shown.
pub fn sealed_program(limit: Duration, program: impl FnOnce()) {
    if is_sealed() {
        furnish(limit);
        return program();
    }
    let status = again().args(std::env::args_os().skip(1)).status().expect("cannot run unshare (util-linux)");
    std::process::exit(status.code().unwrap_or(1));
}

pub fn again() -> Command {
    assert!(geteuid().is_root(), "this needs root, to make network namespaces; `make` runs it through sudo");
    let mut command = Command::new("sh");
    // A guest is sealed already, and its kernel counts a cgroup's depth from the real top.
    let script = if is_emulated() { "exec \"$@\"" } else { IN_A_CGROUP };
    command.args(["-c", script, "sh", "unshare", "--cgroup"]);
    command.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    command.arg(std::env::current_exe().unwrap()).env(MARKER, "1").stdin(Stdio::null());
    for inherited in
        ["NOTIFY_SOCKET", "RUNTIME_DIRECTORY", "STATE_DIRECTORY", "SSL_CERT_DIR", "SSH_CONNECTION"]
    {
        command.env_remove(inherited);
    }
    command
}

fn furnish(limit: Duration) {
    std::thread::spawn(move || {
        std::thread::sleep(limit);
        eprintln!("the scenario did not end within {limit:?}");
        std::process::exit(1);
    });
    HOST.sh(
        "grep -qx 0::/ /proc/self/cgroup; findmnt -n -t cgroup2 -o TARGET | sort -r | xargs -n 1 umount -l
         mount -t tmpfs none /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; mount -t bpf none /sys/fs/bpf",
    );
    // The binary is mounted where an unprivileged user can reach it.
    HOST.sh(&format!(
        "mount -t tmpfs -o mode=755 none /run; mkdir -p {WORK}; touch {WORK}/dezhban {WORK}/resolv.conf
         mount --bind '{}' {WORK}/dezhban; mount -t tmpfs -o mode=755 none /var/lib
         if [ -L /etc/resolv.conf ]; then install -D /dev/null \"$(readlink -m /etc/resolv.conf)\"; fi
         mount --bind {WORK}/resolv.conf /etc/resolv.conf",
        std::env::var("DEZHBAN_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dezhban").into())
    ));
    HOST.prepare();
}

pub fn set_resolver(address: &str) {
    fs::write(format!("{WORK}/resolv.conf"), format!("nameserver {address}\noptions timeout:1\n")).unwrap();
}

/// Writes a scratch file and returns its path.
pub fn scratch(name: &str, contents: impl AsRef<[u8]>) -> String {
    let path = format!("{WORK}/{name}");
    fs::write(format!("{path}.draft"), contents).unwrap();
    fs::rename(format!("{path}.draft"), &path).unwrap();
    path
}

/// Lets the scenario change `/etc`, for itself alone.
pub fn own_etc() {
    HOST.sh(&format!(
        "cp -a /etc {WORK}/etc; cd {WORK}/etc; rm -rf systemd/system nftables* dezhban resolv.conf fstab
         ln -s {WORK}/resolv.conf .; mount --bind {WORK}/etc /etc"
    ));
}

/// Lays the VPN clients that `integration/unpack-clients` has unpacked over `/usr`, with their settings in `/etc`.
pub fn add_clients() {
    lay_over("clients");
}

/// The same for Flatpak and Chromium.
pub fn add_programs() {
    lay_over("programs");
}

fn lay_over(folder: &str) {
    let unpacked = format!("{}/target/{folder}", env!("CARGO_MANIFEST_DIR"));
    assert!(fs::exists(&unpacked).unwrap(), "the {folder} are missing; run integration/unpack-clients");
    HOST.sh(&format!(
        "cd {WORK}; mkdir etc etc.work; mount -t overlay -o 'lowerdir={unpacked}/usr:/usr' none /usr
         mount -t overlay -o 'lowerdir={unpacked}/etc:/etc,upperdir=etc,workdir=etc.work' none /etc
         ln -sf {WORK}/resolv.conf /etc"
    ));
}
