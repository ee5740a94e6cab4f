//! Redis's commands that Kiloslot does not have, each with the reason that its error and the manual give.

use super::Command;

impl Command {
    pub fn reason_for_absence(&self) -> Option<&'static str> {
        Some(match self.name {
            "module|load" | "module|loadex" | "module|unload" => "modules are written against Redis's internals",
            "latency|doctor" | "latency|graph" => "latency events are not sampled; see LATENCY HISTOGRAM and SLOWLOG",
            _ => return None,
        })
    }

    /// The reply to a command that is absent.
    pub fn absence_error(&self) -> Option<String> {
        let name = self.name.replace('|', " ").to_uppercase();
        Some(format!("ERR {name} is not supported: {}", self.reason_for_absence()?))
    }
}
