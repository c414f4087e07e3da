//! Defaults, checks and foreign keys, each an object whose parent is its table.

use std::sync::Arc;

use super::Draft;
use super::columns::{define, mentions};
use crate::engine::bind::Binder;
use crate::engine::schema::{ForeignKey, Trust};
use crate::engine::storage::{Mode, Sight};
use crate::engine::write::{Edit, Rules};
use crate::engine::{Column, Kind, Object, Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Action, Constraint, ConstraintKind, Expr, IndexDefinition, IndexRole, Name};
use crate::types::SqlType;

impl Session {
    /// Saves the draft with its keys first, since a foreign key may refer to its own table.
    pub(super) fn add_constraints(
        &mut self,
        mut draft: Draft,
        constraints: &[Constraint],
        check: bool,
    ) -> Result<TableRef> {
        let index = |constraint: &Constraint| {
            if let ConstraintKind::Index(index) = &constraint.kind { Some(index.clone()) } else { None }
        };
        let mut indexes: Vec<IndexDefinition> = constraints.iter().filter_map(index).collect();
        indexes.sort_by_key(|index| (index.clustered != Some(true), index.role != IndexRole::PrimaryKey));
        indexes.iter().try_for_each(|index| self.add_index(&mut draft, index))?;
        let table = self.save(draft)?;
        let trust = if check { Trust::Trusted } else { Trust::Untrusted };
        for constraint in constraints {
            let column = constraint
                .column
                .as_ref()
                .map(|name| table.find(name).map(|position| &table.columns[position]))
                .transpose()?;
            let kind = match (&constraint.kind, column) {
                (ConstraintKind::Check(test), _) => self.check_constraint(&table, test, trust)?,
                (ConstraintKind::Default { value, .. }, Some(column)) => {
                    self.default_constraint(&table, column, value)?
                }
                (ConstraintKind::ForeignKey { columns, parent, referenced, on_delete, on_update }, _) => {
                    let key = self.foreign_key(&table, columns, parent, referenced)?;
                    let key = ForeignKey { on_delete: *on_delete, on_update: *on_update, trust, ..key };
                    require_sound_actions(&table, &key)?;
                    Kind::ForeignKey(key)
                }
                _ => continue,
            };
            let object = self.add_child(&table, constraint.name.as_ref(), column, kind)?;
            if check {
                self.validate(&table, &object)?;
            }
        }
        Ok(table)
    }

    /// A constraint without a name gets one like the server's.
    pub(super) fn add_child(
        &mut self,
        table: &TableRef,
        name: Option<&String>,
        column: Option<&Column>,
        kind: Kind,
    ) -> Result<Arc<Object>> {
        let mut object = self.new_object(&table.db, table.object.schema, String::new(), kind);
        let start = |name: &str, length| name.chars().take(length).collect::<String>();
        let (code, id) = (object.type_code().0, object.id);
        let prefix = match code {
            "C" => "CK",
            "D" => "DF",
            "F" => "FK",
            key => key,
        };
        let made_up = match column {
            _ if prefix == code => {
                format!("{prefix}__{}__{:08X}{id:08X}", start(&table.object.name, 8), table.object.id)
            }
            Some(column) => format!("{prefix}__{}__{}__{id:08X}", start(&table.object.name, 9), start(&column.name, 5)),
            None => format!("{prefix}__{}__{id:08X}", start(&table.object.name, 16)),
        };
        (object.name, object.system_named, object.parent) =
            (name.cloned().unwrap_or(made_up), name.is_none(), table.object.id);
        self.put_object(&table.db, object)
    }

    fn check_constraint(&mut self, table: &TableRef, test: &Expr, trust: Trust) -> Result<Kind> {
        let definition = define(test, &table.columns, false)?;
        Binder::over(self, &table.columns).test(test)?;
        let used: Vec<_> = table.columns.iter().filter(|column| mentions(test, &column.name)).collect();
        Ok(Kind::Check { test: definition, column: if let [only] = used[..] { only.id } else { 0 }, trust })
    }

    fn default_constraint(&mut self, table: &TableRef, column: &Column, value: &Expr) -> Result<Kind> {
        if table.db.catalog().default_of(table.object.id, column.id).is_some() {
            return Err(SqlError::new(1781, "Column already has a DEFAULT bound to it."));
        }
        if column.identity.is_some() || column.computed.is_some() || column.ty == SqlType::RowVersion {
            return Err(SqlError::new(
                1754,
                format!("Defaults cannot be created on column '{}', whose values the server gives.", column.name),
            ));
        }
        let definition = define(value, &[], false)?;
        let mut binder = Binder::over(self, &[]);
        let value = binder.scalar(value)?;
        binder.coerce(value, column.ty)?;
        Ok(Kind::Default { value: definition, column: column.id })
    }

