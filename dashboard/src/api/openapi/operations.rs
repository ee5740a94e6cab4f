//! One entry for each route.

use kiloslot_proto::census;
use serde_json::Value;

use super::Description;
use crate::access::Session;
use crate::api::status::{GroupStatus, ServerStatus, Status};
use crate::api::{
    Force, clients, events, groups, history, keys, moves, plans, prefixes, promote, rate_limits, servers, settings,
    slots, slow_log, upgrade,
};

pub(super) fn describe(api: &mut Description) {
    api.add("GET /status", "The whole cluster, and what is wrong with it").gives::<Status>();
    api.add("GET /session", "What the caller may do").gives::<Session>();
    api.add("GET /openapi.json", "This description").gives::<Value>();
    api.add("GET /history", "Traffic and memory over the last hour")
        .query::<history::After>()
        .gives::<history::History>();
    api.add("GET /events", "The last events, oldest first").query::<events::Page>().gives::<events::Events>();
    api.add("GET /topology", "Export the topology, without its secret").gives::<Value>();
    api.add("GET /import-pass", "What frees an import from rename-command").gives::<Value>();
    api.add("PUT /topology", "Restore an export").query::<Force>().takes::<Value>().gives::<Value>();

    api.add("GET /upgrade", "The cluster's level, and what keeps it from rising").gives::<upgrade::Upgrade>();
    api.add("POST /upgrade/finish", "Raise the level for good").takes::<upgrade::Finish>().gives::<upgrade::Upgrade>();
    api.add("GET /slots", "Each slot's keys, memory and load").gives::<slots::Slots>();
    api.add("GET /key", "Where a key lives and what it holds").query::<keys::Which>().gives::<keys::Key>();
    api.add("POST /key", "The same, for a name that is too long for a URL").takes::<keys::Which>().gives::<keys::Key>();
    api.add("GET /prefixes", "Keys, memory and requests by prefix").gives::<prefixes::Prefixes>();
    api.add("GET /keys/hottest", "The keys most in demand").query::<keys::Limit>().gives::<keys::HottestKeys>();
    api.add("GET /keys/biggest", "The keys with most memory").query::<keys::Limit>().gives::<keys::BiggestKeys>();
    api.add("GET /slow-log", "The slow log of all primaries").query::<keys::Limit>().gives::<slow_log::SlowLog>();

    api.add("GET /clients", "The clients of all proxies").query::<census::Query>().gives::<clients::ClientList>();
    api.add("DELETE /clients/{id}", "Disconnect a client").gives_nothing();
    api.add("GET /rate-limits", "The users and their rate limits").gives::<rate_limits::RateLimits>();
    api.add("PATCH /rate-limits", "Set or lift a user's rate limit")
        .takes::<rate_limits::RateLimit>()
        .gives::<rate_limits::RateLimit>();

    api.add("GET /settings", "The servers' settings, and where each comes from").gives::<settings::Settings>();
    api.add("DELETE /settings/{name}", "Unset a setting of the cluster").gives_nothing();

    api.add("GET /moves", "The moves under way").gives::<moves::Moves>();
    api.add("POST /moves", "Move slots to a group").takes::<plans::Migrate>().gives::<plans::Plan>();
    api.add("PATCH /moves", "Pause, resume or limit all moves").takes::<moves::MoveChange>().gives::<moves::Affected>();
    api.add("DELETE /moves", "Cancel all moves").query::<moves::UpTo>().gives::<moves::Affected>();
    api.add("PATCH /moves/{id}", "Pause, resume or limit a move")
        .takes::<moves::MoveChange>()
        .gives::<moves::Affected>();
    api.add("DELETE /moves/{id}", "Cancel a move").gives::<moves::Affected>();
    api.add("POST /rebalance", "Even out slots, memory or load").takes::<plans::Rebalance>().gives::<plans::Plan>();

    let add_group = api.add("POST /groups", "Add a group").takes::<groups::NewGroup>();
    add_group.answers::<GroupStatus>("201", "Added").answers::<GroupStatus>("200", "It was there already");
    api.add("PATCH /groups/{id}", "Set a group's share in a rebalance")
        .takes::<groups::Weight>()
        .gives::<GroupStatus>();
    api.add("DELETE /groups/{id}", "Remove a group that owns no slots").query::<Force>().gives_nothing();
    api.add("POST /groups/{id}/promote", "Change a group's primary")
        .takes::<promote::Promote>()
        .gives::<promote::Promoted>();
    api.add("POST /groups/{id}/servers", "Add a replica")
        .takes::<servers::NewServer>()
        .answers::<ServerStatus>("201", "Joined");
    api.add("DELETE /groups/{id}/servers/{server}", "Remove a replica").gives_nothing();
    api.add("POST /groups/{id}/drain", "Move all slots off a group").takes::<plans::Drain>().gives::<plans::Plan>();
}
