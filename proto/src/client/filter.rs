//! Which clients CLIENT LIST and CLIENT KILL are about.

use super::{Line, Result, SYNTAX, choice, quoting};
use crate::acl::Users;
use crate::number::parse_integer;
use crate::resp::Request;

/// What Redis calls a client's type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Normal,
    Subscriber,
    Primary,
    Replica,
}

impl Class {
    fn parse(word: &[u8]) -> Result<Self> {
        let classes = [
            ("normal", Self::Normal),
            ("pubsub", Self::Subscriber),
            ("master", Self::Primary),
            ("replica", Self::Replica),
            ("slave", Self::Replica),
        ];
        choice(word, &classes).ok_or_else(|| quoting("Unknown client type '", word, "'"))
    }
}

/// The default matches every client.
#[derive(Clone, Default)]
pub struct Filter {
    ids: Option<Vec<i64>>,
    class: Option<Class>,
    addr: Option<Vec<u8>>,
    local_addr: Option<Vec<u8>>,
    user: Option<Vec<u8>>,
    except: Option<u64>,
}

impl Filter {
    pub fn of_list(request: &Request) -> Result<Self> {
        let mut filter = Self::default();
        if request.len() == 4 && request.arg_is(2, "type") {
            filter.class = Some(Class::parse(request.arg(3))?);
        } else if request.len() > 3 && request.arg_is(2, "id") {
            let ids = request.args().skip(3).map(parse_integer).collect::<Option<_>>();
            filter.ids = Some(ids.ok_or("ERR Invalid client ID")?);
        } else if request.len() != 2 {
            return Err(SYNTAX.into());
        }
        Ok(filter)
    }

    pub fn of_kill(request: &Request, asker_id: u64, users: &Users) -> Result<Self> {
        if is_old_kill(request) {
            return Ok(Self { addr: Some(request.arg(2).into()), ..Self::default() });
        }
        let mut filter = Self { except: Some(asker_id), ..Self::default() };
        for at in (2..request.len()).step_by(2) {
            let value = request.get(at + 1).ok_or(SYNTAX)?;
            match request.arg(at).to_ascii_lowercase().as_slice() {
                b"id" => {
                    let id = parse_integer(value).filter(|&id| id > 0);
                    filter.ids = Some(vec![id.ok_or("ERR client-id should be greater than 0")?]);
                }
                b"type" => filter.class = Some(Class::parse(value)?),
                b"addr" => filter.addr = Some(value.into()),
                b"laddr" => filter.local_addr = Some(value.into()),
                b"user" if users.get(value).is_none() => return Err(quoting("No such user '", value, "'")),
                b"user" => filter.user = Some(value.into()),
                b"skipme" => filter.except = choice(value, &[("yes", Some(asker_id)), ("no", None)]).ok_or(SYNTAX)?,
                _ => return Err(SYNTAX.into()),
            }
        }
        Ok(filter)
    }

    /// `line` is called only for a client whose id does not rule it out.
    pub fn matching<'a>(&self, id: u64, line: impl FnOnce() -> Line<'a>) -> Option<Line<'a>> {
        let is_wanted = self.except != Some(id) && self.ids.as_ref().is_none_or(|ids| ids.contains(&(id as i64)));
        is_wanted.then(line).filter(|line| {
            self.class.is_none_or(|class| class == line.class)
                && self.addr.as_ref().is_none_or(|addr| addr == line.addr.as_bytes())
                && self.local_addr.as_ref().is_none_or(|addr| addr == line.local_addr.as_bytes())
                && self.user.as_ref().is_none_or(|user| user == line.user)
        })
    }

    /// The reply to a CLIENT KILL that found `count` clients.
    pub fn kill_reply(request: &Request, count: usize) -> Result<String> {
        match (is_old_kill(request), count) {
            (true, 0) => Err("ERR No such client".into()),
            (true, _) => Ok("+OK\r\n".into()),
            (false, _) => Ok(format!(":{count}\r\n")),
        }
    }
}

/// `CLIENT KILL addr`.
fn is_old_kill(request: &Request) -> bool {
    request.len() == 3
}
