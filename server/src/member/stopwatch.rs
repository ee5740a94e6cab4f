use std::time::Duration;

use kiloslot_host::time::Instant;

/// While there is something to measure, its readers tick at least four times a second.
const LONGEST_LAP: Duration = Duration::from_millis(300);

/// Measures only the time for which its reader was paying attention. A process that was frozen for a minute has not
/// seen its peers keep silent for a minute.
#[derive(Default)]
pub struct Stopwatch(Option<Instant>);

impl Stopwatch {
    pub fn lap(&mut self, now: Instant) -> Duration {
        self.0.replace(now).map_or(Duration::ZERO, |last| now.saturating_duration_since(last).min(LONGEST_LAP))
    }
}
