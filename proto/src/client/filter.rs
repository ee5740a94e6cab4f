//! Which clients CLIENT LIST and CLIENT KILL are about.

use std::mem::discriminant;

use serde::{Deserialize, Serialize};

use super::{Line, Result, SYNTAX, choice, quoting};
use crate::acl::Users;
use crate::number::parse_integer;
use crate::resp::Request;

const BAD_ID: &str = "ERR client-id should be greater than 0";

/// What Redis calls a client's type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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
            ("primary", Self::Primary),
            ("replica", Self::Replica),
            ("slave", Self::Replica),
        ];
        choice(word, &classes).ok_or_else(|| quoting("Unknown client type '", word, "'"))
    }
}

/// One condition on a client.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Test {
    Id(Vec<i64>),
    Class(Class),
    Addr(Vec<u8>),
    LocalAddr(Vec<u8>),
    Ip(Vec<u8>),
    User(Vec<u8>),
    Name(Vec<u8>),
    LibraryName(Vec<u8>),
    LibraryVersion(Vec<u8>),
    /// All of these letters.
    Flags(Vec<u8>),
    FollowsRedirects,
    Database(usize),
    LeastAgeSeconds(u64),
    LeastIdleSeconds(u64),
}

impl Test {
    fn parse(name: &[u8], value: &[u8], scope: &Scope) -> Result<Self> {
        let seconds = || match parse_integer(value) {
            Some(seconds @ 1..) => Ok(seconds as u64),
            Some(_) => Err(quoting("", name, " should be greater than 0")),
            None => Err(quoting("", name, " is not an integer or out of range")),
        };
        let letters = |known: &[u8], what: &str| match value.iter().find(|letter| !known.contains(letter)) {
            Some(&letter) => Err(quoting(&format!("Unknown {what} found in the provided filter: "), &[letter], "")),
            None => Ok(value.to_vec()),
        };
        Ok(match name {
            b"id" => Self::Id(vec![parse_integer(value).filter(|&id| id > 0).ok_or(BAD_ID)?]),
            b"type" => Self::Class(Class::parse(value)?),
            b"addr" => Self::Addr(value.into()),
            b"laddr" => Self::LocalAddr(value.into()),
            b"ip" => Self::Ip(value.into()),
            b"user" if scope.users.get(value).is_none() => return Err(quoting("No such user '", value, "'")),
            b"user" => Self::User(value.into()),
            b"name" => Self::Name(value.into()),
            b"lib-name" => Self::LibraryName(value.into()),
            b"lib-ver" => Self::LibraryVersion(value.into()),
            b"flags" => Self::Flags(letters(b"AbBcdeEiIMNOPrRStTuUx", "flags")?),
            b"capa" => letters(b"r", "capa").map(|_| Self::FollowsRedirects)?,
            b"db" => {
                let number = parse_integer(value).ok_or("ERR DB is not an integer or out of range")?;
                let number = usize::try_from(number).ok().filter(|&number| number < scope.databases);
                Self::Database(number.ok_or(format!("ERR DB number should be between 0 and {}", scope.databases - 1))?)
            }
            b"maxage" => Self::LeastAgeSeconds(seconds()?),
            b"idle" => Self::LeastIdleSeconds(seconds()?),
            _ => return Err(SYNTAX.into()),
        })
    }

    fn holds_for(&self, line: &Line) -> bool {
        let (library_name, library_version) = line.library.unwrap_or_default();
        match self {
            Self::Id(ids) => ids.contains(&(line.id as i64)),
            Self::Class(class) => *class == line.class,
            Self::Addr(addr) => addr == line.addr.as_bytes(),
            Self::LocalAddr(addr) => addr == line.local_addr.as_bytes(),
            Self::Ip(ip) => line.addr.rsplit_once(':').is_some_and(|it| ip == it.0.trim_matches(['[', ']']).as_bytes()),
            Self::User(user) => user == line.user,
            Self::Name(name) => name == line.name,
            Self::LibraryName(name) => name == library_name,
            Self::LibraryVersion(version) => version == library_version,
            Self::Flags(letters) => letters.iter().all(|letter| line.shown_flags().as_bytes().contains(letter)),
            Self::FollowsRedirects => line.follows_redirects,
            Self::Database(number) => *number == line.db,
            Self::LeastAgeSeconds(seconds) => line.age_seconds >= *seconds,
            Self::LeastIdleSeconds(seconds) => line.idle_seconds >= *seconds,
        }
    }
}

