//! The sections on commands and errors. The servers' counts include what proxies ask of them, and lack what proxies
//! answer by themselves.

use kiloslot_proto::across::info::{Fields, merged, parts_of};
use kiloslot_proto::commands::{self, Command, Control, Flags};

use crate::figures::Figures;

pub fn commands(primaries: Fields, proxies: &Figures) -> Fields {
    let field = |command: &Command| {
        let name = format!("cmdstat_{}", command.name);
        let line = primaries.iter().find(|it| it.0 == name).map_or("", |it| &it.1);
        let at_servers =
            |part: &str| parts_of(line).find(|it| it.0 == part).and_then(|it| it.1.parse().ok()).unwrap_or(0);
        let at_proxies = |part: &str| proxies.get(&format!("{part} of {}", command.name));
        let is_proxies = is_counted_by_proxies(command, at_proxies("calls") > 0);
        let [calls, micros, failed] =
            ["calls", "usec", "failed_calls"].map(|part| if is_proxies { at_proxies(part) } else { at_servers(part) });
        let rejected = at_proxies("rejected_calls") + if is_proxies { 0 } else { at_servers("rejected_calls") };
        let mean = micros as f64 / calls.max(1) as f64;
        let value = format!(
            "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
        );
        (calls + rejected + failed > 0).then_some((name, value))
    };
    commands::ALL.iter().filter(|command| !command.is(Flags::INTERNAL)).filter_map(field).collect()
}

/// Servers count commands on data, since they also see those in scripts and blocks. One with no key may run at all of
/// them or at none.
fn is_counted_by_proxies(command: &Command, is_called_there: bool) -> bool {
    match command.control {
        Control::Watch => true,
        Control::Publish(_) => false,
        _ => command.is(Flags::ABOUT_PROCESS) || (is_called_there && !command.has_keys() && !command.is_script()),
    }
}

pub fn errors(primaries: Fields, proxies: &Figures) -> Fields {
    let own = Vec::from_iter(
        proxies.starting_with("errorstat_").map(|(name, count)| (name.into(), format!("count={count}"))),
    );
    let mut fields = merged(primaries.iter().chain(&own).map(|(name, value)| (name.as_str(), value.as_str())));
    fields.sort();
    fields
}

pub fn latencies(mut primaries: Fields) -> Fields {
    let command =
        |name: &str| commands::ALL.iter().find(|it| name.strip_prefix("latency_percentiles_usec_") == Some(it.name));
    primaries.retain(|(name, _)| command(name).is_some_and(|command| !command.is(Flags::INTERNAL)));
    primaries
}
