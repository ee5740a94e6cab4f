//! An import is whole, or says what it left out.

use kiloslot_testkit::{Cluster, Port, Shape, fill, temporary_dir};

use crate::*;

fn import(target: &Server, line: &str) -> Result<String, String> {
    kiloslot_testkit::run(kiloslot(), &format!("admin import --proxy {} {line}", target.addr()))
}

fn follow(target: &Server, line: &str) -> Process {
    let mut command = kiloslot();
    command.args(format!("admin import --follow --proxy {} {line}", target.addr()).split(' '));
    let process = Process::spawn("import", command);
    process.wait_for_log("Caught up");
    process
}

fn replica_of(primary: &Server) -> Server {
    let replica = source(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    wait_until("the replica's link", || primary.client().call("INFO replication").text().contains("state=online"));
    wait_until("its sync", || replica.client().info("replication")["master_link_status"] == "up");
    replica
}

#[test]
fn an_aof_is_imported_with_its_log() {
    let target = Server::start(&[]);
    let plain = [AOF, &["--aof-use-rdb-preamble", "no"]].concat();
    for mut server in [Redis::start(AOF), Redis::start(&plain), Server::start(AOF)] {
        let mut client = server.client();
        client.fill_with_every_type("");
        client.pipeline(["MSET balance old deleted 1", "SELECT 5", "SET flushed 1", "BGREWRITEAOF"]);
        wait_for_rewrite(&mut client);
        client.pipeline([
            "FLUSHDB",
            "SELECT 0",
            "SET balance new",
            "DEL deleted",
            "RENAME list-many moved",
            "MOVE bits 7",
        ]);
        client.pipeline(["MULTI", "SUNIONSTORE union set-short set-many", "LPOP moved", "EXEC"]);
        fill(&mut client, 100);
        let (expected, folder) = (client.contents(), server.dir().join("appendonlydir"));
        assert!(server.terminate().success());

        // The layout of Redis 6: the snapshot, and then the commands.
        let part = |word| {
            names_in(&folder).into_iter().find(|name| name.contains(word)).map(|name| folder.join(name)).unwrap()
        };
        let (other, bytes) =
            (temporary_dir(), [".base.", ".incr."].map(|word| std::fs::read(part(word)).unwrap()).concat());
        let single = other.path().join("appendonly.aof");
        std::fs::write(&single, &bytes).unwrap();
        for path in [&folder, &single] {
            target.client().call("FLUSHALL");
            import(&target, &path.display().to_string()).unwrap();
            target.client().expect_contents(&expected);
        }

        target.client().call("FLUSHALL");
        std::fs::write(&single, &bytes[..bytes.len() - 3]).unwrap();
        for (path, complaint) in [(single, "the last write is torn"), (part(".base."), "only a part of an AOF")] {
            assert_says(&import(&target, &path.display().to_string()).unwrap_err(), complaint);
        }
        target.client().expect(&[("DBSIZE", "0")]);
    }
}

#[test]
fn a_replica_that_is_not_in_sync_is_refused() {
    let (nobody, target) = (Port::reserve(), Server::start(&[]));
    let replica = source(&["--replicaof", "127.0.0.1", &nobody.number().to_string()]);
    assert_says(&import(&target, &url(&replica)).unwrap_err(), "stale or incomplete");
}

#[test]
fn a_sentinel_leads_to_its_primary() {
    let (primary, target, port, dir) = (source(&[]), Server::start(&[]), Port::reserve(), temporary_dir());
    fill(&mut primary.client(), 30);
    let (config, watch) =
        (dir.path().join("sentinel.conf"), format!("sentinel monitor main 127.0.0.1 {} 1", primary.port()));
    std::fs::write(&config, format!("port {}\nbind 127.0.0.1\n{watch}\n", port.number())).unwrap();
    let (mut command, addr) = (std::process::Command::new("redis-server"), port.addr());
    command.arg(config).arg("--sentinel").current_dir(dir.path());
    let _sentinel = kiloslot_testkit::Service::start("sentinel", port, &command);
    wait_until("the Sentinel", || Client::try_connect(addr).and_then(|mut it| it.try_call("PING")).is_ok());
    assert_says(&import(&target, &format!("redis://{addr} --master-name other")).unwrap_err(), "primaries: [main]");
    assert_says(&import(&target, &format!("redis://{addr}")).unwrap(), "Imported 30 keys");
}

#[test]
fn a_node_of_a_redis_cluster_leads_to_all_its_shards() {
    let (buses, target) = ([Port::reserve(), Port::reserve()], Server::start(&[]));
    let nodes =
        buses.each_ref().map(|bus| source(&["--cluster-enabled", "yes", "--cluster-port", &bus.number().to_string()]));
    let [mut first, mut second] = nodes.each_ref().map(Server::client);
    first.expect(&[("CLUSTER ADDSLOTSRANGE 0 8000", "OK")]);
    assert_says(&import(&target, &url(&nodes[0])).unwrap_err(), "only 8001 of the Redis Cluster's 16384 slots");
    let meet = format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[0].port(), buses[0].number());
    second.expect(&[("CLUSTER ADDSLOTSRANGE 8001 16383", "OK"), (&meet, "OK")]);
    for client in [&mut first, &mut second] {
        wait_until("the cluster to form", || client.call("CLUSTER INFO").text().contains("cluster_state:ok"));
        client.pipeline((0..50).map(|number| format!("SET key{number} 1")));
    }
    assert_says(&import(&target, &url(&nodes[0])).unwrap(), "Imported 50 keys");
    import(&target, &format!("--verify {} {}", url(&nodes[0]), url(&nodes[1]))).unwrap();
    let id = first.call("CLUSTER MYID").text();
    second.expect(&[(&format!("CLUSTER SETSLOT 9000 MIGRATING {id}"), "OK")]);
    assert_says(&import(&target, &url(&nodes[0])).unwrap_err(), "is moving slots");
}

