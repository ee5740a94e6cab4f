//! Reads the command line and redis.conf.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use kiloslot_host::fs;
use kiloslot_proto::resp::split_words;
use kiloslot_proto::{glob, text};

use super::{Config, DIRECTIVES, Directive, Traits};

const MAX_INCLUDE_DEPTH: usize = 16;

/// Lines that Redis accepts in a file but CONFIG does not know, each with the reason why it does not apply.
const FILE_ONLY: &[(&str, &str)] = &[
    ("loadmodule", "Redis modules cannot be loaded."),
    ("list-max-ziplist-entries", "Redis no longer uses it either."),
    ("list-max-ziplist-value", "Redis no longer uses it either."),
    ("lua-replicate-commands", "Redis no longer uses it either."),
];

/// How the settings start of the modules that come with Redis 8. Those of other modules have a dot in their names.
const MODULE_PREFIXES: &[&str] = &["search-", "ts-", "bf-", "cf-", "json-", "vset-"];

/// The directives that were given and do not apply, under their reasons.
#[derive(Debug, Default)]
pub struct NotApplied(pub(super) BTreeMap<String, Vec<String>>);

impl NotApplied {
    pub fn log(&self) {
        for (reason, names) in &self.0 {
            tracing::warn!("{} {} not apply: {reason}", names.join(", "), if names.len() == 1 { "does" } else { "do" });
        }
    }

    fn add(&mut self, name: &str, reason: &str) {
        let names = self.0.entry(reason.into()).or_default();
        if !names.iter().any(|known| known == name) {
            names.push(name.into());
        }
    }
}

impl Config {
    /// Reads `[FILE | -] [--directive VALUE...]...` as redis-server does. The error is one line that says where.
    pub fn load(args: Vec<OsString>) -> Result<(Self, NotApplied)> {
        let mut loader = Loader::default();
        let mut args = args.into_iter().map(OsString::into_vec).peekable();
        match args.next_if(|arg| !arg.starts_with(b"--")).map(|arg| PathBuf::from(OsString::from_vec(arg))) {
            Some(dash) if dash == Path::new("-") => {
                let mut bytes = Vec::new();
                std::io::stdin().read_to_end(&mut bytes).context("cannot read standard input")?;
                loader.text(&text::decode(&bytes).context("standard input")?, "standard input")?;
            }
            Some(file) => {
                loader.file(&file)?;
                loader.config.file = Some(std::path::absolute(file)?);
            }
            None => {}
        }
        while let Some(arg) = args.next() {
            let Some(option) = arg.strip_prefix(b"--") else {
                bail!("unexpected argument '{}': give one file first, then --directive VALUE", arg.escape_ascii());
            };
            let mut words = match option.iter().position(|byte| b"= ".contains(byte)) {
                Some(at) if option[at] == b'=' => vec![option[..at].to_vec(), option[at + 1..].to_vec()],
                Some(_) => split_words(option).context("unbalanced quotes on the command line")?,
                None => vec![option.to_vec()],
            };
            // The first value may itself start with dashes, as a password can. Only `--save` may stand alone.
            if words.len() == 1 && !option.eq_ignore_ascii_case(b"save") {
                words.extend(args.next());
            }
            words.extend(std::iter::from_fn(|| args.next_if(|arg| !arg.starts_with(b"--"))));
            loader.directive(&words).map_err(|error| anyhow!("on the command line: {error:#}"))?;
        }
        let Loader { config, not_applied, .. } = loader;
        ensure!(config.coordinator.is_some() == config.group.is_some(), "--coordinator and --group go together");
        Ok((config, not_applied))
    }
}

#[derive(Default)]
pub(super) struct Loader {
    pub config: Config,
    not_applied: NotApplied,
    /// The first `save` replaces the default rules, and later ones add to it.
    has_save_rules: bool,
    depth: usize,
}

pub(super) fn read_text(file: &Path) -> Result<String> {
    let bytes = fs::read(file).map_err(|error| anyhow!("cannot read {}: {error}", file.display()))?;
    text::decode(&bytes).map_err(|error| anyhow!("{}: {error}", file.display()))
}

/// A line's words; none if it is blank or a comment.
pub(super) fn words_of(line: &str) -> Option<Vec<Vec<u8>>> {
    let line = line.trim();
    if line.starts_with('#') { Some(Vec::new()) } else { split_words(line.as_bytes()) }
}

impl Loader {
    fn file(&mut self, file: &Path) -> Result<()> {
        self.text(&read_text(file)?, &file.display().to_string())
    }

