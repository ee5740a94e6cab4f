//! The words in which the table's rows are written.

pub use super::Flags;
pub use super::facts::*;
pub use super::keys::Finder;
use super::keys::{KeySpec, Place};
use super::{Access, Categories, Command};
pub use crate::link::Topic;

// Plain integers, because `|` on a flags type cannot be used in a constant.
macro_rules! bits {
    ($flags:ident: $integer:ty => $($name:ident)*) => { $(pub const $name: $integer = $flags::$name.bits();)* };
}
bits!(Access: u16 => RO RW OW RM ACCESS UPDATE INSERT DELETE NOT_KEY INCOMPLETE VARIABLE);
bits!(Categories: u32 => KEYSPACE SET SORTED_SET LIST HASH STRING BITMAP HYPERLOGLOG GEO STREAM);
bits!(Categories: u32 => ADMIN DANGEROUS CONNECTION TRANSACTION SCRIPTING);
pub const NO_CATEGORY: u32 = 0;

/// The position of a request's last argument.
pub const LAST: i8 = -1;

pub struct Family {
    /// The `group` in `COMMAND DOCS`.
    pub name: &'static str,
    /// The ACL category of all its rows, containers apart.
    pub category: u32,
    /// The flags of all its rows. `ABOUT_PROCESS` leaves out those that use data, or say `at_servers`.
    pub flags: Flags,
    pub rows: &'static [Row],
}

/// A [`Command`] being described.
#[derive(Clone, Copy)]
pub struct Row(pub Command);

/// Starts a row. A subcommand is named `container|name`. The arity counts the name; a negative one is a minimum.
pub const fn command(name: &'static str, arity: i32) -> Row {
    let mut own_name = name.len();
    while own_name > 0 && name.as_bytes()[own_name - 1] != b'|' {
        own_name -= 1;
    }
    Row(Command {
        id: 0,
        name,
        arity,
        flags: Flags::empty(),
        categories: Categories::empty(),
        family: "",
        since: "",
        syntax: "",
        summary: "",
        control: Control::None,
        touches: Touches::NamedKeys,
        across: Across::Fetch,
        effect: Effect::Other,
        script: None,
        wait: None,
        named_database: NamedDatabase::None,
        deadline: Deadline::None,
        audit: None,
        secrets: Secrets::None,
        own_name_start: own_name as u8,
        subcommand_count: 0,
        only_key: 0,
        finder: Finder::Specs,
        spec_count: 0,
        specs: [KeySpec { place: Place::Hidden, access: Access::empty() }; 3],
    })
}

macro_rules! flag_words {
    ($($word:ident => $($flag:ident)+,)*) => {
        $(pub const fn $word(mut self) -> Self {
            $(self.0.flags = self.0.flags.union(Flags::$flag);)+
            self
        })*
    };
}

macro_rules! fact_words {
    ($($fact:ident: $type:ty,)*) => {
        $(pub const fn $fact(mut self, $fact: $type) -> Self {
            self.0.$fact = $fact;
            self
        })*
    };
}

impl Row {
    fact_words! {
        control: Control,
        touches: Touches,
        across: Across,
        effect: Effect,
        named_database: NamedDatabase,
        deadline: Deadline,
        secrets: Secrets,
    }

    pub const fn audited(mut self, audit: Audit) -> Self {
        self.0.audit = Some(audit);
        self
    }

    pub const fn script(mut self, by: ScriptBy) -> Self {
        self.0.script = Some(by);
        self.touches(Touches::AnyKey)
    }

    pub const fn waits(mut self, timeout: Timeout, awaited: Awaited) -> Self {
        self.0.wait = Some((timeout, awaited));
        self.blocking()
    }

    pub const fn whole_keyspace(self, across: Across) -> Self {
        self.touches(Touches::WholeKeyspace).across(across)
    }

    flag_words! {
        about_process => ABOUT_PROCESS,
        at_servers => AT_SERVERS,
        describes => DESCRIPTIVE,
        changes_functions => CHANGES_FUNCTIONS ABOUT_PROCESS WRITE,
        keeps_caching => KEEPS_CACHING,

        write => WRITE,
        read => READONLY,
        grows => DENY_OOM,
        fast => FAST,
        admin => ADMIN,
        pubsub => PUBSUB,
        blocking => BLOCKING,
        asking => ASKING,
        may_replicate => MAY_REPLICATE,
        any_state => LOADING STALE,
        while_stale => STALE,
        while_busy => ALLOW_BUSY,
        no_script => NO_SCRIPT,
        no_auth => NO_AUTH,
        no_multi => NO_MULTI,
        no_mandatory_keys => NO_MANDATORY_KEYS,
        no_async_loading => NO_ASYNC_LOADING,
        skip_monitor => SKIP_MONITOR,
        skip_slowlog => SKIP_SLOWLOG,
        second_level => SECOND_LEVEL,
        new_name => NEW_NAME,
        internal => INTERNAL NO_SCRIPT NO_MULTI LOADING STALE SKIP_MONITOR SKIP_SLOWLOG,
    }

