//! CLIENT. It sees the clients of this proxy, on all its workers.

use std::os::fd::AsRawFd;

use bytes::Bytes;
use kiloslot_proto::acl::Users;
use kiloslot_proto::link::{Cancel, Topic};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Reply, Request};

use crate::client::{Client, ClientId, Intake, Pause, Replies};
use crate::errand::{Errand, value};
use crate::failure::{Failure, NOT_AN_INTEGER, Result, SYNTAX};
use crate::worker::{MILLISECOND, Micros, SECOND, Worker};

pub fn id(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.integer(worker.clients[id].session.id as i64);
    Ok(())
}

pub fn get_name(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(Some(&worker.clients[id].session.name).filter(|name| !name.is_empty()));
    Ok(())
}

pub fn set_name(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.rename_client(id, check_name(request.arg(2))?);
    out.ok();
    Ok(())
}

pub fn check_name(name: &[u8]) -> Result<&[u8]> {
    let is_plain = name.iter().all(u8::is_ascii_graphic);
    Ok(is_plain.then_some(name).ok_or("ERR Client names cannot contain spaces, newlines or special characters.")?)
}

pub fn set_info(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let session = &mut worker.clients[id].session;
    let field = match request.arg(2).to_ascii_lowercase().as_slice() {
        b"lib-name" => &mut session.library_name,
        b"lib-ver" => &mut session.library_version,
        _ => return Err(Failure::quoting("ERR Unrecognized option '", request.arg(2), "'")),
    };
    let complaint = " cannot contain spaces, newlines or special characters.";
    *field = check_name(request.arg(3)).map_err(|_| Failure::quoting("ERR ", request.arg(2), complaint))?.into();
    out.ok();
    Ok(())
}

pub fn no_evict(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.no_evict = choice(request.arg(2), &[("on", true), ("off", false)]).ok_or(SYNTAX)?;
    out.ok();
    Ok(())
}

pub fn reply_mode(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::SkipNext)];
    let (mode, replies) = (choice(request.arg(2), &modes).ok_or(SYNTAX)?, &mut worker.clients[id].session.replies);
    if mode == Replies::On {
        out.ok();
    }
    if (mode, *replies) != (Replies::SkipNext, Replies::Off) {
        *replies = mode;
    }
    Ok(())
}

pub fn choice<T: Copy>(word: &[u8], choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| *value)
}

pub fn info(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.verbatim(worker.describe_client(id));
    Ok(())
}

/// Which clients CLIENT LIST and CLIENT KILL are about.
#[derive(Clone, Default)]
struct Filter {
    ids: Option<Vec<i64>>,
    kind: Option<&'static str>,
    addr: Option<Vec<u8>>,
    local_addr: Option<Vec<u8>>,
    user: Option<Vec<u8>>,
    except: Option<u64>,
}

impl Filter {
    fn select(&self, worker: &Worker) -> Vec<ClientId> {
        let matches = |client: &Client| {
            let kind = if client.session.is_subscribed() { "pubsub" } else { "normal" };
            client.intake != Intake::Closed
                && self.ids.as_ref().is_none_or(|ids| ids.contains(&(client.session.id as i64)))
                && self.kind.is_none_or(|wanted| wanted == kind)
                && self.addr.as_ref().is_none_or(|addr| addr == client.address().as_bytes())
                && self.local_addr.as_ref().is_none_or(|addr| addr == local_address(client).as_bytes())
                && self.user.as_ref().is_none_or(|user| user == client.session.login.name().as_bytes())
                && self.except != Some(client.session.id)
        };
        worker.clients.iter().filter(|(_, client)| matches(client)).map(|(id, _)| id).collect()
    }
}

fn kind(word: &[u8]) -> Result<&'static str> {
    let kinds = ["normal", "pubsub", "master", "replica", "slave"].map(|kind| (kind, kind));
    choice(word, &kinds).ok_or_else(|| Failure::quoting("ERR Unknown client type '", word, "'"))
}

pub async fn list(errand: Errand) -> Result<Bytes> {
    let (args, mut filter) = (errand.args(), Filter::default());
    if args.len() == 4 && args.arg_is(2, "type") {
        filter.kind = Some(kind(args.arg(3))?);
    } else if args.len() > 3 && args.arg_is(2, "id") {
        filter.ids =
            Some(args.args().skip(3).map(parse_integer).collect::<Option<_>>().ok_or("ERR Invalid client ID")?);
    } else if args.len() != 2 {
        return Err(SYNTAX.into());
    }
    let describe = move |worker: &mut Worker| {
        filter
            .select(worker)
            .into_iter()
            .map(|id| (worker.clients[id].session.id, worker.describe_client(id)))
            .collect::<Vec<_>>()
    };
    let mut lines = errand.shared().ask_all(describe).await.concat();
    lines.sort_unstable();
    errand.reply(|out| out.verbatim(String::from_iter(lines.into_iter().map(|(_, line)| line))))
}

pub async fn kill(errand: Errand) -> Result<Bytes> {
    let (args, own_id) = (errand.args(), errand.session().id);
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { addr: Some(args.arg(2).into()), ..Filter::default() },
        false => kill_filter(&args, own_id, &errand.shared().view.load().users)?,
    };
    let close = move |worker: &mut Worker| {
        let doomed = filter.select(worker);
        for &id in &doomed {
            if worker.clients[id].session.id == own_id { worker.close_intake(id) } else { worker.disconnect(id) }
        }
        doomed.len()
    };
    match (is_old_form, errand.shared().ask_all(close).await.iter().sum()) {
        (true, 0) => Err("ERR No such client".into()),
        (true, _) => Ok(value::OK),
        (false, count) => errand.reply(|out| out.count(count)),
    }
}

