//! The asking side of `KS.BACKUP`. docs/protocols.md has the conversation.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_engine::backup::{COMMAND, GONE, HELD, Start, State, VERSION};
use kiloslot_engine::codec;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::{ClusterId, RunId, Secret};
use kiloslot_tls::Channel;
use serde::de::DeserializeOwned;

use crate::cut::{self, Part};

const MOST_LINE_BYTES: u64 = 4096;

/// A server's error that will not pass by itself, such as a missing permission.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// The logs cannot go on from where they were read to.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Gap(pub String);

/// A connection to one run of a primary.
pub struct Link {
    stream: BufReader<Channel>,
    run: RunId,
    secret: String,
}

/// What is wanted from a moment.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub keys: bool,
    /// It follows the snapshot on each link.
    pub log: bool,
    /// How long a server may stand still for the others.
    pub hold: Duration,
}

/// Each group's part of one moment, with the link on which its snapshot comes.
pub struct Moment {
    pub cluster: ClusterId,
    pub parts: Vec<(Part, BufReader<Channel>)>,
}

impl Link {
    /// Without the cluster's secret, the stream must have logged in.
    pub fn new(stream: BufReader<Channel>, run: RunId, secret: Option<&Secret>) -> Self {
        Link { stream, run, secret: secret.map(Secret::to_hex).unwrap_or_default() }
    }
    fn ask(&mut self, words: &[&str]) -> Result<()> {
        let (run, mut request) = (self.run.to_hex(), Vec::new());
        let words = [&[COMMAND, VERSION, &self.secret, &run], words].concat();
        write_command(&mut request, &Vec::from_iter(words.iter().map(|word| word.as_bytes())));
        Ok(self.stream.get_mut().write_all(&request)?)
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let (len, mut bytes) = (bulk_length(&mut self.stream)?, Vec::new());
        self.stream.by_ref().take(len + 2).read_to_end(&mut bytes)?;
        bytes.strip_suffix(b"\r\n").and_then(codec::decode).context("a server answered in an unknown form")
    }

    pub fn state(&mut self) -> Result<State> {
        self.ask(&["STATE"]).and_then(|()| self.receive())
    }

    /// Tells the server, and so the dashboards, of the latest moment that can be restored.
    pub fn report_archived(&mut self, unix_ms: i64) -> Result<()> {
        self.ask(&["ARCHIVED", &unix_ms.to_string()]).and_then(|()| read_line(&mut self.stream)).map(drop)
    }

    /// The last place in the group's log at which it owned no slot.
    pub fn debut(&mut self) -> Result<Start> {
        self.ask(&["DEBUT"]).and_then(|()| self.receive())
    }

    /// Gives the id that the log has now, and the log from `offset` on.
    pub fn resume(mut self, log_id: &str, offset: u64) -> Result<(String, BufReader<Channel>)> {
        self.ask(&["FROM", log_id, &offset.to_string()])?;
        let line = String::from_utf8(read_line(&mut self.stream)?)?;
        let id = line.trim_end().strip_prefix("+CONTINUE ").context("a server answered in an unknown form")?;
        Ok((id.into(), self.stream))
    }
}

/// One try. Each primary clones its keys and stands still until all have, so the clones are of one instant.
///
/// `connect` gives a link to each group's primary, in the same order at each call.
pub fn take_moment(connect: &dyn Fn() -> Result<Vec<Link>>, wanted: Wanted) -> Result<Moment> {
    let (mut links, mut witnesses) = (connect()?, connect()?);
    // Nobody is made to stand still for a server that is busy or would refuse.
    let states = witnesses.iter_mut().map(Link::state).collect::<Result<Vec<_>>>()?;
    let cluster = states.first().context("no group has a primary that serves")?.cluster;

    let hold = if links.len() > 1 { wanted.hold.as_millis() } else { 0 };
    let words = [hold, wanted.keys.into(), wanted.log.into()].map(|number| number.to_string());
    links.iter_mut().try_for_each(|link| link.ask(&["SNAPSHOT", &words[0], &words[1], &words[2]]))?;
    if hold > 0 {
        for link in &mut links {
            ensure!(read_line(&mut link.stream)? == HELD, "a server answered in an unknown form");
        }
        links.iter_mut().for_each(|link| _ = link.stream.get_mut().write_all(b"\n"));
    }
    let starts = links.iter_mut().map(Link::receive).collect::<Result<Vec<Start>>>();
    let starts = starts.with_context(|| format!("the primaries did not all answer within {hold} ms"))?;

    // A snapshot may hold writes that are not safe yet, and that a failover takes back.
    for (witness, start) in witnesses.iter_mut().zip(&starts) {
        ensure!(witness.state()?.epoch == start.epoch, "group {} has changed its primary", start.share.group);
    }
    let parts = cut::resolve(starts)?.into_iter().zip(links).map(|(part, link)| (part, link.stream));
    Ok(Moment { cluster, parts: parts.collect() })
}

fn read_line(stream: &mut dyn BufRead) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    stream.take(MOST_LINE_BYTES).read_until(b'\n', &mut line)?;
    ensure!(line.ends_with(b"\n"), "a server closed the connection");
    let Some(error) = line.strip_prefix(b"-") else { return Ok(line) };
    let error = String::from_utf8_lossy(error.trim_ascii_end());
    match error.split_once(' ').unwrap_or_default() {
        (GONE, reason) => bail!(Gap(reason.into())),
        ("ERR" | "NOAUTH" | "NOPERM" | "DENIED", _) => bail!(Refused(error.into())),
        _ => bail!("{error}"),
    }
}

fn bulk_length(stream: &mut dyn BufRead) -> Result<u64> {
    let length = read_line(stream)?.strip_prefix(b"$").and_then(|digits| parse_integer(digits.trim_ascii_end()));
    length.and_then(|length| length.try_into().ok()).context("a server answered in an unknown form")
}

/// A snapshot as it comes on a link: bulk strings, of which the last is empty.
pub(crate) struct Chunks<'a> {
    stream: &'a mut dyn BufRead,
    left: u64,
    has_ended: bool,
}

impl<'a> Chunks<'a> {
    pub fn new(stream: &'a mut dyn BufRead) -> Self {
        Chunks { stream, left: 0, has_ended: false }
    }
}

impl Read for Chunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.has_ended || buffer.is_empty() {
            return Ok(0);
        } else if self.left == 0 {
            self.left = bulk_length(self.stream).map_err(io::Error::other)?;
            self.has_ended = self.left == 0;
        }
        let len = (&mut *self.stream).take(self.left).read(buffer)?;
        self.left -= len as u64;
        if self.left == 0 {
            self.stream.read_exact(&mut [0; 2])?;
        }
        Ok(len)
    }
}
