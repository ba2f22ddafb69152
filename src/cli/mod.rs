//! Arguments in, output and an exit code out. Each group of commands has a file.

mod bans;
mod detect;
mod doctor;
mod enforce;
mod exec;
mod explain;
mod feed;
mod install;
mod invoker;
mod monitor;
mod output;
mod portal;
mod read_config;
mod restore;
mod setup;
mod status;
mod tcprules;
mod vpn;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use self::output::Output;
use crate::access::Dialect;
use crate::advice::senders::Bpf;
use crate::config::Location;
use crate::net::Country;
use crate::state::control::Request;
use crate::state::{Context, Failure};
use crate::{daemon, text};

const STAND_INS: [&str; 4] = ["tcprules", "tcprulescheck", "blocklistctl", "blacklistctl"];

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
    /// Guard this host: find the VPN, ask a few questions, check for lock-outs, and arm
    Setup(setup::Answers),
    /// Run the daemon. Its rules stay in force when it stops
    Run {
        /// Print the rules instead of installing them, and change nothing. Needs no root
        #[arg(long)]
        dry_run: bool,
        /// Put the guard alone in force if no rules are, and exit. The unit does this when the daemon has failed
        #[arg(long, conflicts_with = "dry_run")]
        once: bool,
        /// Take the exit to be in this country, and ask no provider
        #[arg(long, value_name = "CC")]
        simulate_country: Option<Country>,
    },
    /// Switch the daemon to the config as it is now. A bad one changes nothing
    Reload {
        /// Go back to the earlier config after this long, unless `dezhban arm` confirms
        #[arg(long, value_name = "DURATION", value_parser = length)]
        revert_after: Option<Duration>,
        /// After a trial that was not confirmed: first put the earlier config back into the file
        #[arg(long, conflicts_with = "revert_after")]
        restore: bool,
    },
    /// Remove every rule and stay off, across restarts and reboots, until `arm`
    Panic,
    /// Switch on again after `panic`, or confirm an earlier `--revert-after`
    Arm {
        /// Switch off after this long unless a second `arm` confirms it
        #[arg(long, value_name = "DURATION", value_parser = length)]
        revert_after: Option<Duration>,
    },
    /// Block by hand, whatever the exit's country, until `unblock`
    Block,
    /// End a block made by hand, and go by the exit's country again
    Unblock,
    /// Let everything out for a while. The kernel ends the pause
    Pause {
        /// Like 90s or 5m; vpn.pauseMax is the most
        #[arg(value_parser = length)]
        duration: Duration,
    },
    /// End a pause or a portal early
    Resume,
    /// Sign in to a hotel's network: one browser, with a throwaway profile, may use the uplink until it is closed
    Portal {
        /// When the kernel ends it; vpn.pauseMax is the most
        #[arg(long = "for", value_name = "DURATION", value_parser = length, default_value = "10m")]
        duration: Duration,
        /// [default: an installed Chromium or Firefox]
        #[arg(trailing_var_arg = true, value_name = "COMMAND")]
        command: Vec<OsString>,
    },
    /// Say whether the host is protected, and by what
    Status,
    /// Follow the posture, the exit and the tunnels, and show what is refused
    Monitor {
        /// Load BPF to name programs that have ended by then, also where the config loads none
        #[arg(long)]
        bpf: bool,
    },
    /// Look for lock-outs and leaks, and say how to mend each. Exits with 1 if it finds one
    Doctor,
    /// Print a posture's rules as text that `nft -f` loads. Needs no root
    PrintRules(read_config::PrintRules),
    /// Check the config
    Validate,
    /// Show, step by step, what would become of a connection. Needs no daemon
    Explain(explain::Question),
    /// Run a program as one of firewall.apps
    Exec {
        /// An application that has no path, user, unit or the like
        #[arg(long, value_name = "NAME")]
        app: String,
        #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
        command: Vec<OsString>,
    },
    /// Add, remove and list bans
    #[command(subcommand)]
    Ban(bans::Ban),
    /// List counts and bans as blocklistctl does
    #[command(subcommand, alias = "blacklistctl")]
    Blocklistctl(bans::Control),
    /// Follow a stock sshd in the journal, and report its failed logins to the daemon
    FeedSshd {
        /// The port that sshd serves, where its connection is already gone [default: from sshd_config]
        #[arg(long)]
        port: Vec<u16>,
    },
    /// Compile tcprules from standard input into a cdb
    Tcprules {
        cdb: PathBuf,
        /// Written first and then renamed, so it must be on the same file system
        tmp: PathBuf,
        /// Which tcpserver will read it
        #[arg(long, default_value = "ucspi-tcp6", ignore_case = true)]
        dialect: Dialect,
    },
    /// Show which rule of a cdb decides for $TCPREMOTEIP, $TCPREMOTEHOST and $TCPREMOTEINFO
    Tcprulescheck {
        cdb: PathBuf,
        /// Whose lookup and output to follow
        #[arg(long, default_value = "ucspi-tcp6", ignore_case = true)]
        dialect: Dialect,
    },
    /// Find the tunnels that are up, and print a `vpn` block for them
    DetectVpn,
    /// Say which other firewalls are active. It only reads
    DetectFirewalls,
    /// Import, add, list and remove the VPN's servers
    #[command(subcommand)]
    Vpn(vpn::Vpn),
    /// Install this binary as a systemd service. It cuts nothing
    Install {
        /// Only write the files, as a package would have them, under this folder
        #[arg(long, value_name = "FOLDER")]
        stage: Option<PathBuf>,
    },
    /// Lift the rules and remove the service
    Uninstall {
        /// Remove the config and the stored state too
        #[arg(long)]
        purge: bool,
    },
    /// Print a shell's completion script
    Completion { shell: clap_complete::Shell },
}

