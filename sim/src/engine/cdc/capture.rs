//! One scan of the log.
//!
//! A scan writes its change rows and its mapping rows in one transaction, and only then forgets what it read. So a
//! reader that sees an LSN in the mapping sees all its changes, and a scan that fails is simply tried again.

use std::sync::Arc;

use chrono::TimeDelta;

use super::log::{Change, Commit};
use super::{Event, Instance, Lsn, Scan};
use crate::engine::faults::{Quirk, Quirks};
use crate::engine::storage::{Mode as Lock, Row};
use crate::engine::{Session, Table, TableRef, cells};
use crate::error::{Result, SqlError};
use crate::syntax::ast::Name;
use crate::types::{Cast, Mode, SqlType, Value};

/// The columns of a change table before the captured ones.
pub const LEADING: usize = 5;
const DUMMY_AFTER: TimeDelta = TimeDelta::seconds(300);
const KEPT_SCANS: usize = 32;

impl Session {
    /// Captures up to `limit` transactions, and returns how many there were.
    pub(super) fn scan_log(&mut self, limit: usize, as_job: bool) -> Result<usize> {
        let db = self.db.clone();
        let _alone = db.cdc.scanning.lock();
        if as_job && db.cdc.jobs.lock().running.is_none() {
            return Ok(0);
        }
        let start = db.local_time();
        let mut commits = db.cdc.log.unread(limit);
        if commits.is_empty() && self.needs_dummy()? {
            db.cdc.log.commit(0, (0, start), start, vec![]);
            commits = db.cdc.log.unread(limit);
        }
        let outcome = if commits.is_empty() { Ok(0) } else { self.atomically(|session| session.capture(&commits)) };
        let mut scan = Scan { start, end: Some(db.local_time()), ..Scan::default() };
        if let Ok(commands) = outcome {
            db.cdc.log.forget(commits.len());
            (scan.commands, scan.transactions) =
                (commands, commits.iter().filter(|commit| !commit.events.is_empty()).count());
            (scan.first, scan.last) = (
                commits.first().map(|commit| commit.lsn).unwrap_or_default(),
                commits.last().map(|commit| (commit.lsn, commit.time)),
            );
        }
        if outcome.as_ref().err().is_none_or(|error| error.number != 1205) {
            db.cdc.history.lock().add(scan, outcome.as_ref().err());
        }
        outcome.map(|_| commits.len())
    }

    fn needs_dummy(&mut self) -> Result<bool> {
        let newest = self
            .internal_value("SELECT TOP (1) tran_end_time FROM cdc.lsn_time_mapping ORDER BY start_lsn DESC", vec![])?;
        let stale = SqlType::DateTime.at(self.db.local_time() - DUMMY_AFTER);
        Ok(!newest.value.is_null()
            && !self.db.options.read().read_only
            && SqlType::DateTime.compare(&newest.value, &stale).is_lt())
    }

    /// Returns how many change rows it wrote.
    fn capture(&mut self, commits: &[Arc<Commit>]) -> Result<usize> {
        self.enlist(&self.db.clone())?;
        let (mut total, mut mappings) = (0, vec![]);
        for commit in commits {
            let (mut rows, mut marked) = (0, commit.events.is_empty());
            for event in &commit.events {
                match event {
                    Event::Rows(source, changes) => {
                        for instance in &source.captures {
                            rows += self.capture_rows(commit.lsn, source, instance, changes)?;
                        }
                    }
                    Event::Ddl { source, table, text, dropped } => {
                        table.captures.iter().try_for_each(|instance| {
                            self.capture_ddl(commit, (*source, table), instance, text, *dropped)
                        })?;
                    }
                    Event::Enabled(instance) => {
                        self.internal(
                            "UPDATE cdc.change_tables SET start_lsn = @1 WHERE object_id = @2",
                            cells![commit.lsn, instance.change_table],
                        )?;
                    }
                }
                marked |= !matches!(event, Event::Rows(..));
            }
            total += rows;
            let dummy = rows == 0 && commit.events.iter().all(|event| !matches!(event, Event::Ddl { .. }));
            mappings.extend((rows > 0 || marked).then(|| mapping(commit, dummy)));
        }
        let table = self.open_table(&Name::of(&["cdc", "lsn_time_mapping"]), Lock::Write, true)?;
        mappings.iter().try_for_each(|row| self.append(&table, row))?;
        Ok(total)
    }

