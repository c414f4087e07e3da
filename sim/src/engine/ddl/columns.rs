//! Adding, changing and dropping columns.

use std::sync::Arc;

use super::Draft;
use crate::engine::bind::Binder;
use crate::engine::counter::Counter;
use crate::engine::schema::{Definition, same_name};
use crate::engine::storage::Row;
use crate::engine::write::Rules;
use crate::engine::{Column, Kind, Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{ColumnDefinition, ConstraintKind, Expr, IndexRole, TableDefinition};
use crate::syntax::stored_definition;
use crate::types::{Cast, Label, Len, Mode, SqlType, Value};

const MAX_COLUMNS: usize = 1024;

/// An expression of a table's definition, with the text that the catalog shows for it.
pub(super) fn define(expr: &Expr, columns: &[Column], keep_lists: bool) -> Result<Definition> {
    if expr.any(&Expr::is_subquery) {
        return Err(SqlError::new(
            1046,
            "Subqueries are not allowed in this context. Only scalar expressions are allowed.",
        )
        .with_class(15));
    }
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let text = stored_definition(expr, &names, keep_lists);
    Ok(Definition { expr: expr.clone().into(), text })
}

pub(super) fn mentions(expr: &Expr, column: &str) -> bool {
    expr.any(&|part| match part {
        Expr::Column(name) => name.0.iter().any(|part| part.eq_ignore_ascii_case(column)),
        Expr::Call(call) => call.name.schema().is_some_and(|receiver| receiver.eq_ignore_ascii_case(column)),
        _ => false,
    })
}

impl Session {
    pub(super) fn add_columns(&mut self, draft: &mut Draft, definition: &TableDefinition) -> Result<()> {
        let (first, collation) = (draft.table.columns.len(), draft.db.collation());
        if definition.columns.is_empty() {
            return Ok(());
        }
        draft.rows();
        for column in &definition.columns {
            let (table, name) = (&mut draft.table, &column.name);
            if table.columns.iter().any(|other| same_name(collation, &other.name, name)) {
                let message = format!(
                    "Column names in each table must be unique. Column name '{name}' in table '{}' is specified more than once.",
                    draft.object.name
                );
                return Err(SqlError::new(2705, message));
            }
            let keyed = definition.constraints.iter().any(|constraint| {
                matches!(&constraint.kind, ConstraintKind::Index(index) if index.role == IndexRole::PrimaryKey && index.keys.iter().any(|key| same_name(collation, &key.0, name)))
            });
            table.last_column_id += 1;
            table.columns.push(self.column(table.last_column_id, column, keyed)?);
        }
        require_valid(draft)?;
        for (position, column) in (first..).zip(&definition.columns) {
            if let Some(expr) = &column.computed {
                self.make_computed(&mut draft.table.columns, position, expr)?;
            }
        }
        if draft.rows().is_empty() { Ok(()) } else { self.fill_columns(draft, first, definition) }
    }

    fn column(&mut self, id: i32, definition: &ColumnDefinition, keyed: bool) -> Result<Column> {
        let binder = Binder::new(self);
        let (mut ty, alias) =
            definition.ty.as_ref().map_or(Ok((SqlType::Int, None)), |ty| binder.resolve_type(ty, 1))?;
        if let Some(collation) = &definition.collation {
            ty = ty.with_collation(binder.named_collation(collation)?);
        }
        let (name, flags) = (&definition.name, definition.flags);
        if definition
            .identity
            .is_some_and(|(_, step)| Counter::limits(ty).is_none() || definition.nullable == Some(true) || step == 0)
        {
            return Err(SqlError::new(
                2749,
                format!(
                    "Identity column '{name}' must be of data type int, bigint, smallint, tinyint, or decimal or numeric with a \
                 scale of 0, and constrained to be nonnullable."
                ),
            ));
        }
        let required =
            keyed || definition.identity.is_some() || ty == SqlType::RowVersion || flags.row_start || flags.row_end;
        let nullable = definition.nullable.unwrap_or(!required && alias.is_none_or(|(_, nullable)| nullable));
        Ok(Column {
            alias: alias.map(|(id, _)| id),
            identity: definition.identity.map(|(start, step)| Counter::new(start, step, (start, false))),
            persisted: definition.persisted,
            mask: definition.mask.clone(),
            flags,
            ..Column::plain(id, name, ty, nullable)
        })
    }

    fn make_computed(&mut self, columns: &mut [Column], position: usize, expr: &Expr) -> Result<()> {
        let own = &columns[position];
        if let Some(used) =
            columns.iter().find(|other| (other.computed.is_some() || other.id == own.id) && mentions(expr, &other.name))
        {
            let message = format!(
                "Computed column '{}' is not allowed to be used in another computed-column definition.",
                used.name
            );
            return Err(SqlError::new(1759, message));
        }
        let definition = define(expr, columns, false)?;
        let value = Binder::over(self, columns).scalar(expr)?;
        let column = &mut columns[position];
        column.ty = if value.ty == SqlType::Null { SqlType::Int } else { value.ty.labelled(Label::Default) };
        (column.nullable, column.computed) = (column.nullable && value.nullable, Some(definition));
        Ok(())
    }

    /// Gives the rows that are already there their values for the columns from `first` on.
    fn fill_columns(&mut self, draft: &mut Draft, first: usize, definition: &TableDefinition) -> Result<()> {
        let (table, mut rows) = (draft.current(), std::mem::take(draft.rows()));
        let mut binder = Binder::over(self, &[]);
        let mut defaults = vec![];
        for column in &table.columns[first..] {
            let default = definition.constraints.iter().find_map(|constraint| match &constraint.kind {
                ConstraintKind::Default { value, with_values } if constraint.column.as_ref() == Some(&column.name) => {
                    (*with_values || !column.nullable).then_some(value)
                }
                _ => None,
            });
            if default.is_none() && !column.nullable && column.identity.is_none() && !column.is_generated() {
                return Err(SqlError::new(
                    4901,
                    format!(
                        "ALTER TABLE only allows columns to be added that can contain nulls, or have a DEFAULT definition \
                     specified. Column '{}' cannot be added to non-empty table '{}'.",
                        column.name, table.object.name
                    ),
                ));
            }
            let value = binder.scalar(default.unwrap_or(&Expr::Null))?;
            defaults.push(binder.coerce(value, column.ty)?);
        }
        let numbered =
            |column: &Column| column.identity.is_some() || column.is_generated() && column.computed.is_none();
        let rewrites =
            table.columns[first..].iter().any(numbered) || defaults.iter().any(|default| default.constant().is_none());
        let filled = defaults.iter().any(|default| default.constant() != Some(&Value::Null));
        let mark = filled.then(|| Value::Int(table.columns[first].id.into()));
        let mut run = binder.finish();
        for row in &mut rows {
            let added = defaults.iter().map(|default| default.eval(&mut run));
            let unwritten = row.get(first).or(mark.as_ref()).filter(|_| !rewrites).cloned();
            *row =
                row[..first].iter().cloned().map(Ok).chain(added).chain(unwritten.map(Ok)).collect::<Result<Row>>()?;
        }
        let mut rules = Rules::new(self, &table)?;
        for row in &mut rows {
            let mut added = table.columns.iter().zip(Arc::make_mut(row)).skip(first);
            added.try_for_each(|(column, value)| rules.generate(column, value, true))?;
            rules.compute(row)?;
        }
        draft.rows = Some(rows);
        Ok(())
    }

    pub(super) fn alter_column(&mut self, draft: &mut Draft, definition: &ColumnDefinition) -> Result<()> {
        let table = draft.current();
        let position = existing(&table, &definition.name, "ALTER")?;
        let old = &table.columns[position];
        let new = self.column(old.id, definition, old.identity.is_some())?;
        if old.is_generated() {
            return Err(SqlError::new(
                4928,
                format!("Cannot alter column '{}' because it is computed or generated.", old.name),
            ));
        }
        let resized = match (old.ty, new.ty) {
            (SqlType::VarChar(Len::Of(from), a), SqlType::VarChar(Len::Of(to), b))
            | (SqlType::NVarChar(Len::Of(from), a), SqlType::NVarChar(Len::Of(to), b)) => a == b && to >= from,
            (SqlType::VarBinary(Len::Of(from)), SqlType::VarBinary(Len::Of(to))) => to >= from,
            (from, to) => from == to,
        };
        let keyed = table.primary_key().is_some_and(|key| key.keys.iter().any(|key| key.0 == old.id));
        let tolerated = |kind: Dependent| match kind {
            Dependent::Default => old.ty.name() == new.ty.name(),
            Dependent::Index => resized && (old.nullable == new.nullable || new.nullable && !keyed),
            Dependent::Check => resized,
            Dependent::Other => old.ty == new.ty,
        };
        require_free(&table, old, "ALTER", tolerated)?;
        draft.retype(position, new.ty)?;
        let column = &mut draft.table.columns[position];
        (column.alias, column.nullable, column.flags.sparse, column.mask) =
            (new.alias, new.nullable, new.flags.sparse, new.mask);
        let table = draft.current();
        let rules = Rules::new(self, &table)?;
        draft.rows().iter().try_for_each(|row| rules.require_values(row, "UPDATE"))
    }

    pub(super) fn drop_column(&mut self, draft: &mut Draft, name: &str) -> Result<()> {
        let table = draft.current();
        let position = existing(&table, name, "DROP")?;
        require_free(&table, &table.columns[position], "DROP", |_| false)?;
        if table.columns.len() == 1 {
            return Err(SqlError::new(
                4923,
                format!("ALTER TABLE DROP COLUMN failed because '{name}' is the only data column in the table."),
            ));
        }
        draft.rows().iter_mut().for_each(|row| *row = [&row[..position], &row[position + 1..]].concat().into());
        let column = draft.table.columns.remove(position);
        self.remove_properties(&table.db, table.object.id, Some(column.id))
    }

    pub fn rename_column(&mut self, mut draft: Draft, old: &str, new: &str) -> Result<()> {
        let table = draft.current();
        let position = table.find(old)?;
        let column = &table.columns[position];
        if table.captures.iter().any(|instance| instance.columns.contains(&column.id)) {
            return Err(SqlError::new(
                4928,
                format!("Cannot alter column '{old}' because it is 'enabled for Replication or Change Data Capture'."),
            ));
        }
        if table.find(new).is_ok_and(|other| other != position) {
            return Err(SqlError::new(
                15335,
                format!("Error: The new name '{new}' is already in use as a COLUMN name."),
            )
            .with_class(11));
        }
        if definitions(&table).any(|(_, definition)| mentions(&definition.expr, old)) {
            return Err(SqlError::new(
                15336,
                format!("Object '{old}' cannot be renamed because the object participates in enforced dependencies."),
            ));
        }
        draft.table.columns[position].name = new.into();
        self.save(draft).map(drop)
    }
}

impl Draft {
    /// Converts a column's values.
    pub fn retype(&mut self, position: usize, ty: SqlType) -> Result<()> {
        let old = self.table.columns[position].ty;
        let cast = Cast::new(old, ty, Mode::Assign)?;
        for row in self.rows().iter_mut().filter(|_| !cast.is_identity()) {
            let value: Value = cast.apply(&row[position])?;
            Arc::make_mut(row)[position] = value;
        }
        self.table.columns[position].ty = ty;
        Ok(())
    }
}

fn require_valid(draft: &Draft) -> Result<()> {
    let (columns, table) = (&draft.table.columns, &draft.object.name);
    let count = |test: fn(&&Column) -> bool| columns.iter().filter(test).count();
    let (number, fault) = match () {
        () if count(|column| column.identity.is_some()) > 1 => (2744, "more than one identity column"),
        () if count(|column| column.ty == SqlType::RowVersion) > 1 => (2738, "more than one timestamp column"),
        () if count(|column| column.flags.sparse && !column.nullable) > 0 => (1731, "a sparse column that is NOT NULL"),
        () if count(|column| !column.flags.sparse) > MAX_COLUMNS => (1702, "more than 1024 columns"),
        () => return Ok(()),
    };
    Err(SqlError::new(number, format!("Table '{table}' cannot have {fault}.")))
}

pub(super) fn existing(table: &TableRef, name: &str, verb: &str) -> Result<usize> {
    let message = format!(
        "ALTER TABLE {verb} COLUMN failed because column '{name}' does not exist in table '{}'.",
        table.object.name
    );
    table.find(name).map_err(|_| SqlError::new(4924, message))
}

#[derive(Clone, Copy)]
enum Dependent {
    Default,
    Index,
    Check,
    Other,
}

/// Every expression over the table's columns, with what kind of thing it belongs to and that thing's name.
fn definitions(table: &TableRef) -> impl Iterator<Item = ((Dependent, String), Definition)> {
    let computed = table
        .columns
        .iter()
        .filter_map(|column| Some(((Dependent::Other, column.name.clone()), column.computed.clone()?)));
    let filters =
        table.indexes.iter().filter_map(|index| Some(((Dependent::Other, index.name.clone()?), index.filter.clone()?)));
    let checks = table.children().into_iter().filter_map(|child| match &child.kind {
        Kind::Check { test, .. } => Some(((Dependent::Check, child.name.clone()), test.clone())),
        _ => None,
    });
    computed.chain(filters).chain(checks)
}

fn require_free(table: &TableRef, column: &Column, verb: &str, tolerated: impl Fn(Dependent) -> bool) -> Result<()> {
    let expressions =
        definitions(table).filter(|(_, definition)| mentions(&definition.expr, &column.name)).map(|(owner, _)| owner);
    let indexes = table
        .indexes
        .iter()
        .filter(|index| index.include.contains(&column.id) || index.keys.iter().any(|key| key.0 == column.id));
    let indexes = indexes.map(|index| (Dependent::Index, index.name.clone().unwrap_or_default()));
    let mut constraints = table.children();
    constraints.extend(table.db.catalog().references(table.object.id).cloned());
    let constraints = constraints.iter().filter_map(|object| match &object.kind {
        Kind::Default { column: own, .. } if *own == column.id => Some((Dependent::Default, object.name.clone())),
        Kind::ForeignKey(key) => {
            let uses = |pair: &(i32, i32)| {
                [(object.parent, pair.0), (key.referenced, pair.1)].contains(&(table.object.id, column.id))
            };
            key.columns.iter().any(uses).then(|| (Dependent::Other, object.name.clone()))
        }
        _ => None,
    });
    let partitioning =
        table.partitioning.filter(|(_, id)| *id == column.id).map(|_| (Dependent::Other, table.object.name.clone()));
    match expressions.chain(indexes).chain(constraints).chain(partitioning).find(|(kind, _)| !tolerated(*kind)) {
        None => Ok(()),
        Some((_, owner)) => Err(SqlError::new(
            5074,
            format!(
                "The object '{owner}' is dependent on column '{0}'. ALTER TABLE {verb} COLUMN {0} failed because one or more objects access this column.",
                column.name
            ),
        )),
    }
}
