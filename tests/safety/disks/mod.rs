//! A disk that has failed, or an AOF that has no base yet, makes nothing safe, and stops no more than it must.

mod across_groups;
mod primaries;
mod replicas;

use kiloslot_testkit::{Cluster, Process};

#[derive(Clone, Copy)]
enum Fault {
    Write,
    Sync,
}

/// A disk that fails until it is mended.
struct Failure {
    server: (u32, usize),
    tracer: Option<Process>,
}

impl Fault {
    /// What the server says of it.
    fn cause(self) -> &'static str {
        match self {
            Self::Write => "File too large",
            Self::Sync => "Input/output error",
        }
    }

    fn strike(self, cluster: &mut Cluster, group: u32, index: usize) -> Failure {
        let tracer = match self {
            Self::Write => {
                crate::fill_disk(cluster, group, index);
                None
            }
            Self::Sync => Some(cluster.server(group, index).fail_syncs()),
        };
        Failure { server: (group, index), tracer }
    }
}

impl Failure {
    fn mend(self, cluster: &mut Cluster) {
        self.tracer.into_iter().for_each(|mut tracer| _ = tracer.terminate());
        cluster.server(self.server.0, self.server.1).limit_file_size(None);
    }
}
