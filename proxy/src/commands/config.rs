//! CONFIG GET and CONFIG SET. What is set is kept in the topology, so it reaches every server, present and future.

use bytes::Bytes;
use kiloslot_proto::directive::usual_name;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::Topology;

use crate::errand::{Errand, Target, Terms, value};
use crate::failure::{Failure, Result, SYNTAX};

/// How the names start of settings that belong to one server: its files, addresses, role and credentials.
#[rustfmt::skip]
const LOCAL_SETTINGS: &[&str] = &[
    "dir", "dbfilename", "appendfilename", "appenddirname", "logfile", "pidfile", "aclfile", "port", "bind",
    "unixsocket", "replicaof", "masterauth", "masteruser", "replica-priority", "replica-announce", "announce", "zone",
    "tls-", "enable-", "protected-mode", "http-",
];

pub async fn get(errand: Errand) -> Result<Bytes> {
    let reply = value::checked(errand.call(Target::Any, &errand.request, Terms::REPEATABLE).await?)?;
    let (shared, limits) = (errand.shared(), errand.worker().view.limits);
    let own = |name: &[u8]| match usual_name(name).as_bytes() {
        b"port" => Some(shared.bound.port().to_string()),
        b"bind" => Some(shared.bound.ip().to_string()),
        b"maxclients" => Some(limits.maxclients.to_string()),
        b"timeout" => Some(limits.idle_seconds.to_string()),
        b"requirepass" | b"masterauth" => Some(String::new()),
        _ => None,
    };
    errand.reply(|out| {
        out.map(value::pairs(&reply).count());
        for (name, theirs) in value::pairs(&reply) {
            out.raw(name);
            match own(value::text(name)) {
                Some(ours) => out.bulk(ours),
                None => out.raw(theirs),
            }
        }
    })
}

pub async fn set(errand: Errand) -> Result<Bytes> {
    let args = Vec::from_iter(errand.args().args());
    let (pairs, []) = args.as_chunks() else { return Err(SYNTAX.into()) };
    // A password is kept as a hash, among the users.
    let (passwords, others): (Vec<[&[u8]; 2]>, Vec<_>) =
        pairs.iter().partition(|[name, _]| usual_name(name) == "requirepass");
    if others.len() > 1 {
        set_on_servers(errand.with(errand.command, OwnedRequest::from_args(others.concat()))).await?;
    }
    if let Some(password) = passwords.last().map(|[_, password]| password.to_vec()) {
        super::access::change_users(&errand, move |users| users.require_password(&password)).await?;
    }
    Ok(value::OK)
}

async fn set_on_servers(errand: Errand) -> Result<()> {
    // Two spellings of one setting must not both be stored.
    let names: Vec<_> = errand.args().args().skip(2).step_by(2).map(usual_name).collect();
    let is_local = |name: &&String| LOCAL_SETTINGS.iter().any(|local| name.starts_with(local));
    if let Some(name) = names.iter().find(is_local) {
        let text = format!(
            "ERR CONFIG SET failed (possibly related to argument '{name}') - it belongs to one server, so it cannot be \
             set through a proxy"
        );
        return Err(text.into());
    }
    // One server checks the values, and spells them in the usual way.
    let before = current_values(&errand, &names).await?;
    value::checked(errand.call(Target::Any, &errand.request, Terms::REPEATABLE).await?)?;
    let after = current_values(&errand, &names).await?;
    if let Err(failure) = change_topology(&errand, move |topology| topology.settings.extend(after.clone())).await {
        let words = ["CONFIG", "SET"].into_iter().chain(before.iter().flat_map(|(name, value)| [&**name, value]));
        errand.call(Target::Any, &OwnedRequest::from_args(Vec::from_iter(words)), Terms::REPEATABLE).await?;
        return Err(failure);
    }
    // Every server will learn of it. Those that answer now have done so before the client's next command.
    let told = errand.groups().into_iter().map(|group| errand.try_briefly(Target::Group(group), &errand.request));
    futures_util::future::join_all(told).await;
    Ok(())
}

async fn current_values(errand: &Errand, names: &[String]) -> Result<Vec<(String, String)>> {
    let words = Vec::from_iter([&b"CONFIG"[..], b"GET"].into_iter().chain(names.iter().map(String::as_bytes)));
    let reply = errand.ask(Target::Any, &words).await?;
    let text = |element| String::from_utf8_lossy(value::text(element)).into_owned();
    Ok(value::pairs(&reply).map(|(name, value)| (text(name), text(value))).collect())
}

/// Swaps the topology, and waits until this proxy acts on the new one.
pub async fn change_topology<T: Send + 'static>(
    errand: &Errand,
    mut change: impl FnMut(&mut Topology) -> T + Send + 'static,
) -> Result<T> {
    let shared = errand.shared();
    let swap = shared.runtime.clone().spawn(async move {
        let (topology, outcome) = shared.coordinator.update(|topology| Ok(change(topology))).await?;
        shared.publish(topology).await;
        shared.ask_all(|_| ()).await;
        kiloslot_coordinator::Result::Ok(outcome)
    });
    let outcome = swap.await.map_err(|_| Failure::unavailable("the proxy is stopping"))?;
    outcome.map_err(|error| match error {
        kiloslot_coordinator::Error::TooLarge(_) => format!("ERR {error}").into(),
        _ => format!("ERR this change needs the coordinator: {error}").into(),
    })
}
