//! Arguments in, output and an exit code out. Each group of commands has a file.

mod enforce;
mod look;
mod output;
mod set_up;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use self::output::Output;
use crate::config::Location;
use crate::daemon::control::Request;
use crate::daemon::{self, Context, Failure};
use crate::guard::Mode;
use crate::net::Country;
use crate::text;

type Outcome = Result<(), Failure>;

/// A VPN kill switch: traffic leaves only through your VPN, and never through an exit in a country you refuse.
#[derive(Parser)]
#[command(
    name = "dezhban",
    version,
    after_help = "Locked out? `sudo dezhban panic` always restores the network."
)]
struct Arguments {
    /// The config file [default: $DEZHBAN_CONFIG, else /etc/dezhban/dezhban.json]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    config: Option<PathBuf>,
    /// Report as JSON
    #[arg(long, global = true, display_order = 101)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon. Its rules stay in force when it stops
    Run {
        /// Print the rules instead of installing them, and change nothing. Needs no root
        #[arg(long)]
        dry_run: bool,
        /// Take the exit to be in this country, and ask no provider
        #[arg(long, value_name = "CC")]
        simulate_country: Option<Country>,
    },
    /// Switch the daemon to the config as it is now. A bad one changes nothing
    Reload,
    /// Remove every rule and stay off, across restarts and reboots, until `arm`
    Panic,
    /// Switch on again after `panic`, or confirm an earlier `arm --revert-after`
    Arm {
        /// Switch off after this long unless a second `arm` confirms it
        #[arg(long, value_name = "DURATION", value_parser = length)]
        revert_after: Option<Duration>,
    },
    /// Block by hand, whatever the exit's country, until `unblock`
    Block,
    /// End a block made by hand, and go by the exit's country again
    Unblock,
    /// Let everything out for a while, as for a captive portal. The kernel ends the pause
    Pause {
        /// Like 90s or 5m; vpn.pauseMax is the most
        #[arg(value_parser = length)]
        duration: Duration,
    },
    /// End a pause early
    Resume,
    /// Say whether the host is protected, and by what
    Status,
    /// Print a posture's rules as text that `nft -f` loads. Needs no root
    PrintRules {
        /// The posture [default: the config's mode]
        #[arg(long, ignore_case = true)]
        mode: Option<Mode>,
        /// Leave out what comes from this host: resolved names, resolvers and tunnels
        #[arg(long)]
        config_only: bool,
    },
    /// Check the config
    Validate,
    /// Find the tunnels that are up, and print a `vpn` block for them
    DetectVpn,
}

fn length(text: &str) -> Result<Duration, String> {
    match text::parse_duration(text)? {
        length if length < Duration::from_millis(1) => Err("it must be longer than that".into()),
        length => Ok(length),
    }
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let from_environment =
        || std::env::var_os("DEZHBAN_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
    let location = Location(arguments.config.or_else(from_environment));
    match dispatch(arguments.command, location, Output { json: arguments.json }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::complain(&failure.message);
            failure.code.into()
        }
    }
}

fn dispatch(command: Command, location: Location, out: Output) -> Outcome {
    let millis = |duration: Duration| duration.as_millis() as u64;
    match command {
        Command::Run { dry_run, simulate_country } => {
            block_on(daemon::run(location, daemon::Options { dry_run, simulated: simulate_country }))
        }
        Command::Reload => enforce::reload(&location, out),
        Command::Panic => enforce::panic(out),
        Command::Arm { revert_after } => enforce::arm(revert_after.map(millis), out),
        Command::Block => enforce::command(&Request::Block, out),
        Command::Unblock => enforce::command(&Request::Unblock, out),
        Command::Pause { duration } => enforce::command(&Request::Pause { millis: millis(duration) }, out),
        Command::Resume => enforce::command(&Request::Resume, out),
        Command::Status => status::status(out),
        Command::PrintRules { mode, config_only } => {
            block_on(look::print_rules(&location, mode, config_only, out))
        }
        Command::Validate => look::validate(&location, out),
        Command::DetectVpn => block_on(set_up::detect_vpn(out)),
    }
}

fn block_on(job: impl Future<Output = Outcome>) -> Outcome {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    // The only other threads are those that wait for the system's resolver.
    builder.enable_all().max_blocking_threads(16).thread_keep_alive(Duration::from_millis(100));
    let runtime = builder.build().cannot("start the event loop")?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, job);
    runtime.shutdown_background();
    outcome
}
