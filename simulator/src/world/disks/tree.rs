//! Files and folders, each as it is now and as it may be found after a loss of power.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Component, Path};

use crate::draw;
use crate::world::{MOST_NODES, Node};

/// A node's root has the node's number. None is used twice.
pub type Inode = usize;

type Entries = BTreeMap<OsString, Inode>;

pub struct Tree(Vec<Item>);

#[derive(Clone)]
struct Item {
    node: Node,
    is_folder: bool,
    bytes: Vec<u8>,
    synced_len: usize,
    entries: Entries,
    /// What `entries` has been since the folder was last synced. Any of these may be what the disk has.
    earlier: Vec<Entries>,
}

impl Item {
    fn new(node: Node, is_folder: bool) -> Self {
        Self { node, is_folder, bytes: Vec::new(), synced_len: 0, entries: Entries::new(), earlier: Vec::new() }
    }

    fn edit(&mut self) -> &mut Entries {
        self.earlier.push(self.entries.clone());
        &mut self.entries
    }
}

impl Tree {
    pub fn new() -> Self {
        Self((0..MOST_NODES).map(|node| Item::new(node, true)).collect())
    }

    pub fn find(&self, node: Node, path: &Path) -> io::Result<Inode> {
        path.components().try_fold(node, |at, component| match component {
            Component::Normal(name) => self.0[at].entries.get(name).copied().ok_or(ErrorKind::NotFound.into()),
            _ => Ok(at),
        })
    }

    fn place(&self, node: Node, path: &Path) -> io::Result<(Inode, OsString)> {
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        Ok((self.find(node, folder)?, name.into()))
    }

    pub fn is_folder(&self, inode: Inode) -> bool {
        self.0[inode].is_folder
    }

    pub fn bytes(&self, inode: Inode) -> &[u8] {
        &self.0[inode].bytes
    }

    pub fn names(&self, folder: Inode) -> Vec<OsString> {
        self.0[folder].entries.keys().cloned().collect()
    }

    pub fn create(&mut self, node: Node, path: &Path, is_folder: bool) -> io::Result<Inode> {
        self.0.push(Item::new(node, is_folder));
        self.link(node, self.0.len() - 1, path).map(|()| self.0.len() - 1)
    }

    pub fn link(&mut self, node: Node, inode: Inode, path: &Path) -> io::Result<()> {
        let (folder, name) = self.place(node, path)?;
        if self.0[folder].entries.contains_key(&name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.0[folder].edit().insert(name, inode);
        Ok(())
    }

    pub fn remove(&mut self, node: Node, path: &Path) -> io::Result<()> {
        let (_, (folder, name)) = (self.find(node, path)?, self.place(node, path)?);
        self.0[folder].edit().remove(&name);
        Ok(())
    }

    pub fn rename(&mut self, node: Node, from: &Path, to: &Path) -> io::Result<()> {
        let (inode, (source, old), (target, new)) =
            (self.find(node, from)?, self.place(node, from)?, self.place(node, to)?);
        self.0[source].edit().remove(&old);
        // Within a folder it is one step.
        if source == target { &mut self.0[target].entries } else { self.0[target].edit() }.insert(new, inode);
        Ok(())
    }

    pub fn write(&mut self, inode: Inode, bytes: &[u8], offset: usize) {
        let file = &mut self.0[inode];
        file.bytes.resize(file.bytes.len().max(offset + bytes.len()), 0);
        file.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        file.synced_len = file.synced_len.min(offset);
    }

    pub fn set_len(&mut self, inode: Inode, len: usize) {
        self.0[inode].bytes.resize(len, 0);
        self.0[inode].synced_len = self.0[inode].synced_len.min(len);
    }

    pub fn sync(&mut self, inode: Inode, len: usize) {
        let item = &mut self.0[inode];
        item.synced_len = item.synced_len.max(len.min(item.bytes.len()));
        item.earlier.clear();
    }

    /// Keeps none, some or all of what was not synced. A file may keep its length, with zeros for what it has lost.
    pub fn lose_power(&mut self, node: Node) {
        for (inode, item) in self.0.iter_mut().enumerate().filter(|(_, item)| item.node == node) {
            let (synced, len) = (item.synced_len, item.bytes.len());
            item.bytes.truncate(draw::one_of(&[synced, synced, fastrand::usize(synced..=len), len]));
            if draw::percent(20) {
                item.bytes.resize(len, 0);
            }
            item.synced_len = item.bytes.len();
            // An operator makes the folders of a root, and sees them synced.
            let earlier = draw::any(std::mem::take(&mut item.earlier)).filter(|_| inode != node && draw::percent(75));
            earlier.into_iter().for_each(|entries| item.entries = entries);
        }
    }

    /// Copies a file, or a folder with all that it holds, in no time. The copy is synced, and has no name yet.
    pub fn copy(&mut self, inode: Inode, to: Node) -> Inode {
        let mut item = Item { node: to, earlier: Vec::new(), ..self.0[inode].clone() };
        item.synced_len = item.bytes.len();
        item.entries.values_mut().for_each(|entry| *entry = self.copy(*entry, to));
        self.0.push(item);
        self.0.len() - 1
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_loss_of_power_keeps_what_was_synced_and_any_start_of_the_rest() {
        let mut found = BTreeSet::new();
        for seed in 0..200 {
            fastrand::seed(seed);
            let mut tree = Tree::new();
            let folder = tree.create(2, "/data".as_ref(), true).unwrap();
            let file = tree.create(2, "/data/old".as_ref(), false).unwrap();
            tree.write(file, b"abc", 0);
            tree.sync(file, 1);
            tree.sync(folder, 0);
            tree.rename(2, "/data/old".as_ref(), "/data/new".as_ref()).unwrap();
            tree.lose_power(2);
            found.insert(format!("{:?}", tree.names(folder)));
            found.insert(tree.bytes(file).escape_ascii().to_string());
        }
        let expected = [r#"["new"]"#, r#"["old"]"#, "a", r"a\x00\x00", "ab", r"ab\x00", "abc"];
        assert_eq!(Vec::from_iter(found), expected);
    }
}
