//! The manual's tables of commands and of directives are made from the code's. `KILOSLOT_WRITE_DOCS=1` writes them.

use std::collections::BTreeMap;
use std::path::Path;

use kiloslot_proto::commands::{self, OUT_OF_SCOPE, OutOfScope};
use kiloslot_server::config::{DIRECTIVES, Directive, Traits};

fn page(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)
}

/// Compares the rows of the table that starts with `heading`.
fn check_table(name: &str, heading: &str, rows: impl Iterator<Item = Vec<String>>) {
    let text = std::fs::read_to_string(page(name)).unwrap();
    let rule = format!("{heading}\n{}|\n", "|---".repeat(heading.matches('|').count() - 1));
    let (before, rest) = text.split_once(&rule).unwrap_or_else(|| panic!("{name} has no table {heading}"));
    let after = String::from_iter(rest.split_inclusive('\n').skip_while(|line| line.starts_with('|')));
    let rows = String::from_iter(rows.map(|cells| format!("| {} |\n", cells.join(" | "))));
    let wanted = [before, &rule, &rows, &after].concat();
    if std::env::var_os("KILOSLOT_WRITE_DOCS").is_some() {
        std::fs::write(page(name), wanted).unwrap();
    } else {
        assert!(
            text == wanted,
            "docs/{name} is out of date: run KILOSLOT_WRITE_DOCS=1 cargo test --test compat manual"
        );
    }
}

fn grouped<'a>(items: impl Iterator<Item = (&'a str, String)>) -> impl Iterator<Item = (String, String)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    items.for_each(|(group, item)| groups.entry(group).or_default().push(item));
    groups.into_iter().map(|(group, items)| (group.into(), items.join(", ")))
}

#[test]
fn the_commands_are_listed() {
    let is_present =
        |command: &&commands::Command| command.reason_for_absence().is_none() && command.own_name() != "help";
    let shown = |command: &commands::Command| match Vec::from_iter(
        command.subcommands().iter().filter(is_present).map(|it| it.own_name()),
    ) {
        own if own.is_empty() => command.name.to_uppercase(),
        own => format!("{} ({})", command.name, own.join(" ")).to_uppercase(),
    };
    // The page tells of Redis Cluster's commands in a section of their own.
    let present = commands::public().filter(is_present).filter(|it| !it.is_subcommand() && it.family != "cluster");
    let rows = grouped(present.map(|command| (command.family, shown(command))));
    check_table("compatibility.md", "| family | commands |", rows.map(|(family, names)| vec![family, names]));

    let absent =
        commands::public().filter_map(|it| Some((it.reason_for_absence()?, it.name.replace('|', " ").to_uppercase())));
    check_table("compatibility.md", "| absent | why |", grouped(absent).map(|(reason, names)| vec![names, reason]));

    let shown = |name: &&str| name.replace('|', " ").replace('.', ".\\*").to_uppercase();
    let row =
        |family: &OutOfScope| vec![Vec::from_iter(family.names.iter().map(shown)).join(", "), family.reason.into()];
    check_table("compatibility.md", "| out of scope | why |", OUT_OF_SCOPE.iter().map(row));
}

#[test]
fn the_directives_are_listed() {
    let row = |directive: &Directive| {
        let default = if directive.default.is_empty() { String::new() } else { format!("`{}`", directive.default) };
        let when = if directive.is(Traits::FIXED) { "no" } else { "yes" };
        vec![format!("`{}`", directive.name), default, when.into(), directive.summary.into()]
    };
    let applied = DIRECTIVES.iter().filter(|directive| !directive.is(Traits::IGNORED));
    check_table("configuration.md", "| directive | default | CONFIG SET | meaning |", applied.map(row));

    let ignored =
        DIRECTIVES.iter().filter(|it| it.is(Traits::IGNORED)).map(|it| (it.summary, format!("`{}`", it.name)));
    check_table(
        "configuration.md",
        "| directives | why not |",
        grouped(ignored).map(|(reason, names)| vec![names, reason]),
    );
}

/// Each field of their `Config` is a setting.
#[test]
fn the_settings_of_proxies_and_dashboards_are_listed() {
    let manual = std::fs::read_to_string(page("configuration.md")).unwrap();
    let sources = [
        ("", include_str!("../../proxy/src/config.rs")),
        ("", include_str!("../../dashboard/src/config.rs")),
        ("tls-", include_str!("../../settings/src/tls.rs")),
    ];
    for (prefix, source) in sources {
        let fields = source.split_once("pub struct ").unwrap().1.split_once("\n}").unwrap().0;
        let fields = fields.lines().filter_map(|line| Some(line.strip_prefix("    pub ")?.split_once(':')?.0));
        let names = Vec::from_iter(fields.filter(|&name| name != "tls").map(|name| name.replace('_', "-")));
        let missing = Vec::from_iter(names.iter().filter(|name| !manual.contains(&format!("`{prefix}{name}`"))));
        assert!(!names.is_empty() && missing.is_empty(), "docs/configuration.md lacks {missing:?}");
    }
}
