//! Commands about connections.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "connection", category: CONNECTION, flags: Flags::ABOUT_PROCESS, rows: ROWS };

macro_rules! client_filters {
    () => {
        "[<TYPE|NOT-TYPE> <NORMAL|MASTER|PRIMARY|REPLICA|SLAVE|PUBSUB>] [<ID|NOT-ID> client-id...] \
         [<USER|NOT-USER> username] [<ADDR|NOT-ADDR> ip:port] [<LADDR|NOT-LADDR> ip:port] [<IP|NOT-IP> ip] \
         [<NAME|NOT-NAME> name] [<LIB-NAME|NOT-LIB-NAME> name] [<LIB-VER|NOT-LIB-VER> version] \
         [<FLAGS|NOT-FLAGS> flags] [<CAPA|NOT-CAPA> capabilities] [<DB|NOT-DB> db] [MAXAGE seconds] [IDLE seconds] \
         [SKIPME <YES|NO>]"
    };
}

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("auth", -2).no_script().any_state().fast().no_auth().while_busy().secrets(Secrets::All)
        .about("1.0.0", "[username] password", "Logs in as a user."),
    command("client", -2).keeps_caching()
        .about("2.4.0", "", "Commands about connections."),
    command("client|caching", 3).no_script().any_state()
        .about("6.0.0", "<YES|NO>", "Says whether the next command's keys are tracked."),
    command("client|capa", -3).no_script().any_state().while_busy().new_name()
        .about("8.0.0", "capability...", "Says what this connection's library can handle."),
    command("client|getname", 2).no_script().any_state()
        .about("2.6.9", "", "Gives this connection's name."),
    command("client|getredir", 2).no_script().any_state()
        .about("6.0.0", "", "Gives the connection that receives this one's invalidations."),
    command("client|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("client|id", 2).no_script().any_state()
        .about("5.0.0", "", "Gives this connection's id."),
    command("client|import-source", 3).no_script().any_state().new_name()
        .about("8.1.0", "<ON|OFF>", "Marks a connection as the source of an import, in Valkey's import mode."),
    command("client|info", 2).no_script().any_state()
        .about("6.2.0", "", "Describes this connection."),
    command("client|kill", -3).admin().no_script().any_state()
        .about("2.4.0", concat!("<ip:port|", client_filters!(), ">"), "Closes the connections that match."),
    command("client|list", -2).admin().no_script().any_state()
        .about("2.4.0", client_filters!(), "Describes connections, one a line."),
    command("client|no-evict", 3).admin().no_script().any_state()
        .about("7.0.0", "<ON|OFF>", "Exempts this connection from client eviction."),
    command("client|no-touch", 3).no_script().any_state().second_level()
        .about("7.2.0", "<ON|OFF>", "Keeps this connection's commands from counting as uses of their keys."),
    command("client|pause", -3).admin().no_script().any_state()
        .about("2.9.50", "timeout [WRITE|ALL]", "Holds all commands, or all writes, for a time."),
    command("client|reply", 3).no_script().any_state()
        .about("3.2.0", "<ON|OFF|SKIP>", "Turns replies on or off, or skips the next."),
    command("client|setinfo", 4).no_script().any_state()
        .about("7.2.0", "<LIB-NAME name|LIB-VER version>", "Records which library this connection uses."),
    command("client|setname", 3).no_script().any_state()
        .about("2.6.9", "connection-name", "Names this connection."),
    command("client|tracking", -3).no_script().any_state()
        .about("6.0.0", "<ON|OFF> [REDIRECT client-id] [<PREFIX prefix>...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Turns invalidation messages for a client-side cache on or off."),
    command("client|trackinginfo", 2).no_script().any_state()
        .about("6.2.0", "", "Describes this connection's tracking."),
    command("client|unblock", -3).admin().no_script().any_state()
        .about("5.0.0", "client-id [TIMEOUT|ERROR]", "Ends another connection's blocking command."),
    command("client|unpause", 2).admin().no_script().any_state()
        .about("6.2.0", "", "Ends a pause early."),
    command("echo", 2).any_state().fast().at_servers()
        .about("1.0.0", "message", "Replies with its argument."),
    command("hello", -1).no_script().any_state().fast().no_auth().while_busy().secrets(Secrets::Login)
        .about("6.0.0", "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol version, and may log in and name the connection."),
    command("ping", -1).fast().control(Control::Ping).at_servers()
        .about("1.0.0", "[message]", "Checks that the connection works."),
    command("quit", -1).no_script().any_state().fast().no_auth().while_busy().control(Control::Quit)
        .about("1.0.0", "", "Closes the connection after replying."),
    command("reset", 1).no_script().any_state().fast().no_auth().while_busy().control(Control::Reset)
        .about("6.2.0", "", "Puts the connection back in its initial state."),
    command("select", 2).any_state().fast()
        .control(Control::Select).at_servers().named_database(NamedDatabase::AllArguments)
        .about("1.0.0", "index", "Switches to another database."),
];
