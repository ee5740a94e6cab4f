//! Seeded runs of a bank on groups whose clocks disagree, with transactions and moves under way at the first moment.

use std::collections::VecDeque;

use kiloslot_engine::codec;
use kiloslot_engine::shard::{HandOver, Ledger, Vote};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::write_command;
use kiloslot_proto::slot::slot_of;

use super::*;
use crate::cut;

const GROUPS: usize = 3;
const ACCOUNTS: usize = 6;

struct Group {
    log: Vec<u8>,
    share: Share,
    ledger: Ledger,
    skew: UnixMs,
    balances: [i64; ACCOUNTS],
}

/// One thing that a group does.
enum Step {
    Vote(TxId, usize, i64),
    Decide(TxId, usize, i64, GroupId),
    Finish(TxId, usize, Option<i64>),
    Seal(HandOver),
    Receive(HandOver, usize),
    Gain(SlotSet),
    Release(SlotSet),
    Abort,
}

/// Steps in the order in which they must happen, on accounts that nothing else touches meanwhile.
struct Activity {
    accounts: Vec<usize>,
    movers: Vec<usize>,
    steps: VecDeque<(usize, Step)>,
}

struct World {
    rng: fastrand::Rng,
    now: UnixMs,
    groups: Vec<Group>,
    activities: Vec<Activity>,
}

fn name(account: usize) -> String {
    format!("account{account}")
}

fn frame(words: &[&[u8]]) -> Vec<u8> {
    let mut frame = Vec::new();
    write_command(&mut frame, words);
    frame
}

fn set(account: usize, balance: i64) -> Vec<u8> {
    frame(&[b"SET", name(account).as_bytes(), balance.to_string().as_bytes()])
}

impl Group {
    fn log_block(&mut self, note: Note, effect: Option<(usize, i64)>) {
        let effects = effect.map(|(account, balance)| set(account, balance)).unwrap_or_default();
        self.log.extend([frame(&[b"MULTI"]), effects, frame(&[b"PING", &note.encode()]), frame(&[b"EXEC"])].concat());
        effect.into_iter().for_each(|(account, balance)| self.balances[account] = balance);
        self.ledger.enter(note);
    }

    fn log_mark(&mut self, mark: Mark) {
        self.log.extend(frame(&[b"PING", &mark.encode()]));
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let group = |at: usize| {
            let owned = SlotSet::ALL.iter().filter(|&slot| usize::from(slot) % GROUPS == at).collect();
            let share = Share { group: at as GroupId, owned, sealed: None, received: None };
            Group { log: Vec::new(), share, ledger: Ledger::default(), skew: rng.i64(0..200), balances: [0; ACCOUNTS] }
        };
        World { groups: (0..GROUPS).map(group).collect(), rng, now: 1000, activities: Vec::new() }
    }

    fn owner(&self, account: usize) -> usize {
        self.groups.iter().position(|it| it.share.owned.contains(slot_of(name(account).as_bytes()))).unwrap()
    }

    fn begin(&mut self) {
        let (from, to, other) = (self.rng.usize(..ACCOUNTS), self.rng.usize(..ACCOUNTS), self.rng.usize(..GROUPS));
        if self.activities.iter().any(|it| it.accounts.contains(&from) || it.accounts.contains(&to)) {
            return;
        }
        let (home, voter, commits) = (self.owner(from), self.owner(to), self.rng.u8(..4) > 0);
        if from != to && home != voter {
            let tx = TxId { home: home as GroupId, epoch: 1, serial: self.now as u64 };
            let (left, got) = (self.groups[home].balances[from] - self.now, self.groups[voter].balances[to] + self.now);
            let decision = commits.then_some((home, Step::Decide(tx, from, left, voter as GroupId)));
            let steps = [(voter, Step::Vote(tx, to, got))].into_iter().chain(decision);
            let steps = steps.chain([(voter, Step::Finish(tx, to, commits.then_some(got)))]).collect();
            self.activities.push(Activity { accounts: vec![from, to], movers: Vec::new(), steps });
        } else if other != home
            && !self.activities.iter().any(|it| it.movers.contains(&home) || it.movers.contains(&other))
        {
            let slots = SlotSet::from_iter([slot_of(name(from).as_bytes())]);
            let hand_over = |peer: usize| HandOver { attempt: self.now as _, slots, peer: peer as GroupId };
            let mut ends = match commits {
                true => [(other, Step::Gain(slots)), (home, Step::Release(slots))],
                false => [(other, Step::Abort), (home, Step::Abort)],
            };
            self.rng.shuffle(&mut ends);
            let steps = [(home, Step::Seal(hand_over(other))), (other, Step::Receive(hand_over(home), from))];
            self.activities.push(Activity {
                accounts: vec![from],
                movers: vec![home, other],
                steps: steps.into_iter().chain(ends).collect(),
            });
        }
    }

