//! REPLICAOF, FAILOVER, WAIT, and the commands by which a replica asks for the log.

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::session::{Detach, Kind};
use kiloslot_engine::shard::Shard;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::split_words;

use super::feed::Greeting;
use super::follower::{Follower, Target};
use super::handshake::FOLLOW_VERSION;
use super::switch::Switch;
use super::wait::Copies;
use super::{Event, Replication};
use crate::disk::Disk;

const LONGEST_HOST_BYTES: usize = 255;

impl Replication {
    pub fn replicaof(&mut self, engine: &mut Engine, disk: &Disk, Call { origin, args, out, .. }: Call) -> Result<()> {
        if engine.shard.is_grouped() {
            return Err(Error::fixed("ERR REPLICAOF not allowed in a group: use `kiloslot admin promote`"));
        } else if self.switch.is_some() {
            return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
        }
        let host = String::from_utf8_lossy(args.bytes()?).into_owned();
        let target = match host.eq_ignore_ascii_case("no") && args.flag("one") {
            true => None,
            false => {
                Some(Target::stock(host, args.integer_or(0..=65535, Error::fixed("ERR Invalid master port"))? as u16))
            }
        };
        let present = self.follower.as_ref().map(Follower::target);
        if present.zip(target.as_ref()).is_some_and(|(a, b)| a.host.eq_ignore_ascii_case(&b.host) && a.port == b.port) {
            out.simple("OK Already connected to specified master");
            return Ok(());
        } else if origin.is_nested() {
            // The block's effects must reach the log under the role in which they were made.
            self.events.send(Event::Follow(target));
        } else {
            self.follow_by_command(engine, disk, target);
        }
        out.ok();
        Ok(())
    }

    pub fn failover(&mut self, engine: &mut Engine, disk: &Disk, Call { args, out, .. }: Call) -> Result<()> {
        if engine.shard.is_grouped() {
            return Err(Error::fixed("ERR FAILOVER not allowed in a group: use `kiloslot admin promote`"));
        } else if args.len() == 1 && args.flag("abort") {
            self.switch.as_ref().ok_or(Error::fixed("ERR No failover in progress."))?;
            self.abort_switch(engine, disk, "it was aborted");
        } else {
            self.switch = Some(Switch::begin(&mut engine.shard, self.feeds.all(), self.switch.as_ref(), args)?);
        }
        out.ok();
        Ok(())
    }

    pub fn wait(&mut self, shard: &mut Shard, disk: &Disk, call: Call) -> Result<()> {
        self.waits.wait(shard, Copies { feeds: self.feeds.all(), disk }, call)
    }

    pub fn wait_aof(&mut self, shard: &mut Shard, disk: &mut Disk, call: Call) -> Result<()> {
        self.waits.wait_aof(shard, self.feeds.all(), disk, call)
    }

    pub fn replconf(&mut self, Call { session, origin, args, out }: Call) -> Result<()> {
        if !args.len().is_multiple_of(2) {
            return Err(Error::SYNTAX);
        }
        let greeting = &mut self.feeds.applicant(session.connection).greeting;
        while let Ok(option) = args.bytes() {
            match &option.to_ascii_lowercase()[..] {
                b"listening-port" => greeting.port = args.integer()?,
                b"ip-address" => match args.bytes()? {
                    host if host.len() > LONGEST_HOST_BYTES => {
                        let what = "REPLCONF ip-address provided by replica instance is too long";
                        return Err(Error::new(format_args!("{what}: {} bytes", host.len())));
                    }
                    host => greeting.host = Some(String::from_utf8_lossy(host).replace(char::is_control, "?")),
                },
                b"capa" => {
                    let capability = args.bytes()?;
                    greeting.knows_marks |= capability.eq_ignore_ascii_case(b"eof");
                    greeting.knows_branches |= capability.eq_ignore_ascii_case(b"psync2");
                }
                b"rdb-only" => greeting.snapshot_only = args.integer_in(0..=1)? == 1,
                b"rdb-filter-only" => {
                    let parts = split_words(args.bytes()?).ok_or(Error::fixed("ERR Missing rdb-filter-only values"))?;
                    if let Some(other) = parts.iter().find(|part| !part.eq_ignore_ascii_case(b"functions")) {
                        return Err(Error::quoting("Unsupported rdb-filter-only option: ", other, ""));
                    }
                    (greeting.without_keys, greeting.without_functions) = (true, parts.is_empty());
                }
                // These mean something only on a replication link, and have no reply anywhere. A proxy would wait for one.
                b"ack" | b"getack" if session.kind == Kind::Client && !origin.is_nested() => {
                    return Ok(());
                }
                _ => return Err(Error::quoting("Unrecognized REPLCONF option: ", option, "")),
            }
        }
        out.ok();
        Ok(())
    }

