//! When a replica can go on from where it was. The primary's counters are the proof.

use kiloslot_testkit::wait_until;

use crate::{OURS, PAIRS, REDIS, catch_up, fill, follow, syncs};

#[test]
fn a_broken_link_resumes() {
    for (start_primary, start_replica) in PAIRS {
        let (primary, replica) = (start_primary(&[]), start_replica(&[]));
        follow(&replica, &primary);
        let mut client = primary.client();
        client.expect(&[("SELECT 2", "OK"), ("INCR n", "1"), ("WAIT 1 0", "1")]);
        client.expect(&[("CLIENT KILL TYPE replica", "1"), ("INCR n", "2")]);
        catch_up(&replica, &primary);
        replica.client().expect(&[("CLIENT KILL TYPE master", "1")]);
        client.expect(&[("INCR n", "3")]);
        catch_up(&replica, &primary);
        replica.client().expect(&[("SELECT 2", "OK"), ("GET n", r#""3""#)]);
        assert_eq!(syncs(&primary), (1, 2));
    }
}

#[test]
fn a_replica_that_the_backlog_has_left_behind_gets_a_full_sync() {
    let (primary, replica) = (OURS(&["--repl-backlog-size", "16kb"]), OURS(&[]));
    follow(&replica, &primary);
    let mut client = primary.client();
    replica.freeze();
    client.expect(&[("CLIENT KILL TYPE replica", "1")]);
    fill(&mut client, "k", 100, 1000);
    replica.thaw();
    catch_up(&replica, &primary);
    assert_eq!((syncs(&primary), client.info_number("sync_partial_err")), ((2, 0), 1));
    primary.wait_for_log("more than repl-backlog-size keeps");
    replica.client().expect(&[("DBSIZE", "100")]);
}

#[test]
fn after_a_promotion_the_sibling_its_own_replica_and_the_old_primary_resume() {
    for starts in [[OURS; 4], [REDIS, OURS, REDIS, OURS], [OURS, REDIS, OURS, REDIS]] {
        let [old, new, sibling, below] = starts.map(|start| start(&["--repl-ping-replica-period", "3600"]));
        [(&new, &old), (&sibling, &old), (&below, &sibling)]
            .into_iter()
            .for_each(|(replica, primary)| follow(replica, primary));
        old.client().expect(&[("SELECT 4", "OK"), ("SET a 1", "OK")]);
        [&new, &sibling, &below].into_iter().for_each(|replica| catch_up(replica, &old));

        new.client().expect(&[("REPLICAOF NO ONE", "OK"), ("SET b 2", "OK")]);
        follow(&sibling, &new);
        follow(&old, &new);
        catch_up(&below, &new);
        assert_eq!((syncs(&new), syncs(&sibling).0), ((0, 2), 1));
        for replica in [&old, &sibling, &below] {
            replica.client().expect_contents(&new.client().contents());
        }
    }
}

#[test]
fn an_old_primary_loses_the_writes_that_its_successor_never_saw() {
    for (start_old, start_new) in PAIRS {
        let (old, new) = (start_old(&[]), start_new(&[]));
        follow(&new, &old);
        new.client().expect(&[("REPLICAOF NO ONE", "OK"), ("SET kept aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "OK")]);
        old.client().expect(&[("SET lost 1", "OK")]);
        follow(&old, &new);
        old.client().expect(&[("KEYS *", r#"["kept"]"#)]);
        assert_eq!(syncs(&new), (1, 0));
    }
}

#[test]
fn a_replica_resumes_after_a_restart_from_either_kind_of_file() {
    for (start_primary, persistence) in
        [(OURS, ["--save", "3600 1"]), (OURS, ["--appendonly", "yes"]), (REDIS, ["--appendonly", "yes"])]
    {
        let primary = start_primary(&[]);
        let mut replica =
            OURS(&[&persistence[..], &["--replicaof", "127.0.0.1", &primary.port().to_string()]].concat());
        catch_up(&replica, &primary);
        let mut client = primary.client();
        client.expect(&[("SELECT 7", "OK"), ("INCR n", "1"), ("WAIT 1 0", "1")]);
        wait_until("the files to be written", || replica.client().info_number("aof_rewrite_in_progress") == 0);
        assert!(replica.terminate().success());
        client.expect(&[("INCR n", "2")]);
        replica.restart();
        catch_up(&replica, &primary);
        replica.client().expect(&[("SELECT 7", "OK"), ("GET n", r#""2""#)]);
        assert_eq!(syncs(&primary), (1, 1), "{persistence:?}");
    }
}

#[test]
fn a_primary_that_restarts_is_resumed_only_if_it_lost_nothing() {
    let (mut primary, replica) = (OURS(&["--save", "3600 1"]), REDIS(&[]));
    follow(&replica, &primary);
    primary.client().expect(&[("SET a 1", "OK"), ("SET brief 1 PX 50", "OK"), ("WAIT 1 0", "1")]);
    assert!(primary.terminate().success());
    replica.client().expect_eventually("GET brief", "nil");
    primary.restart();
    catch_up(&replica, &primary);
    assert_eq!(syncs(&primary), (0, 1));
    replica.client().expect_eventually("DBSIZE", "1");

    primary.client().expect(&[("SAVE", "OK"), ("SET b 1", "OK"), ("WAIT 1 0", "1")]);
    replica.freeze();
    primary.restart();
    // Other bytes now stand at the offsets that the replica has.
    fill(&mut primary.client(), "c", 1, 1000);
    replica.thaw();
    catch_up(&replica, &primary);
    assert_eq!(syncs(&primary), (1, 0));
    replica.client().expect_contents(&primary.client().contents());
}

#[test]
fn writes_that_no_backlog_recorded_rule_out_resuming() {
    let (primary, replica) = (OURS(&["--repl-backlog-ttl", "1"]), OURS(&[]));
    follow(&replica, &primary);
    replica.freeze();
    primary.client().expect(&[("CLIENT KILL TYPE replica", "1")]);
    primary.wait_for_log("the backlog is freed");
    primary.client().expect(&[("SET a 1", "OK")]);
    replica.thaw();
    replica.client().expect_eventually("GET a", r#""1""#);
}
