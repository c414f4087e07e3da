//! ALTER TABLE, and the history tables that follow it.

use std::sync::Arc;

use super::columns::existing;
use super::{Draft, cannot_find};
use crate::engine::{Column, Database, Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{AlterTable, DropItem, IndexDefinition, Name, Versioning};
use crate::types::{SqlType, Value};

impl Session {
    pub(super) fn alter_table(&mut self, name: &Name, change: &AlterTable, text: &str) -> Result<()> {
        let mut draft = self.draft(name)?;
        let table = match change {
            AlterTable::Switch { partition, target, target_partition } => {
                return self.switch_partition(draft, partition.as_ref(), target, target_partition.as_ref(), text);
            }
            AlterTable::Add { definition, check } => {
                self.add_columns(&mut draft, definition)?;
                self.add_constraints(draft, &definition.constraints, *check)?
            }
            AlterTable::Versioning(Versioning::On(history)) => {
                self.start_versioning(draft.object.id, &draft.db, history.as_ref())?
            }
            other => {
                self.edit_table(&mut draft, other)?;
                self.save(draft)?
            }
        };
        self.record_ddl(&table, text, false);
        self.align_history(&table, text)
    }

    fn edit_table(&mut self, draft: &mut Draft, change: &AlterTable) -> Result<()> {
        match change {
            AlterTable::AlterColumn(column) => self.alter_column(draft, column)?,
            AlterTable::Mask(column, mask) => {
                let position = existing(&draft.current(), column, "ALTER")?;
                draft.table.columns[position].mask.clone_from(mask);
            }
            AlterTable::Drop(items) => items.iter().try_for_each(|item| self.drop_item(draft, item))?,
            AlterTable::Enforce { names, enabled, check } => self.enforce(&draft.current(), names, *enabled, *check)?,
            AlterTable::Versioning(_) => {
                if let Some(mut history) =
                    draft.table.history.take().map(|id| self.draft_of(&draft.db, id)).transpose()?.flatten()
                {
                    history.table.is_history = false;
                    self.save(history)?;
                }
            }
            _ => {
                draft.rewrite_rows();
                draft.renew(|index| index.id <= 1);
            }
        }
        Ok(())
    }

    fn drop_item(&mut self, draft: &mut Draft, DropItem { column, name, if_exists }: &DropItem) -> Result<()> {
        match column {
            true if *if_exists && draft.current().find(name).is_err() => Ok(()),
            true => self.drop_column(draft, name),
            false if self.drop_constraint(draft, name)? || *if_exists => Ok(()),
            false => Err(SqlError::new(3728, format!("'{name}' is not a constraint."))),
        }
    }

    pub(super) fn start_versioning(&mut self, id: i32, db: &Arc<Database>, history: Option<&Name>) -> Result<TableRef> {
        let mut draft = self.draft_of(db, id)?.ok_or_else(|| cannot_find(id))?;
        let (Some((start, end)), Some(_)) = (draft.table.period(), draft.table.primary_key()) else {
            return Err(SqlError::new(
                13553,
                "A system versioned table must have a primary key and a SYSTEM_TIME period.",
            ));
        };
        let default =
            Name::of(&[db.catalog().schema_name(draft.object.schema), &format!("MSSQL_TemporalHistoryFor_{id}")]);
        let name = history.unwrap_or(&default);
        let mut past = if self.lookup(name)?.is_some() { self.draft(name)? } else { self.new_draft(name)? };
        if past.table.columns.is_empty() {
            past.table.columns = (1..).zip(&draft.table.columns).map(|(id, column)| past_column(id, column)).collect();
            past.table.last_column_id = past.table.columns.len() as i32;
            let keys = vec![(end.name.clone(), false), (start.name.clone(), false)];
            let index = IndexDefinition {
                name: Some(format!("ix_{}", name.object())),
                clustered: Some(true),
                keys,
                ..Default::default()
            };
            self.add_index(&mut past, &index)?;
        }
        if !past.table.columns.iter().map(|column| column.ty).eq(draft
            .table
            .columns
            .iter()
            .map(|column| past_column(0, column).ty))
        {
            return Err(SqlError::new(
                13523,
                format!("Setting SYSTEM_VERSIONING to ON failed because table '{name}' has different columns."),
            ));
        }
        past.table.is_history = true;
        draft.table.history = Some(self.save(past)?.object.id);
        self.save(draft)
    }

    /// Gives a history table the columns that its table now has.
    fn align_history(&mut self, table: &TableRef, text: &str) -> Result<()> {
        let Some(mut past) = table.history.map(|id| self.draft_of(&table.db, id)).transpose()?.flatten() else {
            return Ok(());
        };
        let old = past.current();
        let sources: Vec<_> = table.columns.iter().map(|column| old.find(&column.name).ok()).collect();
        let same = |(position, column): (usize, &Column)| {
            sources[position] == Some(position) && old.columns[position].ty == past_column(0, column).ty
        };
        if old.columns.len() == sources.len() && table.columns.iter().enumerate().all(same) {
            return Ok(());
        }
        let mut columns = vec![];
        for (column, source) in table.columns.iter().zip(&sources) {
            past.table.last_column_id += i32::from(source.is_none());
            let id = source.map_or(past.table.last_column_id, |source| old.columns[source].id);
            columns.push(past_column(id, column));
            source.map_or(Ok(()), |source| past.retype(source, past_column(id, column).ty))?;
        }
        let rearranged = |row: &[Value]| {
            sources.iter().map(|source| source.map_or(Value::Null, |source| row[source].clone())).collect()
        };
        past.rows().iter_mut().for_each(|row| *row = rearranged(row));
        past.table.columns = columns;
        let past = self.save(past)?;
        self.record_ddl(&past, text, false);
        Ok(())
    }
}

fn past_column(id: i32, column: &Column) -> Column {
    let ty = if column.ty == SqlType::RowVersion { SqlType::Binary(8) } else { column.ty };
    Column { alias: column.alias, ..Column::plain(id, &column.name, ty, column.nullable) }
}

impl TableRef {
    pub(super) fn require_unversioned(&self, operation: &str, number: i32) -> Result<()> {
        let message = format!(
            "{operation} failed on table '{}' because it is not a supported operation on system-versioned temporal tables.",
            self.qualified()
        );
        if self.history.is_some() || self.is_history { Err(SqlError::new(number, message)) } else { Ok(()) }
    }
}
