//! `make hunt`: plays generated cases against dezhban, in search of a leak or an outage. See `docs/hunt.md`.

mod call;
mod case;
mod fixed;
#[path = "../lab/mod.rs"]
pub mod lab;
mod oracle;
mod packet;
mod run;
mod sealed;
mod shrink;
mod world;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use clap::Parser;

use self::case::{Case, generate};
use self::run::{Failure, Fault, Outcome};
use self::shrink::Shrinker;

/// With no option, it runs the fixed seeds.
#[derive(Parser)]
struct Options {
    /// Run new seeds for this long
    #[arg(long, conflicts_with = "case")]
    minutes: Option<u64>,
    /// Run these seeds; with --minutes, count up from the first
    #[arg(long, value_delimiter = ',', conflicts_with = "case")]
    seed: Vec<u64>,
    /// Run the case that an earlier failure was shrunk to
    #[arg(long)]
    case: Option<PathBuf>,
    /// Print these seeds' cases, and run nothing
    #[arg(long, requires = "seed")]
    show: bool,
    /// Run in a guest, whose kernel has ESP, and have new and fixed seeds pick IPsec
    #[arg(long)]
    ipsec: bool,
    /// How many runs at once
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// The most seconds to spend on shrinking each kind of fault
    #[arg(long, default_value_t = 180)]
    shrink: u64,
}

fn main() -> ExitCode {
    lab::maker::serve_if_asked();
    if lab::seal::is_sealed() {
        sealed::main();
        return ExitCode::SUCCESS;
    }
    let options = Options::parse();
    if options.show {
        for &seed in &options.seed {
            println!("seed {seed}\n{}", generate::case(seed));
        }
        return ExitCode::SUCCESS;
    }
    let passed = match &options.case {
        _ if options.ipsec && !lab::emulation::is_emulated() => in_a_guest(&options),
        Some(path) => replay(path),
        None => hunt(&options),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// One run at a time, and no shrinking: the guest is slow, and cannot write the case.
fn in_a_guest(options: &Options) -> bool {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let limit = Duration::from_secs(60 * (30 + options.minutes.unwrap_or_default()));
    let (passed, text) = lab::emulation::again_in_a_guest(&arguments.join(" "), limit);
    print!("{text}");
    passed
}

fn replay(path: &Path) -> bool {
    let text = std::fs::read(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
    let case: Case = serde_json::from_slice(&text).expect("the file is not a case of this hunt");
    let outcome = sealed::play(&case);
    println!("{case}{}", summary(&outcome));
    if let Some(failure) = &outcome.failure {
        println!("{}", failure.log);
    }
    outcome.failure.is_none()
}

fn hunt(options: &Options) -> bool {
    let started = Instant::now();
    let mut outcomes = play_all(seeds(options), if options.ipsec { 1 } else { options.jobs });
    outcomes.sort_by_key(|(seed, _)| *seed);
    let frames: u64 = outcomes.iter().map(|(_, outcome)| outcome.frames).sum();
    let answers: u64 = outcomes.iter().map(|(_, outcome)| outcome.answers).sum();
    let runs = outcomes.len();
    let failures: Vec<_> =
        outcomes.into_iter().filter_map(|(seed, outcome)| Some((seed, outcome.failure?))).collect();
    println!(
        "{} of {runs} runs failed, in {:.0?}: {frames} frames judged, {answers} promised connections answered",
        failures.len(),
        started.elapsed()
    );
    let mut shown = Vec::new();
    for (seed, failure) in &failures {
        if options.ipsec {
            println!("seed {seed}\n{}{}", generate::case(*seed), failure.log);
        } else if !shown.contains(&failure.fault) {
            shown.push(failure.fault);
            shrink_and_show(*seed, failure.clone(), options);
        }
    }
    failures.is_empty()
}

fn seeds(options: &Options) -> Box<dyn Iterator<Item = u64> + Send> {
    if let Some(minutes) = options.minutes {
        let somewhere_after = |lowest| lowest + fastrand::u64(..400_000_000);
        let firsts = match options.seed.first() {
            Some(&first) => vec![first],
            None if options.ipsec => vec![somewhere_after(generate::FIRST_WITH_IPSEC)],
            None => {
                [generate::FIRST_WITH_OTHER_EXITS, generate::FIRST_WITH_BYPASS].map(somewhere_after).into()
            }
        };
        let end = Instant::now() + Duration::from_secs(60 * minutes);
        let in_turns =
            (0..).flat_map(move |count| firsts.clone().into_iter().map(move |first| first + count));
        Box::new(in_turns.take_while(move |_| Instant::now() < end))
    } else if options.seed.is_empty() && options.ipsec {
        Box::new((generate::FIRST_WITH_IPSEC..).take(2))
    } else if options.seed.is_empty() {
        let untried = fixed::untried_keys();
        assert!(untried.is_empty(), "no fixed seed tries these keys of `vpn`: {untried:?}; see docs/hunt.md");
        Box::new(fixed::seeds().into_iter())
    } else {
        Box::new(options.seed.clone().into_iter())
    }
}

fn play_all(seeds: impl Iterator<Item = u64> + Send, jobs: u16) -> Vec<(u64, Outcome)> {
    let seeds = Mutex::new(seeds);
    let next_seed = || seeds.lock().unwrap().next();
    let outcomes = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let started = Instant::now();
                    let outcome = sealed::play(&generate::case(seed));
                    println!("seed {seed}, {:.0?}: {}", started.elapsed(), summary(&outcome));
                    outcomes.lock().unwrap().push((seed, outcome));
                }
            });
        }
    });
    outcomes.into_inner().unwrap()
}

fn summary(outcome: &Outcome) -> String {
    match &outcome.failure {
        None => format!("ok, {} frames and {} answers", outcome.frames, outcome.answers),
        Some(failure) => describe(failure),
    }
}

fn describe(failure: &Failure) -> String {
    format!("FAILED at step {}, {:?}: {}", failure.steps, failure.fault, failure.detail)
}

fn shrink_and_show(seed: u64, failure: Failure, options: &Options) {
    let deadline = Instant::now() + Duration::from_secs(options.shrink);
    let mut shrinker = Shrinker { case: generate::case(seed), failure, jobs: options.jobs.into(), deadline };
    if shrinker.failure.fault != Fault::Aborted {
        println!("\nShrinking seed {seed}, for at most {} s.", options.shrink);
        shrinker.shrink();
    }
    let Shrinker { case, failure, .. } = shrinker;
    let path = format!("{}/hunt-{seed}.json", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(&path, serde_json::to_string_pretty(&case).unwrap()).unwrap();
    println!("seed {seed} {}\n{case}", describe(&failure));
    if !failure.log.is_empty() {
        println!("The daemon's last words:\n{}", failure.log);
    }
    println!("Replay it with `make hunt SEED={seed}`, or as shown with `make hunt CASE={path}`.");
}
