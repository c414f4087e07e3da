//! What a statement leaves in the log.
//!
//! An update that moves a row's key is logged as a delete and an insert. So is every row of an update that sets a
//! unique column in more than one row. All the deletes then come first, while each pair keeps one log position.

use std::collections::HashMap;

use super::Event;
use super::log::Change;
use crate::engine::admin::Configuration;
use crate::engine::faults::Quirk;
use crate::engine::storage::{Layout, Row};
use crate::engine::write::Edit;
use crate::engine::{Session, TableRef};
use crate::error::{Result, SqlError};
use crate::types::SqlType;

impl Session {
    pub fn record_changes(&mut self, table: &TableRef, edits: &[Edit], assigned: &[usize]) -> Result<()> {
        if table.captures.is_empty() || edits.is_empty() {
            return Ok(());
        }
        self.require_replicable(table, edits)?;
        let (quirks, layouts) = (table.db.quirks(), &table.store.layouts);
        let keys: Vec<Layout> = table
            .captures
            .iter()
            .map(|instance| table.layout(instance.key.iter().map(|id| (*id, false)), true))
            .collect();
        let mut unique = table
            .indexes
            .iter()
            .zip(layouts)
            .filter(|(index, _)| index.is_unique())
            .flat_map(|(_, layout)| &layout.parts);
        let all_split = edits.len() > 1 && unique.any(|part| assigned.contains(&part.position));
        let moves = |old: &Row, new: &Row| {
            let mut keys = keys.iter().chain([&layouts[0]]);
            keys.any(|key| {
                if quirks.has(Quirk::CaseChangeIsDeleteInsert) { key.differs(old, new) } else { key.moves(old, new) }
            })
        };
        let first = table.db.cdc.log.reserve(2 * edits.len() as u64);
        let apart = if quirks.has(Quirk::KeyMoveSplitsSeqval) && edits.len() > 1 { edits.len() as u64 } else { 0 };
        let (mut changes, mut inserts) = (Vec::with_capacity(edits.len()), vec![]);
        for (position, edit) in (first..).zip(edits) {
            let change = Change { position, command: 0, old: edit.old_row().cloned(), new: edit.new.clone() };
            match (&change.old, &change.new) {
                (Some(old), Some(new)) if moves(old, new) || all_split && old != new => {
                    inserts.push(Change {
                        position: position + if moves(old, new) { apart } else { 0 },
                        command: 0,
                        old: None,
                        new: edit.new.clone(),
                    });
                    changes.push(Change { new: None, ..change });
                }
                (None, _) if !assigned.is_empty() => inserts.push(change),
                _ => changes.push(change),
            }
        }
        if quirks.has(Quirk::CollapseKeyShifts) && !keys[0].parts.is_empty() {
            collapse(&mut changes, &mut inserts, &keys[0]);
        }
        changes.append(&mut inserts);
        let txn = self.txn();
        for change in &mut changes {
            txn.commands = txn.commands.saturating_add(1);
            change.command = txn.commands;
        }
        self.log(&table.db, Event::Rows(table.table.clone(), changes));
        Ok(())
    }

    fn require_replicable(&self, table: &TableRef, edits: &[Edit]) -> Result<()> {
        let configured = || {
            self.engine
                .configuration
                .read()
                .iter()
                .find(|setting| setting.id == Configuration::TEXT_REPLICATION)
                .map(|setting| setting.in_use)
        };
        let own = table.db.behaviour.read().text_limit;
        let Some(limit) = own.or_else(configured).and_then(|limit| usize::try_from(limit).ok()) else { return Ok(()) };
        for (position, column) in table.columns.iter().enumerate() {
            let large = column.ty.is_max() || column.ty.is_legacy_lob() || column.ty == SqlType::Xml;
            if !large
                || column.computed.is_some()
                || !table.captures.iter().any(|instance| instance.columns.contains(&column.id))
            {
                continue;
            }
            for (edit, value) in edits.iter().filter_map(|edit| Some((edit, &edit.new.as_ref()?[position]))) {
                let length = value.as_bytes().map_or(0, <[u8]>::len);
                if length > limit && edit.old_row().is_none_or(|old| old[position] != *value) {
                    return Err(SqlError::new(
                        7139,
                        format!(
                            "Length of LOB data ({length}) to be replicated exceeds configured maximum {limit}. Use the stored procedure \
                         sp_configure to increase the configured maximum value for max text repl size option, which defaults to 65536. \
                         A configured value of -1 indicates no limit, other that the limit imposed by the data type."
                        ),
                    ));
                }
            }
        }
        Ok(())
    }

    pub fn record_ddl(&mut self, table: &TableRef, text: &str, dropped: bool) {
        if !table.captures.is_empty() {
            self.log(
                &table.db,
                Event::Ddl { source: table.object.id, table: table.table.clone(), text: text.into(), dropped },
            );
        }
    }
}

/// Turns the delete of one row and the insert of another under the same key into one update.
fn collapse(changes: &mut [Change], inserts: &mut Vec<Change>, key: &Layout) {
    let deletes = changes.iter_mut().filter(|change| change.new.is_none());
    let mut deletes: HashMap<_, _> =
        deletes.filter_map(|change| Some((key.encode(change.old.as_ref()?), change))).collect();
    inserts.retain(|insert| match insert.new.as_ref().and_then(|new| deletes.remove(&key.encode(new))) {
        Some(delete) if delete.position != insert.position => {
            delete.new.clone_from(&insert.new);
            false
        }
        _ => true,
    });
}