    /// Adds categories to those that follow from the family and the flags.
    pub const fn category(mut self, categories: u32) -> Self {
        self.0.categories = self.0.categories.union(Categories::from_bits_retain(categories));
        self
    }

    /// The first Redis version that has it, its arguments (see [`Command::syntax`]) and what it does.
    pub const fn about(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> Self {
        (self.0.since, self.0.syntax, self.0.summary) = (since, syntax, summary);
        self
    }

    pub const fn key(self, position: u8, access: u16) -> Self {
        self.keys(position, position as i8, 1, access)
    }

    pub const fn keys(self, first: u8, last: i8, step: u8, access: u16) -> Self {
        self.spec(Place::Range { first, last, step }, access)
    }

    /// A count at `position`, then that many keys.
    pub const fn counted_keys(self, position: u8, access: u16) -> Self {
        self.spec(Place::Counted { position, step: 1 }, access)
    }

    /// A count at `position`, then that many keys, each followed by its value.
    pub const fn counted_pairs(self, position: u8, access: u16) -> Self {
        self.spec(Place::Counted { position, step: 2 }, access)
    }

    pub const fn key_after(self, keyword: &'static str, search_from: i8, access: u16) -> Self {
        self.spec(Place::AfterKeyword { keyword, search_from, last: 0, share: 0 }, access)
    }

    /// The arguments after a keyword: all of them if `share` is 0, the first half if it is 2.
    pub const fn keys_after(self, keyword: &'static str, search_from: i8, share: u8, access: u16) -> Self {
        self.spec(Place::AfterKeyword { keyword, search_from, last: LAST, share }, access)
    }

    pub const fn hidden_keys(self, access: u16) -> Self {
        self.spec(Place::Hidden, access)
    }

    pub const fn found_by(mut self, finder: Finder) -> Self {
        self.0.finder = finder;
        self
    }

    const fn spec(mut self, place: Place, access: u16) -> Self {
        self.0.specs[self.0.spec_count as usize] = KeySpec { place, access: Access::from_bits_retain(access) };
        self.0.spec_count += 1;
        self.0.only_key = match place {
            Place::Range { first, last, .. }
                if self.0.spec_count == 1 && last == first as i8 && access & NOT_KEY == 0 =>
            {
                first
            }
            _ => 0,
        };
        if !matches!(place, Place::Range { .. }) {
            self.0.flags = self.0.flags.union(Flags::MOVABLE_KEYS);
        }
        self
    }

    /// Adds the flags that it has from its family and, if it is a subcommand, from its container.
    pub const fn inherit(mut self, mut family: Flags, container: Flags) -> Self {
        const PASSED_DOWN: Flags = Flags::ABOUT_PROCESS.union(Flags::DESCRIPTIVE).union(Flags::KEEPS_CACHING);
        if self.0.is(Flags::WRITE.union(Flags::READONLY).union(Flags::AT_SERVERS)) {
            family = family.difference(Flags::ABOUT_PROCESS);
        } else if self.0.is_subcommand() {
            family = family.union(container.intersection(PASSED_DOWN));
        }
        self.0.flags = self.0.flags.union(family);
        self
    }

    /// Adds the family's category and those that the flags imply.
    pub const fn finish(mut self, family_category: u32) -> Command {
        const IMPLIED: [(Flags, Categories); 6] = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::READONLY, Categories::READ),
            (Flags::ADMIN, Categories::ADMIN.union(Categories::DANGEROUS)),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::FAST, Categories::FAST),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        self = self.category(family_category);
        let mut index = 0;
        while index < IMPLIED.len() {
            if self.0.flags.contains(IMPLIED[index].0) {
                self.0.categories = self.0.categories.union(IMPLIED[index].1);
            }
            index += 1;
        }
        // Granting `@read` must not grant running scripts.
        if self.0.categories.contains(Categories::SCRIPTING) {
            self.0.categories = self.0.categories.difference(Categories::READ);
        }
        if self.0.flags.contains(Flags::FAST) { self.0 } else { self.category(Categories::SLOW.bits()).0 }
    }
}
