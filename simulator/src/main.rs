//! Runs the shipped code of a whole cluster in one thread, through faults that a seed draws. See docs/simulator.md.
//!
//! ```text
//!  plan ──▶ faults, operators ──▶ cluster ◀── client ◀── workloads, each with its check
//!                                    │
//!                 world: scheduler, network, disks, clocks, coordinator
//! ```

mod client;
mod cluster;
mod connection;
mod draw;
mod faults;
mod isolation;
mod plan;
mod run;
mod workloads;
mod world;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use kiloslot_host::time::{Instant, unix_time};

use self::run::Report;
use self::world::trace::Detail;

#[global_allocator]
static ALLOCATOR: world::memory::Counting = world::memory::Counting;

/// Simulates a cluster for each seed, and checks that it keeps its promises
#[derive(Parser)]
struct Options {
    /// Seeds, or ranges such as 0..1000 [default: from the time of day on, until one fails]
    #[arg(value_parser = seeds)]
    seeds: Vec<std::ops::Range<u64>>,
    /// What to print of each run. Without it, the events of the first that fails are printed
    #[arg(long, value_name = "DETAIL")]
    trace: Option<Detail>,
    /// Go on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Print each run's digest, which is the same whenever the same build runs that seed
    #[arg(long)]
    digests: bool,
}

fn seeds(text: &str) -> Result<std::ops::Range<u64>, String> {
    let number = |text: &str| text.parse::<u64>().map_err(|_| format!("{text:?} is not a seed"));
    let range = match text.split_once("..") {
        Some((first, end)) => number(first)?..number(end)?,
        None => number(text)?..number(text)?.saturating_add(1),
    };
    if range.is_empty() { Err("the range is empty".into()) } else { Ok(range) }
}

#[derive(Default)]
struct Totals {
    runs: u64,
    failures: u64,
    simulated: Duration,
    /// How often each thing happened, and in how many runs.
    counts: BTreeMap<String, (u64, u64)>,
}

impl Totals {
    fn add(&mut self, report: Report) {
        (self.runs, self.simulated) = (self.runs + 1, self.simulated + report.simulated);
        self.failures += u64::from(report.violation.is_some());
        for (name, count) in report.counts {
            let (total, runs) = self.counts.entry(name).or_default();
            (*total, *runs) = (*total + count, *runs + 1);
        }
    }

    fn summary(&self, took: Duration) -> String {
        let Self { runs, failures, simulated, .. } = self;
        let (simulated, took) = (simulated.as_secs_f64(), took.as_secs_f64());
        format!(
            "{runs} seeds, {failures} failed: {simulated:.0} simulated seconds in {took:.1}, {:.0} for each",
            simulated / took
        )
    }
}

fn main() -> anyhow::Result<ExitCode> {
    let (mut options, started, mut totals) = (Options::parse(), Instant::now(), Totals::default());
    if options.seeds.is_empty() {
        options.seeds.push(unix_time().as_secs() * 1_000_000..u64::MAX);
    }
    // SAFETY: this process never starts a thread.
    let run = |seed, detail| unsafe { isolation::run_apart(seed, detail) };
    for seed in options.seeds.into_iter().flatten() {
        let report = run(seed, options.trace.unwrap_or(Detail::Nothing))?;
        if options.digests {
            println!("seed {seed} has the digest {:016x}", report.digest);
        }
        if let Some(violation) = &report.violation {
            if options.trace.is_none() && !options.keep_going {
                run(seed, Detail::Events)?;
            }
            println!("seed {seed} FAILED: {violation}");
        }
        totals.add(report);
        if totals.failures > 0 && !options.keep_going {
            break;
        } else if totals.runs % 1000 == 0 {
            eprintln!("up to seed {seed}: {}", totals.summary(started.elapsed()));
        }
    }
    if totals.runs > 1 && (totals.failures == 0 || options.keep_going) {
        println!("{:>12} {:>8}", "times", "seeds");
        totals.counts.iter().for_each(|(name, (total, runs))| println!("{total:12} {runs:8}  {name}"));
    }
    println!("{}", totals.summary(started.elapsed()));
    Ok(if totals.failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
