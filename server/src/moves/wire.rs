//! What a source and a target say to each other: lines of JSON, on a peer connection with the purpose `move`.

use std::time::Duration;

use kiloslot_proto::topology::Attempt;
use serde::{Deserialize, Serialize};

/// Either side gives up on one that is silent for this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// `version` is that of a topology which has the attempt.
    Begin { attempt: Attempt, version: u64 },
    /// Followed by so many bytes in the log's format.
    Commands { bytes: u64 },
    /// Answered with [`Synced`] once all that came before is as safe as an acknowledged write. The snapshot is whole.
    Sync,
    /// The slots are sealed, and nothing is left to send.
    End,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Synced {
    /// False while the target still saves the slots to a snapshot file.
    pub may_seal: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read() {
        let read = |line| serde_json::from_str::<Message>(line).unwrap();
        let attempt = Attempt { id: 7, slots: "0-3,9".parse().unwrap(), from_epoch: 1, to_epoch: 2 };
        let begin = r#"{"begin":{"attempt":{"id":7,"slots":"0-3,9","from_epoch":1,"to_epoch":2},"version":40}}"#;
        assert_eq!(read(begin), Message::Begin { attempt, version: 40 });
        assert_eq!(read(r#"{"commands":{"bytes":5}}"#), Message::Commands { bytes: 5 });
        assert_eq!([r#""sync""#, r#""end""#].map(read), [Message::Sync, Message::End]);
    }
}
