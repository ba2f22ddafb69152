//! One network namespace, and the processes started in it.

use std::fs::{self, File};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::WORK;

#[derive(Clone, Copy)]
pub struct Node(Option<&'static str>);

/// The namespace that the scenario itself runs in.
pub const HOST: Node = Node(None);

pub fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Node {
    pub fn add(name: &'static str) -> Self {
        HOST.sh(&format!("ip netns add {name}"));
        let node = Self(Some(name));
        node.prepare();
        node
    }

    pub fn prepare(self) {
        self.sh("ip link set lo up; cd /proc/sys/net
             for key in ipv6/conf/default/accept_dad ipv4/conf/all/rp_filter ipv4/conf/default/rp_filter; do
                 echo 0 >$key
             done");
    }

    pub fn forward(self) {
        self.sh("echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding");
    }

    /// Strictly: IPv4 by the sysctl, and IPv6 as firewalld does it.
    pub fn filter_reverse_paths(self) {
        self.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
             nft 'table inet strict { chain c { type filter hook prerouting priority 10;
                  meta nfproto ipv6 meta l4proto tcp fib saddr . mark . iif oif missing drop; }; }'");
    }

    /// Sockets and processes made by `job` belong to this namespace.
    pub fn enter<T: Send>(self, job: impl FnOnce() -> T + Send) -> T {
        assert!(super::seal::is_sealed(), "the lab must not touch the machine's own network");
        let Some(name) = self.0 else { return job() };
        std::thread::scope(|scope| {
            let thread = scope.spawn(|| {
                setns(File::open(format!("/run/netns/{name}")).unwrap(), CloneFlags::CLONE_NEWNET).unwrap();
                job()
            });
            thread.join().unwrap()
        })
    }

    pub fn try_sh(self, script: &str) -> Output {
        self.enter(|| Command::new("sh").args(["-ec", script]).output().unwrap())
    }

    #[track_caller]
    pub fn sh(self, script: &str) -> String {
        let output = self.try_sh(script);
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into()
    }

    pub fn succeeds(self, script: &str) -> bool {
        self.try_sh(script).status.success()
    }

    pub fn start(self, command_line: &str) -> Process {
        self.spawn(Command::new("sh").args(["-c", &format!("exec {command_line}")]))
    }

    pub fn spawn(self, command: &mut Command) -> Process {
        let log = format!("{WORK}/{}.log", unique());
        let file = File::create(&log).unwrap();
        command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file);
        Process { child: self.enter(|| command.spawn()).unwrap(), log }
    }
}

/// Killed when dropped. If the scenario is failing, its output is shown.
pub struct Process {
    pub child: Child,
    log: String,
}

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Stops the process, and waits until it has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        super::eventually("it is frozen", || self.proc_file("stat").contains(") T "));
    }

    pub fn end(&mut self, signal: Signal) -> std::process::ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// A field of `/proc/PID/status`, like `VmRSS`.
    pub fn kilobytes(&self, field: &str) -> u64 {
        self.proc_file("status")
            .lines()
            .find(|line| line.starts_with(field))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }

    pub fn proc_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.child.id())).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {}\n{}", self.log, lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}