    /// In these three, `clients` is how many connections the server has.
    pub fn sync(&mut self, shard: &mut Shard, clients: usize, call: Call) -> Result<()> {
        let greeting = Greeting { is_mute: true, ..self.feeds.applicant(call.session.connection).greeting.clone() };
        self.admit_replica(shard, clients, greeting, None, call)
    }

    pub fn psync(&mut self, engine: &mut Engine, disk: &Disk, clients: usize, call: Call) -> Result<()> {
        let (id, next) = (call.args.bytes()?, call.args.integer()?);
        if call.args.flag("failover") {
            if !engine.shard.gates().replica || engine.shard.is_grouped() {
                return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
            } else if id != engine.shard.log().history().id.as_bytes() {
                return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
            }
            self.follow_by_command(engine, disk, None);
        }
        let greeting = self.feeds.applicant(call.session.connection).greeting.clone();
        self.admit_replica(&mut engine.shard, clients, greeting, Some((id, next)), call)
    }

    /// `KS.FOLLOW version secret epoch primary-run own-run port id offset`: PSYNC for a server of this group.
    pub fn sync_member(&mut self, shard: &mut Shard, clients: usize, call: Call) -> Result<()> {
        let args = &mut *call.args;
        let (version, secret) = (args.bytes()?, args.bytes()?);
        let cluster = self.credentials.cluster.as_ref().filter(|cluster| cluster.topology().secret.matches(secret));
        let cluster = cluster.ok_or(Error::fixed("NOPERM that is not the secret of this server's cluster"))?;
        if version != FOLLOW_VERSION.as_bytes() {
            return Err(Error::new(format_args!("this server speaks version {FOLLOW_VERSION} of KS.FOLLOW")));
        }
        let epoch = parse_integer(args.bytes()?).and_then(|epoch| u64::try_from(epoch).ok()).ok_or(Error::SYNTAX)?;
        let mut run = || str::from_utf8(args.bytes()?).ok().and_then(|text| text.parse().ok()).ok_or(Error::SYNTAX);
        let (primary, replica) = (run()?, run()?);
        if primary != cluster.run || self.leads != Some(epoch) {
            return Err(Error::new(format_args!("this server does not lead epoch {epoch}")));
        }
        let (port, member) = (args.integer()?, Some((epoch, replica)));
        let greeting = Greeting { port, member, knows_marks: true, knows_branches: true, ..Greeting::default() };
        let wanted = Some((args.bytes()?, args.integer()?));
        self.admit_replica(shard, clients, greeting, wanted, call)
    }

    pub(super) fn admit_replica(
        &mut self,
        shard: &mut Shard,
        clients: usize,
        greeting: Greeting,
        wanted: Option<(&[u8], i64)>,
        Call { session, origin, out, .. }: Call,
    ) -> Result<()> {
        if session.kind != Kind::Client || origin.is_nested() {
            return Err(Error::fixed("ERR a replica must connect to a server directly"));
        } else if session.local_addr.ends_with(b":0") {
            return Err(Error::fixed("ERR a replica must connect over TCP, not through a Unix socket"));
        } else if greeting.member.is_none() && clients + self.feeds.all().len() > shard.config().maxclients {
            // A replica leaves the loop, which would otherwise make room for any number of them.
            return Err(Error::fixed("ERR max number of clients reached"));
        } else if self.switch.is_some() {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
        } else if shard.gates().primary_lost {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
        } else if greeting.without_keys && !greeting.knows_marks && !greeting.is_backup() {
            return Err(Error::fixed("ERR Filtered replica requires EOF capability"));
        }
        let knows_branches = greeting.knows_branches;
        self.feeds.applicant(session.connection).greeting = greeting;
        if self.feeds.plan(shard, session.connection, wanted) {
            out.simple(if knows_branches {
                format!("CONTINUE {}", shard.log().history().id)
            } else {
                "CONTINUE".into()
            });
        }
        session.detach = Some(Detach::Replica);
        Ok(())
    }
}
