//! A row of the table of directives, and the macros in which the rows are written.

use std::sync::LazyLock;

use bitflags::bitflags;
use kiloslot_proto::directive::{ALIASES, usual_name};

use super::Config;
use super::syntax::Syntax;

pub struct Directive {
    pub name: String,
    pub default: &'static str,
    /// What it does; or, if it is [`Traits::IGNORED`], why it does nothing.
    pub summary: &'static str,
    pub traits: Traits,
    pub(super) many_words: bool,
    pub(super) read: fn(&mut Config, &str) -> Result<(), String>,
    pub(super) print: fn(&Config) -> String,
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// Read once, at the start.
        const FIXED = 1 << 0;
        /// Lets a client choose where files are written, so CONFIG SET needs `enable-protected-configs`.
        const PROTECTED = 1 << 1;
        /// Never logged.
        const SECRET = 1 << 2;
        /// Left out of CONFIG GET unless it is asked for by name.
        const HIDDEN = 1 << 3;
        /// Checked and remembered, so that Redis's files and tools work, but without effect.
        const IGNORED = 1 << 4;
        /// A server of level 1 does not know it.
        const SECOND_LEVEL = 1 << 5;
        /// Level 1 took any value, so a wrong one in a file is logged and does not stop the start.
        const LENIENT = 1 << 6;
    }
}

/// Those that apply, then those that do not.
pub static DIRECTIVES: LazyLock<Vec<Directive>> =
    LazyLock::new(|| super::settings::directives().into_iter().chain(super::ignored::directives()).collect());

impl Directive {
    /// The directive of this name or alias, in any case.
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        let name = usual_name(name);
        DIRECTIVES.iter().find(|directive| directive.name == name)
    }

    /// Its name, and its alias if it has any.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let older = ALIASES.iter().filter(|(_, current)| *current == self.name).map(|(old, _)| *old);
        [self.name.as_str()].into_iter().chain(older)
    }

    pub fn is(&self, traits: Traits) -> bool {
        self.traits.intersects(traits)
    }

    pub fn value_in(&self, config: &Config) -> String {
        (self.print)(config)
    }
}

pub(super) fn takes_many_words<T, S: Syntax<T>>(_: &S) -> bool {
    S::MANY_WORDS
}

/// Declares [`Config`] with a field for each row, and `directives()`. A directive is named as its field, with dashes.
macro_rules! settings_table {
    ($($(#[doc = $summary:literal])+ $field:ident: $type:ty = $default:literal, $syntax:expr $(, $trait:ident)*;)*) => {
        /// The server's settings: a field for each directive that applies.
        #[derive(Clone)]
        pub struct Config {
            $($(#[doc = $summary])+ pub $field: $type,)*
            /// The file that was loaded, to which CONFIG REWRITE writes.
            pub file: Option<PathBuf>,
            /// Whether `dir` was given at the start, rather than being the folder that the server was started in.
            pub is_dir_given: bool,
            /// The words after `user` in each such line.
            pub users: Vec<Vec<Vec<u8>>>,
            /// What the `rename-command` lines come to.
            pub renames: kiloslot_proto::commands::Renames,
            /// The values given to directives that do not apply.
            pub(super) ignored: BTreeMap<&'static str, String>,
        }

        impl Config {
            pub(super) fn blank() -> Self {
                let (file, is_dir_given, users, renames, ignored) = Default::default();
                Self { $($field: Default::default(),)* file, is_dir_given, users, renames, ignored }
            }
        }

        pub(super) fn directives() -> Vec<Directive> {
            vec![$(Directive {
                name: stringify!($field).replace('_', "-"),
                default: $default,
                summary: concat!($($summary),+).trim_start(),
                traits: Traits::empty() $(| Traits::$trait)*,
                many_words: takes_many_words::<$type, _>(&$syntax),
                read: |config, text| $syntax.read(text, &mut config.$field),
                print: |config| $syntax.print(&config.$field),
            }),*]
        }
    };
}

/// Declares `directives()` from groups of rows, each under the reason why they do not apply.
macro_rules! ignored_table {
    ($($reason:literal { $($name:literal: $type:ty = $default:literal, $syntax:expr $(, $trait:ident)*;)* })*) => {
        pub(super) fn directives() -> Vec<Directive> {
            vec![$($(Directive {
                name: $name.into(),
                default: $default,
                summary: $reason,
                traits: Traits::IGNORED $(| Traits::$trait)*,
                many_words: takes_many_words::<$type, _>(&$syntax),
                read: |config, text| remember::<$type>(config, $name, &$syntax, text),
                print: |config| recall(config, $name),
            },)*)*]
        }
    };
}

pub(super) use {ignored_table, settings_table};

pub(super) fn remember<T: Default>(
    config: &mut Config,
    name: &'static str,
    syntax: &impl Syntax<T>,
    text: &str,
) -> Result<(), String> {
    let mut value = T::default();
    syntax.read(text, &mut value)?;
    config.ignored.insert(name, syntax.print(&value));
    Ok(())
}

pub(super) fn recall(config: &Config, name: &str) -> String {
    config.ignored.get(name).cloned().unwrap_or_default()
}
