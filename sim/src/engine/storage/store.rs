//! The rows of one table, each with the versions that some reader may still need.
//!
//! A write pushes a version stamped with its transaction, and undoing it pops that version. An open stamp on top is
//! the row's write lock. A commit sets the one shared stamp, so all its rows appear at once in every table.
//! Secondary indexes hold an entry for every version, and a reader skips those that are not of the version it sees.
//! The latch is held for one batch of rows, never while a client is written to or a lock is waited for.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;

use super::{Key, Layout, Range};
use crate::types::Value;

pub type Row = Arc<[Value]>;

/// A row, and where it is in its table.
#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub key: Key,
    pub row: Row,
}

#[derive(Debug)]
pub struct Stamp {
    pub id: u64,
    pub session: u16,
    ended: AtomicU64,
}

impl Stamp {
    const OPEN: u64 = u64::MAX;

    pub fn new(id: u64, session: u16) -> Arc<Self> {
        Arc::new(Self { id, session, ended: Self::OPEN.into() })
    }

    pub fn end(&self, tick: u64) {
        self.ended.store(tick, Ordering::Release);
    }

    fn ended(&self) -> u64 {
        self.ended.load(Ordering::Acquire)
    }

    pub fn is_open(&self) -> bool {
        self.ended() == Self::OPEN
    }
}

/// What a reader makes of other transactions' work. It always sees its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sight {
    Dirty,
    /// Waits for open writers.
    Locking,
    /// Passes over the rows of open writers.
    Skipping,
    AsOf(u64),
}

pub enum Progress {
    More,
    End,
    Blocked(Arc<Stamp>),
}

pub enum Claim {
    /// The row is locked and is as it was read; `true` if locking pushed a version.
    Same(bool),
    Changed(bool),
    /// Another transaction committed a change after the claimant's snapshot.
    Conflict,
    Blocked(Arc<Stamp>),
}

pub enum Refusal {
    Duplicate,
    Blocked(Arc<Stamp>),
}

struct Version {
    row: Option<Row>,
    stamp: Arc<Stamp>,
}

struct Slot {
    head: Version,
    /// Oldest first.
    older: Vec<Version>,
}

impl Slot {
    fn versions(&self) -> impl Iterator<Item = &Version> {
        [&self.head].into_iter().chain(self.older.iter().rev())
    }

    fn holder(&self, reader: u64) -> Option<&Arc<Stamp>> {
        Some(&self.head.stamp).filter(|stamp| stamp.id != reader && stamp.is_open())
    }

    fn seen(&self, reader: u64, sight: Sight) -> Result<Option<&Row>, &Arc<Stamp>> {
        match (sight, self.holder(reader)) {
            (Sight::Locking, Some(holder)) => Err(holder),
            (Sight::Skipping, Some(_)) => Ok(None),
            (Sight::AsOf(tick), _) => {
                let version =
                    self.versions().find(|version| version.stamp.id == reader || version.stamp.ended() <= tick);
                Ok(version.and_then(|version| version.row.as_ref()))
            }
            _ => Ok(self.head.row.as_ref()),
        }
    }

    fn push(&mut self, row: Option<Row>, stamp: &Arc<Stamp>) {
        self.older.push(std::mem::replace(&mut self.head, Version { row, stamp: stamp.clone() }));
    }
}

/// From the index key followed by the row's key, to the row's key.
type Secondary = BTreeMap<Key, Key>;

struct Trees {
    rows: BTreeMap<Key, Slot>,
    secondary: Vec<Secondary>,
}

pub struct Store {
    /// The first orders the rows themselves, and has no parts in a heap.
    pub layouts: Vec<Layout>,
    trees: RwLock<Trees>,
    serial: AtomicU64,
}

impl Store {
    pub fn empty() -> Arc<Self> {
        let trees = Trees { rows: BTreeMap::new(), secondary: vec![] };
        Arc::new(Self { layouts: vec![Layout::default()], trees: trees.into(), serial: 1.into() })
    }

