//! What the integration tests and the fuzzers call directly. It is not public API.

use std::path::Path;

use crate::access::{Client, Dialect, Rules};
use crate::bans::{Conf, sshd, wire};
pub use crate::cli::check_arguments;
use crate::config::list_files::{HostNames, Lists};
use crate::config::{Config, Location, Source};
pub use crate::firewall::{Action, Connection, Direction};
use crate::firewall::{Bypass, Excepted, Exceptions, Filter};
use crate::{geo, import, lists, text};

use crate::host::accounts;

/// The evaluator behind `explain`, without a process for each question.
pub struct Evaluator(Config, Lists);

impl Evaluator {
    pub fn load(config: &Path) -> Result<Self, String> {
        let config = Location(Some(config.into())).load().map_err(|fault| fault.to_string())?;
        let lists = Lists::load(&config);
        Ok(Self(config, lists))
    }

    pub fn allows(&self, connection: &Connection, app: Option<&str>) -> bool {
        let firewall = &self.0.firewall;
        firewall.evaluate(connection, app.and_then(|name| firewall.app(name).ok()), &self.1.zones).0
            == Action::Allow
    }
}

/// Gives `bytes` to the named parser and to what consumes its result. Returns its error, which is
/// fine unless it could act on a terminal; a panic or a hang is a finding.
pub fn exercise(parser: &str, bytes: &[u8]) -> Option<String> {
    let (file, text) = (Path::new("input"), text::decode(bytes.into()));
    let use_rules = |rules: Rules| {
        let client = Client { ip: b"2001:db8::1", host: Some(b"a.example"), user: Some(b"joe") };
        drop((rules.always_denied(), rules.left_to_tcpserver(), rules.lookup(client, Dialect::UcspiTcp6)));
    };
    let error = match parser {
        "config" => Source { path: file.into(), text }.parse().err().map(|error| error.message),
        "filter" => Filter::parse(&text)
            .map(|(filter, _)| {
                let _ = Bypass::compile(&filter, &Vec::new());
                Exceptions::compile(filter, Excepted::OnTheUplink, &Vec::new())
            })
            .err()
            .map(|error| error.message),
        "zone" => {
            let _ = lists::parse_countries(file, bytes.into(), &mut |_, _| {});
            lists::parse_list(file, &text, &mut Vec::new()).err().map(|error| error.message)
        }
        "blocklistd" => {
            Conf::default().read(file, &text, &HostNames::default()).err().map(|error| error.message)
        }
        "datagram" => wire::parse(bytes).err().map(String::from),
        "sshd" => {
            let entry = |line| serde_json::json!({ "_UID": "0", "_EXE": "/usr/sbin/sshd", "MESSAGE": line });
            let mut reader = sshd::Reader::default();
            text.lines().for_each(|line| _ = reader.read(&entry(line)));
            None
        }
        "tcprules" => {
            let [usual, _] = [Dialect::UcspiTcp6, Dialect::Djb].map(|dialect| {
                let (rules, _) =
                    Rules::compile(bytes, dialect).map_err(|fault| fault.mistake.cause.to_owned())?;
                use_rules(Rules::from_cdb(rules.bytes().into()).expect("what we write, we can read"));
                Ok(())
            });
            usual.err()
        }
        "cdb" => Rules::from_cdb(bytes.into()).map(use_rules).err().map(String::from),
        "client" => import::parse(file, &text, accounts::service).err().map(|error| error.message),
        "reply" => geo::parse_reply(bytes).err(),
        _ => panic!("there is no parser named {parser}"),
    };
    assert!(error.as_ref().is_none_or(|error| !error.contains(char::is_control)), "{error:?}");
    error
}
