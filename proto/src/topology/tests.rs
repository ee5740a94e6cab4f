use super::*;
use crate::failover::Position;

const BLANK: Position = Position { epoch: 0, offset: 0 };

fn server(id: u8, run: u8) -> Server {
    Server::new(ServerId([id; 6]), RunId([run; 8]), format!("host:{id}"))
}

fn empty() -> Topology {
    Topology::new(ClusterId::default(), HashKey::default(), Secret::default())
}

/// Groups 1 and 2 with servers 1 and 2 and half of the slots each.
fn two_groups() -> Topology {
    let mut topology = empty();
    topology.join(1, server(1, 1)).unwrap();
    topology.join(2, server(2, 1)).unwrap();
    topology.assign_evenly(&[1, 2]).unwrap();
    topology
}

fn slots(text: &str) -> SlotSet {
    text.parse().unwrap()
}

fn standings(topology: &Topology) -> Vec<Standing> {
    topology.groups[&1].servers.iter().map(|server| server.standing).collect()
}

fn begin(topology: &mut Topology, id: MoveId, text: &str) -> Attempt {
    topology.begin_attempt(id, slots(text)).unwrap();
    topology.find_move(id).unwrap().attempt.unwrap()
}

#[test]
fn the_sample_of_format_1_reads_and_writes_back() {
    let sample = include_bytes!("sample-1.json");
    let topology = Topology::decode(sample).unwrap();
    assert_eq!(topology.slots_of(2), slots("500-1023"));
    assert_eq!(standings(&topology), [Standing::InSync, Standing::Restarted, Standing::Behind]);
    let json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
    assert_eq!(json(&topology.encode()), json(sample));
    assert!(!format!("{topology:?}").contains(&topology.secret.to_hex()));
}