    fn foreign_key(
        &mut self,
        table: &TableRef,
        columns: &[String],
        parent: &Name,
        referenced: &[String],
    ) -> Result<ForeignKey> {
        let invalid = || SqlError::new(1767, format!("Foreign key references invalid table '{parent}'."));
        let parent = self
            .open_table(parent, Mode::Schema, true)
            .map_err(|error| if error.number == 208 { invalid() } else { error })?;
        let find = |table: &TableRef, names: &[String], number| -> Result<Vec<Column>> {
            let invalid = |name| {
                SqlError::new(
                    number,
                    format!("Foreign key references invalid column '{name}' in table '{}'.", table.object.name),
                )
            };
            names
                .iter()
                .map(|name| table.find(name).map(|position| table.columns[position].clone()).map_err(|_| invalid(name)))
                .collect()
        };
        let (from, mut to) = (find(table, columns, 1769)?, find(&parent, referenced, 1770)?);
        if referenced.is_empty() {
            to = parent
                .primary_key()
                .iter()
                .flat_map(|key| &key.keys)
                .filter_map(|key| parent.column(key.0).cloned())
                .collect();
        }
        let covers = |keys: &[(i32, bool)]| {
            keys.len() == to.len() && keys.iter().all(|key| to.iter().any(|column| column.id == key.0))
        };
        let index = parent
            .indexes
            .iter()
            .find(|index| index.is_unique() && index.filter.is_none() && !index.disabled && covers(&index.keys));
        let index = index.filter(|_| from.len() == to.len()).ok_or_else(|| SqlError::new(1776, format!(
            "There are no primary or candidate keys in the referenced table '{}' that match the referencing column list in the foreign key.",
            parent.qualified()
        )))?;
        for (from, to) in from.iter().zip(&to) {
            let (a, b) = (from.ty, to.ty);
            let number = match (a, b) {
                _ if a.collation() != b.collation() && a.name() == b.name() => 1757,
                _ if a.name() == b.name() && a.max_length() != b.max_length() => 1753,
                (SqlType::Decimal(p, s) | SqlType::Numeric(p, s), SqlType::Decimal(q, t) | SqlType::Numeric(q, t))
                    if (p, s) == (q, t) =>
                {
                    continue;
                }
                _ if a == b => continue,
                _ => 1778,
            };
            let message = format!(
                "Column '{}' is not of the same type, length and collation as referencing column '{}' in the foreign key.",
                to.name, from.name
            );
            return Err(SqlError::new(number, message));
        }
        let columns = from.iter().zip(&to).map(|(from, to)| (from.id, to.id)).collect();
        let (on_delete, on_update) = (Action::Refuse, Action::Refuse);
        Ok(ForeignKey {
            referenced: parent.object.id,
            index: index.id,
            columns,
            on_delete,
            on_update,
            trust: Trust::Trusted,
        })
    }

    /// Tests a constraint against the rows that are there.
    fn validate(&mut self, table: &TableRef, constraint: &Object) -> Result<()> {
        let rows = || table.store.rows(0, Sight::Dirty).into_iter();
        match constraint.kind {
            Kind::Check { .. } => {
                let mut rules = Rules::new(self, table)?;
                rows().try_for_each(|row| rules.check(&row, "ALTER TABLE", Some(&constraint.name)))
            }
            Kind::ForeignKey(_) => {
                let edits: Vec<_> = rows().map(|row| Edit { old: None, new: Some(row) }).collect();
                self.require_parent(table, constraint, &edits, "ALTER TABLE")
            }
            _ => Ok(()),
        }
    }

    /// `Ok(false)` if the table has no such constraint.
    pub(super) fn drop_constraint(&mut self, draft: &mut Draft, name: &str) -> Result<bool> {
        let found = draft.db.catalog().find(draft.object.schema, name).cloned();
        let Some(constraint) = found.filter(|object| object.parent == draft.object.id && object.module().is_none())
        else {
            return Ok(false);
        };
        if let Some(place) = draft
            .table
            .indexes
            .iter()
            .position(|index| index.is_constraint() && index.name.as_ref() == Some(&constraint.name))
        {
            draft.release_index(place)?;
        }
        self.remove_object(&draft.db, constraint.id).map(|()| true)
    }

    /// `CHECK CONSTRAINT` and `NOCHECK CONSTRAINT`. Only `WITH CHECK` restores trust.
    pub(super) fn enforce(&mut self, table: &TableRef, names: &[String], enabled: bool, check: bool) -> Result<()> {
        let children = table.children();
        let named = |child: &Object, name: &String| table.db.catalog().same(&child.name, name);
        if let Some(missing) = names.iter().find(|name| !children.iter().any(|child| named(child, name))) {
            return Err(SqlError::new(4917, format!("Constraint '{missing}' does not exist.")));
        }
        for child in children.iter().filter(|child| names.is_empty() || names.iter().any(|name| named(child, name))) {
            let mut object = (**child).clone();
            let (Kind::Check { trust, .. } | Kind::ForeignKey(ForeignKey { trust, .. })) = &mut object.kind else {
                continue;
            };
            *trust = match (enabled, check || *trust == Trust::Trusted) {
                (false, _) => Trust::Disabled,
                (true, true) => Trust::Trusted,
                (true, false) => Trust::Untrusted,
            };
            let object = self.put_object(&table.db, object)?;
            if enabled && check {
                self.validate(table, &object)?;
            }
        }
        Ok(())
    }
}

/// The server refuses a cascade that could come back to its own table, or set NULL where none is allowed.
fn require_sound_actions(table: &TableRef, key: &ForeignKey) -> Result<()> {
    let acts = |key: &ForeignKey| key.on_delete != Action::Refuse || key.on_update != Action::Refuse;
    let required = key.columns.iter().filter_map(|pair| table.column(pair.0)).any(|column| !column.nullable);
    if required && [key.on_delete, key.on_update].contains(&Action::SetNull) {
        let message = "Cannot create the foreign key with the SET NULL referential action, because one or more referencing columns are not nullable.";
        return Err(SqlError::new(1761, message));
    }
    let (catalog, mut reached) = (table.db.catalog(), vec![table.object.id]);
    while let Some(id) = reached.pop().filter(|_| acts(key)) {
        if id == key.referenced {
            let message = format!(
                "Introducing a FOREIGN KEY constraint on table '{}' may cause cycles or multiple cascade paths.",
                table.object.name
            );
            return Err(SqlError::new(1785, message));
        }
        reached.extend(
            catalog
                .references(id)
                .filter(|object| matches!(&object.kind, Kind::ForeignKey(key) if acts(key)))
                .map(|object| object.parent),
        );
    }
    Ok(())
}
