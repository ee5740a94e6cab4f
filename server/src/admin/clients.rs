//! Listing connections, and finding those that CLIENT KILL and CLIENT UNBLOCK name.

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine, describe_client};
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::session::{Kind, Session};
use kiloslot_proto::client::{self, Filter, Line, Scope};
use kiloslot_proto::link::Cancel;

use crate::net::{Clients, Connection};
use crate::replication::Replication;

pub struct Connections<'a> {
    pub engine: &'a Engine,
    pub clients: &'a Clients,
    pub replication: &'a Replication,
}

impl<'a> Connections<'a> {
    pub fn list(&self, Call { session, args, out, .. }: Call) -> Result<()> {
        let filter = Filter::of_list(&args.request(), &self.scope(session)).map_err(Error::with_code)?;
        out.verbatim(String::from_iter(self.select(session, &filter).iter().map(|(_, line)| line.to_string())));
        Ok(())
    }

    /// Answers CLIENT KILL, and gives the others that must be closed.
    pub fn to_kill(&self, Call { session, args, out, .. }: Call) -> Result<Vec<ConnectionId>> {
        let filter = Filter::of_kill(&args.request(), &self.scope(session)).map_err(Error::with_code)?;
        let mut doomed = Vec::from_iter(self.select(session, &filter).iter().map(|(id, _)| *id));
        out.raw(Filter::kill_reply(&args.request(), doomed.len()).map_err(Error::with_code)?.as_bytes());
        session.closing |= doomed.extract_if(.., |id| *id == session.connection).count() > 0;
        Ok(doomed)
    }

    /// The request that CLIENT UNBLOCK ends, if its client waits.
    pub fn to_unblock(&self, call: &Call) -> Result<Option<(Ticket, Cancel)>> {
        let (number, how) = client::parse_unblock(&call.args.request()).map_err(Error::with_code)?;
        let blocked = self.clients.find(|session| session.waiting && session.connection.number as i64 == number);
        Ok(blocked.first().and_then(|&id| self.engine.shard.outbox().deferred_of(id).pop()).zip(Some(how)))
    }

    fn scope(&self, asker: &Session) -> Scope<'a> {
        Scope {
            asker_id: asker.connection.number,
            users: self.engine.access().users(),
            databases: self.engine.config().databases,
        }
    }

    /// Those that match, in the order of their ids. The one that asks is out of the loop, and its buffers are not at hand.
    fn select<'s>(&'s self, asker: &'s Session, filter: &Filter) -> Vec<(ConnectionId, Line<'s>)> {
        let others = self.clients.iter().map(|connection| (&connection.session, Some(connection)));
        let others = others.chain(self.replication.sessions().map(|session| (session, None)));
        let is_out = matches!(asker.kind, Kind::Client | Kind::Shared);
        let mut all =
            Vec::from_iter(others.chain(is_out.then_some((asker, None))).filter_map(|(session, connection)| {
                let id = session.connection;
                Some((id, filter.matching(id.number, || self.describe(session, connection))?))
            }));
        all.sort_unstable_by_key(|(id, _)| *id);
        all
    }

    fn describe<'s>(&self, session: &'s Session, connection: Option<&Connection>) -> Line<'s> {
        let line = describe_client(self.engine, session);
        let Some(Connection { input, output, .. }) = connection else { return line };
        Line { input_bytes: input.len(), input_room: input.room(), output_bytes: output.len(), ..line }
    }
}
