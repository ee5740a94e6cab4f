//! The `kiloslot` binary: one subcommand for each kind of process, and `up` and `admin` for operators.

mod admin;
mod logging;
mod up;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: kiloslot_server::allocator::Allocator = kiloslot_server::allocator::Allocator;

/// A Redis cluster that clients cannot tell from one Redis.
#[derive(Parser)]
#[command(name = "kiloslot", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine. Redis directives, such as --maxmemory 1gb, go to every server
    Up(up::Options),
    /// Run a storage server. It takes redis-server's arguments, and --coordinator URL --group N to join a cluster
    Server {
        /// A redis.conf, then directives such as --port 7001. $KILOSLOT_REQUIREPASS stands for --requirepass
        #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "FILE] [--DIRECTIVE VALUE")]
        args: Vec<OsString>,
    },
    /// Run a proxy, which is what clients connect to
    Proxy(kiloslot_proxy::Options),
    /// Run a dashboard: the web page, the HTTP API, and the controller of moves and failovers
    Dashboard(kiloslot_dashboard::Options),
    /// Look at a cluster and reshape it, through its dashboard
    Admin(admin::Options),
    /// Verify an RDB file, an append-only file, or all of these in a server's folder
    Check {
        path: std::path::PathBuf,
        /// Keep what can be read of a damaged file, with the original beside it
        #[arg(long)]
        fix: bool,
    },
    /// Print a script that completes kiloslot's commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: std::path::PathBuf },
    /// Print the OpenAPI description of the dashboard's API
    Openapi,
}

fn main() -> ExitCode {
    end_process_on_panic();
    let cli = Cli::parse_from(up::set_directives_apart(std::env::args_os()));
    // A server starts its log itself, once it has read where that should go.
    if !matches!(cli.command, Command::Server { .. }) {
        drop(logging::start());
    }
    if matches!(cli.command, Command::Server { .. } | Command::Proxy(_) | Command::Dashboard(_) | Command::Up(_)) {
        raise_descriptor_limit();
    }
    let outcome: anyhow::Result<()> = match cli.command {
        Command::Up(options) => up::run(options),
        // SAFETY: no thread has been started, and the log has none.
        Command::Server { args } => unsafe { kiloslot_server::run(with_password(args), logging::start) },
        Command::Admin(options) => admin::run(options),
        Command::Proxy(options) => kiloslot_proxy::run(options),
        Command::Dashboard(options) => on_own_stack(|| kiloslot_dashboard::run(options)),
        Command::Check { path, fix } => kiloslot_server::disk::check(&path, fix, &mut std::io::stdout()),
        Command::Completions { shell } => print_completions(shell),
        Command::Man { folder } => clap_mangen::generate_to(Cli::command(), &folder)
            .with_context(|| format!("cannot write to {}", folder.display())),
        Command::Openapi => print(format!("{:#}\n", kiloslot_dashboard::api::openapi::document()).as_bytes()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // It may quote a file, or what another process said.
            eprintln!("kiloslot: {}", kiloslot_proto::printable::tame(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

/// The main thread's stack is only as big as `ulimit -s` happens to be.
fn on_own_stack(run: impl FnOnce() -> anyhow::Result<()> + Send + 'static) -> anyhow::Result<()> {
    const STACK_BYTES: usize = 8 << 20;
    let thread = std::thread::Builder::new().name("dashboard".into()).stack_size(STACK_BYTES).spawn(run)?;
    thread.join().expect("a panic ends the process")
}

/// A process that lived on without one of its threads or tasks would look healthy and not do that one's job.
fn end_process_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        // SAFETY: it has no preconditions. Unlike `exit` it runs no handlers, which other threads might be in.
        unsafe { libc::_exit(101) }
    }));
}

/// Adds the password from the environment, where other users cannot read it. It overrides the file, and a flag it.
fn with_password(mut args: Vec<OsString>) -> Vec<OsString> {
    if let Some(password) = std::env::var_os("KILOSLOT_REQUIREPASS").filter(|password| !password.is_empty()) {
        let files = args.first().map_or(0, |first| usize::from(!first.as_encoded_bytes().starts_with(b"--")));
        args.splice(files..files, ["--requirepass".into(), password]);
    }
    args
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kiloslot", &mut script);
    print(&script)
}

fn print(text: &[u8]) -> anyhow::Result<()> {
    Ok(std::io::Write::write_all(&mut std::io::stdout(), text)?)
}

/// The soft limit is often 1,024, far below what `maxclients` allows, or what a dashboard needs for 1,000 groups.
fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
