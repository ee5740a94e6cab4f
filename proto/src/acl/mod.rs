//! Redis's users and access rules, the same for the server and the proxy.
//!
//! [`Users`] is a value: a change makes a new one, which a single server installs and a cluster swaps into its
//! topology. A connection holds its [`User`], and looks it up again by name when the users change.

mod commands;
mod databases;
mod log;
mod selector;
#[cfg(test)]
mod tests;
mod user;
mod users;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use commands::{Edit, answer};
pub use log::{Log, Place, Refused};
pub use user::User;
pub use users::{DEFAULT_USER, Users};

use crate::commands::Command;

/// Whether a client at this address counts as local, for protected mode and DEBUG. As in Redis, only two do.
pub fn is_this_machine(ip: IpAddr) -> bool {
    [Ipv4Addr::LOCALHOST.into(), IpAddr::from(Ipv6Addr::LOCALHOST)].contains(&ip.to_canonical())
}

pub const NO_AUTH: &str = "NOAUTH Authentication required.";
pub const NO_AUTH_IN_HELLO: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
    HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
    same time";
pub const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
pub const NO_PASSWORD_SET: &str = "ERR AUTH <password> called without any password configured for the default user. \
    Are you sure your configuration is correct?";
pub const PROTECTED_MODE: &str = "DENIED Kiloslot is running in protected mode: the default user has no password, so \
    only connections from this machine are accepted. Set a password with requirepass or ACL SETUSER (from this \
    machine, CONFIG SET requirepass works at once), or turn protected-mode off if the network is trusted.";

/// Why a user may not send a request. Of several selectors' reasons the greatest is given, as the closest to success.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// With the position of the argument, as the others; 0 for the selected database, or for all.
    Database(usize),
    Key(usize),
    Channel(usize),
}

impl Denial {
    /// The error for a command that a client sent.
    pub fn error(self, command: &Command) -> String {
        let what = match self {
            Self::Command => &format!("run the '{}' command", command.name),
            Self::Database(_) => return "NOPERM No permissions to access database".into(),
            Self::Key(_) => "access one of the keys used as arguments",
            Self::Channel(_) => "access one of the channels used as arguments",
        };
        format!("NOPERM this user has no permissions to {what}")
    }

    /// The error for a command that was allowed when it was queued.
    pub fn error_in_exec(self) -> String {
        let what = match self {
            Self::Command => "execute the command or subcommand",
            Self::Database(_) => "access the database",
            Self::Key(_) => "touch the specified keys",
            Self::Channel(_) => "access one of the channels used as arguments",
        };
        format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
            command is no longer allowed for the following reason: no permission to {what}"
        )
    }

    pub fn error_in_script(self) -> String {
        let what = match self {
            Self::Command => "run this command or subcommand",
            Self::Database(_) => "access this database",
            Self::Key(_) => "access at least one of the keys mentioned in the command arguments",
            Self::Channel(_) => "publish to the channel mentioned in the command",
        };
        format!("ERR The user executing the script can't {what}")
    }
}
