//! The command line of `kiloslot proxy`.

use kiloslot_coordinator::DEFAULT_CLUSTER;
use kiloslot_settings::Sources;

use crate::config::Config;

#[derive(clap::Args)]
pub struct Options {
    /// etcd://host:port[,host:port] or file:DIR
    #[arg(long, value_name = "URL", env = "KILOSLOT_COORDINATOR")]
    pub coordinator: String,
    /// Tells apart clusters that share a coordinator
    #[arg(long, value_name = "NAME", env = "KILOSLOT_CLUSTER", default_value = DEFAULT_CLUSTER)]
    pub cluster: String,
    /// Where clients connect [default: 127.0.0.1:19000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The address that others are told to use, if it is not the one that is bound
    #[arg(long, value_name = "ADDR")]
    announce: Option<String>,
    /// [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
    #[command(flatten)]
    settings: Sources,
}

impl Options {
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        let flags = [
            ("listen", self.listen.clone()),
            ("announce", self.announce.clone()),
            ("threads", self.threads.map(|threads| threads.to_string())),
        ];
        let given = flags.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
        let mut settings = self.settings.clone();
        settings.set.extend(given);
        Config::load(&settings)
    }
}