    /// Holds rows that every reader sees. `Err` has a row whose key is taken.
    pub fn filled(layouts: Vec<Layout>, rows: impl IntoIterator<Item = Row>) -> Result<Arc<Self>, Row> {
        let trees = Trees { rows: BTreeMap::new(), secondary: vec![Secondary::new(); layouts.len().saturating_sub(1)] };
        let store = Self { layouts, trees: trees.into(), serial: 1.into() };
        let stamp = Stamp::new(0, 0);
        stamp.end(0);
        for row in rows {
            if store.insert(&store.key_for(&row), &row, &stamp).is_err() {
                return Err(row);
            }
        }
        Ok(store.into())
    }

    /// Like the server's own count, it includes uncommitted rows.
    pub fn row_estimate(&self) -> usize {
        self.trees.read().rows.len()
    }

    /// Where the key is not unique it ends in a scrambled serial number, so a heap does not keep the order of arrival.
    pub fn key_for(&self, row: &[Value]) -> Key {
        let mut key = self.layouts[0].encode(row);
        if !self.layouts[0].unique {
            let serial = self.serial.fetch_add(1, Ordering::Relaxed);
            key.extend((serial ^ 0b1010_0101).to_be_bytes());
        }
        Key::new(&key)
    }

    pub fn rows(&self, reader: u64, sight: Sight) -> Vec<Row> {
        self.trees.read().rows.values().filter_map(|slot| slot.seen(reader, sight).ok().flatten().cloned()).collect()
    }

    /// Appends up to `limit` rows, and narrows the range to what is left.
    pub fn read(
        &self,
        (tree, backward): (usize, bool),
        range: &mut Range,
        (reader, sight): (u64, Sight),
        limit: usize,
        out: &mut Vec<Entry>,
    ) -> Progress {
        if range.is_empty() {
            return Progress::End;
        }
        let trees = self.trees.read();
        let mut found: Box<dyn DoubleEndedIterator<Item = (&Key, &Key, &Slot)>> = match tree.checked_sub(1) {
            None => Box::new(trees.rows.range::<[u8], _>(range.bounds()).map(|(key, slot)| (key, key, slot))),
            Some(index) => {
                let entries = trees.secondary[index].range::<[u8], _>(range.bounds());
                Box::new(entries.filter_map(|(place, key)| Some((place, key, trees.rows.get(key)?))))
            }
        };
        let (mut last, mut progress) = (None, Progress::More);
        for _ in 0..limit {
            let Some((place, key, slot)) = (if backward { found.next_back() } else { found.next() }) else {
                return Progress::End;
            };
            match slot.seen(reader, sight) {
                Ok(Some(row))
                    if tree == 0 || slot.older.is_empty() || place_of(&self.layouts[tree], row, key) == *place =>
                {
                    out.push(Entry { key: key.clone(), row: row.clone() });
                }
                Ok(_) => {}
                Err(holder) => {
                    progress = Progress::Blocked(holder.clone());
                    break;
                }
            }
            last = Some(place);
        }
        match last {
            Some(last) if backward => range.high = Some(last.bytes().into()),
            Some(last) => range.low = [last.bytes(), &[0]].concat(),
            None => {}
        }
        progress
    }

    /// Takes the write lock on a row that was read earlier.
    pub(super) fn claim(&self, read: &Entry, stamp: &Arc<Stamp>, snapshot: Option<u64>) -> Claim {
        let mut trees = self.trees.write();
        let Some(slot) = trees.rows.get_mut(&read.key) else { return Claim::Changed(false) };
        if let Some(holder) = slot.holder(stamp.id) {
            return Claim::Blocked(holder.clone());
        }
        let foreign = slot.head.stamp.id != stamp.id;
        if foreign && snapshot.is_some_and(|tick| slot.head.stamp.ended() > tick) {
            return Claim::Conflict;
        }
        if foreign {
            slot.push(slot.head.row.clone(), stamp);
        }
        let same = slot.head.row.as_ref().is_some_and(|row| Arc::ptr_eq(row, &read.row));
        if same { Claim::Same(foreign) } else { Claim::Changed(foreign) }
    }

