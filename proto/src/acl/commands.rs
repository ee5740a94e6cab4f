//! The subcommands of ACL that need no file.

use std::time::Instant;

use super::{DEFAULT_USER, Denial, Log, User, Users};
use crate::commands::{self, Categories, Command, Flags};
use crate::number::parse_integer;
use crate::resp::{Reply, Request};
use crate::secret::to_hex;

const MOST_PASSWORD_BITS: usize = 4096;
const NOT_INTEGER: &str = "ERR value is not an integer or out of range";

/// The outcome of ACL SETUSER or ACL DELUSER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit {
    Set,
    Deleted(usize),
}

impl Edit {
    /// Runs one of those two requests. After an error, which is the reply, `users` is as it was.
    pub fn apply(users: &mut Users, request: &Request) -> Result<Self, String> {
        let names = request.args().skip(2);
        if request.arg_is(1, "setuser") {
            users.change(request.arg(2), names.skip(1)).map(|()| Self::Set).map_err(|why| format!("ERR {why}"))
        } else if names.clone().any(|name| name == DEFAULT_USER.as_bytes()) {
            Err("ERR The 'default' user cannot be removed".into())
        } else {
            Ok(Self::Deleted(names.filter(|name| users.remove(name)).count()))
        }
    }

    pub fn write_to(self, out: &mut Reply) {
        match self {
            Self::Set => out.ok(),
            Self::Deleted(count) => out.count(count),
        }
    }
}

/// Answers CAT, DRYRUN, GENPASS, GETUSER, LIST, LOG, USERS and WHOAMI, for the user `me` in the database `db`.
pub fn answer(
    command: &Command,
    request: &Request,
    users: &Users,
    (me, db): (&[u8], usize),
    log: &mut Log,
    out: &mut Reply,
) {
    let shown = |index| String::from_utf8_lossy(request.arg(index));
    let number_or = |default| request.get(2).map_or(Some(default), parse_integer);
    match (command.own_name(), request.len()) {
        ("whoami", _) => out.bulk(me),
        ("users", _) => out.bulks(users.iter().map(|user| user.name())),
        ("list", _) => out.bulks(users.lines()),
        ("getuser", _) => match users.get(request.arg(2)) {
            Some(user) => user.write_to(out),
            None => out.null(),
        },
        ("cat", 2) => out.bulks(Categories::all().names().collect::<Vec<_>>()),
        ("cat", 3) => match Categories::parse(request.arg(2)) {
            Some(category) => {
                let members = commands::public().filter(|command| command.categories.intersects(category));
                out.bulks(members.map(|command| command.name).collect::<Vec<_>>());
            }
            None => out.error(format!("ERR Unknown category '{:.128}'", shown(2))),
        },
        ("genpass", 2 | 3) => match number_or(256) {
            Some(bits) => generate_password(bits, out),
            None => out.error(NOT_INTEGER),
        },
        ("log", 3) if request.arg_is(2, "reset") => {
            log.clear();
            out.ok();
        }
        ("log", 2 | 3) => match number_or(10) {
            #[expect(clippy::disallowed_methods, reason = "it gives only the ages that are shown")]
            Some(most) => log.write_to(most.max(0) as usize, Instant::now(), out),
            None => out.error(NOT_INTEGER),
        },
        ("dryrun", _) => match users.get(request.arg(2)) {
            Some(user) => dry_run(user, &request.skip(3), db, out),
            None => out.error(format!("ERR User '{}' not found", shown(2))),
        },
        _ => {
            out.error(format!("ERR unknown subcommand or wrong number of arguments for '{}'. Try ACL HELP.", shown(1)))
        }
    }
}

#[expect(clippy::disallowed_methods, reason = "nothing depends on what the password is")]
fn generate_password(bits: i64, out: &mut Reply) {
    let Some(bits) = usize::try_from(bits).ok().filter(|bits| (1..=MOST_PASSWORD_BITS).contains(bits)) else {
        let rule = "the number of bits for the output password, a positive number up to";
        return out.error(format!("ERR ACL GENPASS argument must be {rule} {MOST_PASSWORD_BITS}"));
    };
    let mut random = vec![0; bits.div_ceil(8)];
    match getrandom::fill(&mut random) {
        Ok(()) => out.bulk(&to_hex(&random)[..bits.div_ceil(4)]),
        Err(error) => out.error(format!("ERR the system gave no random bytes: {error}")),
    }
}

fn dry_run(user: &User, request: &Request, db: usize, out: &mut Reply) {
    let Some(command) = commands::identify(request).filter(|command| !command.is(Flags::INTERNAL)) else {
        return out.error([b"ERR Command '", request.arg(0), b"' not found"].concat());
    };
    if !command.accepts(request.len()) {
        return out.error(command.arity_error());
    }
    let (verb, name, kind) = match user.check(command, request, db) {
        Ok(()) => return out.ok(),
        Err(Denial::Command) => ("run", command.name.as_bytes(), "command"),
        Err(Denial::Database(0)) => ("run in this database", command.name.as_bytes(), "command"),
        Err(Denial::Database(position)) => ("access", request.arg(position), "database"),
        Err(Denial::Key(position)) => ("access", request.arg(position), "key"),
        Err(Denial::Channel(position)) => ("access", request.arg(position), "channel"),
    };
    out.bulk(
        [format!("This user has no permissions to {verb} the '").as_bytes(), name, b"' ", kind.as_bytes()].concat(),
    );
}