    fn append(&mut self, table: &TableRef, row: &Row) -> Result<()> {
        let taken =
            || SqlError::new(2601, format!("Cannot insert duplicate key row in object '{}'.", table.qualified()));
        self.insert_row(&table.store, row)?.then_some(()).ok_or_else(taken)
    }

    fn capture_rows(&mut self, lsn: Lsn, source: &Table, instance: &Instance, changes: &[Change]) -> Result<usize> {
        let db = self.db.clone();
        self.lock(&db, instance.change_table, Lock::Write, true)?;
        let Some(table) = db.table(instance.change_table) else { return Ok(0) };
        let (images, mut written) = (Images::new(source, instance, &table, lsn)?, 0);
        for change in changes {
            for row in images.rows(change)?.into_iter().flatten() {
                self.append(&table, &row)?;
                written += 1;
            }
        }
        Ok(written)
    }

    fn capture_ddl(
        &mut self,
        commit: &Commit,
        (id, source): (i32, &Table),
        instance: &Instance,
        text: &str,
        dropped: bool,
    ) -> Result<()> {
        let db = self.db.clone();
        let Some(table) = db.table(instance.change_table) else { return Ok(()) };
        if dropped {
            return self.drop_instance(instance);
        }
        let types = (LEADING..)
            .zip(&instance.columns)
            .filter_map(|(position, id)| Some((position, captured_type(source.column(*id)?.ty))));
        let changed: Vec<_> = types
            .filter(|(position, ty)| table.columns.get(*position).is_some_and(|column| column.ty != *ty))
            .collect();
        if let Some(mut draft) =
            (!changed.is_empty()).then(|| self.draft_of(&db, instance.change_table)).transpose()?.flatten()
        {
            for (position, ty) in &changed {
                draft.retype(*position, *ty)?;
                let sql =
                    "UPDATE cdc.captured_columns SET column_type = @1 WHERE object_id = @2 AND column_ordinal = @3";
                self.internal(sql, cells![ty.name(), instance.change_table, position - LEADING + 1])?;
            }
            self.save(draft)?;
        }
        let row = cells![id, instance.change_table, !changed.is_empty(), text, commit.lsn, commit.time];
        let sql = "IF NOT EXISTS (SELECT 1 FROM cdc.ddl_history WHERE object_id = @2 AND ddl_lsn = @5)
                       INSERT cdc.ddl_history VALUES (@1, @2, @3, @4, @5, @6)
                   ELSE UPDATE cdc.ddl_history SET required_column_update |= @3, ddl_command += N'; ' + @4
                       WHERE object_id = @2 AND ddl_lsn = @5";
        self.internal(sql, row).map(drop)
    }
}

pub fn captured_type(ty: SqlType) -> SqlType {
    if ty == SqlType::RowVersion { SqlType::Binary(8) } else { ty }
}

fn mapping(commit: &Commit, dummy: bool) -> Row {
    let time = |time| SqlType::DateTime.at(time);
    let (id, (lsn, began)) = if dummy {
        (vec![0], (Lsn::default(), commit.time))
    } else {
        (u128::from(commit.id).to_be_bytes()[6..].into(), commit.began)
    };
    [commit.lsn.value(), time(began), time(commit.time), Value::binary(&id), lsn.value()].into()
}

struct Captured {
    id: i32,
    /// Its place in the source's rows, unless it is computed or has been dropped.
    position: Option<usize>,
    ty: SqlType,
    casts: Vec<Cast>,
}

/// Makes the change rows of one instance.
struct Images<'a> {
    source: &'a Table,
    columns: Vec<Captured>,
    quirks: Quirks,
    lsn: Value,
    full_mask: Value,
}

impl<'a> Images<'a> {
    fn new(source: &'a Table, instance: &Instance, table: &TableRef, lsn: Lsn) -> Result<Self> {
        let collation = table.db.collation();
        let column = |(id, own): (&i32, &crate::engine::Column)| {
            let position = source.position(*id).filter(|position| source.columns[*position].computed.is_none());
            let ty = position.map_or(own.ty, |position| source.columns[position].ty);
            // The server passes text through a table in the database's collation, and so through its code page.
            let narrow = matches!(ty, SqlType::Char(..) | SqlType::VarChar(..) | SqlType::Text(_));
            let foreign = narrow && ty.collation().is_some_and(|own| own.code_page() != collation.code_page());
            let via = if foreign { ty.with_collation(collation) } else { ty };
            let steps =
                [(ty, via), (via, own.ty)].into_iter().filter(|(from, to)| captured_type(*from) != captured_type(*to));
            Ok(Captured {
                id: *id,
                position,
                ty,
                casts: steps.map(|(from, to)| Cast::new(from, to, Mode::Implicit)).collect::<Result<_>>()?,
            })
        };
        let columns: Vec<_> =
            instance.columns.iter().zip(table.columns.iter().skip(LEADING)).map(column).collect::<Result<_>>()?;
        let full_mask = mask(&vec![true; columns.len()]);
        Ok(Self { source, columns, quirks: table.db.quirks(), lsn: lsn.value(), full_mask })
    }

