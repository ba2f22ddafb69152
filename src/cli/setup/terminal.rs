//! Asking and telling. A question waits in a thread of its own, so that a signal or a time limit can end it, and
//! however it ends the terminal is left as it was found.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use dialoguer::{Confirm, Input, MultiSelect};
use futures::future::select_all;
use nix::sys::termios::{self, FlushArg, SetArg, Termios};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::cli::Outcome;
use crate::cli::output::{self, Output};
use crate::state::Failure;
use crate::text::printable;

const INTERRUPTED: &str = "setup was interrupted";

pub struct Terminal {
    /// If not, each question takes its default.
    pub asks: bool,
    pub out: Output,
}

/// The answer that Enter gives, and that stands where no one is asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DefaultAnswer {
    Yes,
    No,
}

impl Terminal {
    pub fn say(&self, text: impl Display) -> Outcome {
        if self.out.json { Ok(()) } else { output::print(format_args!("{text}\n")) }
    }

    pub async fn confirm(&self, question: String, usual: DefaultAnswer) -> Result<bool, Failure> {
        let usual = usual == DefaultAnswer::Yes;
        if !self.asks {
            return Ok(usual);
        }
        prompt(move || Confirm::new().with_prompt(question).default(usual).wait_for_newline(true).interact())
            .await
    }

    /// Asks until `parse` takes the answer.
    pub async fn input<T: 'static>(
        &self,
        question: &'static str,
        usual: Option<String>,
        parse: fn(&str) -> Result<T, String>,
    ) -> Result<T, Failure> {
        let usual = usual.as_deref().map(printable);
        if !self.asks {
            return parse(&usual.unwrap_or_default()).map_err(Failure::usage);
        }
        let answer = prompt(move || {
            let mut input = Input::<String>::new()
                .with_prompt(question)
                .allow_empty(true)
                .validate_with(|text: &String| parse(text.trim()).map(drop));
            if let Some(usual) = usual {
                input = input.default(usual);
            }
            input.interact()
        });
        parse(answer.await?.trim()).map_err(Failure::usage)
    }

    /// Each item comes with whether it is picked by default. Returns the places of those picked.
    pub async fn pick(
        &self,
        question: &'static str,
        items: Vec<(String, bool)>,
    ) -> Result<Vec<usize>, Failure> {
        if !self.asks || items.is_empty() {
            return Ok((0..items.len()).filter(|&n| items[n].1).collect());
        }
        prompt(move || MultiSelect::new().with_prompt(question).items_checked(items).interact()).await
    }

    /// An Enter that was pressed during a wait must not answer the question after it.
    pub fn discard_typed_keys(&self) {
        let _ = termios::tcflush(io::stdin(), FlushArg::TCIFLUSH);
    }
}

async fn prompt<T: Send + 'static>(
    ask: impl FnOnce() -> dialoguer::Result<T> + Send + 'static,
) -> Result<T, Failure> {
    let mut repair = Repair(termios::tcgetattr(io::stdin()).ok());
    match tokio::task::spawn_blocking(ask)
        .await
        .map_err(|error| Failure::new(format!("cannot ask: {error}")))?
    {
        Ok(answer) => {
            repair.0 = None;
            Ok(answer)
        }
        Err(dialoguer::Error::IO(error)) if error.kind() == io::ErrorKind::Interrupted => {
            Err(Failure::new(INTERRUPTED))
        }
        Err(error) => Err(Failure::new(format!("cannot ask: {error}"))),
    }
}

/// A question that is not answered leaves the cursor hidden and the terminal raw. This holds the earlier mode.
struct Repair(Option<Termios>);

impl Drop for Repair {
    fn drop(&mut self) {
        const SHOW_CURSOR: &str = "\x1b[?25h";
        let Some(mode) = &self.0 else { return };
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, mode);
        if io::stderr().is_terminal() {
            let _ = writeln!(io::stderr(), "{SHOW_CURSOR}");
        }
    }
}

/// The signals that would end `setup`. From their catching on, it ends only where it can tidy up.
pub struct Signals(Vec<Signal>);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let kinds =
            [SignalKind::interrupt(), SignalKind::hangup(), SignalKind::terminate(), SignalKind::quit()];
        kinds.into_iter().map(signal).collect::<io::Result<_>>().map(Self)
    }

    /// Runs `job`, unless a signal comes first.
    pub async fn interrupt<T>(&mut self, job: impl Future<Output = T>) -> Result<T, Failure> {
        let job = async {
            let done = job.await;
            // A signal that came during the job's last blocking call is delivered only once the runtime idles.
            tokio::time::sleep(Duration::from_millis(1)).await;
            done
        };
        tokio::select! {
            biased;
            _ = select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))) => Err(Failure::new(INTERRUPTED)),
            done = job => Ok(done),
        }
    }
}
