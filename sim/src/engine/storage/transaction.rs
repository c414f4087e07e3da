//! Transactions: what to undo, what to log, and what to let go at the end.
//!
//! One mutex orders all commits. Under it a transaction becomes visible and then joins the log of each database that
//! it wrote to. So commit LSNs follow commit order, and nothing is captured before it can be read.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use chrono::NaiveDateTime;
use parking_lot::Mutex;

use super::locks::Resource;
use super::{Key, Stamp, Store};
use crate::engine::cdc::Event;
use crate::engine::{Catalog, Database, Session};
use crate::error::{Result, SqlError};

struct Written {
    store: Arc<Store>,
    keys: Vec<Key>,
    /// Some of the rows lie on older versions.
    layered: bool,
}

enum Undo {
    Rows(Written),
    Catalog(Arc<Database>, Box<dyn FnOnce(&mut Catalog) + Send>),
}

/// A point to roll back to.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    undo: usize,
    keys: usize,
    events: usize,
}

/// A transaction's part in one database's log.
#[derive(Clone)]
pub struct Enlistment {
    pub db: Arc<Database>,
    pub position: u64,
    pub began: NaiveDateTime,
    pub last_savepoint: Option<u64>,
}

pub struct Transaction {
    pub stamp: Arc<Stamp>,
    /// `@@TRANCOUNT`: 0 around a lone statement.
    pub depth: i32,
    pub name: Option<String>,
    pub savepoints: Vec<(String, Mark)>,
    /// An error left it fit only to be rolled back.
    pub doomed: bool,
    pub commands: i32,
    pub(super) snapshot: Option<Snapshot>,
    pub(super) touched_data: bool,
    undo: Vec<Undo>,
    events: Vec<(i32, Event)>,
    enlisted: Vec<Enlistment>,
    pub(super) locked: Vec<Resource>,
}

#[derive(Default)]
struct Ticks {
    now: u64,
    /// How many readers there are at each tick.
    snapshots: BTreeMap<u64, usize>,
    garbage: VecDeque<(u64, Written)>,
}

#[derive(Clone, Default)]
pub struct Clock(Arc<Mutex<Ticks>>);

impl Clock {
    /// Also runs `read` at the same instant, between two commits.
    pub fn snapshot_with<T>(&self, read: impl FnOnce() -> T) -> (Snapshot, T) {
        let mut ticks = self.0.lock();
        let tick = ticks.now;
        *ticks.snapshots.entry(tick).or_default() += 1;
        (Snapshot { clock: self.clone(), tick }, read())
    }

    /// A tick later than every snapshot taken so far.
    pub fn advance(&self) -> u64 {
        let mut ticks = self.0.lock();
        ticks.now += 1;
        ticks.now
    }

    fn collect_garbage(&self) {
        let mut ticks = self.0.lock();
        let horizon = ticks.snapshots.keys().next().copied().unwrap_or(ticks.now);
        let ripe = ticks.garbage.partition_point(|(tick, _)| *tick <= horizon);
        let garbage: Vec<_> = ticks.garbage.drain(..ripe).collect();
        drop(ticks);
        for (_, written) in garbage {
            written.keys.iter().for_each(|key| written.store.prune(key, horizon));
        }
    }
}

pub struct Snapshot {
    clock: Clock,
    pub tick: u64,
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut ticks = self.clock.0.lock();
        let readers = ticks.snapshots.remove(&self.tick).unwrap_or(1) - 1;
        ticks.snapshots.extend((readers > 0).then_some((self.tick, readers)));
        drop(ticks);
        self.clock.collect_garbage();
    }
}

impl Transaction {
    pub fn mark(&self) -> Mark {
        let keys = if let Some(Undo::Rows(written)) = self.undo.last() { written.keys.len() } else { 0 };
        Mark { undo: self.undo.len(), keys, events: self.events.len() }
    }

    pub fn roll_back_to(&mut self, mark: Mark) {
        self.events.truncate(mark.events);
        for undo in self.undo.drain(mark.undo.min(self.undo.len())..).rev() {
            match undo {
                Undo::Rows(written) => written.keys.iter().rev().for_each(|key| written.store.undo(key)),
                Undo::Catalog(db, restore) => restore(&mut db.catalog.write()),
            }
        }
        if let Some(Undo::Rows(Written { store, keys, .. })) = self.undo.last_mut() {
            keys.drain(mark.keys.min(keys.len())..).rev().for_each(|key| store.undo(&key));
        }
    }

    pub(super) fn wrote(&mut self, store: &Arc<Store>, key: &Key, layered: bool) {
        match self.undo.last_mut() {
            Some(Undo::Rows(written)) if Arc::ptr_eq(&written.store, store) => {
                written.keys.push(key.clone());
                written.layered |= layered;
            }
            _ => self.undo.push(Undo::Rows(Written { store: store.clone(), keys: vec![key.clone()], layered })),
        }
    }
}

