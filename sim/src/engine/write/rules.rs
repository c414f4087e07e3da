//! What a table's definition asks of each row on its own: generated values, NOT NULL and checks.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use chrono::NaiveDateTime;

use super::Edit;
use crate::engine::bind::Binder;
use crate::engine::counter::Counter;
use crate::engine::plan::{Run, Scalar, Test};
use crate::engine::schema::Trust;
use crate::engine::storage::Row;
use crate::engine::{Column, Kind, Session, TableRef, Typed};
use crate::error::{Result, SqlError};
use crate::types::{SqlType, Value};

pub struct Rules<'a> {
    table: &'a TableRef,
    run: Run<'a>,
    computed: Vec<(usize, Scalar)>,
    checks: Vec<(String, Test)>,
    /// One for each index.
    filters: Vec<Option<Test>>,
    pub now: NaiveDateTime,
}

impl<'a> Rules<'a> {
    pub fn new(session: &'a mut Session, table: &'a TableRef) -> Result<Self> {
        let mut binder = Binder::over(session, &table.columns);
        let (mut computed, mut checks) = (vec![], vec![]);
        for (position, column) in table.columns.iter().enumerate() {
            if let Some(definition) = &column.computed {
                let value = binder.scalar(&definition.expr)?;
                computed.push((position, binder.coerce(value, column.ty)?));
            }
        }
        for child in table.children() {
            if let Kind::Check { test, trust: Trust::Trusted | Trust::Untrusted, .. } = &child.kind {
                checks.push((child.name.clone(), binder.test(&test.expr)?));
            }
        }
        let filters =
            table.indexes.iter().map(|index| index.filter.as_ref().map(|filter| binder.test(&filter.expr)).transpose());
        let filters = filters.collect::<Result<_>>()?;
        Ok(Self { table, run: binder.finish(), computed, checks, filters, now: table.db.utc_time() })
    }

    pub fn session(&mut self) -> &mut Session {
        self.run.session
    }

    /// Fills in what the server gives a new row, and checks the result.
    pub fn complete(&mut self, edit: &mut Edit) -> Result<()> {
        let (verb, inserting) = (edit.verb(), edit.old.is_none());
        let Some(row) = &mut edit.new else { return Ok(()) };
        for (column, value) in self.table.columns.iter().zip(Arc::make_mut(row)) {
            self.generate(column, value, inserting)?;
        }
        self.compute(row)?;
        self.require_values(row, verb)?;
        self.check(row, verb, None)
    }

    pub fn generate(&mut self, column: &Column, value: &mut Value, inserting: bool) -> Result<()> {
        match &column.identity {
            Some(counter) if inserting => self.number(column, counter, value)?,
            _ if column.ty == SqlType::RowVersion => {
                *value = Value::binary(&(self.table.db.row_version.fetch_add(1, Ordering::Relaxed) + 1).to_be_bytes());
            }
            _ if column.flags.row_start => *value = column.ty.at(self.now),
            _ if column.flags.row_end => {
                let digits = "9".repeat(column.ty.scale().into());
                *value = column.ty.parse(format!("9999-12-31 23:59:59.{digits}").trim_end_matches('.'))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn number(&mut self, column: &Column, counter: &Counter, value: &mut Value) -> Result<()> {
        let (low, high) = Counter::limits(column.ty).unwrap_or_default();
        let overflow = || {
            SqlError::new(
                8115,
                format!("Arithmetic overflow error converting IDENTITY to data type {}.", column.ty.name()),
            )
        };
        let number = match Counter::number(value) {
            Some(explicit) => {
                counter.observe(explicit);
                explicit
            }
            None => counter.advance(|next| if (low..=high).contains(&next) { Ok(next) } else { Err(overflow()) })?,
        };
        *value = Counter::typed(column.ty, number).value;
        (self.run.session.last_identity, self.run.session.frame.scope_identity) = (Some(number), Some(number));
        Ok(())
    }

    /// Computed columns are stored, persisted or not.
    pub fn compute(&mut self, row: &mut Row) -> Result<()> {
        for (position, scalar) in &self.computed {
            self.run.put(0, row.clone());
            let value = scalar.eval(&mut self.run)?;
            self.run.put(0, Row::default());
            Arc::make_mut(row)[*position] = value;
        }
        if let Some(position) = self.table.columns.iter().position(|column| column.flags.column_set) {
            Arc::make_mut(row)[position] = self.column_set(row)?;
        }
        Ok(())
    }

    fn column_set(&self, row: &[Value]) -> Result<Value> {
        let sparse = self.table.columns.iter().zip(row).filter(|(column, _)| column.flags.sparse);
        let element = |(column, value): (&Column, &Value)| {
            let text = column.ty.text(value)?.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            Some(format!("<{0}>{text}</{0}>", column.name.replace(' ', "_x0020_")))
        };
        let xml: String = sparse.filter_map(element).collect();
        Typed::from(Some(xml).filter(|xml| !xml.is_empty())).to(SqlType::Xml)
    }

    pub fn require_values(&self, row: &[Value], verb: &str) -> Result<()> {
        let Some((column, _)) =
            self.table.columns.iter().zip(row).find(|(column, value)| !column.nullable && value.is_null())
        else {
            return Ok(());
        };
        Err(SqlError::new(
            515,
            format!(
                "Cannot insert the value NULL into column '{}', table '{}.{}'; column does not allow nulls. {verb} fails.",
                column.name,
                self.table.db.name,
                self.table.qualified()
            ),
        ))
    }

    /// Tests every enabled check, or only the one named.
    pub fn check(&mut self, row: &Row, verb: &str, only: Option<&str>) -> Result<()> {
        for (name, test) in self.checks.iter().filter(|(name, _)| only.is_none_or(|only| only == name)) {
            self.run.put(0, row.clone());
            if test.eval(&mut self.run)? == Some(false) {
                return Err(conflict(verb, "CHECK", name, self.table));
            }
        }
        Ok(())
    }

    /// Whether an index's filter lets the row in.
    pub fn is_indexed(&mut self, index: usize, row: &Row) -> Result<bool> {
        let Some(filter) = &self.filters[index] else { return Ok(true) };
        self.run.put(0, row.clone());
        Ok(filter.eval(&mut self.run)? == Some(true))
    }
}

pub fn conflict(verb: &str, kind: &str, constraint: &str, table: &TableRef) -> SqlError {
    SqlError::new(
        547,
        format!(
            "The {verb} statement conflicted with the {kind} constraint \"{constraint}\". The conflict occurred in database \"{}\", table \"{}\".",
            table.db.name,
            table.qualified()
        ),
    )
}
