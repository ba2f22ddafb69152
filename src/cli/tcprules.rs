//! `tcprules` and `tcprulescheck`, with their originals' messages and exit codes.

use std::fs::{self, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde_json::json;

use super::Outcome;
use super::output::{self, Output};
use crate::access::{Client, Dialect, Fault, Rules, heading};
use crate::config::list_files::LARGEST_RULES;
use crate::state::{Context, Failure};
use crate::text::{self, printable};

const IO_FAILURE: u8 = 111;

fn shown(bytes: &[u8]) -> String {
    printable(&String::from_utf8_lossy(&bytes[..bytes.len().min(1000)]))
}

fn fail(code: u8, message: String) -> Failure {
    output::remark(message);
    Failure::silent(code)
}

pub fn compile(cdb: &Path, tmp: &Path, dialect: Dialect) -> Outcome {
    let unable = |action: &str, what: &Path, cause: io::Error| {
        let what = printable(&what.to_string_lossy());
        fail(
            IO_FAILURE,
            format!("tcprules: error: ({IO_FAILURE}) unable to {action}: {what}\ntcprules: {cause}"),
        )
    };
    let input = text::read_stream(io::stdin().lock(), LARGEST_RULES)
        .map_err(|cause| unable("read", Path::new("standard input"), cause))?;
    let (rules, notes) =
        Rules::compile(&text::narrow(input), dialect).map_err(|Fault { line, text, mistake }| {
            let (kind, code) = if dialect == Dialect::Djb { ("fatal", 100) } else { ("syntax", 101) };
            let original = format!("tcprules: {kind}: {}: {}", mistake.original, shown(&text));
            fail(code, format!("{original}\ntcprules: standard input, line {line}: {}", mistake.cause))
        })?;
    for note in notes {
        let place = note.line.map(|line| format!("line {line}: ")).unwrap_or_default();
        output::remark(format_args!("tcprules: warning: {place}{}", note.message));
    }
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o644).open(tmp);
    let mut file = file.map_err(|cause| unable("create", tmp, cause))?;
    file.write_all(rules.bytes())
        .and_then(|()| file.sync_all())
        .map_err(|cause| unable("write", tmp, cause))?;
    fs::rename(tmp, cdb).map_err(|cause| unable("replace", cdb, cause))
}

pub fn check(cdb: &Path, dialect: Dialect, out: Output) -> Outcome {
    let variable = |name| std::env::var_os(name).map(OsStringExt::into_vec);
    let (host, user) = (variable("TCPREMOTEHOST"), variable("TCPREMOTEINFO"));
    let ip = variable("TCPREMOTEIP")
        .unwrap_or_else(|| if dialect == Dialect::Djb { "0.0.0.0" } else { "0" }.into());
    if dialect == Dialect::UcspiTcp6 && !out.json {
        let rest = host.as_ref().map(|host| {
            format!("{} TCPREMOTEINFO: {}", shown(host), shown(user.as_deref().unwrap_or_default()))
        });
        output::remark(format_args!(
            "tcprulescheck: info: TCPREMOTEIP: {} TCPREMOTEHOST: {}",
            shown(&ip),
            rest.unwrap_or_default()
        ));
    }
    let bytes = text::read_bytes(cdb, u32::MAX.into()).map_err(|cause| cause.to_string());
    let rules = bytes.and_then(|bytes| Ok(Rules::from_cdb(bytes)?)).map_err(|cause| {
        let file = printable(&cdb.to_string_lossy());
        fail(
            IO_FAILURE,
            format!("tcprulescheck: fatal: ({IO_FAILURE}) unable to read: {file}\ntcprulescheck: {cause}"),
        )
    })?;

    let record = rules.lookup(Client { ip: &ip, host: host.as_deref(), user: user.as_deref() }, dialect);
    let verdict = if record.is_some_and(|record| record.denies()) { "deny" } else { "allow" };
    let variables =
        || record.into_iter().filter(|record| !record.denies()).flat_map(|record| record.variables());
    if out.json {
        let lossy = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (rule, variables) =
            (record.map(|record| lossy(&heading(record.key))), variables().map(lossy).collect::<Vec<_>>());
        return out.report(&json!({ "rule": rule, "variables": variables, "verdict": verdict }), "");
    }
    let mut lines = vec![match record.filter(|record| !record.key.is_empty() || dialect == Dialect::Djb) {
        Some(record) => [b"rule ", &heading(record.key)[..], b":"].concat(),
        None => b"default:".into(),
    }];
    lines.extend(variables().map(|variable| [b"set environment variable ", variable].concat()));
    lines.push(format!("{verdict} connection").into());
    // A program gets the bytes as they are; a terminal must not act on them.
    let mut stdout = io::stdout().lock();
    let is_terminal = stdout.is_terminal();
    let text: Vec<u8> = lines
        .into_iter()
        .flat_map(|line| if is_terminal { shown(&line).into() } else { line }.into_iter().chain([b'\n']))
        .collect();
    stdout.write_all(&text).cannot("write the output")
}
