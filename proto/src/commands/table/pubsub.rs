//! Commands about channels and subscriptions.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "pubsub", category: NO_CATEGORY, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("psubscribe", -2).pubsub().no_script().any_state()
        .about_process().control(Control::Subscribe(Topic::Pattern))
        .about("2.0.0", "<pattern>...", "Subscribes to the channels that match patterns."),
    command("publish", 3).pubsub().any_state().fast().may_replicate().control(Control::Publish(Topic::Channel))
        .about("2.0.0", "channel message", "Sends a message to a channel's subscribers."),
    command("pubsub", -2)
        .about("2.8.0", "", "Commands that inspect subscriptions."),
    command("pubsub|channels", -2).pubsub().any_state()
        .about("2.8.0", "[pattern]", "Lists the channels that have subscribers."),
    command("pubsub|help", 2).any_state().describes()
        .about("6.2.0", "", "Lists the subcommands."),
    command("pubsub|numpat", 2).pubsub().any_state()
        .about("2.8.0", "", "Counts the patterns that have subscribers."),
    command("pubsub|numsub", -2).pubsub().any_state()
        .about("2.8.0", "[channel...]", "Counts the subscribers of channels."),
    command("pubsub|shardchannels", -2).pubsub().any_state()
        .about("7.0.0", "[pattern]", "Lists the shard channels that have subscribers."),
    command("pubsub|shardnumsub", -2).pubsub().any_state()
        .about("7.0.0", "[shardchannel...]", "Counts the subscribers of shard channels."),
    command("punsubscribe", -1).pubsub().no_script().any_state()
        .about_process().control(Control::Unsubscribe(Topic::Pattern))
        .about("2.0.0", "[pattern...]", "Ends subscriptions to patterns."),
    command("spublish", 3).key(1, NOT_KEY).pubsub().any_state().fast().may_replicate()
        .control(Control::Publish(Topic::Shard))
        .about("7.0.0", "shardchannel message", "Sends a message to a shard channel's subscribers."),
    command("ssubscribe", -2).keys(1, LAST, 1, NOT_KEY).pubsub().no_script().any_state()
        .about_process().control(Control::Subscribe(Topic::Shard))
        .about("7.0.0", "shardchannel...", "Subscribes to shard channels."),
    command("subscribe", -2).pubsub().no_script().any_state()
        .about_process().control(Control::Subscribe(Topic::Channel))
        .about("2.0.0", "channel...", "Subscribes to channels."),
    command("sunsubscribe", -1).keys(1, LAST, 1, NOT_KEY).pubsub().no_script().any_state()
        .about_process().control(Control::Unsubscribe(Topic::Shard))
        .about("7.0.0", "[shardchannel...]", "Ends subscriptions to shard channels."),
    command("unsubscribe", -1).pubsub().no_script().any_state()
        .about_process().control(Control::Unsubscribe(Topic::Channel))
        .about("2.0.0", "[channel...]", "Ends subscriptions to channels."),
];
