//! The directives that apply. A row's comment is also its line in docs/configuration.md.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::directive::{Directive, Traits, settings_table, takes_many_words};
use super::syntax::*;
use super::values::*;

settings_table! {
    /// The coordinator's URL. Without one, the server is a plain single Redis.
    coordinator: Option<String> = "", Optional(Text), FIXED, SECRET;
    /// The cluster's name, where several share one etcd.
    cluster: String = "default", Text, FIXED;
    /// The group that this server joins.
    group: Option<u32> = "", Optional(Integer(1, INT)), FIXED;
    /// The rack or data centre that this server is in.
    zone: String = "", Text, FIXED;
    /// `replicated` holds each reply until all in-sync replicas have what it reflects; `async` does not wait.
    durability: Durability = "replicated", Choice;
    /// Writes are refused while the group's in-sync set, the primary included, is smaller than this.
    min_in_sync: usize = "1", Integer(1, INT);
    /// The milliseconds of silence that cost a replica its place in the in-sync set. The read lease is half of it.
    in_sync_timeout: u64 = "1500", Integer(400, 600_000), FIXED;

    /// The addresses to listen on. One with a leading `-` is skipped if the machine lacks it.
    bind: Vec<BindAddress> = "127.0.0.1 -::1", Structured, FIXED;
    /// The TCP port. With 0, a free one is chosen and logged.
    port: u16 = "6379", Integer(0, 65535), FIXED;
    /// The port of `/metrics`, `/healthz` and `/readyz`, on the first address of `bind`; 0 for none.
    http_port: u16 = "0", Integer(0, 65535), FIXED;
    /// Whether that port speaks TLS, with `tls-cert-file`. It asks no client for a certificate.
    http_tls: bool = "no", YesNo, FIXED;
    /// The length of the queue of connections not yet accepted.
    tcp_backlog: i32 = "511", Integer(0, INT), FIXED;
    /// Seconds of silence before the kernel probes a connection; 0 for never.
    tcp_keepalive: u64 = "300", Integer(0, INT);
    /// The path of a Unix socket to listen on as well.
    unixsocket: Option<String> = "", Optional(Text), FIXED;
    /// That socket's permissions, in octal; 0 leaves them to the umask.
    unixsocketperm: u32 = "0", Octal, FIXED;
    /// Seconds after which an idle client is closed; 0 for never.
    timeout: u64 = "0", Integer(0, INT);
    /// The most connections at once.
    maxclients: usize = "10000", Integer(1, u32::MAX as i128);
    /// The longest argument or string value.
    proto_max_bulk_len: usize = "536870912", Memory(1 << 20, LONG);
    /// The most input that one client may have waiting.
    client_query_buffer_limit: usize = "1073741824", Memory(1 << 20, LONG);
    /// For each class of client: the hard limit on unread output, the soft limit, and the seconds allowed above it.
    client_output_buffer_limit: OutputLimits =
        "normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60", Structured;

    /// The port for connections with TLS; 0 for none. With it, `port 0` leaves no port without TLS.
    tls_port: u16 = "0", Integer(0, 65535), FIXED;
    /// This server's certificate chain, in PEM. It is read again when it changes, as the next two are.
    tls_cert_file: Option<String> = "", Optional(Text), FIXED;
    /// That certificate's key.
    tls_key_file: Option<String> = "", Optional(Text), FIXED;
    /// The authorities that the certificates of clients and of other servers must come from.
    tls_ca_cert_file: Option<String> = "", Optional(Text), FIXED;
    /// Whether a client on `tls-port` must show a certificate: `yes`, `no` or `optional`.
    tls_auth_clients: TlsAuthClients = "yes", Choice, FIXED;
    /// Whether a replica outside a cluster connects to its primary with TLS.
    tls_replication: bool = "no", YesNo, FIXED;
    /// Whether the cluster's processes reach this server at `tls-port`, and it reaches other servers with TLS.
    tls_cluster: bool = "no", YesNo, FIXED;

    /// Whether to leave the terminal and run in the background.
    daemonize: bool = "no", YesNo, FIXED;
    /// A file that holds the process id while the server runs.
    pidfile: Option<String> = "", Optional(Text), FIXED;
    /// The file that the log is appended to; standard error if empty.
    logfile: Option<String> = "", Optional(Text), FIXED;
    /// `debug`, `verbose`, `notice`, `warning` or `nothing`.
    loglevel: LogLevel = "notice", Choice;
    /// The number of databases.
    databases: usize = "16", Integer(1, 1024), FIXED;

    /// The password of the `default` user.
    requirepass: Option<String> = "", Optional(Text), SECRET;
    /// Whether clients from other machines are refused while the `default` user has no password.
    protected_mode: bool = "yes", YesNo;
    /// The file of users, for the start, ACL LOAD and ACL SAVE.
    aclfile: Option<String> = "", Optional(Text), FIXED;
    /// The most entries in ACL LOG.
    acllog_max_len: usize = "128", Integer(0, LONG);
    /// Whether a new user starts with `allchannels` or `resetchannels`.
    acl_pubsub_default: DefaultChannels = "resetchannels", Choice;
    /// Who may send DEBUG: `no`, `yes` or `local`.
    enable_debug_command: Permission = "no", Choice, FIXED;
    /// Who may change `dir` and `dbfilename` with CONFIG SET: `no`, `yes` or `local`.
    enable_protected_configs: Permission = "no", Choice, FIXED;

    /// The memory above which keys are evicted or writes refused; 0 for no limit.
    maxmemory: u64 = "0", Memory(0, u64::MAX as i128);
    /// The bytes, or the percentage of `maxmemory`, above which all clients' buffers cost the biggest its connection;
    /// 0 for no limit.
    maxmemory_clients: Share = "0", Structured, LENIENT;
    /// Which keys are evicted: `noeviction`, `volatile-ttl`, or `allkeys-` or `volatile-` with `lru`, `lrm`, `lfu` or
    /// `random`.
    maxmemory_policy: EvictionPolicy = "noeviction", Choice;
    /// How many keys are compared to choose one to evict.
    maxmemory_samples: usize = "5", Integer(1, INT);
    /// Whether keys and values are moved out of sparse pages, so that those go back to the system.
    activedefrag: bool = "yes", YesNo;
    /// How slowly the LFU counter rises.
    lfu_log_factor: u32 = "10", Integer(0, INT);
    /// The idle minutes that take one off the LFU counter; 0 for never.
    lfu_decay_time: u32 = "1", Integer(0, INT);
    /// The size above which a HyperLogLog counter takes its dense form.
    hll_sparse_max_bytes: usize = "3000", Memory(0, LONG);
    /// The most fields of a compact hash, which keeps them in the order of their arrival.
    hash_max_listpack_entries: usize = "512", Integer(0, LONG);
    /// The longest field or value of a compact hash.
    hash_max_listpack_value: usize = "64", Memory(0, LONG);
    /// The most members of a compact set of integers, which keeps them in ascending order.
    set_max_intset_entries: usize = "512", Integer(0, LONG);
    /// The most members of a sorted set that has no table to find them by name.
    zset_max_listpack_entries: usize = "128", Integer(0, LONG);
    /// The longest member of such a sorted set.
    zset_max_listpack_value: usize = "64", Memory(0, LONG);
    /// The most entries in one block of a stream, which is the step of approximate trimming; 0 for no limit.
    stream_node_max_entries: usize = "100", Integer(0, LONG);
    /// The most bytes in one block of a stream; 0 for no limit.
    stream_node_max_bytes: usize = "4096", Memory(0, LONG);
    /// The seconds for which a stream remembers a producer's idempotent id, unless XCFGSET has said otherwise.
    stream_idmp_duration: u64 = "100", Integer(1, 86_400), SECOND_LEVEL;
    /// How many of each producer's ids such a stream remembers.
    stream_idmp_maxsize: usize = "100", Integer(1, 10_000), SECOND_LEVEL;
    /// The most keys remembered for client-side caching; 0 for no limit.
    tracking_table_max_keys: usize = "1000000", Integer(0, LONG);

    /// The keyspace notifications to publish, in Redis's letters.
    notify_keyspace_events: Events = "", Structured;
    /// The microseconds above which a command enters the slow log; negative for none.
    slowlog_log_slower_than: i64 = "10000", Integer(-1, LONG);
    /// The milliseconds from which LATENCY records an event; 0 for none.
    latency_monitor_threshold: u64 = "0", Integer(0, LONG);
    /// The most entries in the slow log.
    slowlog_max_len: usize = "128", Integer(0, LONG);
    /// The most arguments that an entry of the slow log, or of the other two logs, shows.
    slowlog_entry_max_argc: usize = "32", Integer(2, INT), SECOND_LEVEL;
    /// The most bytes that it shows of each.
    slowlog_entry_max_string_len: usize = "128", Integer(1, LONG), SECOND_LEVEL;
    /// The bytes from which a request enters the log of large requests; negative for none.
    commandlog_request_larger_than: i64 = "1048576", Integer(-1, LONG), SECOND_LEVEL;
    /// The most entries in that log.
    commandlog_large_request_max_len: usize = "128", Integer(0, LONG), SECOND_LEVEL;
    /// The bytes from which a reply puts its request into the log of large replies; negative for none.
    commandlog_reply_larger_than: i64 = "1048576", Integer(-1, LONG), SECOND_LEVEL;
    /// The most entries in that log.
    commandlog_large_reply_max_len: usize = "128", Integer(0, LONG), SECOND_LEVEL;
    /// The milliseconds that a script runs before other clients are told BUSY and may kill it; 0 for never.
    busy_reply_threshold: u64 = "5000", Integer(0, LONG);
    /// The most memory that a script may use; 0 for no limit. Scripts across groups start with a small share and take
    /// turns at the whole, so all together use at most 2.5 times this.
    script_max_memory: usize = "2147483648", Memory(0, LONG);

    /// The folder of the server's files.
    dir: PathBuf = ".", Folder, PROTECTED;
    /// The snapshot's name.
    dbfilename: String = "dump.rdb", FileName("dbfilename"), PROTECTED;
    /// Pairs of seconds and changes: a snapshot is taken when both of a pair have passed. Empty for never.
    save: Vec<SaveRule> = "3600 1 300 100 60 10000", Structured;
    /// Whether writes are refused while snapshots fail.
    stop_writes_on_bgsave_error: bool = "yes", YesNo;
    /// Whether strings in a snapshot are compressed.
    rdbcompression: bool = "yes", YesNo;
    /// Whether a snapshot's checksum is written and checked.
    rdbchecksum: bool = "yes", YesNo, FIXED;
    /// Microseconds of pause after each key of a snapshot, for tests.
    rdb_key_save_delay: i64 = "0", Integer(-INT - 1, INT), HIDDEN;
    /// Whether writes are logged to the append-only file.
    appendonly: bool = "no", YesNo;
    /// When that file is synced to disk: `always`, `everysec` or `no`.
    appendfsync: AppendFsync = "everysec", Choice;
    /// The start of the names of that file's parts.
    appendfilename: String = "appendonly.aof", FileName("appendfilename"), FIXED;
    /// The folder, within `dir`, of those parts.
    appenddirname: String = "appendonlydir", FileName("appenddirname"), FIXED;
    /// The growth since the last rewrite that starts the next; 0 for never.
    auto_aof_rewrite_percentage: u64 = "100", Integer(0, INT);
    /// The size below which the file is not rewritten.
    auto_aof_rewrite_min_size: u64 = "67108864", Memory(0, LONG);
    /// Whether a torn tail is cut off at the start; otherwise it stops the start.
    aof_load_truncated: bool = "yes", YesNo;
    /// Whether a command of the AOF that fails is left out at the start; otherwise it stops the start.
    aof_skip_failed_commands: bool = "no", YesNo, FIXED;

    /// The host and port of a primary to follow, outside a cluster.
    replicaof: Option<(String, u16)> = "", Structured, FIXED;
    /// The user that this server logs in to its primary as.
    masteruser: Option<String> = "", Optional(Text);
    /// That user's password.
    masterauth: Option<String> = "", Optional(Text), SECRET;
    /// Whether a replica refuses writes.
    replica_read_only: bool = "yes", YesNo;
    /// Whether a replica answers reads while it has lost its primary.
    replica_serve_stale_data: bool = "yes", YesNo;
    /// The replica with the lowest is promoted first; one with 0, never.
    replica_priority: u32 = "100", Integer(0, INT);
    /// The host by which others reach this server, if not the one that it binds.
    replica_announce_ip: Option<String> = "", Optional(Text);
    /// The port by which others reach this server; 0 for the one that it binds.
    replica_announce_port: u16 = "0", Integer(0, 65535);
    /// How much of the latest writes is kept for replicas that reconnect.
    repl_backlog_size: usize = "1048576", Memory(1, LONG);
    /// The seconds without a replica after which a primary outside a group frees that backlog; 0 for never.
    repl_backlog_ttl: u64 = "3600", Integer(0, INT);
    /// The seconds that a server which is stopping waits for its replicas to catch up.
    shutdown_timeout: u64 = "10", Integer(0, INT);
    /// The seconds of silence that break a replication link.
    repl_timeout: u64 = "60", Integer(1, INT);
    /// The seconds between a primary's pings to its replicas.
    repl_ping_replica_period: u64 = "10", Integer(1, INT);
    /// Writes are refused while fewer replicas than this keep up.
    min_replicas_to_write: usize = "0", Integer(0, INT);
    /// The seconds of lag within which a replica keeps up.
    min_replicas_max_lag: u64 = "10", Integer(0, INT);
}
