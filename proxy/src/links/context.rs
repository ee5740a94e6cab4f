//! For whom the requests on a link run.

use std::rc::Rc;

use kiloslot_proto::link::{ClientDetails, Context};
use kiloslot_proto::resp::Protocol;

/// What a server may be told of a client. It never changes: a client that does gets a new one.
pub struct Identity {
    pub number: u64,
    pub addr: String,
    pub name: Vec<u8>,
    pub user: String,
    pub no_touch: bool,
}

#[derive(Clone, Default)]
pub struct Sender {
    pub db: u32,
    pub protocol: Protocol,
    /// `None` if the server need not know which client it is.
    pub identity: Option<Rc<Identity>>,
}

impl PartialEq for Sender {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        let address = |sender: &Self| sender.identity.as_ref().map_or(std::ptr::null(), Rc::as_ptr);
        (self.db, self.protocol, address(self)) == (other.db, other.protocol, address(other))
    }
}

impl Sender {
    /// Writes its `KS.AS`.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let identity = self.identity.as_deref();
        let client = identity.map(|it| ClientDetails {
            id: it.number,
            addr: it.addr.as_bytes(),
            name: &it.name,
            no_touch: it.no_touch,
        });
        Context { db: self.db, protocol: self.protocol, user: identity.map(|it| it.user.as_bytes()), client }
            .write(out);
    }
}