impl Session {
    /// The open transaction, begun now if there was none.
    pub fn txn(&mut self) -> &mut Transaction {
        self.transaction.get_or_insert_with(|| Transaction {
            stamp: Stamp::new(self.engine.next_serial(), self.id),
            depth: 0,
            name: None,
            savepoints: vec![],
            doomed: false,
            commands: 0,
            snapshot: None,
            touched_data: false,
            undo: vec![],
            events: vec![],
            enlisted: vec![],
            locked: vec![],
        })
    }

    /// Runs a statement whole or not at all, in a transaction of its own if none is open.
    pub fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let alone = self.transaction.is_none();
        let (id, mark) = (self.txn().stamp.id, self.txn().mark());
        let outer_snapshot = self.statement_snapshot.take();
        let outcome = work(self);
        self.statement_snapshot = outer_snapshot;
        if let Some(txn) = self.transaction.as_mut().filter(|txn| outcome.is_err() && txn.stamp.id == id) {
            txn.roll_back_to(mark);
        }
        if alone {
            self.end_transaction(outcome.is_ok());
        }
        outcome
    }

    /// Runs work that the open transaction cannot roll back, such as a write to a table variable.
    pub fn outside_transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = self.transaction.take();
        let outcome = self.atomically(work);
        self.transaction = outer;
        outcome
    }

    pub fn end_transaction(&mut self, commit: bool) {
        let Some(mut txn) = self.transaction.take() else { return };
        if !commit {
            txn.roll_back_to(Mark::default());
        }
        let (clock, wrote) = (&self.engine.clock, !txn.undo.is_empty() || !txn.events.is_empty());
        if wrote {
            let mut ticks = clock.0.lock();
            ticks.now += 1;
            let tick = ticks.now;
            txn.stamp.end(tick);
            for part in &txn.enlisted {
                let events = txn.events.extract_if(.., |(db, _)| *db == part.db.id).map(|(_, event)| event).collect();
                part.db.cdc.log.commit(txn.stamp.id, (part.position, part.began), part.db.local_time(), events);
            }
            let layered = txn.undo.extract_if(.., |undo| matches!(undo, Undo::Rows(written) if written.layered));
            ticks
                .garbage
                .extend(layered.filter_map(|undo| if let Undo::Rows(rows) = undo { Some((tick, rows)) } else { None }));
        } else {
            txn.stamp.end(0);
        }
        if !txn.enlisted.is_empty() || txn.depth > 0 {
            self.presence.state.lock().transactions.retain(|open| open.id != txn.stamp.id);
        }
        if !txn.locked.is_empty() || !txn.enlisted.is_empty() {
            self.engine.locks.release(self.id, &txn.locked);
        }
        if wrote {
            clock.collect_garbage();
        }
    }

    /// Shows the transaction in the management views.
    pub fn publish_transaction(&mut self) {
        let began = self.db.local_time();
        let txn = self.txn();
        let (id, depth, enlisted) = (txn.stamp.id, txn.depth, txn.enlisted.clone());
        let open = &mut self.presence.state.lock().transactions;
        match open.iter_mut().find(|open| open.id == id) {
            Some(open) => (open.depth, open.enlisted) = (depth, enlisted),
            None => open.push(crate::engine::OpenTransaction { id, depth, began, enlisted }),
        }
    }

    /// Must come before any write to the database.
    pub fn enlist(&mut self, db: &Arc<Database>) -> Result<()> {
        if db.options.read().read_only {
            let message = format!("Failed to update database \"{}\" because the database is read-only.", db.name);
            return Err(SqlError::new(3906, message));
        }
        if self.txn().doomed {
            return Err(Self::doomed());
        }
        if !self.txn().enlisted.iter().any(|part| part.db.id == db.id) {
            let part = Enlistment {
                db: db.clone(),
                position: db.cdc.log.reserve(1),
                began: db.local_time(),
                last_savepoint: None,
            };
            self.txn().enlisted.push(part);
            self.publish_transaction();
        }
        Ok(())
    }

    pub fn doomed() -> SqlError {
        let message = "The current transaction cannot be committed and cannot support operations that write to the \
                       log file. Roll back the transaction.";
        SqlError::new(3930, message)
    }

    /// A savepoint is a log record, so it gives the transaction an LSN.
    pub fn save_transaction(&mut self, name: &str) -> Result<()> {
        let db = self.db.clone();
        if !db.options.read().read_only {
            self.enlist(&db)?;
        }
        let txn = self.txn();
        txn.savepoints.push((name.into(), txn.mark()));
        if let Some(part) = txn.enlisted.iter_mut().find(|part| part.db.id == db.id) {
            part.last_savepoint = Some(db.cdc.log.reserve(1));
        }
        self.publish_transaction();
        Ok(())
    }

    pub fn log(&mut self, db: &Database, event: Event) {
        self.txn().events.push((db.id, event));
    }

    /// `change` returns what undoes it.
    pub fn change_catalog<U>(
        &mut self,
        db: &Arc<Database>,
        change: impl FnOnce(&mut Catalog) -> Result<U>,
    ) -> Result<()>
    where
        U: FnOnce(&mut Catalog) + Send + 'static,
    {
        self.enlist(db)?;
        let undo = change(&mut db.catalog.write())?;
        self.txn().undo.push(Undo::Catalog(db.clone(), Box::new(undo)));
        Ok(())
    }
}
