//! What operators change of the settings and the users through a dashboard.

use super::{Refusal, Topology};
use crate::acl::DEFAULT_USER;
use crate::protections::Protections;

impl Topology {
    /// The names and values that CONFIG SET has stored for all servers.
    pub fn shared_settings(&self) -> impl Iterator<Item = (&String, &String)> {
        self.settings.iter().filter(|(name, _)| !Protections::is_stored_as(name))
    }

    /// Has each server go back to its own value. Gives the one that the cluster had.
    pub fn unset_setting(&mut self, name: &str) -> Result<String, Refusal> {
        // A server of the first level would keep the value until it restarts.
        self.require_second_level("unsetting a setting")?;
        let removed = if Protections::is_stored_as(name) { None } else { self.settings.remove(name) };
        removed.ok_or_else(|| Refusal::NotSet(name.into()))
    }

    /// `None` or 0 lifts the limit.
    pub fn set_rate_limit(&mut self, user: &str, requests_per_second: Option<u64>) -> Result<(), Refusal> {
        self.require_second_level("a rate limit")?;
        if user != DEFAULT_USER && !self.users.contains_key(user) {
            return Err(Refusal::UnknownUser(user.into()));
        }
        match requests_per_second.filter(|&rate| rate > 0) {
            Some(rate) => self.rate_limits.insert(user.into(), rate),
            None => self.rate_limits.remove(user),
        };
        Ok(())
    }

    /// Takes the rules of all users. One that is gone takes its rate limit with it.
    pub fn set_users(&mut self, rules: std::collections::BTreeMap<String, String>) {
        self.rate_limits.retain(|user, _| user == DEFAULT_USER || rules.contains_key(user));
        self.users = rules;
    }
}