#[test]
fn a_damaged_document_is_refused_with_the_cause() {
    for (from, to, cause) in [
        (r#""format": 1"#, r#""format": 3, "new": 1"#, "in format 3"),
        (r#""last_id""#, r#""databases": 16, "last_id""#, "fields that format 1 lacks"),
        (r#""format": 1"#, r#""format": 1, "new": 1"#, "unknown field `new`"),
        ("[500, 1023, 2]", "[500, 1024, 2]", "500-1024 is not a range"),
        ("[500, 1023, 2]", "[499, 1023, 2]", "two owners"),
        ("[500, 1023, 2]", "[501, 1023, 2]", "no owner"),
        ("[500, 1023, 2]", "[500, 1023, 3]", "group 3, which does not exist"),
        (r#""from_epoch": 3"#, r#""from_epoch": 2"#, "earlier epoch"),
        (r#""version": 7"#, r#""version": 18446744073709551615"#, "not below 2^53"),
        ("7,400-499", "7,400-500", "slots of its source"),
        (r#""primary": "0d"#, r#""primary": "0e"#, "not among its servers"),
        (r#""id": "01"#, r#""id": "é"#, "hexadecimal"),
    ] {
        let error = Topology::decode(include_str!("sample-1.json").replace(from, to).as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause), "{to}: {error}");
    }
}

#[test]
fn slots_are_split_evenly_and_in_order() {
    let mut topology = empty();
    (1..=3).for_each(|id| assert_eq!(topology.add_group(id), Ok(true)));
    topology.assign_evenly(&[1, 2, 3]).unwrap();
    let shares: Vec<_> = topology.slots_by_group().into_values().collect();
    assert_eq!(shares, [slots("0-341"), slots("342-682"), slots("683-1023")]);
    assert_eq!(topology.assign_evenly(&[1]), Err(Refusal::AlreadyAssigned));
}

#[test]
fn a_lone_primary_that_restarts_leads_only_once_it_is_promoted() {
    let mut topology = two_groups();
    topology.join(1, server(1, 1)).unwrap();
    assert_eq!(topology.groups[&1].serving().unwrap().run, server(1, 1).run);
    let again = Server { addr: "elsewhere:1".into(), ..server(1, 2) };
    topology.join(1, again.clone()).unwrap();
    assert!(topology.groups[&1].awaits_only(again.run));
    topology.promote(1, 1, again.id, again.run, Grounds::BestOfRestarted(BLANK)).unwrap();
    assert_eq!((topology.groups[&1].epoch, &topology.groups[&1].serving().unwrap().addr), (2, &again.addr));
}

#[test]
fn a_stranger_at_a_members_address_does_not_take_its_place() {
    let mut topology = two_groups();
    for stranger in [8, 9] {
        topology.join(1, Server { addr: "host:1".into(), ..server(stranger, 3) }).unwrap();
        assert_eq!(standings(&topology), [Standing::Restarted, Standing::Behind]);
    }
    let group = &topology.groups[&1];
    assert_eq!(group.substitute_for(&group.servers[0]), Some(&group.servers[1]));
    topology.join(1, server(1, 4)).unwrap();
    assert!(topology.groups[&1].awaits_only(server(1, 4).run));
}

#[test]
fn a_group_whose_number_is_used_again_shares_neither_incarnation_nor_epoch() {
    let mut topology = two_groups();
    topology.join(3, server(3, 3)).unwrap();
    let first = topology.groups[&3].clone();
    topology.remove_group(3).unwrap();
    topology.join(3, server(4, 4)).unwrap();
    assert!(topology.groups[&3].epoch > first.epoch && topology.groups[&3].incarnation != first.incarnation);
}

#[test]
fn a_fork_is_told_however_far_its_counters_have_come() {
    let backup = two_groups();
    let mut moved = backup.clone();
    let id = moved.start_moves(slots("500"), 2).unwrap()[0];
    let attempt = begin(&mut moved, id, "500");
    moved.commit_attempt(&attempt, 0).unwrap();
    let restarted = |mut topology: Topology, runs: std::ops::Range<u8>| {
        for run in runs.map(|run| server(2, run)) {
            let epoch = topology.groups[&2].epoch;
            topology.join(2, run.clone()).unwrap();
            topology.promote(2, epoch, run.id, run.run, Grounds::BestOfRestarted(BLANK)).unwrap();
            topology.version += 1;
        }
        topology
    };
    assert!(moved.descends_from(&backup) && restarted(moved.clone(), 10..30).descends_from(&moved));
    assert!(!restarted(backup.clone(), 10..15).descends_from(&moved));
    assert!(!restarted(backup.clone(), 10..15).descends_from(&restarted(backup, 20..21)));
}

#[test]
fn the_level_rises_only_on_every_runs_word() {
    let mut topology = Topology::decode(include_bytes!("sample-1.json")).unwrap();
    let servers = topology.groups.values().flat_map(|group| &group.servers);
    let confirm =
        |it: &Server| Confirmation { run: it.run, folder_run: Some(it.run), keeps_no_files: false, databases: 16 };
    let mut all = Vec::from_iter(servers.map(confirm));
    assert_eq!(topology.raise_level(&all[1..]), Err(Refusal::NotConfirmed("10.0.0.1:7001".into())));
    all[2].databases = 4;
    assert!(matches!(topology.raise_level(&all), Err(Refusal::OtherDatabases { own: 4, .. })));
    (all[2].databases, all[3].keeps_no_files) = (16, true);
    topology.raise_level(&all).unwrap();
    assert_eq!(topology, Topology::decode(include_bytes!("sample-2.json")).unwrap());
}

#[test]
fn a_restore_keeps_the_level_and_only_the_in_sync_sets_that_are_vouched_for() {
    let (export, known) = (include_bytes!("sample-1.json"), include_bytes!("sample-2.json"));
    let (export, known) = (Topology::decode(export).unwrap(), Topology::decode(known).unwrap());
    let witness = |epoch| {
        let (addr, run) = ("store-2:7001".into(), RunId([4; 8]));
        [Witness { addr, run, topology_version: 7, group: 2, epoch, group_version: None }]
    };
    for forced in [false, true] {
        let restored = export.clone().restore(None, &[&known], &witness(1), forced).unwrap();
        restored.validate().unwrap();
        assert_eq!(restored.level(), Level::SECOND);
        assert_eq!([1, 2].map(|id| restored.groups[&id].serving().is_some()), [false, true]);
    }
    let refusal = export.restore(None, &[&known], &witness(2), false);
    assert_eq!(refusal, Err(Refusal::OlderThanServer("store-2:7001".into())));
}

#[test]
fn a_restarted_primary_gives_way_to_its_in_sync_replica() {
    let mut topology = two_groups();
    let (primary, replica) = (server(1, 2), server(3, 1));
    topology.join(1, replica.clone()).unwrap();
    assert_eq!(
        topology.promote(1, 1, replica.id, replica.run, Grounds::InSync),
        Err(Refusal::NotInSync(replica.addr.clone()))
    );
    topology.add_in_sync(1, 1, replica.id, replica.run).unwrap();
    topology.join(1, primary.clone()).unwrap();
    assert_eq!(topology.groups[&1].serving(), None);
    assert_eq!(topology.drop_in_sync(1, 1, replica.id), Err(Refusal::NoPrimary(1)));
    assert!(topology.promote(1, 1, primary.id, primary.run, Grounds::BestOfRestarted(BLANK)).is_err());
    topology.promote(1, 1, replica.id, replica.run, Grounds::InSync).unwrap();
    assert_eq!(standings(&topology), [Standing::Behind, Standing::InSync]);
    assert!(matches!(topology.add_in_sync(1, 1, primary.id, primary.run), Err(Refusal::OtherEpoch { .. })));
}

#[test]
fn of_a_commit_and_an_abort_only_the_first_happens() {
    let mut topology = two_groups();
    let id = topology.start_moves(slots("500-600"), 2).unwrap()[0];
    let first = begin(&mut topology, id, "500-505");
    topology.abort_attempt(first.id).unwrap();
    let second = begin(&mut topology, id, "500-505");
    assert_eq!(topology.commit_attempt(&first, 0), Err(Refusal::AttemptIsOver));
    topology.commit_attempt(&second, 0).unwrap();
    assert_eq!(topology.abort_attempt(second.id), Err(Refusal::AttemptIsOver));
    assert_eq!(topology.slots_of(1), slots("0-499,506-511"));

    let third = begin(&mut topology, id, "506-511");
    topology.join(2, server(2, 2)).unwrap();
    assert_eq!(topology.commit_attempt(&third, 0), Err(Refusal::AttemptIsOver));
    topology.promote(2, 1, server(2, 2).id, server(2, 2).run, Grounds::BestOfRestarted(BLANK)).unwrap();
    let fourth = begin(&mut topology, id, "506-511");
    topology.commit_attempt(&fourth, 0).unwrap();
    assert_eq!((topology.slots_of(1), topology.moves.len()), (slots("0-499"), 0));
}

#[test]
fn random_changes_keep_the_document_valid_and_refused_ones_change_nothing() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut topology = two_groups();
        for _ in 0..200 {
            let before = topology.clone();
            let (group, who) = (rng.u32(0..4), server(rng.u8(1..4), rng.u8(1..3)));
            let epoch = before.groups.get(&group).map_or(0, |group| group.epoch);
            let some_move = rng.choice(&before.moves);
            let attempt = some_move.and_then(|m| m.attempt);
            let grounds = [Grounds::InSync, Grounds::BestOfRestarted(BLANK), Grounds::Forced(BLANK)][rng.usize(..3)];
            let outcome = match (rng.u8(..12), some_move, attempt) {
                (0, ..) => topology.join(group, who),
                (1, ..) => topology.remove_group(group),
                (2, ..) => topology.remove_server(group, who.id),
                (3, ..) => topology.promote(group, epoch, who.id, who.run, grounds),
                (4, ..) => topology.add_in_sync(group, epoch, who.id, who.run),
                (5, ..) => topology.drop_in_sync(group, epoch, who.id),
                (6, Some(m), _) => topology.stop_move(m.id, "cancelled"),
                (7, _, Some(attempt)) => topology.abort_attempt(attempt.id),
                (8 | 9, _, Some(attempt)) => topology.commit_attempt(&attempt, 0),
                (8..=10, Some(m), _) => topology.begin_attempt(m.id, m.slots.iter().take(2).collect()).map(drop),
                _ => topology.start_moves((0..3).map(|_| rng.u16(505..520)).collect(), group).map(drop),
            };
            assert!(outcome.is_ok() || topology == before, "seed {seed}: {outcome:?}");
            topology.validate().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        }
        assert_eq!(Topology::decode(&topology.encode()).unwrap(), topology, "seed {seed}");
    }
}

#[test]
fn a_thousand_groups_of_three_take_a_fraction_of_a_request_to_etcd() {
    let mut topology = empty();
    for group in 1..=1000 {
        for id in 1..=3 {
            let addr = format!("10.{id}.{}.{}:7001", group / 250, group % 250);
            let member =
                Server { addr, zone: "eu-west-1a".into(), folder_run: Some(RunId::default()), ..server(id, 1) };
            topology.join(group, member).unwrap();
        }
        for epoch in 1..20 {
            let (next, position) = (server(epoch as u8 % 3 + 1, 1), Position { epoch, offset: 1 << 40 });
            topology.promote(group, epoch, next.id, next.run, Grounds::Forced(position)).unwrap();
        }
    }
    topology.assign_evenly(&Vec::from_iter(1..=1000)).unwrap();
    assert!(topology.encode().len() < 900_000, "{} bytes", topology.encode().len());
}

#[test]
fn a_drain_that_stops_gives_the_weight_back() {
    let mut topology = two_groups();
    topology.set_weight(1, 70).unwrap();
    for is_stopped in [true, false] {
        topology.begin_drain(1).unwrap();
        let id = topology.start_moves(slots("0-511"), 2).unwrap()[0];
        let attempt = begin(&mut topology, id, "0-511");
        if is_stopped { topology.stop_move(id, "cancelled") } else { topology.commit_attempt(&attempt, 0) }.unwrap();
        let group = &topology.groups[&1];
        assert_eq!((group.weight, group.drain), (if is_stopped { 70 } else { 0 }, None));
    }
}

#[test]
fn drains_evicting_moves_and_rate_limits_are_written_only_at_level_2() {
    let ask_all = |sample: &[u8]| {
        let mut topology = Topology::decode(sample).unwrap();
        topology.begin_drain(1).unwrap();
        let outcomes = [topology.let_move_evict(2), topology.set_rate_limit("default", Some(50))];
        topology.validate().unwrap();
        (outcomes.map(|outcome| outcome.is_ok()), String::from_utf8(topology.encode()).unwrap())
    };
    let fields = [r#""drain":{"weight":100,"slots":500}"#, r#""evicts":true"#, r#""rate_limits":{"default":50}"#];
    for (sample, is_taken) in [(&include_bytes!("sample-1.json")[..], false), (include_bytes!("sample-2.json"), true)] {
        let (outcomes, json) = ask_all(sample);
        assert_eq!((outcomes, fields.map(|field| json.contains(field))), ([is_taken; 2], [is_taken; 3]));
        assert_eq!(Topology::decode(json.as_bytes()).unwrap().encode(), json.as_bytes());
    }
}
