//! Redis's directives that do not apply here, each group under its reason.

use super::directive::{Directive, Traits, ignored_table, recall, remember, takes_many_words};
use super::syntax::*;

ignored_table! {
    "Lists choose the size of their own pages, and do not compress them." {
        "list-max-listpack-size": i64 = "-2", Integer(-INT - 1, INT);
        "list-compress-depth": i64 = "0", Integer(0, INT);
    }
    "Big values are always freed in the background." {
        "lazyfree-lazy-eviction": bool = "no", YesNo;
        "lazyfree-lazy-expire": bool = "no", YesNo;
        "lazyfree-lazy-server-del": bool = "no", YesNo;
        "lazyfree-lazy-user-del": bool = "no", YesNo;
        "lazyfree-lazy-user-flush": bool = "no", YesNo;
        "replica-lazy-flush": bool = "no", YesNo;
    }
    "Expiry, eviction and the growth of tables pace themselves." {
        "hz": i64 = "10", Integer(0, INT);
        "dynamic-hz": bool = "yes", YesNo;
        "activerehashing": bool = "yes", YesNo;
        "active-expire-effort": i64 = "1", Integer(1, 10);
        "maxmemory-eviction-tenacity": i64 = "10", Integer(0, 100);
        "loading-process-events-interval-bytes": i64 = "2097152", Integer(0, INT), FIXED, HIDDEN;
        "lazyexpire-nested-arbitrary-keys": bool = "yes", YesNo, HIDDEN, SECOND_LEVEL;
    }
    "Defragmentation paces itself, and the allocator is not jemalloc." {
        "active-defrag-cycle-min": i64 = "1", Integer(0, INT);
        "active-defrag-cycle-max": i64 = "25", Integer(0, INT);
        "active-defrag-threshold-lower": i64 = "10", Integer(0, INT);
        "active-defrag-threshold-upper": i64 = "100", Integer(0, INT);
        "active-defrag-ignore-bytes": i64 = "104857600", Memory(0, LONG);
        "active-defrag-max-scan-fields": i64 = "1000", Integer(0, LONG);
        "jemalloc-bg-thread": bool = "yes", YesNo;
        "disable-thp": bool = "yes", YesNo, FIXED;
        "active-defrag-cycle-us": i64 = "500", Integer(0, LONG), SECOND_LEVEL;
    }
    "One thread serves all clients; add groups to use more cores." {
        "io-threads": i64 = "1", Integer(1, 128), FIXED;
        "io-threads-do-reads": bool = "no", YesNo, FIXED;
        "io-threads-always-active": bool = "no", YesNo, HIDDEN, SECOND_LEVEL;
        "events-per-io-thread": i64 = "2", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "min-io-threads-avoid-copy-reply": i64 = "7", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "min-string-size-avoid-copy-reply": i64 = "16384", Memory(0, LONG), HIDDEN, SECOND_LEVEL;
        "min-string-size-avoid-copy-reply-threaded": i64 = "65536", Memory(0, LONG), HIDDEN, SECOND_LEVEL;
    }
    "Redis Cluster's bus is not used; a coordinator holds the topology." {
        "cluster-enabled": bool = "no", YesNo, FIXED;
        "cluster-config-file": String = "nodes.conf", Text, FIXED;
        "cluster-port": i64 = "0", Integer(0, INT), FIXED;
        "cluster-node-timeout": i64 = "15000", Integer(0, LONG);
        "cluster-allow-pubsubshard-when-down": bool = "yes", YesNo;
        "cluster-allow-reads-when-down": bool = "no", YesNo;
        "cluster-allow-replica-migration": bool = "yes", YesNo;
        "cluster-announce-bus-port": i64 = "0", Integer(0, INT);
        "cluster-announce-hostname": String = "", Text;
        "cluster-announce-ip": String = "", Text;
        "cluster-announce-port": i64 = "0", Integer(0, INT);
        "cluster-announce-tls-port": i64 = "0", Integer(0, INT);
        "cluster-link-sendbuf-limit": i64 = "0", Memory(0, LONG);
        "cluster-migration-barrier": i64 = "1", Integer(0, INT);
        "cluster-preferred-endpoint-type": String = "ip", OneOf("ip hostname unknown-endpoint");
        "cluster-replica-no-failover": bool = "no", YesNo;
        "cluster-replica-validity-factor": i64 = "10", Integer(0, INT);
        "cluster-require-full-coverage": bool = "yes", YesNo;
        "cluster-announce-human-nodename": String = "", Text, SECOND_LEVEL;
        "cluster-announce-client-ipv4": String = "", Text, SECOND_LEVEL;
        "cluster-announce-client-ipv6": String = "", Text, SECOND_LEVEL;
        "cluster-announce-client-port": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
        "cluster-announce-client-tls-port": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
        "cluster-blacklist-ttl": i64 = "60", Integer(0, LONG), SECOND_LEVEL;
        "cluster-compatibility-sample-ratio": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
        "cluster-config-save-behavior": String = "sync", OneOf("sync best-effort"), SECOND_LEVEL;
        "cluster-databases": i64 = "1", Integer(0, LONG), FIXED, SECOND_LEVEL;
        "cluster-manual-failover-timeout": i64 = "5000", Integer(0, LONG), SECOND_LEVEL;
        "cluster-message-gossip-perc": i64 = "10", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "cluster-ping-interval": i64 = "0", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "cluster-slot-migration-handoff-max-lag-bytes": i64 = "1048576", Memory(0, LONG), SECOND_LEVEL;
        "cluster-slot-migration-log-max-len": i64 = "1000", Integer(0, LONG), SECOND_LEVEL;
        "cluster-slot-migration-max-archived-tasks": i64 = "32", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "cluster-slot-migration-sync-buffer-drain-timeout": i64 = "60000", Integer(0, LONG), HIDDEN, SECOND_LEVEL;
        "cluster-slot-migration-write-pause-timeout": i64 = "10000", Integer(0, LONG), SECOND_LEVEL;
        "cluster-slot-stats-enabled": Vec<String> = "no", Words, SECOND_LEVEL;
        "slot-migration-max-failover-repl-bytes": String = "0", Text, SECOND_LEVEL;
    }
    "A full sync always streams at once and touches no disk." {
        "repl-diskless-sync": bool = "yes", YesNo;
        "repl-diskless-sync-delay": i64 = "5", Integer(0, INT);
        "repl-diskless-sync-max-replicas": i64 = "0", Integer(0, INT);
        "repl-diskless-load": String = "disabled", OneOf("disabled on-empty-db swapdb flushdb flush-before-load");
        "rdb-del-sync-files": bool = "no", YesNo;
        "repl-rdb-channel": bool = "yes", YesNo, HIDDEN, SECOND_LEVEL;
        "dual-channel-replication-enabled": bool = "no", YesNo, SECOND_LEVEL;
        "replica-full-sync-buffer-limit": i64 = "0", Memory(0, LONG), SECOND_LEVEL;
    }
    "Replication has one behaviour here, that of the default." {
        "repl-disable-tcp-nodelay": bool = "no", YesNo;
        "replica-announced": bool = "yes", YesNo;
        "replica-ignore-maxmemory": bool = "yes", YesNo;
        "replica-ignore-disk-write-errors": bool = "no", YesNo;
        "propagation-error-behavior": String = "ignore", OneOf("ignore panic panic-on-replicas");
    }
    "Files are written in one way here, that of the default." {
        "aof-use-rdb-preamble": bool = "yes", YesNo;
        "aof-timestamp-enabled": bool = "no", YesNo;
        "aof-disable-auto-gc": bool = "no", YesNo;
        "aof-rewrite-incremental-fsync": bool = "yes", YesNo;
        "rdb-save-incremental-fsync": bool = "yes", YesNo;
        "no-appendfsync-on-rewrite": bool = "no", YesNo;
    }
    "Payloads are always checked in full." {
        "sanitize-dump-payload": String = "no", OneOf("no yes clients");
    }
    "A signal always shuts the server down as a plain SHUTDOWN does." {
        "shutdown-on-sigint": Vec<String> = "default", Words;
        "shutdown-on-sigterm": Vec<String> = "default", Words;
    }
    "Each command's latency is always tracked, and INFO gives p50, p99 and p99.9." {
        "latency-tracking": bool = "yes", YesNo;
        "latency-tracking-info-percentiles": Vec<String> = "50 99 99.9", Words;
    }
    "The log goes to standard error or to logfile." {
        "syslog-enabled": bool = "no", YesNo, FIXED;
        "syslog-facility": String = "local0", Text, FIXED;
        "syslog-ident": String = "redis", Text, FIXED;
        "always-show-logo": bool = "no", YesNo, FIXED;
        "ignore-warnings": String = "", Text;
        "log-format": String = "legacy", OneOf("legacy logfmt json"), SECOND_LEVEL;
        "log-timestamp-format": String = "legacy", OneOf("legacy iso8601 milliseconds"), SECOND_LEVEL;
    }
    "This is left to the service manager." {
        "supervised": String = "no", OneOf("upstart systemd auto no"), FIXED;
        "oom-score-adj": String = "no", OneOf("no yes relative absolute");
        "oom-score-adj-values": Vec<String> = "0 200 800", Words;
        "server_cpulist": String = "", Text, FIXED;
        "bio_cpulist": String = "", Text, FIXED;
        "aof_rewrite_cpulist": String = "", Text, FIXED;
        "bgsave_cpulist": String = "", Text, FIXED;
        "set-proc-title": bool = "yes", YesNo, FIXED;
        "proc-title-template": String = "{title} {listen-addr} {server-mode}", Text;
        "socket-mark-id": i64 = "0", Integer(0, LONG), FIXED;
        "bind-source-addr": String = "", Text;
        "unixsocketgroup": String = "", Text, FIXED, SECOND_LEVEL;
    }
    "Redis modules cannot be loaded." {
        "enable-module-command": String = "no", OneOf("no yes local"), FIXED;
    }
    "This serves to debug Redis itself." {
        "crash-log-enabled": bool = "yes", YesNo;
        "crash-memcheck-enabled": bool = "yes", YesNo;
        "use-exit-on-panic": bool = "no", YesNo, HIDDEN;
        "watchdog-period": i64 = "0", Integer(0, INT), HIDDEN;
        "key-load-delay": i64 = "0", Integer(-INT - 1, INT), HIDDEN;
        "debug-context": String = "", Text, HIDDEN, SECOND_LEVEL;
        "enable-debug-assert": bool = "no", YesNo, FIXED, HIDDEN, SECOND_LEVEL;
    }
    "TLS is 1.2 or 1.3 with safe ciphers, one unencrypted key for both directions, and one CA file." {
        "tls-key-file-pass": String = "", Text, SECRET;
        "tls-client-cert-file": String = "", Text;
        "tls-client-key-file": String = "", Text;
        "tls-client-key-file-pass": String = "", Text, SECRET;
        "tls-ca-cert-dir": String = "", Text;
        "tls-dh-params-file": String = "", Text;
        "tls-protocols": String = "", Text;
        "tls-ciphers": String = "", Text;
        "tls-ciphersuites": String = "", Text;
        "tls-prefer-server-ciphers": bool = "no", YesNo;
        "tls-session-caching": bool = "yes", YesNo;
        "tls-session-cache-size": i64 = "20480", Integer(0, INT);
        "tls-session-cache-timeout": i64 = "300", Integer(0, INT);
    }
    "A set that holds more than integers is always a table." {
        "set-max-listpack-entries": i64 = "128", Integer(0, LONG), SECOND_LEVEL;
        "set-max-listpack-value": i64 = "64", Memory(0, LONG), SECOND_LEVEL;
    }
    "Kiloslot has neither arrays nor vector sets." {
        "array-slice-size": i64 = "4096", Integer(0, LONG), SECOND_LEVEL;
        "array-sparse-kmax": i64 = "10", Integer(0, LONG), SECOND_LEVEL;
        "array-sparse-kmin": i64 = "5", Integer(0, LONG), SECOND_LEVEL;
        "vset-force-single-threaded-execution": bool = "no", YesNo, SECOND_LEVEL;
    }
    "Connections are accepted, and requests read ahead, in batches of a fixed size." {
        "lookahead": i64 = "16", Integer(0, LONG), SECOND_LEVEL;
        "prefetch-batch-max-size": i64 = "16", Integer(0, LONG), SECOND_LEVEL;
        "max-new-connections-per-cycle": i64 = "10", Integer(0, LONG), SECOND_LEVEL;
        "max-new-tls-connections-per-cycle": i64 = "1", Integer(0, LONG), SECOND_LEVEL;
    }
    "Connections are plain TCP, with or without TLS." {
        "mptcp": bool = "no", YesNo, FIXED, SECOND_LEVEL;
        "repl-mptcp": bool = "no", YesNo, FIXED, SECOND_LEVEL;
        "rdma-bind": Vec<String> = "", Words, SECOND_LEVEL;
        "rdma-port": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
        "rdma-completion-vector": i64 = "-1", Integer(-1, INT), FIXED, SECOND_LEVEL;
        "rdma-rx-size": i64 = "1048576", Memory(0, LONG), FIXED, SECOND_LEVEL;
    }
    "Strings are compared byte by byte." {
        "locale-collate": String = "", Text, SECOND_LEVEL;
    }
    "The log holds no values. It names a key or quotes a command only where one cannot be loaded or applied." {
        "hide-user-data-from-log": bool = "no", YesNo, SECOND_LEVEL;
    }
    "A file is judged by what it holds, and of an AOF only a torn tail is cut off." {
        "rdb-version-check": String = "strict", OneOf("strict relaxed"), SECOND_LEVEL;
        "aof-load-corrupt-tail-max-size": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
    }
    "Certificates are read again when they change." {
        "tls-auto-reload-interval": i64 = "0", Integer(0, LONG), SECOND_LEVEL;
    }
    "A certificate logs nobody in. Any other value than `off` is refused, since it would have limited a client." {
        "tls-auth-clients-user": String = "off", OneOf("off"), SECOND_LEVEL;
    }
    "The server always calls itself Redis." {
        "extended-redis-compatibility": bool = "no", YesNo, SECOND_LEVEL;
    }
    "`kiloslot admin import` needs no mode." {
        "import-mode": bool = "no", YesNo, SECOND_LEVEL;
    }
    "The key of the tables' hash is random, and the same throughout a cluster." {
        "hash-seed": String = "", Text, FIXED, SECOND_LEVEL;
    }
    "The dashboard shows the sizes of keys." {
        "key-memory-histograms": bool = "no", YesNo, SECOND_LEVEL;
    }
    "Scripts have one sandbox, that of the default." {
        "lua-enable-insecure-api": bool = "no", YesNo, HIDDEN, SECOND_LEVEL;
    }
}
