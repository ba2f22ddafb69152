//! Reads a provider's reply. Whatever is not plainly a country is an error, and so "unknown".

use std::net::IpAddr;

use serde_json::{Map, Value};

use crate::net::{Country, parse_address};
use crate::text::quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub country: Country,
    pub ip: Option<IpAddr>,
}

pub fn parse(body: &[u8]) -> Result<Answer, String> {
    let body = String::from_utf8_lossy(body);
    let body = body.trim_start_matches('\u{feff}').trim();
    if body.starts_with('<') {
        return Err("the reply is a web page, perhaps a captive portal's".into());
    }
    match serde_json::from_str(body) {
        Ok(Value::Object(fields)) => from_json(&fields),
        Ok(Value::String(code)) => from_bare_code(&code),
        _ if body.lines().all(|line| line.contains('=')) && !body.is_empty() => from_trace(body),
        _ => from_bare_code(body),
    }
}

fn from_json(fields: &Map<String, Value>) -> Result<Answer, String> {
    let first = |keys: &[&str]| keys.iter().find_map(|key| fields.get(*key).filter(|value| !value.is_null()));
    let text = |keys: &[&str]| first(keys).and_then(Value::as_str);
    let is_set = |value: &Value| *value != false && *value != "" && *value != 0;
    if first(&["error"]).is_some_and(is_set)
        || first(&["bogon"]).is_some_and(is_set)
        || first(&["success"]).is_some_and(|success| !is_set(success))
        || text(&["status"]).is_some_and(|status| status.starts_with("fail") || status == "error")
    {
        let cause = text(&["message", "reason", "error"]).map(|cause| format!(": {}", quoted(cause)));
        return Err(format!("the reply is an error{}", cause.unwrap_or_default()));
    }
    let code = text(&["country_code", "countryCode", "country_iso", "country"]).ok_or(NO_COUNTRY)?;
    // Mullvad alone gives only a name.
    let by_name = fields.contains_key("mullvad_exit_ip").then(|| Country::from_name(code)).flatten();
    answer(by_name.map_or_else(|| country(code), Ok)?, text(&["ip", "query", "ipAddress"]))
}

fn from_trace(body: &str) -> Result<Answer, String> {
    let value = |key| body.lines().find_map(|line| line.trim().strip_prefix(key));
    answer(country(value("loc=").ok_or(NO_COUNTRY)?)?, value("ip="))
}

fn from_bare_code(code: &str) -> Result<Answer, String> {
    // The word, not Norway.
    if code == "no" || code == "No" { Err(NO_COUNTRY.into()) } else { answer(country(code)?, None) }
}

const NO_COUNTRY: &str = "the reply names no country";

fn country(code: &str) -> Result<Country, String> {
    Country::from_code(code.trim()).ok_or_else(|| format!("{} is not a country's code", quoted(code)))
}

fn answer(country: Country, ip: Option<&str>) -> Result<Answer, String> {
    Ok(Answer { country, ip: ip.map(|ip| parse_address(ip.trim())).transpose()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    const GERMAN: [&str; 11] = [
        r#"{"ip":"192.0.2.1","country":"DE","country_3":"DEU","name":"Germany"}"#,
        r#"{"status":"success","country":"Germany","countryCode":"DE","query":"192.0.2.1"}"#,
        r#"{"ip":"192.0.2.1","success":true,"country":"Germany","country_code":"DE"}"#,
        r#"{"ipAddress":"192.0.2.1","countryName":"Germany","countryCode":"DE"}"#,
        r#"{"ip":"192.0.2.1","country":"Germany","country_iso":"DE"}"#,
        r#"{"ip":"192.0.2.1","country":"DE","loc":"52.5,13.4","error":false}"#,
        r#"{"ip":"192.0.2.1","country":"Germany","mullvad_exit_ip":true}"#,
        "fl=1\r\nip=192.0.2.1\r\ncolo=IAD\r\nloc=DE\r\n",
        "\u{feff}{\"country_code\":\"de\"}",
        "DE\n",
        "\"DE\"",
    ];

    #[test]
    fn every_known_shape_is_read() {
        for body in GERMAN {
            let answer = parse(body.as_bytes()).unwrap();
            assert_eq!(answer.country.to_string(), "DE", "{body}");
            assert_eq!(answer.ip.is_some(), body.contains("192.0.2.1"), "{body}");
        }
    }

    #[test]
    fn errors_portals_and_pseudo_countries_are_unknown() {
        let codes = ["", "-", "??", "XX", "ZZ", "T1", "EU", "AP", "A1", "A2", "O1", "OK", "no"];
        let wrapped =
            codes[..12].iter().flat_map(|code| [format!(r#"{{"country":"{code}"}}"#), format!("loc={code}")]);
        let others = [
            r#"{"status":"fail","message":"reserved range","countryCode":"DE"}"#,
            r#"{"success":false,"country_code":"DE"}"#,
            r#"{"error":true,"reason":"RateLimited","country":"DE"}"#,
            r#"{"error":{"code":404},"country":"DE"}"#,
            r#"{"ip":"10.0.0.1","bogon":true}"#,
            r#"{"ip":"nonsense","country":"DE"}"#,
            r#"{"country_code":"XX","country":"DE"}"#,
            r#"{"country":"Germany"}"#,
            r#"{"country":null}"#,
            r#"[{"country":"DE"}]"#,
            "<html lang=de>\nloc=DE\n</html>",
            "Please sign in\nloc=DE",
        ];
        for body in wrapped.chain(codes.into_iter().chain(others).map(String::from)) {
            assert!(parse(body.as_bytes()).is_err(), "{body}");
        }
    }

    #[test]
    fn a_damaged_reply_never_panics_and_its_error_stays_text() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let mut body = GERMAN[rng.usize(..GERMAN.len())].as_bytes().to_vec();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..body.len());
                body[at] = rng.u8(..);
            }
            if let Err(error) = parse(&body) {
                assert!(!error.contains(char::is_control), "{error}");
            }
        }
    }
}
