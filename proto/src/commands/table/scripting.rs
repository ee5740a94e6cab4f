//! Commands about Lua scripts and functions.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "scripting", category: SCRIPTING, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("eval", -3).counted_keys(2, RW | ACCESS | UPDATE).no_script().while_stale().skip_monitor()
        .no_mandatory_keys().may_replicate().script(ScriptBy::Source)
        .about("2.6.0", "script numkeys [key...] [arg...]", "Runs a Lua script."),
    command("eval_ro", -3).counted_keys(2, RO | ACCESS).read().no_script().while_stale().skip_monitor()
        .no_mandatory_keys().script(ScriptBy::Source)
        .about("7.0.0", "script numkeys [key...] [arg...]", "Runs a Lua script that may not write."),
    command("evalsha", -3).counted_keys(2, RW | ACCESS | UPDATE).no_script().while_stale().skip_monitor()
        .no_mandatory_keys().may_replicate().script(ScriptBy::Sha)
        .about("2.6.0", "sha1 numkeys [key...] [arg...]", "Runs a loaded script by its SHA-1."),
    command("evalsha_ro", -3).counted_keys(2, RO | ACCESS).read().no_script().while_stale().skip_monitor()
        .no_mandatory_keys().script(ScriptBy::Sha)
        .about("7.0.0", "sha1 numkeys [key...] [arg...]", "Runs a loaded script that may not write."),
    command("fcall", -3).counted_keys(2, RW | ACCESS | UPDATE).no_script().while_stale().skip_monitor()
        .no_mandatory_keys().may_replicate().script(ScriptBy::FunctionName)
        .about("7.0.0", "function numkeys [key...] [arg...]", "Calls a function of a loaded library."),
    command("fcall_ro", -3).counted_keys(2, RO | ACCESS).read().no_script().while_stale().skip_monitor()
        .no_mandatory_keys().script(ScriptBy::FunctionName)
        .about("7.0.0", "function numkeys [key...] [arg...]", "Calls a function that may not write."),
    command("function", -2).about_process()
        .about("7.0.0", "", "Commands about libraries of Lua functions."),
    command("function|delete", 3).no_script().changes_functions().audited(Audit::Functions)
        .about("7.0.0", "library-name", "Deletes a library."),
    command("function|dump", 2).no_script()
        .about("7.0.0", "", "Serialises all libraries for FUNCTION RESTORE."),
    command("function|flush", -2).no_script().changes_functions().audited(Audit::Functions)
        .about("7.0.0", "[ASYNC|SYNC]", "Deletes all libraries."),
    command("function|help", 2).any_state().describes()
        .about("7.0.0", "", "Lists the subcommands."),
    command("function|kill", 2).no_script().while_busy()
        .about("7.0.0", "", "Stops the running function, unless it has written."),
    command("function|list", -2).no_script()
        .about("7.0.0", "[LIBRARYNAME library-name-pattern] [WITHCODE]",
            "Describes the libraries and their functions."),
    command("function|load", -3).grows().no_script().changes_functions().audited(Audit::Functions)
        .about("7.0.0", "[REPLACE] function-code", "Loads a library from its source."),
    command("function|restore", -3).grows().no_script().changes_functions().audited(Audit::Functions)
        .about("7.0.0", "serialized-value [FLUSH|APPEND|REPLACE]", "Loads libraries from the output of FUNCTION DUMP."),
    command("function|stats", 2).no_script().while_busy()
        .about("7.0.0", "", "Describes the running function and counts the loaded ones."),
    command("script", -2).about_process()
        .about("2.6.0", "", "Commands about Lua scripts."),
    command("script|debug", -3).no_script()
        .about("3.2.0", "<YES|SYNC|NO> [engine]", "Turns the Lua debugger on or off."),
    command("script|exists", -3).no_script()
        .about("2.6.0", "sha1...", "Says which of the scripts are loaded."),
    command("script|flush", -2).no_script()
        .about("2.6.0", "[ASYNC|SYNC]", "Forgets all scripts."),
    command("script|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("script|kill", 2).no_script().while_busy()
        .about("2.6.0", "", "Stops the running script, unless it has written."),
    command("script|load", 3).no_script().while_stale()
        .about("2.6.0", "script", "Loads a script and gives its SHA-1."),
    command("script|show", 3).no_script().while_stale().new_name()
        .about("8.0.0", "sha1", "Gives a loaded script's source."),
];