    fn step(&mut self, may_begin: bool) {
        self.now += self.rng.i64(1..8);
        if may_begin && self.rng.bool() {
            self.begin();
        }
        let chosen = self.rng.usize(..self.activities.len().max(1));
        let Some((at, step)) = self.activities.get_mut(chosen).and_then(|it| it.steps.pop_front()) else { return };
        self.activities.retain(|it| !it.steps.is_empty());
        let balances = Vec::from_iter(self.groups.iter().map(|it| it.balances));
        let group = &mut self.groups[at];
        let before = group.share.clone();
        group.log_mark(Mark::Time(self.now + group.skew));
        match step {
            Step::Vote(tx, account, balance) => {
                let vote = Vote {
                    age: 0,
                    names: Vec::new(),
                    locks_all: false,
                    effects: vec![(0, set(account, balance).into())],
                };
                group.log_block(Note::Voted(tx, vote), None);
            }
            Step::Decide(tx, account, balance, voter) => {
                group.log_block(Note::Decided(tx, vec![voter]), Some((account, balance)))
            }
            Step::Finish(tx, account, balance) => group.log_block(Note::Finished(tx), balance.map(|it| (account, it))),
            Step::Seal(sealed) => group.share.sealed = Some(sealed),
            Step::Receive(received, account) => {
                group.balances[account] = balances[received.peer as usize][account];
                group.log.extend([set(account, 7), set(account, group.balances[account])].concat());
                group.share.received = Some(received);
            }
            Step::Gain(slots) => (group.share.owned, group.share.received) = (group.share.owned | slots, None),
            Step::Release(slots) => (group.share.owned, group.share.sealed) = (group.share.owned - slots, None),
            Step::Abort => (group.share.sealed, group.share.received) = (None, None),
        }
        if group.share != before {
            group.log_mark(Mark::Share(group.share.clone().into()));
        }
    }

    /// The first moment, and its balances.
    fn cut(&self) -> (Timeline, [i64; ACCOUNTS]) {
        let start = |group: &Group| Start {
            log_id: String::new(),
            epoch: 1,
            offset: group.log.len() as u64,
            db: 0,
            unix_ms: self.now + group.skew,
            keys: 0,
            expiring_keys: 0,
            share: group.share.clone(),
            ledger: group.ledger.clone(),
        };
        let parts = cut::resolve(self.groups.iter().map(start).collect()).unwrap();
        let holder =
            |account| parts.iter().position(|it| it.slots.contains(slot_of(name(account).as_bytes()))).unwrap();
        let mut balances = std::array::from_fn(|account| self.groups[holder(account)].balances[account]);
        for part in &parts {
            let effects = part.committed.iter().flat_map(|tx| &part.start.ledger.votes()[tx].effects);
            effects.for_each(|(_, frame)| apply(&mut balances, &parse_frame(frame).unwrap()));
        }
        (Timeline::new(parts), balances)
    }
}

fn apply(balances: &mut [i64; ACCOUNTS], set: &kiloslot_proto::resp::OwnedRequest) {
    let (key, value) = (set.request().arg(1), set.request().arg(2));
    balances[usize::from(key[key.len() - 1] - b'0')] = parse_integer(value).unwrap();
}

#[test]
fn the_total_holds_after_every_block_however_the_logs_arrive_and_the_merge_restarts() {
    for seed in 0..60 {
        let (mut world, order) = (World::new(seed), [Order::ByTime, Order::AsItComes][seed as usize % 2]);
        (0..40).for_each(|_| world.step(true));
        let (mut timeline, mut balances) = world.cut();
        (0..200).for_each(|_| world.step(true));
        while !world.activities.is_empty() {
            world.step(false);
        }
        let end = (world.now + 1000) / 10 * 10;
        world.groups.iter_mut().for_each(|group| group.log_mark(Mark::Time(end)));

        let positions = |timeline: &Timeline| Vec::from_iter(timeline.positions().map(|(_, it)| it.offset as usize));
        let mut fed = positions(&timeline);
        for round in 0.. {
            assert_eq!(balances.iter().sum::<i64>(), 0, "seed {seed}");
            assert!(round < 100_000, "seed {seed}: the merge is stuck");
            match timeline.advance(order).unwrap_or_else(|error| panic!("seed {seed}: {error}")) {
                Some(Event::Moment(time)) if time == end => break,
                Some(Event::Moment(_)) => {}
                Some(Event::Block(_, writes)) => writes.iter().for_each(|write| apply(&mut balances, &write.request)),
                None if world.rng.u8(..50) == 0 => {
                    timeline = codec::decode(&codec::encode(&timeline)).unwrap();
                    fed = positions(&timeline);
                }
                None => {
                    let at = world.rng.usize(..GROUPS);
                    let until = world.groups[at].log.len().min(fed[at] + world.rng.usize(..3000));
                    timeline.extend(at as GroupId, &world.groups[at].log[fed[at]..until]);
                    fed[at] = until;
                }
            }
        }
        assert_eq!(
            balances,
            std::array::from_fn(|account| world.groups[world.owner(account)].balances[account]),
            "seed {seed}"
        );
    }
}
