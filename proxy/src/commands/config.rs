//! CONFIG GET and CONFIG SET. What is set is kept in the topology, so it reaches every server, present and future.

use bytes::Bytes;
use kiloslot_proto::across::settings::{Owner, Shown, treatment};
use kiloslot_proto::directive::usual_name;
use kiloslot_proto::resp::OwnedRequest;

use crate::failure::{Result, SYNTAX};
use crate::process::Process;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::{peers, value};

pub async fn get(task: Task) -> Result<Bytes> {
    let reply = value::checked(task.call(Target::Any, &task.request, CallOptions::REPEATABLE).await?)?;
    task.reply(|out| {
        out.map(value::pairs(&reply).count());
        for (name, theirs) in value::pairs(&reply) {
            out.raw(name);
            match own_value(task.process(), &usual_name(value::text(name)), value::text(theirs)) {
                Some(ours) => out.bulk(ours),
                None => out.raw(theirs),
            }
        }
    })
}

/// What holds for this proxy's clients, where that is not up to the servers.
fn own_value(process: &Process, name: &str, theirs: &[u8]) -> Option<String> {
    let (config, view) = (&process.config, process.view());
    let (limits, is_stored, yes_or_no) =
        (view.limits, view.topology.settings.contains_key(name), |it| if it { "yes" } else { "no" });
    let value: &dyn ToString = match name {
        _ if treatment(name).1 == Shown::Nothing => &"",
        "bind" => &process.bound.ip(),
        "port" => &process.bound.port(),
        "tls-port" => &if config.tls.clients { process.bound.port() } else { 0 },
        "unixsocket" => &config.unix_socket.as_ref().map(|path| path.display().to_string()).unwrap_or_default(),
        "protected-mode" => &yes_or_no(config.protected_mode),
        "cluster-enabled" => &yes_or_no(config.cluster_mode),
        "databases" => &limits.databases,
        "maxclients" => &limits.maxclients,
        "timeout" => &limits.idle_seconds,
        "proto-max-bulk-len" => &limits.bulk_bytes,
        "client-query-buffer-limit" => &limits.input_bytes,
        "tracking-table-max-keys" => &limits.tracked_keys,
        "acllog-max-len" => &limits.logged_refusals,
        "maxmemory-clients" if !is_stored && config.maxmemory_clients > 0 => &limits.client_memory_bytes,
        "client-output-buffer-limit" if !is_stored => {
            let theirs = String::from_utf8_lossy(theirs);
            let (others, subscribers) = theirs.split_once("pubsub ")?;
            return Some(format!("{others}pubsub {} {}", limits.push_bytes, subscribers.split_once(' ')?.1));
        }
        _ => return None,
    };
    Some(value.to_string())
}

pub async fn set(task: Task) -> Result<Bytes> {
    let args = Vec::from_iter(task.args().args());
    let (pairs, []) = args.as_chunks() else { return Err(SYNTAX.into()) };

    let (passwords, others): (Vec<[&[u8]; 2]>, Vec<_>) =
        pairs.iter().partition(|[name, _]| treatment(&usual_name(name)).0 == Owner::DefaultUser);
    if others.len() > 1 {
        set_on_servers(&task, &OwnedRequest::from_args(others.concat())).await?;
    }
    if let Some(password) = passwords.last().map(|[_, password]| password.to_vec()) {
        super::access::change_users(&task, move |users| users.require_password(&password)).await?;
    }
    Ok(value::OK)
}
async fn set_on_servers(task: &Task, request: &OwnedRequest) -> Result<()> {
    // Two spellings of one setting must not both be stored.
    let names: Vec<_> = request.request().args().skip(2).step_by(2).map(usual_name).collect();
    if let Some(name) = names.iter().find(|name| treatment(name).0 == Owner::Server) {
        let text = format!(
            "ERR CONFIG SET failed (possibly related to argument '{name}') - it belongs to one server, so it cannot be \
             set through a proxy"
        );
        return Err(text.into());
    }
    // One server checks the values, and spells them in the usual way.
    let before = current_values(task, &names).await?;
    value::checked(task.call(Target::Any, request, CallOptions::REPEATABLE).await?)?;
    let after = current_values(task, &names).await?;
    if let Err(failure) = task.process().change_topology(move |topology| topology.settings.extend(after.clone())).await
    {
        let words = ["CONFIG", "SET"].into_iter().chain(before.iter().flat_map(|(name, value)| [&**name, value]));
        task.call(Target::Any, &OwnedRequest::from_args(Vec::from_iter(words)), CallOptions::REPEATABLE).await?;
        return Err(failure);
    }
    // Every process will learn of it. Those that answer now have done so before the client's next command.
    task.try_primaries(request).await;
    peers::spread_topology(task.process()).await;
    Ok(())
}

async fn current_values(task: &Task, names: &[String]) -> Result<Vec<(String, String)>> {
    let words = Vec::from_iter([&b"CONFIG"[..], b"GET"].into_iter().chain(names.iter().map(String::as_bytes)));
    let reply = task.ask(Target::Any, &words).await?;
    let text = |element| String::from_utf8_lossy(value::text(element)).into_owned();
    Ok(value::pairs(&reply).map(|(name, value)| (text(name), text(value))).collect())
}
