//! Reads, watches and swaps the topology, in etcd or in a file.
