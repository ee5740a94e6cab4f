//! `KS.BACKUP`: a snapshot and the log for those who back up or export the cluster.
//!
//! Such a link is fed as a replica's is, and counts as none. It gets only what is safe, since it cannot take back what
//! a failover loses.

use std::io::{self, Read, Write};
use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::backup::{GONE, HELD, LONGEST_HOLD_MS, Start, State, VERSION};
use kiloslot_engine::codec;
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{LogId, Shard};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{self, id};
use kiloslot_proto::link::STRANGER;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::Level;

use super::Replication;
use super::feed::Greeting;

impl Replication {
    /// `KS.BACKUP version secret run <STATE | DEBUT | ARCHIVED time | FROM id offset | SNAPSHOT hold-ms keys log>`
    pub fn serve_backup(&mut self, engine: &mut Engine, clients: usize, call: Call) -> Result<()> {
        let cluster =
            self.credentials.cluster.clone().ok_or(Error::fixed("ERR this server is not part of a cluster"))?;
        let (args, topology) = (&mut *call.args, cluster.topology());
        let (version, secret, run) = (args.bytes()?, args.bytes()?, args.bytes()?);
        if !topology.secret.matches(secret) {
            check_user(engine, call.session)?;
        }
        let shard = &mut engine.shard;
        if version != VERSION.as_bytes() {
            return Err(Error::new(format_args!("this server speaks version {VERSION} of KS.BACKUP")));
        } else if run != cluster.run.to_hex().as_bytes() {
            return Err(Error::with_code(format!("{STRANGER} another process has this address now")));
        } else if shard.data().level() < Level::SECOND {
            return Err(Error::with_code(shard.data().level().refusal("a backup of one moment")));
        }
        let epoch = self.leads.filter(|_| shard.gates().leads() && shard.share().is_some());
        let epoch = epoch.ok_or(Error::fixed("TRYAGAIN this server is not its group's primary now"))?;

        let mut greeting =
            Greeting { is_mute: true, knows_branches: true, hold: Some(Duration::ZERO), ..Greeting::default() };
        if args.option("from", 2) {
            let (id, offset) = (args.bytes()?, args.integer_in(0..=i64::MAX - 1)?);
            let bar = self.feeds.bar_to_resuming(shard, LogId::parse(id).ok_or(Error::SYNTAX)?, offset as u64);
            bar.map_or(Ok(()), |reason| Err(Error::with_code(format!("{GONE} {reason}"))))?;
            self.admit_replica(shard, clients, greeting, Some((id, offset + 1)), call)
        } else if args.option("snapshot", 3) {
            greeting.hold = Some(Duration::from_millis(args.integer_in(0..=LONGEST_HOLD_MS)? as u64));
            greeting.without_keys = args.integer_in(0..=1)? == 0;
            greeting.snapshot_only = args.integer_in(0..=1)? == 0;
            self.admit_replica(shard, clients, greeting, None, call)
        } else if args.flag("debut") {
            let gone = || Error::with_code(format!("{GONE} it no longer has its log from before it owned slots"));
            call.out.bulk(codec::encode(self.feeds.debut(shard).ok_or_else(gone)?));
            Ok(())
        } else if args.option("archived", 1) {
            self.archived_until = self.archived_until.max(Some(args.integer_in(0..=i64::MAX)? as u64));
            call.out.ok();
            Ok(())
        } else if args.flag("state") {
            call.session.saw_data = true;
            call.out.bulk(codec::encode(&State { cluster: topology.id, epoch, unix_ms: shard.clock().unix_ms() }));
            Ok(())
        } else {
            Err(Error::SYNTAX)
        }
    }

    /// The latest moment that an archive has told this server of, in Unix milliseconds.
    pub fn archived_until(&self) -> Option<u64> {
        self.archived_until
    }

    /// `KS.RDB [id]`. The proxy has checked its client's right to SYNC.
    pub fn serve_dump(&mut self, shard: &Shard, call: Call) -> Result<()> {
        let cluster = self.credentials.cluster.clone().filter(|_| call.session.is_link());
        let cluster = cluster.ok_or(Error::fixed("ERR only a cluster's proxy may ask for this"))?;
        self.dumps.serve(cluster, self.credentials.tls.clone().filter(|_| shard.config().tls_cluster), call)
    }

    /// The group is about to get its first slots. Those who follow the cluster will want its log from here on.
    pub fn keep_debut(&mut self, shard: &mut Shard) {
        self.feeds.debut(shard);
    }
}
/// It gives what PSYNC gives, so whatever keeps a client from that keeps it from this.
fn check_user(engine: &mut Engine, session: &mut Session) -> Result<()> {
    let (psync, request) = (&commands::ALL[const { id("psync") }], OwnedRequest::from_args(["PSYNC", "?", "-1"]));
    if !session.authenticated {
        engine.access().check_stranger(session, psync, engine.config())?;
    }
    if engine.access().renames().include(psync) {
        return Err(Error::fixed("NOPERM a backup needs PSYNC under its own name"));
    }
    let permission = engine.check_permission(session, psync, request.request(), Place::TopLevel);
    permission.map_err(|denial| Error::with_code(denial.error(psync)))
}

/// Describes this moment, and then stands still until the other side has every group's word that it does the same.
/// Requests are neither refused nor failed meanwhile: they wait as they would for a slow command.
pub fn open(shard: &mut Shard, stream: &mut kiloslot_tls::Channel, hold: Duration) -> io::Result<Vec<u8>> {
    let start = Start::of(shard).ok_or(io::ErrorKind::NotFound)?;
    if !hold.is_zero() {
        stream.socket().set_nonblocking(false)?;
        stream.set_timeout(hold)?;
        stream.write_all(HELD)?;
        stream.read_exact(&mut [0]).map_err(|_| io::Error::other("the other groups did not stand still in time"))?;
    }
    let mut preamble = Vec::new();
    kiloslot_proto::resp::write_bulk(&mut preamble, &codec::encode(&start));
    Ok(preamble)
}
