//! The replies that come from the table alone: `COMMAND` with its subcommands, and each container's `HELP`.

use super::keys::{KeySpec, Place};
use super::{ALL, Categories, Command, Flags, find, identify, syntax};
use crate::glob;
use crate::resp::{Reply, Request};

/// More than there are commands. One name can cost a thousand times its length in the reply.
const MOST_NAMES: usize = 1024;

impl Command {
    /// Whether [`describe`] answers it: `COMMAND`, its subcommands, and `HELP` in any container.
    pub fn is_descriptive(&self) -> bool {
        self.is(Flags::DESCRIPTIVE)
    }
}

/// Answers a request that resolved to a [descriptive](Command::is_descriptive) command.
pub fn describe(command: &Command, request: &Request, out: &mut Reply) {
    let names = request.args().skip(2);
    match command.own_name() {
        "help" => help(command.top_level(), out),
        "count" => out.count(top_level().count()),
        "list" => list(request, out),
        "getkeys" => keys(&request.skip(2), false, out),
        "getkeysandflags" => keys(&request.skip(2), true, out),
        _ if names.len() > MOST_NAMES => out.error(format!("ERR at most {MOST_NAMES} commands can be named at once")),
        "docs" if names.len() == 0 => docs(&top_level().collect::<Vec<_>>(), out),
        "docs" => docs(&names.filter_map(find_public).collect::<Vec<_>>(), out),
        _ if names.len() == 0 => {
            out.array(top_level().count());
            top_level().for_each(|command| info(command, out));
        }
        _ => {
            out.array(names.len());
            for name in names {
                match find_public(name) {
                    Some(command) => info(command, out),
                    None => out.null(),
                }
            }
        }
    }
}

/// Every row that clients may know of, subcommands included.
pub fn public() -> impl Iterator<Item = &'static Command> + Clone {
    ALL.iter().filter(|command| !command.is(Flags::INTERNAL))
}

fn top_level() -> impl Iterator<Item = &'static Command> {
    public().filter(|command| !command.is_subcommand())
}

fn find_public(name: &[u8]) -> Option<&'static Command> {
    find(name).filter(|command| !command.is(Flags::INTERNAL))
}

fn help(container: &Command, out: &mut Reply) {
    out.array(1 + 2 * container.subcommands().len());
    out.simple(format!("{} <subcommand> [<argument> ...]. Subcommands are:", container.name.to_uppercase()));
    for subcommand in container.subcommands() {
        out.simple(format!("{} {}", subcommand.own_name().to_uppercase(), subcommand.syntax).trim_end());
        out.simple(format!("    {}", subcommand.summary));
    }
}

fn list(request: &Request, out: &mut Reply) {
    let filtered_by = |kind| request.len() == 5 && request.arg_is(2, "filterby") && request.arg_is(3, kind);
    let mut commands: Vec<_> = public().collect();
    if filtered_by("module") {
        commands.clear();
    } else if filtered_by("aclcat") {
        let category = Categories::parse(request.arg(4)).unwrap_or_default();
        commands.retain(|command| command.categories.intersects(category));
    } else if filtered_by("pattern") {
        commands.retain(|command| glob::matches_ignoring_case(request.arg(4), command.name.as_bytes()));
    } else if request.len() != 2 {
        return out.error("ERR syntax error");
    }
    out.bulks(commands.iter().map(|command| command.name));
}

fn keys(request: &Request, with_access: bool, out: &mut Reply) {
    let Some(command) = identify(request).filter(|command| !command.is(Flags::INTERNAL)) else {
        return out.error("ERR Invalid command specified");
    };
    let keys = command.keys(request);
    if !command.has_keys() {
        return out.error("ERR The command has no key arguments");
    } else if !command.accepts(request.len()) {
        return out.error("ERR Invalid number of arguments specified for command");
    } else if keys.len() == 0 && !command.is(Flags::NO_MANDATORY_KEYS) {
        return out.error("ERR Invalid arguments specified for command");
    }
    out.array(keys.len());
    for key in keys {
        if with_access {
            out.array(2);
        }
        out.bulk(request.arg(key.position));
        if with_access {
            words(command.access(request, key).names(), out);
        }
    }
}

