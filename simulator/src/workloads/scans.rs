//! SCAN and KEYS miss no key that is there all along, whatever moves, fails over or grows meanwhile.

use std::cell::RefCell;
use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::{Step, Workload, key_names};
use crate::client::{Client, Request};
use crate::connection::{items_of, text_of};
use crate::draw::{one_of, percent};
use crate::words;

pub struct Scans {
    lasting: BTreeSet<String>,
    /// Scans under way, which any client may take up: each a cursor and what it has brought.
    open: RefCell<Vec<(String, BTreeSet<String>)>>,
    first_violation: RefCell<Option<String>>,
}

impl Scans {
    pub fn draw() -> Self {
        let lasting = key_names("s", one_of(&[10, 60, 200])).into_iter().collect();
        Self { lasting, open: RefCell::default(), first_violation: RefCell::default() }
    }

    fn conclude(&self, command: &str, found: &BTreeSet<String>) {
        crate::world::trace::count("reply", "whole listing of keys");
        if let Some(key) = self.lasting.symmetric_difference(found).next() {
            let violation = format!(
                "a listing is wrong: a {command} that ended at {:.6?} is mistaken about {key}",
                crate::world::now()
            );
            self.first_violation.borrow_mut().get_or_insert(violation);
        }
    }

    async fn scan(&self, client: &mut Client) -> Result<()> {
        let (mut cursor, mut found) = self.open.borrow_mut().pop().unwrap_or(("0".into(), BTreeSet::new()));
        let request = Request::of(words!["SCAN", cursor, "MATCH", "s*", "COUNT", one_of(&[3, 10, 50])]);
        if let Some([next, keys]) = client.call(&request).await?.reply().map(items_of) {
            cursor = text_of(next);
            found.extend(items_of(keys).iter().map(text_of));
            if cursor == "0" {
                self.conclude("SCAN", &found);
                return Ok(());
            }
        }
        self.open.borrow_mut().insert(0, (cursor, found));
        Ok(())
    }

    async fn list(&self, client: &mut Client) -> Result<()> {
        if let Some(keys) = client.call(&Request::of(words!["KEYS", "s*"])).await?.reply().map(items_of) {
            let found = BTreeSet::from_iter(keys.iter().map(text_of));
            anyhow::ensure!(found.len() == keys.len(), "a listing is wrong: KEYS gives a key twice");
            self.conclude("KEYS", &found);
        }
        Ok(())
    }
}

impl Workload for Scans {
    fn name(&self) -> &'static str {
        "scans"
    }

    fn database(&self) -> u32 {
        2
    }

    fn prepare<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let fill = Vec::from_iter(self.lasting.iter().map(|key| Request::of(words!["SET", key, 1])));
        Box::pin(async move { client.insist(&fill).await.map(drop) })
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            if !only_reads && percent(25) {
                // Keys that come and expire, beside the lasting ones.
                let key = format!("x{}", fastrand::u32(..100));
                client.call(&Request::of(words!["SET", key, 1, "PX", fastrand::u32(1..500)])).await.map(drop)
            } else if percent(10) {
                self.list(client).await
            } else {
                self.scan(client).await
            }
        })
    }

    fn finish<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let passing = Request::of(words!["DEL"; (0..100).map(|number| format!("x{number}"))]);
        Box::pin(async move { client.insist(&[passing]).await.map(drop) })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            self.list(client).await?;
            self.first_violation.take().map_or(Ok(()), |violation| bail!(violation))
        })
    }
}
