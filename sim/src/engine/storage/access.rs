//! How a session gets at tables and rows: the locks that it takes, what it sees, and whom it waits for.

use std::sync::Arc;

use super::locks::Want;
use super::store::{Claim, Refusal};
use super::{Entry, Key, Mode, Progress, Range, Row, Sight, Stamp, Store};
use crate::engine::{Database, Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::Isolation;

impl Session {
    /// With `keep`, holds the lock to the end of the transaction; without, only waits until it could be had.
    pub fn lock(&mut self, db: &Database, object: i32, mode: Mode, keep: bool) -> Result<()> {
        if !db.is_temporary() && self.engine.locks.acquire(self, Want::Table((db.id, object), mode), keep)? {
            self.txn().locked.push((db.id, object));
        }
        Ok(())
    }

    fn wait_for(&self, holder: Arc<Stamp>) -> Result<()> {
        self.engine.locks.acquire(self, Want::Row(holder), false).map(drop)
    }

    /// What the isolation level lets a statement see of a table. A snapshot starts at the first such call.
    pub fn sight(&mut self, table: &TableRef, level: Isolation, writing: bool) -> Result<Sight> {
        if table.db.is_temporary() {
            return Ok(Sight::Dirty);
        }
        let (clock, name) = (self.engine.clock.clone(), &table.db.name);
        let options = table.db.options.read().clone();
        let txn = self.txn();
        let first = !std::mem::replace(&mut txn.touched_data, true);
        match level {
            Isolation::ReadUncommitted if !writing => Ok(Sight::Dirty),
            Isolation::ReadCommitted if !writing && options.read_committed_snapshot => {
                Ok(Sight::AsOf(self.statement_snapshot.get_or_insert_with(|| clock.snapshot_with(|| ()).0).tick))
            }
            Isolation::Snapshot if !options.allow_snapshot => Err(SqlError::new(
                3952,
                format!(
                    "Snapshot isolation transaction failed accessing database '{name}' because snapshot isolation is not \
                 allowed in this database. Use ALTER DATABASE to allow snapshot isolation."
                ),
            )),
            Isolation::Snapshot if !first && txn.snapshot.is_none() => Err(SqlError::new(
                3951,
                format!(
                    "Transaction failed in database '{name}' because the statement was run under snapshot isolation but \
                 the transaction did not start in snapshot isolation."
                ),
            )),
            Isolation::Snapshot => match txn.snapshot.get_or_insert_with(|| clock.snapshot_with(|| ()).0).tick {
                tick if table.altered.0 > tick && table.altered.1 != txn.stamp.id => Err(SqlError::new(
                    3961,
                    format!(
                        "Snapshot isolation transaction failed in database '{name}' because the object accessed by the \
                     statement has been modified by a DDL statement in another concurrent transaction since the start \
                     of this transaction."
                    ),
                )),
                tick => Ok(Sight::AsOf(tick)),
            },
            _ => Ok(Sight::Locking),
        }
    }

    /// Fills `out` with the next rows of the range, waiting for a writer only when nothing comes before its row.
    /// `Ok(false)` once the range is used up.
    pub fn read_batch(
        &mut self,
        store: &Store,
        path: (usize, bool),
        range: &mut Range,
        (sight, limit): (Sight, usize),
        out: &mut Vec<Entry>,
    ) -> Result<bool> {
        self.check_cancelled()?;
        match store.read(path, range, (self.txn().stamp.id, sight), limit, out) {
            Progress::End => Ok(false),
            Progress::Blocked(holder) if out.is_empty() => self.wait_for(holder).map(|()| true),
            _ => Ok(true),
        }
    }

    /// The committed rows of a range, and the transaction's own.
    pub fn read_range(&mut self, store: &Store, tree: usize, mut range: Range) -> Result<Vec<Entry>> {
        let (mut all, mut batch, mut more) = (vec![], vec![], true);
        while more {
            more = self.read_batch(store, (tree, false), &mut range, (Sight::Locking, 1024), &mut batch)?;
            all.append(&mut batch);
        }
        Ok(all)
    }

    /// Locks a row for writing. `Ok(false)` if it has changed since it was read.
    pub fn claim(&mut self, table: &TableRef, read: &Entry) -> Result<bool> {
        loop {
            let versioned = self.settings.isolation == Isolation::Snapshot && !table.db.is_temporary();
            let txn = self.txn();
            let snapshot = txn.snapshot.as_ref().filter(|_| versioned).map(|snapshot| snapshot.tick);
            match table.store.claim(read, &txn.stamp, snapshot) {
                Claim::Blocked(holder) => self.wait_for(holder)?,
                Claim::Conflict => {
                    return Err(SqlError::new(
                        3960,
                        format!(
                            "Snapshot isolation transaction aborted due to update conflict. You cannot use snapshot isolation \
                     to access table '{}' directly or indirectly in database '{}' to update, delete, or insert the \
                     row that has been modified or deleted by another transaction.",
                            table.qualified(),
                            table.db.name
                        ),
                    ));
                }
                claim @ (Claim::Same(pushed) | Claim::Changed(pushed)) => {
                    if pushed {
                        txn.wrote(&table.store, &read.key, true);
                    }
                    return Ok(matches!(claim, Claim::Same(_)));
                }
            }
        }
    }

    /// Locks a row and returns it as it now is, unless it has been deleted.
    pub fn claim_current(&mut self, table: &TableRef, mut read: Entry) -> Result<Option<Entry>> {
        while !self.claim(table, &read)? {
            match self.read_range(&table.store, 0, Range::starting_with(read.key.bytes().into()))?.pop() {
                Some(current) => read = current,
                None => return Ok(None),
            }
        }
        Ok(Some(read))
    }

    pub fn overwrite(&mut self, store: &Arc<Store>, key: &Key, row: Option<&Row>) {
        let txn = self.txn();
        store.overwrite(key, row, &txn.stamp);
        txn.wrote(store, key, true);
    }

    /// `Ok(false)` if the clustered key is taken.
    pub fn insert_row(&mut self, store: &Arc<Store>, row: &Row) -> Result<bool> {
        let key = store.key_for(row);
        loop {
            let txn = self.txn();
            match store.insert(&key, row, &txn.stamp) {
                Ok(fresh) => {
                    txn.wrote(store, &key, !fresh);
                    return Ok(true);
                }
                Err(Refusal::Duplicate) => return Ok(false),
                Err(Refusal::Blocked(holder)) => self.wait_for(holder)?,
            }
        }
    }
}
