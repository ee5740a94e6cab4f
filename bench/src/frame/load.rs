//! Load from redis-benchmark.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::{Core, cpu_time};

#[derive(Clone, Copy)]
pub struct Load {
    /// Words with spaces between. `__rand_int__` stands for a number below `keys`, and `VALUE` for a value.
    pub command: &'static str,
    pub requests: usize,
    pub pipeline: usize,
    pub clients: usize,
    pub keys: usize,
    pub value_bytes: usize,
    /// Whether each request has a connection of its own.
    pub reconnect: bool,
}

pub struct Cost {
    pub cpu_micros: f64,
    pub per_second: f64,
}

impl Load {
    /// 50 clients, 100,000 keys and values of 64 bytes.
    pub const fn new(command: &'static str, pipeline: usize, requests: usize) -> Self {
        Self { command, requests, pipeline, clients: 50, keys: 100_000, value_bytes: 64, reconnect: false }
    }

    /// Runs on [`Core::Other`], and gives the CPU time per request that `processes` used. An error reply fails it.
    pub fn measure(&self, addr: SocketAddr, processes: &[u32]) -> Result<Cost> {
        let requests = self.requests.next_multiple_of(self.pipeline * self.clients);
        let mut command = Command::new("taskset");
        command.args(["-c", &Core::Other.number()?.to_string(), "redis-benchmark", "--csv"]);
        command.args(["-h", &addr.ip().to_string()]);
        let numbers = [
            ("-p", addr.port().into()),
            ("-n", requests),
            ("-P", self.pipeline),
            ("-c", self.clients),
            ("-r", self.keys),
            ("-k", usize::from(!self.reconnect)),
        ];
        command.args(numbers.iter().flat_map(|(flag, number)| [flag.to_string(), number.to_string()]));
        if self.command == "SET key:__rand_int__ VALUE" {
            // The built-in form of the same command, whose value may be longer than an argument can be.
            command.args(["-t", "set", "-d", &self.value_bytes.to_string()]);
        } else {
            command.args(self.command.split(' ').map(|word| word.replace("VALUE", &"x".repeat(self.value_bytes))));
        }

        let (before, started) = (cpu_time(processes)?, Instant::now());
        let output = command.output().context("cannot run taskset")?;
        let (used, took) = (cpu_time(processes)? - before, started.elapsed());
        ensure!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(Cost {
            cpu_micros: used.as_secs_f64() * 1e6 / requests as f64,
            per_second: requests as f64 / took.as_secs_f64(),
        })
    }
}
