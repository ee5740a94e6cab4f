//! All that is done to a cluster. A seed draws which kinds are on, and each fault clears up after itself.

mod coordinator;
mod disks;
mod drill;
mod folders;
mod network;
mod operators;
mod processes;
mod storm;

use futures_util::future::LocalBoxFuture;

pub use self::storm::Storm;
use crate::plan::Mode::{self, Cache, Drill, Headless, Maintenance};

/// `None` if it does not apply at the moment.
type Strike = fn(&'static Storm) -> LocalBoxFuture<'static, Option<()>>;

#[derive(Clone, Copy)]
struct Fault {
    strike: Strike,
    /// Of a hundred seeds, so many have it.
    share: u32,
    /// Where it is allowed besides in a storm.
    modes: &'static [Mode],
}

macro_rules! faults {
    ($($strike:path, $share:literal, [$($mode:ident),*];)*) => {
        &[$(Fault { strike: |storm| Box::pin($strike(storm)), share: $share, modes: &[$($mode),*] }),*]
    };
}

const FAULTS: &[Fault] = faults! {
    processes::kill, 55, [Drill];
    processes::lose_power, 35, [Drill];
    processes::black_out, 20, [];
    processes::terminate, 15, [];
    processes::freeze, 35, [Drill];
    drill::abandon_requests, 15, [Drill];
    processes::stall, 20, [];
    processes::kill_dashboard, 10, [Headless];
    processes::kill_proxy, 10, [];
    processes::fill_memory, 10, [];
    processes::step_clock, 10, [Maintenance];
    network::isolate, 20, [Drill];
    network::split, 25, [];
    network::cut_path, 25, [];
    network::cut_from_coordinator, 25, [Headless];
    network::delay, 15, [];
    network::clog, 30, [];
    network::reset, 20, [];
    disks::fill, 25, [Drill];
    disks::fail, 20, [Drill];
    disks::slow_down, 20, [];
    coordinator::stop, 12, [Headless];
    coordinator::exceed_quota, 4, [Headless];
    coordinator::slow_down, 10, [Headless];
    coordinator::lose_topology, 10, [];
    folders::start_empty, 12, [];
    folders::lose_volume, 8, [Drill];
    folders::lose_files, 6, [];
    folders::start_on_old_copy, 10, [];
    folders::start_twin, 8, [];
    folders::start_on_foreign_folder, 4, [];
    folders::start_with_other_settings, 4, [];
    folders::swap_addresses, 8, [];
    folders::lend_address, 10, [];
    operators::migrate, 55, [Maintenance, Cache];
    operators::steer_moves, 12, [Maintenance];
    operators::rebalance, 8, [Maintenance];
    operators::promote, 35, [Maintenance];
    operators::force_promotion, 8, [];
    operators::restart, 8, [Maintenance];
    operators::add_replica, 12, [Maintenance];
    operators::remove_replica, 10, [Maintenance];
    operators::add_group, 12, [Maintenance];
    operators::remove_group, 12, [Maintenance];
    operators::rewrite_files, 10, [Maintenance];
    operators::restore_intact_topology, 3, [];
};

/// Counts a fault, and puts it in the trace.
#[macro_export]
macro_rules! struck {
    ($name:literal $(, $($text:tt)*)?) => {{
        $crate::world::trace::count("fault", $name);
        $crate::say!("FAULT", "{}{}", $name, String::new() $(+ ": " + &format!($($text)*))?);
    }};
}
