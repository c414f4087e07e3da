//! Indexes, and the keys that are built on them.

use super::columns::define;
use super::{Draft, cannot_find};
use crate::engine::bind::Binder;
use crate::engine::storage::Row;
use crate::engine::{Index, Kind, Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{IndexAction, IndexDefinition, IndexForm, IndexRole, Name, Placement};
use crate::types::Value;

impl Session {
    pub(super) fn add_index(&mut self, draft: &mut Draft, definition: &IndexDefinition) -> Result<()> {
        let (table, collation) = (draft.current(), draft.db.collation());
        let mut index = self.index(&table, definition)?;
        draft.rows();
        if index.is_constraint() {
            index.name =
                Some(self.add_child(&table, definition.name.as_ref(), None, Kind::Key(index.role))?.name.clone());
        }
        let name = index.name.clone().unwrap_or_default();
        match table.indexes.iter().position(|other| other.is_named(collation, &name)) {
            Some(place) if definition.replace => draft.remove_index(place),
            Some(_) => {
                let message = format!(
                    "The operation failed because an index or statistics with name '{name}' already exists on table '{}'.",
                    table.qualified()
                );
                return Err(SqlError::new(1913, message));
            }
            None => {}
        }
        let is_heap = draft.table.indexes[0].id == 0;
        if !definition.clustered.unwrap_or(index.role == IndexRole::PrimaryKey && is_heap) {
            let first = match index.form {
                IndexForm::Xml => 256_000,
                IndexForm::Spatial => 384_000,
                _ => 2,
            };
            index.id =
                (first..i32::MAX).find(|id| draft.table.indexes.iter().all(|other| other.id != *id)).unwrap_or(first);
            draft.table.indexes.push(Index { partitions: draft.new_partitions(), ..index });
            return Ok(());
        }
        if !is_heap {
            return Err(SqlError::new(
                1902,
                format!("Cannot create more than one clustered index on table '{}'.", table.qualified()),
            ));
        }
        draft.table.indexes[0] = Index { id: 1, ..index };
        self.place(draft, definition.placement.as_ref())
    }

    fn index(&mut self, table: &TableRef, definition: &IndexDefinition) -> Result<Index> {
        let column = |name: &String| {
            let position = table.find(name).map_err(|_| {
                SqlError::new(1911, format!("Column name '{name}' does not exist in the target table or view."))
            });
            position.map(|position| &table.columns[position])
        };
        let (primary, name) = (definition.role == IndexRole::PrimaryKey, table.qualified());
        if primary && table.primary_key().is_some() {
            return Err(SqlError::new(1779, format!("Table '{name}' already has a primary key defined on it.")));
        }
        let mut keys = vec![];
        for (key, descending) in &definition.keys {
            let column = column(key)?;
            if definition.form == IndexForm::Tree && (!column.ty.is_comparable() || column.ty.is_max()) {
                return Err(SqlError::new(
                    1919,
                    format!(
                        "Column '{key}' in table '{name}' is of a type that is invalid for use as a key column in an index."
                    ),
                ));
            }
            if primary && column.nullable {
                return Err(SqlError::new(
                    8111,
                    format!("Cannot define PRIMARY KEY constraint on nullable column in table '{name}'."),
                ));
            }
            keys.push((column.id, *descending));
        }
        if definition.form == IndexForm::Spatial && table.indexes[0].role != IndexRole::PrimaryKey {
            return Err(SqlError::new(
                12008,
                format!("Table '{name}' does not have a clustered primary key as required by the spatial index."),
            ));
        }
        let mut include = definition.include.iter().map(|name| Ok(column(name)?.id)).collect::<Result<Vec<_>>>()?;
        if definition.form == IndexForm::Columnstore {
            include = if keys.is_empty() {
                table.columns.iter().map(|column| column.id).collect()
            } else {
                keys.drain(..).map(|key| key.0).collect()
            };
        }
        definition.filter.iter().try_for_each(|filter| Binder::over(self, &table.columns).test(filter).map(drop))?;
        let filter = definition.filter.as_ref().map(|filter| define(filter, &table.columns, true)).transpose()?;
        Ok(Index {
            name: definition.name.clone(),
            role: definition.role,
            form: definition.form,
            keys,
            include,
            filter,
            ..Index::default()
        })
    }

    /// Moves the table to a partition scheme, if one is given, and lays out every index afresh.
    pub(super) fn place(&mut self, draft: &mut Draft, placement: Option<&Placement>) -> Result<()> {
        if let Some((scheme, column)) = placement {
            let found = draft
                .db
                .catalog()
                .partition_schemes
                .iter()
                .find(|(_, known)| known.0.eq_ignore_ascii_case(scheme))
                .map(|(id, _)| *id);
            let scheme =
                found.ok_or_else(|| SqlError::new(1921, format!("Invalid partition scheme '{scheme}' specified.")))?;
            let column = &draft.table.columns[draft.current().find(column)?];
            if draft.db.catalog().partition_function(scheme).is_some_and(|function| function.ty != column.ty) {
                return Err(SqlError::new(
                    7726,
                    format!(
                        "Partition column '{}' has a data type that differs from the partition function's.",
                        column.name
                    ),
                ));
            }
            draft.table.partitioning = Some((scheme, column.id));
        }
        draft.renew(|_| true);
        Ok(())
    }

    pub(super) fn alter_index(&mut self, table: &Name, name: Option<&str>, action: IndexAction) -> Result<()> {
        let mut draft = self.draft(table)?;
        let collation = draft.db.collation();
        let chosen = |index: &Index| index.id > 0 && name.is_none_or(|name| index.is_named(collation, name));
        if let Some(name) = name.filter(|_| !draft.table.indexes.iter().any(chosen)) {
            return Err(SqlError::new(2727, format!("Cannot find index '{name}'.")).with_class(11));
        }
        if action == IndexAction::Reorganize {
            return Ok(());
        }
        draft.rows();
        draft
            .table
            .indexes
            .iter_mut()
            .filter(|index| chosen(index))
            .for_each(|index| index.disabled = action == IndexAction::Disable);
        if chosen(&draft.table.indexes[0]) {
            draft.rewrite_rows();
        }
        draft.renew(chosen);
        self.save(draft).map(drop)
    }

    pub(super) fn drop_index(&mut self, table: &Name, name: &str, if_exists: bool) -> Result<()> {
        let found = self.draft(table).ok().and_then(|draft| {
            let collation = draft.db.collation();
            Some((draft.table.indexes.iter().position(|index| index.is_named(collation, name))?, draft))
        });
        let Some((place, mut draft)) = found else {
            let message = format!(
                "Cannot drop the index '{table}.{name}', because it does not exist or you do not have permission."
            );
            return if if_exists { Ok(()) } else { Err(SqlError::new(3701, message).with_class(11)) };
        };
        if draft.table.indexes[place].is_constraint() {
            let message = format!(
                "An explicit DROP INDEX is not allowed on index '{table}.{name}'. It is being used for constraint enforcement."
            );
            return Err(SqlError::new(3723, message));
        }
        draft.release_index(place)?;
        self.save(draft).map(drop)
    }

    pub fn rename_index(&mut self, mut draft: Draft, old: &str, new: &str) -> Result<()> {
        let collation = draft.db.collation();
        let index = draft
            .table
            .indexes
            .iter_mut()
            .find(|index| index.is_named(collation, old))
            .ok_or_else(|| cannot_find(old))?;
        index.name = Some(new.into());
        let constraint = draft.db.catalog().find(draft.object.schema, old).filter(|_| index.is_constraint()).cloned();
        if let Some(constraint) = constraint {
            self.put_object(
                &draft.db,
                crate::engine::Object { name: new.into(), system_named: false, ..(*constraint).clone() },
            )?;
        }
        self.save(draft).map(drop)
    }
}

impl Draft {
    /// Gives the chosen indexes new partitions, as building them again does.
    pub(super) fn renew(&mut self, chosen: impl Fn(&Index) -> bool) {
        for place in 0..self.table.indexes.len() {
            if chosen(&self.table.indexes[place]) {
                self.table.indexes[place].partitions = self.new_partitions();
            }
        }
    }

    pub(super) fn rewrite_rows(&mut self) {
        let rows = std::mem::take(self.rows());
        // Fresh copies lie in memory in the order of the key, as the pages of a rebuilt index do.
        let copy = |value: &Value| value.as_bytes().map_or_else(|| value.clone(), Value::binary);
        let rewrite = |row: Row| match self.table.first_unwritten(&row) {
            Some(_) => self.table.rewritten(&row).into(),
            None => row.iter().map(copy).collect(),
        };
        self.rows = Some(rows.into_iter().map(rewrite).collect());
    }

    /// Drops an index, unless a foreign key or a capture instance rests on it.
    pub(super) fn release_index(&mut self, place: usize) -> Result<()> {
        let index = &self.table.indexes[place];
        let name = index.name.as_deref().unwrap_or_default();
        let rests = |object: &&std::sync::Arc<crate::engine::Object>| matches!(&object.kind, Kind::ForeignKey(key) if key.index == index.id);
        if let Some(key) = self.db.catalog().references(self.object.id).find(rests) {
            return Err(SqlError::new(
                3725,
                format!("The constraint '{name}' is being referenced by foreign key constraint '{}'.", key.name),
            ));
        }
        if self.table.captures.iter().any(|instance| instance.index == Some(index.id)) {
            return Err(SqlError::new(
                22983,
                format!(
                    "The unique index '{name}' on source table '{}' is used by Change Data Capture.",
                    self.object.name
                ),
            ));
        }
        self.remove_index(place);
        Ok(())
    }

    fn remove_index(&mut self, place: usize) {
        self.rows();
        if place == 0 {
            self.table.indexes[0] = Index { partitions: self.new_partitions(), ..Index::default() };
        } else {
            self.table.indexes.remove(place);
        }
    }
}
