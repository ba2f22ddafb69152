//! Keeps the kernel holding the wanted ruleset, and knows whether it does.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use tracing::{debug, error, info, warn};

use crate::guard::Moment;
use crate::kernel::{Fingerprint, Kernel, Watch};
use crate::ruleset::Ruleset;

const RETRY: Duration = Duration::from_secs(1);

pub struct Enforcer {
    target: Target,
    /// The last read-back, or why there is none.
    pub result: Result<Fingerprint, String>,
    pub retry_at: Option<Moment>,
    pub repairs: u64,
}

enum Target {
    Kernel(Kernel, Watch),
    /// A dry run, with what it last printed.
    Screen(Option<Ruleset>),
}

impl Enforcer {
    pub fn new(kernel: Option<Kernel>) -> io::Result<Self> {
        let target = match kernel {
            Some(mut kernel) => {
                let protection = kernel.protect_tables()?;
                debug!("{protection}");
                let watch = kernel.watch()?;
                Target::Kernel(kernel, watch)
            }
            None => Target::Screen(None),
        };
        Ok(Self { target, result: Ok(Fingerprint::default()), retry_at: None, repairs: 0 })
    }

    pub fn enforce(&mut self, ruleset: &Ruleset, now: Moment) {
        let kernel = match &mut self.target {
            Target::Kernel(kernel, _) if !kernel.has(ruleset) => kernel,
            Target::Screen(shown) if shown.as_ref() != Some(ruleset) => {
                let _ = writeln!(io::stdout(), "# dry run: this would be in force now\n{ruleset}");
                *shown = Some(ruleset.clone());
                return;
            }
            _ => return,
        };
        let result = match commit(kernel, ruleset) {
            Ok(Some(fingerprint)) => Ok(fingerprint),
            Ok(None) => Err("the kernel does not hold the rules that it accepted".into()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(format!("the kernel refused the rules: {error}; another program may own the table"))
            }
            Err(error) => Err(format!("the kernel refused the rules: {error}")),
        };
        match (&self.result, &result) {
            (Err(_), Ok(_)) => info!("the rules are in force again"),
            (before, Err(cause)) if before.as_ref().err() != Some(cause) => error!("{cause}"),
            _ => {}
        }
        self.retry_at = result.is_err().then_some(now + RETRY);
        self.result = result;
    }

    pub async fn disturbed(&mut self) {
        match &mut self.target {
            Target::Kernel(_, watch) => watch.disturbed().await,
            Target::Screen(_) => std::future::pending().await,
        }
    }

    /// If the tables are no longer ours, the next `enforce` repairs them.
    pub fn inspect(&mut self) {
        if let Target::Kernel(kernel, _) = &mut self.target
            && self.result.is_ok()
            && !matches!(kernel.verify(), Ok(Some(_)))
        {
            warn!("another program changed or removed the table; repairing it");
            self.repairs += 1;
        }
    }
}

fn commit(kernel: &mut Kernel, ruleset: &Ruleset) -> io::Result<Option<Fingerprint>> {
    let started = Instant::now();
    kernel.commit(ruleset)?;
    debug!(micros = started.elapsed().as_micros(), "rules committed");
    kernel.verify()
}
