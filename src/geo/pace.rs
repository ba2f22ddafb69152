//! When one provider may be asked: its rate limit, and any wait that it asked for.

use std::time::{Duration, Instant, SystemTime};

use hyper::{HeaderMap, StatusCode, header};

use super::provider::RateLimit;

/// For a "too many requests" that does not say how long to wait.
const USUAL_WAIT: Duration = Duration::from_secs(60);
/// A longer wait is cut to this, or one wrong header could keep a host blocked for days.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub struct Pace {
    /// When the requests made so far will all have been paid for.
    paid_at: Option<Instant>,
    held_until: Option<Instant>,
    /// Whether the last lookup that reached this provider was answered.
    pub answered: bool,
}

impl Pace {
    /// How long until the next request may go out.
    pub fn wait(&self, limit: Option<RateLimit>, now: Instant) -> Duration {
        let until =
            |time: Option<Instant>| time.map_or(Duration::ZERO, |time| time.saturating_duration_since(now));
        let credit = limit.map_or(Duration::ZERO, |limit| limit.interval * (limit.burst - 1));
        until(self.paid_at).saturating_sub(credit).max(until(self.held_until))
    }

    pub fn charge(&mut self, limit: Option<RateLimit>, now: Instant) {
        self.paid_at = limit.map(|limit| self.paid_at.map_or(now, |paid| paid.max(now)) + limit.interval);
    }

    pub fn heed(&mut self, status: StatusCode, headers: &HeaderMap, now: Instant) {
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
        let seconds = |text: &str| text.parse().ok().map(Duration::from_secs);
        let date = |text| {
            Some(httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).unwrap_or_default())
        };
        let wait = text(header::RETRY_AFTER.as_str())
            .and_then(|text| seconds(text).or_else(|| date(text)))
            // ip-api counts down the requests left, and bans those who go on.
            .or_else(|| text("x-ttl").filter(|_| text("x-rl") == Some("0")).and_then(seconds))
            .or((status == StatusCode::TOO_MANY_REQUESTS).then_some(USUAL_WAIT));
        self.held_until = self.held_until.max(wait.map(|wait| now + wait.min(LONGEST_WAIT)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::Provider;

    #[test]
    fn an_eager_caller_stays_within_each_published_limit() {
        for (url, most, seconds) in [
            ("https://api.country.is/", 10, 1),
            ("https://free.freeipapi.com/api/v1/json", 60, 60),
            ("http://ip-api.com/json", 45, 60),
            ("https://ifconfig.co/json", 1, 60),
            ("https://ipwho.is/", 1000, 86_400),
            ("https://ipinfo.io/json", 1000, 86_400),
            ("https://ipapi.co/json/", 1000, 86_400),
        ] {
            let limit = url.parse::<Provider>().unwrap().rate_limit();
            let (mut pace, start, mut asked) = (Pace::default(), Instant::now(), 0);
            let mut now = start;
            while now - start < Duration::from_secs(seconds) {
                pace.charge(limit, now);
                asked += 1;
                now += pace.wait(limit, now);
            }
            assert!(asked <= most && asked * 2 > most, "{url}: {asked}");
        }
    }

    #[test]
    fn a_provider_is_left_alone_for_as_long_as_it_asks() {
        let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(7200));
        let cases = [
            (429, [("retry-after", "7")].as_slice(), 7),
            (503, &[("retry-after", &in_an_hour)], 3600),
            (429, &[("retry-after", "soon")], 60),
            (200, &[("x-rl", "0"), ("x-ttl", "9")], 9),
            (200, &[("x-rl", "3"), ("x-ttl", "9")], 0),
            (429, &[("retry-after", "18446744073709551615")], 3600),
        ];
        for (status, headers, seconds) in cases {
            let headers =
                headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            let (mut pace, now) = (Pace::default(), Instant::now());
            pace.heed(StatusCode::from_u16(status).unwrap(), &headers, now);
            assert_eq!(pace.wait(None, now).as_secs(), seconds, "{headers:?}");
        }
    }
}