    /// `Ok(true)` if no older version lies under the new one.
    pub(super) fn insert(&self, key: &Key, row: &Row, stamp: &Arc<Stamp>) -> Result<bool, Refusal> {
        let mut trees = self.trees.write();
        let fresh = match trees.rows.entry(key.clone()) {
            MapEntry::Vacant(place) => {
                place.insert(Slot { head: Version { row: Some(row.clone()), stamp: stamp.clone() }, older: vec![] });
                true
            }
            MapEntry::Occupied(place) => {
                let slot = place.into_mut();
                match slot.seen(stamp.id, Sight::Locking) {
                    Err(holder) => return Err(Refusal::Blocked(holder.clone())),
                    Ok(Some(_)) => return Err(Refusal::Duplicate),
                    Ok(None) => slot.push(Some(row.clone()), stamp),
                }
                false
            }
        };
        self.index(&mut trees.secondary, key, row);
        Ok(fresh)
    }

    /// Replaces or deletes a row that the transaction has claimed.
    pub(super) fn overwrite(&self, key: &Key, row: Option<&Row>, stamp: &Arc<Stamp>) {
        let mut trees = self.trees.write();
        if let Some(slot) = trees.rows.get_mut(key) {
            slot.push(row.cloned(), stamp);
        }
        if let Some(row) = row {
            self.index(&mut trees.secondary, key, row);
        }
    }

    pub(super) fn undo(&self, key: &Key) {
        self.discard(key, |slot| match slot.older.pop() {
            Some(previous) => (vec![std::mem::replace(&mut slot.head, previous)], false),
            None => (vec![], true),
        });
    }

    /// Forgets the versions that no snapshot from `horizon` on can see.
    pub(super) fn prune(&self, key: &Key, horizon: u64) {
        self.discard(key, |slot| {
            let depth = slot.versions().position(|version| version.stamp.ended() <= horizon);
            match depth {
                Some(0) => (std::mem::take(&mut slot.older), false),
                Some(depth) => (slot.older.drain(..slot.older.len() - depth).collect(), false),
                None => (vec![], false),
            }
        });
    }

    /// `split` takes versions out of a slot, and says whether the slot itself goes.
    fn discard(&self, key: &Key, split: impl FnOnce(&mut Slot) -> (Vec<Version>, bool)) {
        let Trees { rows, secondary } = &mut *self.trees.write();
        let MapEntry::Occupied(mut place) = rows.entry(key.clone()) else { return };
        let (mut gone, whole) = split(place.get_mut());
        let slot = place.get();
        let kept = if whole || slot.older.is_empty() && slot.head.row.is_none() && !slot.head.stamp.is_open() {
            gone.push(place.remove().head);
            None
        } else {
            Some(&*place.into_mut())
        };
        for (layout, tree) in self.layouts[1..].iter().zip(secondary) {
            for row in gone.iter().filter_map(|version| version.row.as_ref()) {
                let mut remaining =
                    kept.iter().flat_map(|slot| slot.versions()).filter_map(|version| version.row.as_ref());
                if remaining.all(|other| layout.moves(row, other)) {
                    tree.remove(&place_of(layout, row, key));
                }
            }
        }
    }

    fn index(&self, secondary: &mut [Secondary], key: &Key, row: &[Value]) {
        for (layout, tree) in self.layouts[1..].iter().zip(secondary).filter(|(layout, _)| !layout.parts.is_empty()) {
            tree.insert(place_of(layout, row, key), key.clone());
        }
    }
}

fn place_of(layout: &Layout, row: &[Value], key: &Key) -> Key {
    let mut place = layout.encode(row);
    place.extend(key.bytes());
    Key::new(&place)
}