fn length(text: &str) -> Result<Duration, String> {
    match text::parse_duration(text)? {
        length if length < Duration::from_millis(1) => Err("it must be longer than that".into()),
        length => Ok(length),
    }
}

/// The tools that dezhban stands in for answer to their own names, and keep their own exit codes for usage.
fn parse_arguments() -> Result<Arguments, ExitCode> {
    let mut words: Vec<_> = std::env::args_os().collect();
    let called = words.first().and_then(|path| Path::new(path).file_name()).unwrap_or_default().to_owned();
    if STAND_INS.iter().any(|name| called == *name) {
        words.splice(..1, ["dezhban".into(), called]);
    }
    Arguments::try_parse_from(&words).map_err(|error| {
        let tool =
            words.iter().skip(1).take(3).find_map(|word| STAND_INS.into_iter().find(|name| word == name));
        let (usage, code) = match tool.filter(|_| error.use_stderr()) {
            Some("tcprules") => ("tcprules: usage: tcprules rules.cdb rules.tmp\n".into(), 100),
            Some("tcprulescheck") => ("tcprulescheck: usage: rules.cdb\n".into(), 100),
            Some(_) => (error.to_string(), 1),
            None => error.exit(),
        };
        output::remark(usage.trim_end());
        code.into()
    })
}

/// Whether these words are a valid command line. Nothing is run.
pub fn check_arguments(words: &[&str]) -> Result<(), String> {
    Arguments::try_parse_from(words).map(drop).map_err(|error| error.to_string())
}

pub fn main() -> ExitCode {
    let arguments = match parse_arguments() {
        Ok(arguments) => arguments,
        Err(code) => return code,
    };
    let from_environment =
        || std::env::var_os("DEZHBAN_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
    let location = Location(arguments.config.or_else(from_environment));
    match dispatch(arguments.command, location, Output { json: arguments.json }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            if !failure.message.is_empty() {
                output::complain(&failure.message);
            }
            failure.code.into()
        }
    }
}

fn dispatch(command: Command, location: Location, out: Output) -> Outcome {
    let millis = |duration: Duration| duration.as_millis() as u64;
    match command {
        Command::Run { dry_run, once, simulate_country } => {
            block_on(daemon::run(location, daemon::Options { dry_run, once, simulated: simulate_country }))
        }
        Command::Reload { restore: true, .. } => enforce::restore_and_reload(&location, out),
        Command::Reload { revert_after, .. } => enforce::reload(&location, revert_after.map(millis), out),
        Command::Panic => enforce::panic(out),
        Command::Arm { revert_after } => enforce::arm(revert_after.map(millis), out),
        Command::Block => enforce::command(&Request::Block, out),
        Command::Unblock => enforce::command(&Request::Unblock, out),
        Command::Pause { duration } => enforce::command(&Request::Pause { millis: millis(duration) }, out),
        Command::Resume => enforce::command(&Request::Resume, out),
        Command::Portal { duration, command } => portal::portal(duration, &command),
        Command::Status => status::status(out),
        Command::PrintRules(options) => block_on(read_config::print_rules(&location, options, out)),
        Command::Validate => read_config::validate(&location, out),
        Command::Explain(question) => block_on(explain::explain(&location, question, out)),
        Command::Exec { app, command } => exec::exec(&location, app, &command),
        Command::Ban(command) => bans::ban(command, out),
        Command::Blocklistctl(bans::Control::Dump(options)) => bans::dump(&options, out),
        Command::FeedSshd { port } => feed::feed_sshd(port),
        Command::Tcprules { cdb, tmp, dialect } => tcprules::compile(&cdb, &tmp, dialect),
        Command::Tcprulescheck { cdb, dialect } => tcprules::check(&cdb, dialect, out),
        Command::DetectVpn => block_on(detect::detect_vpn(out)),
        Command::DetectFirewalls => doctor::detect_firewalls(out),
        Command::Doctor => block_on(doctor::doctor(&location, out)),
        Command::Monitor { bpf } => {
            block_on(monitor::monitor(if bpf { Bpf::Always } else { Bpf::IfInUse }, out))
        }
        Command::Setup(answers) => block_on(setup::setup(&location, answers, out)),
        Command::Vpn(command) => vpn::vpn(command, &location, out),
        Command::Install { stage } => install::install(stage.as_deref(), out),
        Command::Uninstall { purge } => install::uninstall(purge, out),
        Command::Completion { shell } => output::print(String::from_utf8_lossy(&install::completion(shell))),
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
