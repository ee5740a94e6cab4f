use kiloslot_coordinator::{Member, Role};
use kiloslot_proto::insight::BusyScript;

use super::*;
use crate::traffic::{ErrorCount, RecentRequests};

fn healthy(group_count: u32) -> Status {
    let server = |group, role, zone: &str| {
        let (addr, zone) = (format!("{zone}{group}:7000"), zone.into());
        ServerStatus { addr, role, zone, in_sync: true, up: true, ready: true, ..ServerStatus::default() }
    };
    let group = |id| {
        let servers = vec![server(id, ServerRole::Primary, "a"), server(id, ServerRole::Replica, "b")];
        GroupStatus {
            id,
            slot_count: 8,
            weight: 100,
            ready: true,
            servers,
            requests_per_second: Some(0.0),
            ..GroupStatus::default()
        }
    };
    let proxy = ProxyStatus {
        member: Member::new(Role::Proxy, "p:19000"),
        error: None,
        behind: false,
        clients: 1,
        requests_per_second: 1000.0,
        errors_per_second: 0.0,
        unknown: Default::default(),
    };
    let groups = (1..=group_count).map(group).collect();
    Status { ready: true, level: topology::Level::TOP, groups, proxies: vec![proxy], ..Status::default() }
}

fn answered(requests: u64, kind: &str, count: u64) -> RecentRequests {
    RecentRequests { seconds: 10, requests, errors: count, kinds: vec![ErrorCount { kind: kind.into(), count }] }
}

fn sentences(status: &Status) -> Vec<String> {
    problems(status).into_iter().map(|problem| problem.what).collect()
}

#[test]
fn each_fault_is_named() {
    type Fault = fn(&mut Status);
    let faults: [(Fault, &str); 20] = [
        (|s| s.level = topology::Level::FIRST, "An upgrade is unfinished: the cluster is at level 1 of 2."),
        (
            |s| s.groups[0].servers[1].disk_fault = Some("/data is full".into()),
            "Server b1:7000 (group 1) cannot write to disk: /data is full.",
        ),
        (
            |s| s.groups[0].servers[0].is_ahead = true,
            "Server a1:7000 (group 1) has seen a newer topology than the coordinator's.",
        ),
        (|s| s.coordinator.error = Some("timed out".into()), "The coordinator does not answer: timed out."),
        (|s| s.groups.clear(), "No slot has an owner yet."),
        (|s| s.groups[1].ready = false, "Group 2 has no working primary."),
        (|s| s.groups[0].servers.truncate(1), "Group 1 has no replica."),
        (|s| s.groups[0].servers[1].zone = "a".into(), "Group 1 has all its servers in one zone."),
        (|s| s.groups[1].slot_count = 0, "Group 2 owns no slots."),
        (|s| s.groups[0].servers[1].up = false, "Server b1:7000 (group 1) does not answer."),
        (|s| s.groups[0].servers[1].in_sync = false, "Server b1:7000 (group 1) is not in sync."),
        (
            |s| (s.groups[0].servers[0].used_memory, s.groups[0].servers[0].max_memory) = (95, 100),
            "Server a1:7000 (group 1) is over 90% of maxmemory.",
        ),
        (|s| s.proxies.clear(), "No proxy is running."),
        (|s| s.proxies[0].behind = true, "Proxy p:19000 has an old topology."),
        (|s| s.recent_requests = answered(1000, "", 250), "25% of requests get an error."),
        (|s| s.recent_requests = answered(8, "NOPERM", 4), "50% of requests get an error, mostly NOPERM."),
        (|s| s.recent_requests = answered(2, "BUSY", 1), "50% of requests fail, mostly with BUSY."),
        (|s| s.groups[0].weight = 0, "Group 1 has the weight 0 and still owns slots."),
        (
            |s| s.groups[0].servers[0].stalled_ms = Some(4200),
            "Group 1 answers nobody: its primary has been at one command for 4 s.",
        ),
        (|s| s.groups[1].requests_per_second = Some(900.0), "Group 2 is hot: it takes 100% of the requests."),
    ];
    assert!(sentences(&healthy(2)).is_empty());
    for (fault, sentence) in faults {
        let mut status = healthy(2);
        fault(&mut status);
        assert_eq!(sentences(&status), [sentence]);
    }
}

#[test]
fn a_shared_fault_is_one_sentence_and_the_worst_comes_first() {
    let mut status = healthy(100);
    status.groups.iter_mut().for_each(|group| group.servers.truncate(1));
    for group in &mut status.groups[4..6] {
        group.ready = false;
    }
    let expected = ["Groups 5 and 6 have no working primary.", "Groups 1, 2, 3 and 95 more have no replica."];
    assert_eq!(sentences(&status), expected);
}

#[test]
fn an_even_load_or_a_lone_group_is_not_hot() {
    for group_count in [1, 3] {
        let mut status = healthy(group_count);
        status.groups.iter_mut().for_each(|group| group.requests_per_second = Some(5000.0));
        assert!(sentences(&status).is_empty());
    }
}

#[test]
fn one_mistake_of_a_client_is_no_problem() {
    assert!(sentences(&Status { recent_requests: answered(1, "ERR unknown command", 1), ..healthy(2) }).is_empty());
}

#[test]
fn the_remedy_for_a_script_depends_on_what_it_is_and_has_done() {
    for (is_function, has_written, remedy) in
        [(false, false, "SCRIPT KILL"), (true, false, "FUNCTION KILL"), (false, true, "SHUTDOWN NOSAVE to a1:7000")]
    {
        let (mut status, [name, user, client]) = (healthy(2), ["f", "bob", "c:1"].map(String::from));
        status.groups[0].servers[0].busy_script =
            Some(BusyScript { name, is_function, first_key: None, user, client, has_written });
        assert!(problems(&status)[0].advice.contains(remedy));
    }
}

#[test]
fn a_full_cache_is_judged_by_its_hits() {
    let found = |evicts, hit_rate| {
        let mut status = healthy(1);
        let primary = &mut status.groups[0].servers[0];
        (primary.used_memory, primary.max_memory, primary.evictions_per_second) = (100, 100, Some(50.0));
        (primary.evicts, primary.hit_rate) = (evicts, Some(hit_rate));
        Vec::from_iter(problems(&status).into_iter().map(|problem| (problem.level, problem.kind)))
    };
    assert_eq!(found(Some(true), 0.9), []);
    assert_eq!(found(Some(true), 0.2), [(Level::Notice, "cache_misses".into())]);
    assert_eq!(found(Some(false), 0.9), [(Level::Warning, "memory_full".into())]);
    assert_eq!(found(None, 0.9), [(Level::Notice, "memory_full".into())]);
}

#[test]
fn an_archive_that_stands_still_is_a_problem() {
    let kinds = |age| {
        Vec::from_iter(problems(&Status { archive_age_seconds: age, ..healthy(2) }).into_iter().map(|it| it.kind))
    };
    assert_eq!([None, Some(2.0), Some(90.0)].map(kinds), [vec![], vec![], vec!["archive_behind"]]);
}