/// What the words of a filter refer to.
pub struct Scope<'a> {
    pub asker_id: u64,
    pub users: &'a Users,
    pub databases: usize,
}

/// The default matches every client.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Filter {
    /// Each with the outcome that it must have.
    tests: Vec<(Test, bool)>,
    except: Option<u64>,
}

impl Filter {
    pub fn of_list(request: &Request, scope: &Scope) -> Result<Self> {
        if request.len() <= 3 || !request.arg_is(2, "id") {
            return Self::default().with(request, scope);
        }
        // Here an id that no client can have is no error.
        match request.args().skip(3).map(parse_integer).collect() {
            Some(ids) => Ok(Self::only(Test::Id(ids))),
            None => Self::default().with(request, scope).map_err(|_| "ERR Invalid client ID".into()),
        }
    }

    pub fn of_kill(request: &Request, scope: &Scope) -> Result<Self> {
        if is_old_kill(request) {
            return Ok(Self::only(Test::Addr(request.arg(2).into())));
        }
        Self { except: Some(scope.asker_id), ..Self::default() }.with(request, scope)
    }

    pub fn of_id(id: u64) -> Self {
        Self::only(Test::Id(vec![id as i64]))
    }

    /// The only ids that can match, if it names some.
    pub fn ids(&self) -> Option<&[i64]> {
        self.tests.iter().find_map(|test| if let (Test::Id(ids), true) = test { Some(&ids[..]) } else { None })
    }

    fn only(test: Test) -> Self {
        Self { tests: vec![(test, true)], except: None }
    }

    /// Adds the request's conditions. Of two of one kind, the later holds.
    fn with(mut self, request: &Request, scope: &Scope) -> Result<Self> {
        let mut words = request.args().skip(2).peekable();
        while let Some(name) = words.next().map(<[u8]>::to_ascii_lowercase) {
            let value = words.next().ok_or(SYNTAX)?;
            if name == b"skipme" {
                self.except = choice(value, &[("yes", Some(scope.asker_id)), ("no", None)]).ok_or(SYNTAX)?;
                continue;
            }
            let negated = name.strip_prefix(b"not-").filter(|name| !matches!(*name, b"maxage" | b"idle"));
            let (mut test, outcome) = (Test::parse(negated.unwrap_or(&name), value, scope)?, negated.is_none());
            while let Test::Id(ids) = &mut test
                && let Some(id) = words.peek().and_then(|word| parse_integer(word))
            {
                ids.push(Some(id).filter(|&id| id > 0).ok_or(BAD_ID)?);
                words.next();
            }
            self.tests.retain(|earlier| (discriminant(&earlier.0), earlier.1) != (discriminant(&test), outcome));
            self.tests.push((test, outcome));
        }
        Ok(self)
    }

    /// `line` is called only for a client whose id does not rule it out.
    pub fn matching<'a>(&self, id: u64, line: impl FnOnce() -> Line<'a>) -> Option<Line<'a>> {
        let rules_out = |test: &(Test, bool)| matches!(&test.0, Test::Id(ids) if ids.contains(&(id as i64)) != test.1);
        let is_wanted = self.except != Some(id) && !self.tests.iter().any(rules_out);
        is_wanted.then(line).filter(|line| self.tests.iter().all(|(test, outcome)| test.holds_for(line) == *outcome))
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
