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
    }
    "The allocator is mimalloc, and memory is not defragmented." {
        "activedefrag": bool = "no", YesNo;
        "active-defrag-cycle-min": i64 = "1", Integer(0, INT);
        "active-defrag-cycle-max": i64 = "25", Integer(0, INT);
        "active-defrag-threshold-lower": i64 = "10", Integer(0, INT);
        "active-defrag-threshold-upper": i64 = "100", Integer(0, INT);
        "active-defrag-ignore-bytes": i64 = "104857600", Memory(0, LONG);
        "active-defrag-max-scan-fields": i64 = "1000", Integer(0, LONG);
        "jemalloc-bg-thread": bool = "yes", YesNo;
        "disable-thp": bool = "yes", YesNo, FIXED;
    }
    "One thread serves all clients; add groups to use more cores." {
        "io-threads": i64 = "1", Integer(1, 128), FIXED;
        "io-threads-do-reads": bool = "no", YesNo, FIXED;
    }
    "Clients are limited one by one, with client-output-buffer-limit and client-query-buffer-limit." {
        "maxmemory-clients": String = "0", Text;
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
    }
    "A full sync always streams at once and touches no disk." {
        "repl-diskless-sync": bool = "yes", YesNo;
        "repl-diskless-sync-delay": i64 = "5", Integer(0, INT);
        "repl-diskless-sync-max-replicas": i64 = "0", Integer(0, INT);
        "repl-diskless-load": String = "disabled", OneOf("disabled on-empty-db swapdb");
        "rdb-del-sync-files": bool = "no", YesNo;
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
    "Latency is reported by the slow log and the metrics." {
        "latency-monitor-threshold": i64 = "0", Integer(0, LONG);
        "latency-tracking": bool = "yes", YesNo;
        "latency-tracking-info-percentiles": Vec<String> = "50 99 99.9", Words;
    }
    "The log goes to standard error or to logfile." {
        "syslog-enabled": bool = "no", YesNo, FIXED;
        "syslog-facility": String = "local0", Text, FIXED;
        "syslog-ident": String = "redis", Text, FIXED;
        "always-show-logo": bool = "no", YesNo, FIXED;
        "ignore-warnings": String = "", Text;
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
}
