//! What operators are told of a command that empties, reconfigures or reprograms the cluster.
//!
//! Each sentence is built from the few arguments that are known to hold no secret.

use crate::across::settings::{Owner, treatment};
use crate::commands::{Audit, Command, Effect};
use crate::directive::usual_name;
use crate::printable::escape_start;
use crate::resp::Request;

const LONGEST_WORD_BYTES: usize = 100;
const MOST_WORDS: usize = 10;

impl Audit {
    /// The kind of its events.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Data => "data_flushed",
            Self::Databases => "databases_swapped",
            Self::Settings => "settings_changed",
            Self::Users => "users_changed",
            Self::Functions => "functions_changed",
        }
    }

    pub fn changes_keys(self) -> bool {
        matches!(self, Self::Data | Self::Databases)
    }
}

/// Who has sent a command.
pub struct Sender<'a> {
    pub user: &'a [u8],
    pub addr: &'a [u8],
    pub db: usize,
}

/// For a request that has succeeded, and so is well formed.
pub fn describe(command: &Command, request: &Request, sender: &Sender) -> String {
    let word = |bytes: &[u8]| escape_start(bytes, LONGEST_WORD_BYTES);
    let is = |name: &str| request.arg_is(1, name);
    let mut details: Vec<String> = match command.audit {
        Some(Audit::Data) if command.effect == Effect::FlushDatabase => vec![format!("on database {}", sender.db)],
        Some(Audit::Databases) => request.args().skip(1).map(word).collect(),
        Some(Audit::Settings) => {
            let pairs = request.args().skip(2).step_by(2).map(usual_name).zip(request.args().skip(3).step_by(2));
            let change = |(name, value): (String, &[u8])| match treatment(&name).0 {
                Owner::Cluster if value.is_empty() => format!("{name} \"\""),
                Owner::Cluster => format!("{name} {}", word(value)),
                Owner::Server | Owner::DefaultUser => format!("{name} (hidden)"),
            };
            pairs.map(change).collect()
        }
        Some(Audit::Users) if is("deluser") => request.args().skip(2).map(word).collect(),
        Some(Audit::Users) => Vec::from_iter(request.get(2).map(word)),
        Some(Audit::Functions) if is("delete") => Vec::from_iter(request.get(2).map(word)),
        Some(Audit::Functions) if is("load") => Vec::from_iter(request.args().last().and_then(library_name).map(word)),
        _ => Vec::new(),
    };
    if details.len() > MOST_WORDS {
        let more = format!("and {} more", details.len() - MOST_WORDS);
        details.splice(MOST_WORDS.., [more]);
    }
    details.insert(0, command.name.replace('|', " ").to_uppercase());
    format!("{}, by user {} from {}", details.join(" "), word(sender.user), word(sender.addr))
}

/// From a first line such as `#!lua name=queue`.
fn library_name(code: &[u8]) -> Option<&[u8]> {
    let mut words = code.split(|&byte| byte == b'\n').next()?.split(u8::is_ascii_whitespace);
    words.find_map(|word| word.strip_prefix(b"name="))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::resolve;
    use crate::resp::OwnedRequest;

    #[test]
    fn a_change_is_told_without_its_secrets() {
        for (line, told) in [
            ("flushall;async", "FLUSHALL"),
            ("FLUSHDB", "FLUSHDB on database 3"),
            ("SWAPDB;0;1", "SWAPDB 0 1"),
            ("CONFIG;SET;MaxMemory;1gb;save;", r#"CONFIG SET maxmemory 1gb save """#),
            ("CONFIG;SET;requirepass;hush;primaryauth;hush", "CONFIG SET requirepass (hidden) masterauth (hidden)"),
            ("ACL;SETUSER;bob;on;>hush", "ACL SETUSER bob"),
            ("ACL;DELUSER;a;b;c;d;e;f;g;h;i;j;k;l", "ACL DELUSER a b c d e f g h i j and 2 more"),
            ("FUNCTION;LOAD;REPLACE;#!lua name=lib\nlocal name=hush", "FUNCTION LOAD lib"),
            ("FUNCTION;RESTORE;hush", "FUNCTION RESTORE"),
        ] {
            let request = OwnedRequest::from_args(Vec::from_iter(line.split(';')));
            let (request, sender) = (request.request(), Sender { user: b"ann", addr: b"10.0.0.1:5", db: 3 });
            let expected = format!("{told}, by user ann from 10.0.0.1:5");
            assert_eq!(describe(resolve(&request).unwrap(), &request, &sender), expected);
        }
    }
}
