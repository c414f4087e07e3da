//! Partitions, and moving one between tables. A switch writes no row to the log, so change capture never sees it.

use super::{Draft, name_taken, next_id};
use crate::engine::bind::Binder;
use crate::engine::faults::Quirk;
use crate::engine::schema::PartitionFunction;
use crate::engine::storage::Row;
use crate::engine::{Session, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Expr, Name, TypeName};
use crate::types::Value;

impl TableRef {
    /// Tells the partition of a row, from 0.
    pub fn partitioner(&self) -> impl Fn(&[Value]) -> usize + use<> {
        let by = self.partitioning.and_then(|(scheme, column)| {
            self.db.catalog().partition_function(scheme).cloned().zip(self.position(column))
        });
        move |row| by.as_ref().map_or(0, |(function, position)| function.partition_of(&row[*position]))
    }
}

fn failed(number: i32, reason: String) -> SqlError {
    SqlError::new(number, format!("ALTER TABLE SWITCH statement failed. {reason}."))
}

impl Session {
    pub(super) fn create_partition_function(
        &mut self,
        name: &str,
        ty: &TypeName,
        right: bool,
        boundaries: &[Expr],
    ) -> Result<()> {
        let (db, ty) = (self.db.clone(), Binder::new(self).resolve_type(ty, 1)?.0);
        self.rights(&db).require_definer(None)?;
        let mut boundaries =
            boundaries.iter().map(|boundary| self.evaluate(boundary)?.to(ty)).collect::<Result<Vec<_>>>()?;
        boundaries.sort_by(|a, b| ty.compare(a, b));
        if db.catalog().partition_functions.values().any(|other| other.name.eq_ignore_ascii_case(name)) {
            return Err(name_taken(name));
        }
        let (id, function) = (
            next_id(&db.catalog().partition_functions, 65_536..i32::MAX),
            PartitionFunction { name: name.into(), ty, right, boundaries },
        );
        self.set_entry(&db, |catalog| &mut catalog.partition_functions, id, Some(function))
    }

    pub(super) fn create_partition_scheme(&mut self, name: &str, function: &str) -> Result<()> {
        let db = self.db.clone();
        self.rights(&db).require_definer(None)?;
        let found = db
            .catalog()
            .partition_functions
            .iter()
            .find(|(_, known)| known.name.eq_ignore_ascii_case(function))
            .map(|(id, _)| *id);
        let function = found.ok_or_else(|| SqlError::new(208, format!("Invalid object name '{function}'.")))?;
        let id = next_id(&db.catalog().partition_schemes, 65_601..i32::MAX);
        self.set_entry(&db, |catalog| &mut catalog.partition_schemes, id, Some((name.into(), function)))
    }

    fn chosen_partition(&mut self, table: &TableRef, number: Option<&Expr>) -> Result<usize> {
        let name = table.qualified();
        match (table.partitioning, number) {
            (None, _) => Ok(0),
            (_, None) => {
                Err(failed(4911, format!("A partition number must be specified for the partitioned table '{name}'")))
            }
            (_, Some(number)) => {
                let place = self.evaluate(number)?.int().and_then(|number| usize::try_from(number - 1).ok());
                let place = place.filter(|place| *place < table.indexes[0].partitions.len());
                place.ok_or_else(|| failed(4950, format!("That partition number does not exist in table '{name}'")))
            }
        }
    }

    pub(super) fn switch_partition(
        &mut self,
        mut source: Draft,
        from: Option<&Expr>,
        target: &Name,
        to: Option<&Expr>,
        text: &str,
    ) -> Result<()> {
        let mut target = self.draft(target)?;
        let (old, new) = (source.current(), target.current());
        let (from, to) = (self.chosen_partition(&old, from)?, self.chosen_partition(&new, to)?);
        require_switchable(&old, &new)?;
        let (in_source, in_target) = (old.partitioner(), new.partitioner());
        if target.rows().iter().any(|row| in_target(row) == to) {
            return Err(failed(4905, format!("The target table or partition '{}' must be empty", new.qualified())));
        }
        let moved: Vec<Row> = source.rows().extract_if(.., |row| in_source(row) == from).collect();
        if moved.iter().any(|row| in_target(row) != to) {
            return Err(failed(
                4972,
                format!("Source table '{}' has values that the target partition does not allow", old.qualified()),
            ));
        }
        target.rows().extend(moved);
        for (own, other) in source.table.indexes.iter_mut().zip(&mut target.table.indexes) {
            std::mem::swap(&mut own.partitions[from], &mut other.partitions[to]);
        }
        let noted = old.db.quirks().has(Quirk::SwitchIsInDdlHistory);
        for draft in [source, target] {
            let table = self.save(draft)?;
            if noted {
                self.record_ddl(&table, text, false);
            }
        }
        Ok(())
    }
}

fn require_switchable(source: &TableRef, target: &TableRef) -> Result<()> {
    let shape = |table: &TableRef| {
        table.columns.iter().map(|column| (column.name.to_lowercase(), column.ty, column.nullable)).collect::<Vec<_>>()
    };
    let order = |table: &TableRef| {
        table.layouts()[0].parts.iter().map(|part| (part.position, part.descending)).collect::<Vec<_>>()
    };
    let (from, to) = (source.qualified(), target.qualified());
    let forbids = |table: &&TableRef| table.captures.iter().any(|instance| !instance.partition_switch);
    if let Some(table) = [source, target].into_iter().find(forbids) {
        return Err(failed(
            22857,
            format!("Table '{}' is enabled for Change Data Capture without @allow_partition_switch", table.qualified()),
        ));
    }
    match () {
        () if source.is(target) => Err(failed(4955, format!("The source and target are both '{from}'"))),
        () if shape(source) != shape(target) => {
            Err(failed(4944, format!("Tables '{from}' and '{to}' have different columns")))
        }
        () if order(source) != order(target) => {
            Err(failed(4947, format!("Tables '{from}' and '{to}' have different clustered indexes")))
        }
        () if source.db.catalog().references(source.object.id).next().is_some() => {
            Err(failed(4967, format!("Source table '{from}' is referenced by a foreign key")))
        }
        () => Ok(()),
    }
}