    fn rows(&self, change: &Change) -> Result<[Option<Row>; 2]> {
        let (Some(old), Some(new)) = (&change.old, &change.new) else {
            let (operation, row) = if change.new.is_some() { (2, &change.new) } else { (1, &change.old) };
            return Ok([row.as_ref().map(|row| self.row(change, operation, row, None)).transpose()?, None]);
        };
        let changed: Vec<_> =
            self.columns.iter().map(|column| column.position.is_some_and(|at| old[at] != new[at])).collect();
        if !changed.contains(&true) && !self.quirks.has(Quirk::NoopUpdateIsCaptured) {
            return Ok([None, None]);
        }
        Ok([Some(self.row(change, 3, old, Some(&changed))?), Some(self.row(change, 4, new, Some(&changed))?)])
    }

    fn row(&self, change: &Change, operation: i64, source: &[Value], changed: Option<&[bool]>) -> Result<Row> {
        let mut row = Vec::with_capacity(LEADING + self.columns.len() + 1);
        let mask = changed.map_or_else(|| self.full_mask.clone(), mask);
        row.extend([self.lsn.clone(), Value::Null, Lsn::at(change.position).value(), Value::Int(operation), mask]);
        let unwritten = self.source.first_unwritten(source);
        for (ordinal, column) in self.columns.iter().enumerate() {
            let shown = column
                .position
                .filter(|_| !self.withholds(column.ty, operation, changed.is_none_or(|changed| changed[ordinal])));
            let shown = shown.filter(|_| unwritten.is_none_or(|first| i64::from(column.id) < first));
            let value = shown.map_or(Value::Null, |position| source[position].clone());
            row.push(column.casts.iter().try_fold(value, |value, cast| cast.apply(&value))?);
        }
        row.push(Value::Int(change.command.into()));
        Ok(row.into())
    }

    fn withholds(&self, ty: SqlType, operation: i64, changed: bool) -> bool {
        let (before, opaque) = (operation == 1 || operation == 3, ty.is_clr() || ty == SqlType::Xml);
        match ty {
            _ if opaque => before && ty != SqlType::HierarchyId && self.quirks.has(Quirk::ClrBeforeImageIsNull),
            _ if ty.is_legacy_lob() && before => true,
            _ if ty.is_legacy_lob() || ty.is_max() => {
                !changed && (before || self.quirks.has(Quirk::UnchangedLobIsNull))
            }
            SqlType::Bit => operation == 1 && self.quirks.has(Quirk::DeleteNullsBits),
            _ => false,
        }
    }
}

/// The first column is the lowest bit of the last byte.
fn mask(changed: &[bool]) -> Value {
    let byte = |bits: &[bool]| bits.iter().rev().fold(0, |byte, bit| byte << 1 | u8::from(*bit));
    Value::binary(&changed.chunks(8).rev().map(byte).collect::<Vec<_>>())
}

impl super::History {
    /// Empty scans in a row share one entry.
    fn add(&mut self, scan: Scan, error: Option<&SqlError>) {
        let empty = scan.transactions == 0 && error.is_none();
        if let Some(last) = self.scans.back_mut().filter(|last| empty && last.empty_scans > 0) {
            (last.start, last.end, last.empty_scans) = (scan.start, scan.end, last.empty_scans.saturating_add(1));
            return;
        }
        let id = self.scans.back().map_or(1, |last| last.id.saturating_add(1));
        self.errors.extend(error.map(|error| (id, scan.start, error.clone())));
        self.scans.push_back(Scan { id, errors: error.is_some().into(), empty_scans: empty.into(), ..scan });
        self.scans.drain(..self.scans.len().saturating_sub(KEPT_SCANS));
        self.errors.drain(..self.errors.len().saturating_sub(KEPT_SCANS));
    }
}