#[test]
fn following_goes_on_through_a_crash_a_switch_and_a_swap_of_databases() {
    let (mut first, target) = (source(&[]), Server::start(&[]));
    let second = replica_of(&first);
    first.client().expect(&[("SET before 1", "OK"), ("WAIT 1 0", "1")]);
    let mut import = follow(&target, &url(&first));
    first.kill();
    second.client().expect(&[("REPLICAOF NO ONE", "OK"), ("INCR before", "2")]);
    target.client().expect_eventually("GET before", "\"2\"");
    assert_eq!(second.client().info_number("sync_full"), 0);

    // The old primary takes a write that its successor never hears of.
    let third = replica_of(&second);
    third.client().expect(&[("REPLICAOF NO ONE", "OK"), ("SET after 1", "OK")]);
    second.client().expect(&[("SET lost 1", "OK")]);
    target.client().expect_eventually("EXISTS lost", "1");
    second.client().expect(&[(&format!("REPLICAOF 127.0.0.1 {}", third.port()), "OK")]);
    target.client().expect_eventually("EXISTS after", "1");
    third.client().expect(&[("SWAPDB 0 1", "OK"), ("SET last 1", "OK")]);
    assert!(import.terminate().success());
    target.client().expect_contents(&third.client().contents());
}

#[test]
fn a_dead_source_is_not_taken_for_a_finished_one() {
    let (mut redis, target) = (source(&[]), Server::start(&[]));
    let mut import = follow(&target, &url(&redis));
    redis.kill();
    assert!(!import.terminate().success());
    assert_says(&import.log(), "lacks any that came later");
}

#[test]
fn proxies_in_cluster_mode_take_flushes_and_are_verified_whole() {
    let (redis, cluster) =
        (source(&[]), Shape { proxies: 2, proxy_config: "cluster-mode = true", ..Shape::default() }.start());
    cluster.client().expect_eventually("CLUSTER INFO", "...cluster_size:2...");
    fill(&mut redis.client(), 100);
    let mut import = cluster.spawn_admin(&format!("import --follow {}", url(&redis)));
    import.wait_for_log("Caught up");
    redis.client().pipeline(["FLUSHALL", "MSET a 1 b 2 c 3 d 4"]);
    assert!(import.terminate().success());
    assert_says(&cluster.admin(&format!("import --verify {}", url(&redis))), "Compared 4 keys, and found 0");
    redis.client().call("FLUSHALL");
    assert_says(&cluster.try_admin(&format!("import --verify {}", url(&redis))).unwrap_err(), "4 differences");
    let keys = |proxy: &kiloslot_testkit::Service| proxy.client().call("DBSIZE").integer();
    assert_eq!(cluster.proxies.iter().map(keys).sum::<i64>(), 4);
}

#[test]
fn verify_names_each_difference_and_a_library_that_is_there_is_no_clash() {
    let (redis, cluster) = (source(&[]), Cluster::start());
    redis.client().fill_with_every_type("");
    let long_stream = "for n = 1, 21000 do redis.call('XADD', 'long', '*', 'n', n) end";
    redis.client().call(&format!("EVAL \"{long_stream}\" 0"));
    for mut client in [redis.client(), cluster.client()] {
        client.call(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('hi', function() return 7 end)""##);
    }
    cluster.client().expect(&[("CONFIG SET proto-max-bulk-len 1mb", "OK")]);
    cluster.admin(&format!("import {}", url(&redis)));
    let verify = format!("import --verify {}", url(&redis));
    assert_says(&cluster.admin(&verify), "found 0 differences");

    let changes = ["DEL bits", "SET extra 1", "PERSIST expiring", "LSET list-many 9 x", "HSET hash-many element-1 x"];
    cluster.client().pipeline(changes.into_iter().chain(["XACK stream group 1000-1", "ZADD zset-many 42 element-1"]));
    let complaint = cluster.try_admin(&verify).unwrap_err();
    for line in [
        r#""bits" is missing"#,
        r#""extra" is only in"#,
        r#""expiring" has another deadline"#,
        r#""stream" has another value"#,
    ] {
        assert_says(&complaint, line);
    }
    assert_says(&complaint, "7 differences");
}

#[test]
fn check_weighs_size_against_room_and_writes_nothing() {
    let (redis, target) = (source(&[]), Server::start(&["--databases", "2"]));
    redis.client().expect(&[("SETRANGE big 40000000 x", "40000001")]);
    let check = || import(&target, &format!("--check {}", url(&redis)));
    assert_says(&check().unwrap(), "1 key would take");
    target.client().expect(&[("CONFIG SET maxmemory 30mb", "OK")]);
    assert_says(&check().unwrap_err(), "do not fit");
    redis.client().pipeline(["DEL big", "SELECT 2", "SET far 1"]);
    assert_says(&check().unwrap_err(), "Lacking: database 2");
    target.client().expect(&[("DBSIZE", "0")]);
}
