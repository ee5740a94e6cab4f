//! Which group is the home of a request whose keys lie in several.
//!
//! Requests that wait at one home share a transaction there, and so neither conflict nor pay for a commit each. A
//! request therefore joins the most others that it can. With none under way, its home is the owner of its first key.

use std::collections::BTreeMap;
use std::rc::Rc;

use kiloslot_proto::topology::GroupId;

use crate::routes::Routes;

/// Counts a request at its home for as long as it is kept.
pub type Visit = Rc<()>;

#[derive(Default)]
pub struct Homes(BTreeMap<GroupId, Visit>);

impl Homes {
    /// The one of the slots whose owner is to be the home.
    pub fn choose(&mut self, first: u16, slots: &[u16], routes: &Routes) -> (u16, Visit) {
        self.0.retain(|_, visits| Rc::strong_count(visits) > 1);
        let visits = |slot| self.0.get(&routes.of_slot(slot).group).map_or(0, Rc::strong_count);
        let slot = slots.iter().fold(first, |best, &slot| if visits(slot) > visits(best) { slot } else { best });
        (slot, self.0.entry(routes.of_slot(slot).group).or_default().clone())
    }
}
