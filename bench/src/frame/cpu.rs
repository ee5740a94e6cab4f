//! Which core a process runs on, and how much of it the process has used.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// One of the first two cores that the benchmark may use.
#[derive(Clone, Copy)]
pub enum Core {
    /// For the process that is measured, alone.
    Measured,
    /// For the load and everything else.
    Other,
}

impl Core {
    pub fn number(self) -> Result<usize> {
        // SAFETY: an all-zero set is valid, and the calls touch no more than its size.
        let allowed: Vec<_> = unsafe {
            let mut set = std::mem::zeroed();
            libc::sched_getaffinity(std::process::id() as libc::pid_t, size_of_val(&set), &mut set);
            (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &set)).collect()
        };
        allowed.get(self as usize).copied().context("benchmarks need two cores")
    }

    /// Moves all threads of a process here.
    pub fn pin(self, process: u32) -> Result<()> {
        for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
            self.pin_thread(thread?.file_name().to_string_lossy().parse()?)?;
        }
        Ok(())
    }

    /// 0 is the calling thread. The main thread must stay free, since [`number`](Self::number) asks it.
    pub fn pin_thread(self, thread: libc::pid_t) -> Result<()> {
        let core = self.number()?;
        // SAFETY: as above.
        let failed = unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(core, &mut set);
            libc::sched_setaffinity(thread, size_of_val(&set), &set) != 0
        };
        let error = io::Error::last_os_error();
        ensure!(!failed || error.raw_os_error() == Some(libc::ESRCH), "cannot pin a thread: {error}");
        Ok(())
    }
}

/// User and system time so far, of all threads of these processes.
pub fn cpu_time(processes: &[u32]) -> Result<Duration> {
    let of_one = |&process: &u32| {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: both calls write only to the variables that they are given.
        let found = unsafe {
            libc::clock_getcpuclockid(process as libc::pid_t, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        ensure!(found, "process {process} has ended");
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    };
    processes.iter().map(of_one).sum()
}

pub fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let (cpus, kernel, load) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"), read("/proc/loadavg"));
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{}, {} cores, Linux {}, load average {}",
        model.map_or("unknown processor", |(_, name)| name),
        std::thread::available_parallelism().map_or(0, usize::from),
        kernel.trim(),
        load.split(' ').next().unwrap_or_default()
    )
}
