//! `make bench`: each kind of work beside its peer, in one run and in sealed namespaces. It prints a Markdown
//! table. Arguments choose groups by name.

#[path = "../lab/mod.rs"]
pub mod lab;

mod bans;
mod daemon;
mod lists;
mod packets;
mod programs;

use std::time::{Duration, Instant};

use self::lab::seal::{again, is_sealed, sealed_program};

const GROUPS: [(&str, fn()); 12] = [
    ("posture", daemon::posture),
    ("links", daemon::links),
    ("rest", daemon::at_rest),
    ("pass", packets::guard_pass),
    ("established", packets::established),
    ("connections", packets::new_connections),
    ("zones", lists::zones),
    ("tcprules", lists::tcprules),
    ("bans", bans::beside_fail2ban),
    ("many-bans", bans::many),
    ("unit", daemon::unit_gap),
    ("programs", programs::all),
];

/// Measurements of one thing, in one unit.
pub struct Series(pub Vec<f64>, pub &'static str);

impl Series {
    pub fn of(count: usize, unit: &'static str, measure: impl FnMut(usize) -> f64) -> Self {
        Self((0..count).map(measure).collect(), unit)
    }

    fn quartile(&self, quarter: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) * quarter + quarter) / 4]
    }

    pub fn median(&self) -> f64 {
        self.quartile(2)
    }

    /// The median of the ratios of measurements that were taken side by side, which a machine's drift does not move.
    pub fn paired_with(&self, peer: &Self) -> f64 {
        Self(self.0.iter().zip(&peer.0).map(|(ours, theirs)| ours / theirs).collect(), "").median()
    }

    /// The same for their differences.
    pub fn paired_excess_over(&self, peer: &Self) -> f64 {
        Self(self.0.iter().zip(&peer.0).map(|(ours, theirs)| ours - theirs).collect(), "").median()
    }
}

impl std::fmt::Display for Series {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let digits = (2.0 - self.median().abs().log10().floor()).clamp(0.0, 3.0) as usize;
        write!(f, "{:.digits$} {}", self.median(), self.1)?;
        if self.0.len() > 1 {
            write!(f, " ({:.digits$} to {:.digits$})", self.quartile(1), self.quartile(3))
        } else {
            Ok(())
        }
    }
}

pub fn row(work: &str, ours: &Series, peer: impl std::fmt::Display, result: impl std::fmt::Display) {
    println!("| {work} | {ours} | {peer} | {result} |");
}

pub fn millis(job: impl FnOnce()) -> f64 {
    let started = Instant::now();
    job();
    started.elapsed().as_secs_f64() * 1000.0
}

/// How long a whole process takes.
pub fn process_millis(command: &mut std::process::Command) -> f64 {
    millis(|| assert!(command.stdout(std::process::Stdio::null()).status().unwrap().success(), "{command:?}"))
}

fn main() {
    lab::maker::serve_if_asked();
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    if is_sealed() {
        return sealed_program(
            Duration::from_secs(900),
            GROUPS.into_iter().find(|(name, _)| *name == wanted[0]).unwrap().1,
        );
    }
    println!("| Work | dezhban: median (quartiles) | Peer | Result |\n|---|---|---|---|");
    for (name, _) in
        GROUPS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        assert!(again().arg(name).status().unwrap().success(), "{name} failed");
    }
}