    pub fn text(&mut self, text: &str, source: &str) -> Result<()> {
        for (index, line) in text.lines().enumerate() {
            let result = words_of(line).context("unbalanced quotes").and_then(|words| self.directive(&words));
            result.map_err(|error| anyhow!("{source}, line {}: {error:#}", index + 1))?;
        }
        Ok(())
    }

    fn directive(&mut self, words: &[Vec<u8>]) -> Result<()> {
        let [name, values @ ..] = words else { return Ok(()) };
        let name = String::from_utf8_lossy(name).to_lowercase();
        if let Some(directive) = Directive::find(name.as_bytes()) {
            return match self.set(directive, values) {
                Err(reason) if directive.is(Traits::LENIENT) => {
                    self.not_applied.add(&name, &reason);
                    Ok(())
                }
                outcome => outcome.map_err(|reason| anyhow!("'{name}': {reason}")),
            };
        }
        match (name.as_str(), values) {
            ("include", [pattern]) => self.include(Path::new(std::ffi::OsStr::from_bytes(pattern)))?,
            ("user", [_, ..]) => self.config.users.push(values.to_vec()),
            ("rename-command", _) => self.rename(values),
            _ if name.contains('.') || MODULE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => {
                self.not_applied.add(&name.escape_debug().to_string(), "Redis modules cannot be loaded.");
            }
            ("include" | "user", _) => bail!("'{name}': wrong number of arguments"),
            _ => {
                let (name, reason) = FILE_ONLY.iter().find(|known| known.0 == name).ok_or_else(|| unknown(&name))?;
                self.not_applied.add(name, reason);
            }
        }
        Ok(())
    }

    /// No such line stops the start, since it may name a command of a module. One that is wrong disables its command.
    fn rename(&mut self, words: &[Vec<u8>]) {
        let old = words.first().map_or(&[][..], Vec::as_slice);
        let new = if let [_, new] = words { str::from_utf8(new).ok() } else { None };
        let outcome = self.config.renames.rename(old, new.unwrap_or_default());
        if let Err(reason) = outcome.and(new.ok_or("it needs one new name, so the command is disabled")) {
            self.not_applied.add(&format!("rename-command {}", old.escape_ascii()), reason);
        }
    }

    fn set(&mut self, directive: &'static Directive, values: &[Vec<u8>]) -> Result<(), String> {
        self.config.is_dir_given |= directive.name == "dir";
        let is_save = directive.name == "save";
        if values.len() != 1 && !(directive.many_words && (is_save || !values.is_empty())) {
            let is_comment = values.iter().skip(1).any(|value| value.starts_with(b"#"));
            return Err(
                if is_comment { "a comment needs a line of its own" } else { "wrong number of arguments" }.into()
            );
        }
        let mut text = String::from_utf8(values.join(&b' ')).map_err(|_| "argument must be valid UTF-8")?;
        if is_save && std::mem::replace(&mut self.has_save_rules, true) && !text.is_empty() {
            text = format!("{} {text}", directive.value_in(&self.config));
        }
        if directive.is(Traits::IGNORED) {
            self.not_applied.add(&directive.name, directive.summary);
        }
        let shown = if directive.is(Traits::SECRET) { String::new() } else { format!(" (got {text:?})") };
        (directive.read)(&mut self.config, &text).map_err(|reason| reason + &shown)
    }

    /// Loads a file, or in the order of their names those that a pattern in the path's last part matches.
    fn include(&mut self, path: &Path) -> Result<()> {
        ensure!(self.depth < MAX_INCLUDE_DEPTH, "includes nest too deeply; does a file include itself?");
        let path = self.config.path(path);
        let pattern = path.file_name().unwrap_or_default().as_bytes();
        let mut files = vec![path.clone()];
        if pattern.iter().any(|byte| b"*?[".contains(byte)) {
            let entries = fs::list(path.parent().unwrap_or(&path)).into_iter().flatten();
            let is_wanted = |name: &[u8]| glob::matches(pattern, name) && (name[0] != b'.' || pattern[0] == b'.');
            files = entries.filter(|name| is_wanted(name.as_bytes())).map(|name| path.with_file_name(name)).collect();
            files.sort();
        }
        self.depth += 1;
        files.iter().try_for_each(|file| self.file(file))?;
        self.depth -= 1;
        Ok(())
    }
}

fn unknown(name: &str) -> anyhow::Error {
    let names = DIRECTIVES.iter().flat_map(Directive::names);
    let nearest = names.map(|known| (strsim::osa_distance(name, known), known)).min().filter(|nearest| nearest.0 <= 2);
    let advice = nearest.map(|(_, known)| format!("; did you mean '{known}'?")).unwrap_or_default();
    anyhow!("unknown directive '{}'{advice}", name.escape_debug())
}