fn kill_filter(args: &Request, own_id: u64, users: &Users) -> Result<Filter> {
    let mut filter = Filter { except: Some(own_id), ..Filter::default() };
    for at in (2..args.len()).step_by(2) {
        let value = args.get(at + 1).ok_or(SYNTAX)?;
        match args.arg(at).to_ascii_lowercase().as_slice() {
            b"id" => {
                let id = parse_integer(value).filter(|&id| id > 0).ok_or("ERR client-id should be greater than 0")?;
                filter.ids = Some(vec![id]);
            }
            b"type" => filter.kind = Some(kind(value)?),
            b"addr" => filter.addr = Some(value.into()),
            b"laddr" => filter.local_addr = Some(value.into()),
            b"user" if users.get(value).is_none() => return Err(Failure::quoting("ERR No such user '", value, "'")),
            b"user" => filter.user = Some(value.into()),
            b"skipme" => filter.except = choice(value, &[("yes", Some(own_id)), ("no", None)]).ok_or(SYNTAX)?,
            _ => return Err(SYNTAX.into()),
        }
    }
    Ok(filter)
}

pub async fn unblock(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    let how = match args.get(3) {
        _ if args.len() > 4 => {
            return Err("ERR unknown subcommand or wrong number of arguments for 'unblock'. Try CLIENT HELP.".into());
        }
        Some(word) => Cancel::parse(word).ok_or("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")?,
        None => Cancel::Timeout,
    };
    let filter = Filter { ids: Some(vec![parse_integer(args.arg(2)).ok_or(NOT_AN_INTEGER)?]), ..Filter::default() };
    let end_wait = move |worker: &mut Worker| filter.select(worker).into_iter().any(|id| worker.unblock(id, how));
    let found = errand.shared().ask_all(end_wait).await.contains(&true);
    errand.reply(|out| out.count(found.into()))
}

pub async fn pause(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    let writes_only = match args.get(3) {
        _ if args.len() > 4 => {
            return Err("ERR unknown subcommand or wrong number of arguments for 'pause'. Try CLIENT HELP.".into());
        }
        Some(mode) => {
            choice(mode, &[("write", true), ("all", false)]).ok_or("ERR CLIENT PAUSE mode must be WRITE or ALL")?
        }
        None => false,
    };
    let until = errand.worker().now.saturating_add(milliseconds(args.arg(2))?);
    let extend = move |worker: &mut Worker| {
        let old = worker.pause.unwrap_or(Pause { until, writes_only });
        worker.set_pause(Some(Pause { until: until.max(old.until), writes_only: writes_only && old.writes_only }));
    };
    errand.shared().ask_all(extend).await;
    Ok(value::OK)
}

pub async fn unpause(errand: Errand) -> Result<Bytes> {
    errand.shared().ask_all(|worker| worker.set_pause(None)).await;
    Ok(value::OK)
}

/// A timeout that is given in milliseconds.
pub fn milliseconds(argument: &[u8]) -> Result<Micros> {
    let millis = parse_integer(argument).ok_or("ERR timeout is not an integer or out of range")?;
    Ok(Micros::try_from(millis).map_err(|_| "ERR timeout is negative")?.saturating_mul(MILLISECOND))
}

fn local_address(client: &Client) -> String {
    client
        .socket
        .as_ref()
        .and_then(|socket| socket.local_addr())
        .map_or_else(|| "unix:0".into(), |addr| addr.to_string())
}

impl Worker {
    pub fn rename_client(&mut self, id: ClientId, name: &[u8]) {
        self.clients[id].session.name = name.into();
        self.forget_speaker(self.clients[id].session.id);
    }

    /// A line of CLIENT LIST.
    pub fn describe_client(&self, id: ClientId) -> String {
        let client = &self.clients[id];
        let session = &client.session;
        let flags = [
            ('O', session.is_monitor()),
            ('P', session.is_subscribed()),
            ('x', session.transaction.is_some()),
            ('b', client.is_blocked()),
            ('U', client.peer.is_none()),
            ('e', session.no_evict),
        ];
        let flags = String::from_iter(flags.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter));
        let (tracking_flags, redirect) = self.tracking.clients.describe(id);
        let flags = flags + &tracking_flags;
        let (queued, queued_bytes) =
            session.transaction.as_ref().map_or((-1, 0), |block| (block.len() as i64, block.bytes));
        let (input, output) = (&client.input, client.output.len());
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} multi={queued} \
             qbuf={} qbuf-free={} argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={output} \
             tot-mem={} events=r cmd={} user={} redir={redirect} resp={} lib-name={} lib-ver={}\n",
            session.id,
            client.address(),
            local_address(client),
            client.socket.as_ref().map_or(-1, AsRawFd::as_raw_fd),
            String::from_utf8_lossy(&session.name),
            (self.now - client.connected_at) / SECOND,
            (self.now - client.active_at) / SECOND,
            if flags.is_empty() { "N" } else { &flags },
            session.db,
            session.names(Topic::Channel).len(),
            session.names(Topic::Pattern).len(),
            session.names(Topic::Shard).len(),
            input.len(),
            input.room(),
            size_of::<Client>() + input.capacity() + output + queued_bytes,
            session.last_command.map_or("NULL", |command| command.name),
            session.login.name(),
            session.protocol as u8,
            String::from_utf8_lossy(&session.library_name),
            String::from_utf8_lossy(&session.library_version),
        )
    }
}