fn words(words: impl Iterator<Item = impl AsRef<[u8]>> + Clone, out: &mut Reply) {
    out.set(words.clone().count());
    words.for_each(|word| out.simple(word));
}

fn info(command: &Command, out: &mut Reply) {
    out.array(10);
    out.bulk(command.name);
    out.integer(command.arity.into());
    words(command.flags.names(), out);
    // First key, last key and step, which clients older than key specs route by. A command's ranges are adjacent.
    let ranges = command.specs().iter().filter_map(|spec| match spec.place {
        Place::Range { first, last, step } => Some([first.into(), last.into(), step.into()]),
        _ => None,
    });
    let range = ranges.reduce(|[first, ..], [_, last, step]| [first, last, step]).unwrap_or_default();
    range.into_iter().for_each(|number| out.integer(number));
    words(command.categories.names().map(|name| format!("@{name}")), out);
    // Tips tell a client how to spread a command over shards, which it never has to do here.
    out.set(0);
    out.set(command.specs().len());
    command.specs().iter().for_each(|spec| key_spec(spec, out));
    match command.subcommands().len() {
        0 => out.set(0),
        count => out.array(count),
    }
    command.subcommands().iter().for_each(|subcommand| info(subcommand, out));
}

fn key_spec(spec: &KeySpec, out: &mut Reply) {
    out.map(3);
    out.bulk("flags");
    words(spec.access.names(), out);
    match spec.place {
        Place::Range { first, last, step } => {
            search_step("begin_search", "index", None, &[("index", first.into())], out);
            let last = if last < 0 { last.into() } else { i64::from(last) - i64::from(first) };
            search_step("find_keys", "range", None, &[("lastkey", last), ("keystep", step.into()), ("limit", 0)], out);
        }
        Place::Counted { position, step } => {
            search_step("begin_search", "index", None, &[("index", position.into())], out);
            let keys = [("keynumidx", 0), ("firstkey", 1), ("keystep", step.into())];
            search_step("find_keys", "keynum", None, &keys, out);
        }
        Place::AfterKeyword { keyword, search_from, last, share } => {
            search_step("begin_search", "keyword", Some(keyword), &[("startfrom", search_from.into())], out);
            let range = [("lastkey", last.into()), ("keystep", 1), ("limit", share.into())];
            search_step("find_keys", "range", None, &range, out);
        }
        Place::Hidden => {
            search_step("begin_search", "unknown", None, &[], out);
            search_step("find_keys", "unknown", None, &[], out);
        }
    }
}

fn search_step(step: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)], out: &mut Reply) {
    out.bulk(step);
    out.map(2);
    ["type", kind, "spec"].iter().for_each(|text| out.bulk(text));
    out.map(usize::from(keyword.is_some()) + numbers.len());
    if let Some(keyword) = keyword {
        out.bulk("keyword");
        out.bulk(keyword);
    }
    for (name, number) in numbers {
        out.bulk(name);
        out.integer(*number);
    }
}

fn docs(commands: &[&Command], out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        let subcommands: Vec<_> = command.subcommands().iter().collect();
        out.bulk(command.name);
        out.map(3 + usize::from(!command.syntax.is_empty()) + usize::from(!subcommands.is_empty()));
        let fields = ["summary", command.summary, "since", command.since, "group", command.family];
        fields.iter().for_each(|text| out.bulk(text));
        if !command.syntax.is_empty() {
            out.bulk("arguments");
            syntax::write_arguments(command.syntax, out);
        }
        if !subcommands.is_empty() {
            out.bulk("subcommands");
            docs(&subcommands, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::{OwnedRequest, Protocol};

    #[test]
    fn a_name_cannot_be_repeated_without_end() {
        for (subcommand, count) in [("docs", MOST_NAMES), ("docs", MOST_NAMES + 1), ("info", MOST_NAMES + 1)] {
            let request = OwnedRequest::from_args([vec!["command", subcommand], vec!["get"; count]].concat());
            let (request, mut reply) = (request.request(), Vec::new());
            describe(identify(&request).unwrap(), &request, &mut Reply::new(&mut reply, Protocol::Resp2));
            assert_eq!(reply.starts_with(b"-ERR at most"), count > MOST_NAMES);
        }
    }
}
