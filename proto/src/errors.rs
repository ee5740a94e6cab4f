//! The kinds of error reply that proxies count, so that a dashboard can tell a failing cluster from a client's mistake.

pub struct Kind {
    /// How the reply starts, without its `-`.
    pub name: &'static str,
    /// The request was sound, and the cluster could not serve it.
    pub is_fault: bool,
    pub advice: &'static str,
}

const fn fault(name: &'static str, advice: &'static str) -> Kind {
    Kind { name, is_fault: true, advice }
}

const fn mistake(name: &'static str, advice: &'static str) -> Kind {
    Kind { name, is_fault: false, advice }
}

const WHO: &str = "The list of clients, sorted by errors, shows who gets them.";
const LOST_PRIMARY: &str = "A primary is down or out of reach, or keys stay locked. The events tell what has happened.";

/// The last one fits every error.
pub const KINDS: [Kind; 15] = [
    fault("BUSY", "A script has run for too long. SCRIPT KILL or FUNCTION KILL ends it, unless it has written."),
    fault("OOM", "A group is at its maxmemory and cannot evict. Move slots away, or raise maxmemory."),
    fault("ERR unavailable", LOST_PRIMARY),
    fault("ERR outcome unknown", LOST_PRIMARY),
    fault("LOADING", "A server is loading its data."),
    fault("MISCONF", "A server cannot write to disk. Free some space there."),
    fault("NOREPLICAS", "A group has fewer replicas in sync than min-replicas-to-write."),
    mistake("ERR unknown command", WHO),
    mistake("NOAUTH", WHO),
    mistake("WRONGPASS", "ACL LOG shows who tries which user."),
    mistake("NOPERM", "ACL LOG shows who was refused what."),
    mistake("WRONGTYPE", WHO),
    mistake("NOSCRIPT", WHO),
    mistake("EXECABORT", WHO),
    mistake("", WHO),
];

/// The index in [`KINDS`] of an error reply's kind.
pub fn kind_of(reply: &[u8]) -> usize {
    let text = reply.strip_prefix(b"-").unwrap_or(reply);
    // A block that a server turns away has the true cause behind this.
    let cause = text.strip_prefix(b"EXECABORT Transaction discarded because of: ").unwrap_or(text);
    let is_it = |kind: &Kind| {
        cause.strip_prefix(kind.name.as_bytes()).is_some_and(|rest| !rest.first().is_some_and(u8::is_ascii_uppercase))
    };
    KINDS.iter().position(is_it).unwrap_or(KINDS.len() - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_known_by_its_start() {
        for (reply, name) in [
            (&b"-BUSY Redis is busy"[..], "BUSY"),
            (b"-BUSYKEY Target key name already exists.", ""),
            (b"-ERR unavailable: no server took it", "ERR unavailable"),
            (&[b"-", &crate::session::exec_aborted(b"OOM command not allowed")[..]].concat(), "OOM"),
            (b"-ERR syntax error", ""),
        ] {
            assert_eq!(KINDS[kind_of(reply)].name, name);
        }
    }
}
