//! Waiting for a new file in a folder: inotify where there is one to be had, else polling.

use std::path::Path;
use std::time::Duration;

use futures_util::StreamExt;

const POLL_PERIOD: Duration = Duration::from_millis(25);

pub struct Changes(Option<inotify::EventStream<[u8; 1024]>>);

impl Changes {
    pub fn new(dir: &Path) -> Self {
        let stream = inotify::Inotify::init().and_then(|inotify| {
            inotify.watches().add(dir, inotify::WatchMask::CREATE)?;
            inotify.into_event_stream([0; 1024])
        });
        Self(stream.ok())
    }

    /// May return although nothing changed.
    pub async fn wait(&mut self) {
        let Some(stream) = &mut self.0 else { return tokio::time::sleep(POLL_PERIOD).await };
        // The deadline covers a folder that was replaced, and file systems that report nothing.
        if let Ok(None | Some(Err(_))) = tokio::time::timeout(Duration::from_secs(5), stream.next()).await {
            self.0 = None;
        }
    }
}
