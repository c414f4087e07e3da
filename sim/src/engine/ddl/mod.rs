//! Statements that change the catalog. Each takes the schema lock of the table that it changes, and can be rolled back.

mod alter;
mod columns;
mod constraints;
mod draft;
mod indexes;
mod objects;
mod switch;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use draft::Draft;

use super::schema::{SYS, Trust};
use super::storage::Mode;
use super::{Catalog, Database, Kind, Object, Session};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Ddl, Name};

pub fn cannot_find(name: impl std::fmt::Display) -> SqlError {
    SqlError::new(
        4902,
        format!("Cannot find the object \"{name}\" because it does not exist or you do not have permissions."),
    )
}

fn name_taken(name: &str) -> SqlError {
    SqlError::new(2714, format!("There is already an object named '{name}' in the database."))
}

/// The first id of the range that is above all those in use there.
pub fn next_id<V>(map: &BTreeMap<i32, V>, ids: std::ops::Range<i32>) -> i32 {
    map.range(ids.clone()).next_back().map_or(ids.start, |(id, _)| id + 1)
}

impl Session {
    pub(super) fn ddl(&mut self, ddl: &Ddl, text: &str) -> Result<()> {
        match ddl {
            Ddl::CreateTable(name, definition) => self.create_table(name, definition).map(drop),
            Ddl::AlterTable(name, change) => self.alter_table(name, change, text),
            Ddl::Truncate(name) => self.truncate(name),
            Ddl::CreateIndex(table, index) => {
                let mut draft = self.draft(table)?;
                self.add_index(&mut draft, index)?;
                self.save(draft).map(drop)
            }
            Ddl::AlterIndex { table, index, action } => self.alter_index(table, index.as_deref(), *action),
            Ddl::DropIndex { table, index, if_exists } => self.drop_index(table, index, *if_exists),
            Ddl::Drop { kind, names, if_exists } => {
                names.iter().try_for_each(|name| self.drop_named(kind, name, *if_exists, text))
            }
            Ddl::CreateSchema(name) => self.create_schema(name),
            Ddl::Transfer { schema, object } => self.transfer(schema, object),
            Ddl::CreateType { name, base, nullable } => self.create_type(name, base, *nullable),
            Ddl::Sequence { name, create, options } => self.define_sequence(name, *create, options),
            Ddl::Module { name, create, alter, module } => self.define_module(name, (*create, *alter), module, text),
            Ddl::CreateSynonym(name, base) => self.create_object(name, Kind::Synonym(base.clone())),
            Ddl::CreatePolicy { name, predicates, enabled } => self.create_policy(name, predicates, *enabled),
            Ddl::SwitchPolicy(name, enabled) => {
                let (db, object) = self.owned(name)?;
                self.switch_object(&db, &object, *enabled)
            }
            Ddl::SwitchTrigger { table, trigger, enabled } => self.switch_triggers(table, trigger.as_deref(), *enabled),
            Ddl::PartitionFunction { name, ty, right, boundaries } => {
                self.create_partition_function(name, ty, *right, boundaries)
            }
            Ddl::PartitionScheme { name, function } => self.create_partition_scheme(name, function),
        }
    }

    /// An object that the session may alter.
    pub fn owned(&self, name: &Name) -> Result<(Arc<Database>, Arc<Object>)> {
        let found = self.lookup(name)?.filter(|(db, object)| self.rights(db).may_alter(object));
        found.ok_or_else(|| cannot_find(name))
    }

    pub fn schema_of(&self, db: &Database, name: &Name) -> Result<i32> {
        let rights = self.rights(db);
        let schema =
            name.schema().map_or(Some(rights.schema), |schema| db.catalog().schema_id(schema)).filter(|id| *id != SYS);
        let schema = schema.ok_or_else(|| {
            let name = name.schema().unwrap_or_default();
            SqlError::new(2760, format!("The specified schema name \"{name}\" either does not exist or you do not have permission to use it."))
        })?;
        rights.require_definer(Some(schema))?;
        Ok(schema)
    }

    /// An object that is not in the catalog yet.
    pub fn new_object(&self, db: &Database, schema: i32, name: String, kind: Kind) -> Object {
        let (id, now, shipped) = (db.new_object_id(), db.local_time(), self.frame.internal);
        Object { id, schema, name, parent: 0, created: now, modified: now, shipped, system_named: false, kind }
    }

    pub fn create_object(&mut self, name: &Name, kind: Kind) -> Result<()> {
        let db = self.database_of(name)?;
        let object = self.new_object(&db, self.schema_of(&db, name)?, name.object().into(), kind);
        self.put_object(&db, object).map(drop)
    }

    /// Adds an object, or replaces the one with its id.
    pub fn put_object(&mut self, db: &Arc<Database>, object: Object) -> Result<Arc<Object>> {
        let (id, object) = (object.id, Arc::new(object));
        self.change_catalog(db, |catalog| {
            if catalog.find(object.schema, &object.name).is_some_and(|other| other.id != id) {
                return Err(name_taken(&object.name));
            }
            let old = catalog.set(id, Some(object.clone()));
            Ok(move |catalog: &mut Catalog| drop(catalog.set(id, old)))
        })?;
        Ok(object)
    }

    /// With its constraints, triggers, permissions and extended properties.
    pub fn remove_object(&mut self, db: &Arc<Database>, id: i32) -> Result<()> {
        let owned: Vec<_> = db.catalog().children(id).map(|child| child.id).chain([id]).collect();
        let grants: Vec<_> =
            db.catalog().principals.permissions.keys().filter(|key| key.1 == (1, id)).cloned().collect();
        grants
            .into_iter()
            .try_for_each(|key| self.set_entry(db, |catalog| &mut catalog.principals.permissions, key, None))?;
        for id in owned {
            self.remove_properties(db, id, None)?;
            self.change_catalog(db, |catalog| {
                let old = catalog.set(id, None);
                Ok(move |catalog: &mut Catalog| drop(catalog.set(id, old)))
            })?;
        }
        Ok(())
    }

    fn remove_properties(&mut self, db: &Arc<Database>, object: i32, column: Option<i32>) -> Result<()> {
        let (first, last) = column.map_or((0, i32::MAX), |column| (column, column + 1));
        let range = (1, object, first, String::new())..(1, object, last, String::new());
        let keys: Vec<_> = db.catalog().properties.range(range).map(|(key, _)| key.clone()).collect();
        keys.into_iter().try_for_each(|key| self.set_entry(db, |catalog| &mut catalog.properties, key, None))
    }

    /// Sets or removes an entry in one of the catalog's maps.
    pub fn set_entry<K, V>(
        &mut self,
        db: &Arc<Database>,
        map: fn(&mut Catalog) -> &mut BTreeMap<K, V>,
        key: K,
        value: Option<V>,
    ) -> Result<()>
    where
        K: Ord + Clone + Send + 'static,
        V: Send + 'static,
    {
        let set = move |catalog: &mut Catalog, key: K, value| match value {
            Some(value) => map(catalog).insert(key, value),
            None => map(catalog).remove(&key),
        };
        self.change_catalog(db, |catalog| {
            let old = set(catalog, key.clone(), value);
            Ok(move |catalog: &mut Catalog| drop(set(catalog, key, old)))
        })
    }

    fn drop_named(&mut self, kind: &str, name: &Name, if_exists: bool, text: &str) -> Result<()> {
        let dropped = match kind {
            "SCHEMA" | "TYPE" | "PARTITION FUNCTION" | "PARTITION SCHEME" => self.drop_entry(kind, name)?,
            _ => self.drop_object(kind, name, text)?,
        };
        let message = format!(
            "Cannot drop the {} '{name}', because it does not exist or you do not have permission.",
            kind.to_lowercase()
        );
        if dropped || if_exists { Ok(()) } else { Err(SqlError::new(3701, message).with_class(11)) }
    }

    fn drop_object(&mut self, kind: &str, name: &Name, text: &str) -> Result<bool> {
        let Ok((db, object)) = self.owned(name) else { return Ok(false) };
        let description = object.type_code().1;
        if !description.ends_with(&kind.replace(' ', "_")) && !description.starts_with(kind) {
            return Err(SqlError::new(
                3705,
                format!("Cannot use DROP {kind} with '{name}' because '{name}' is a {description}."),
            ));
        }
        self.lock(&db, object.id, Mode::Schema, true)?;
        if let Some(table) = db.table(object.id) {
            if db.catalog().references(object.id).any(|key| key.parent != object.id) {
                return Err(SqlError::new(
                    3726,
                    format!("Could not drop object '{name}' because it is referenced by a FOREIGN KEY constraint."),
                ));
            }
            table.require_unversioned("Drop table", 13552)?;
            self.record_ddl(&table, text, true);
        }
        self.remove_object(&db, object.id).map(|()| true)
    }

    fn truncate(&mut self, name: &Name) -> Result<()> {
        let mut draft = self.draft(name)?;
        if !draft.table.captures.is_empty() {
            let message = format!(
                "Cannot truncate table '{name}' because it is published for replication or enabled for Change Data Capture."
            );
            return Err(SqlError::new(4711, message));
        }
        let id = draft.object.id;
        let guards = |key: &Arc<Object>| {
            key.parent != id && !matches!(&key.kind, Kind::ForeignKey(key) if key.trust == Trust::Disabled)
        };
        if draft.db.catalog().references(id).any(guards) {
            return Err(SqlError::new(
                4712,
                format!("Cannot truncate table '{name}' because it is being referenced by a FOREIGN KEY constraint."),
            ));
        }
        draft.current().require_unversioned("Truncate", 13545)?;
        draft.rows = Some(vec![]);
        for counter in draft.table.columns.iter_mut().filter_map(|column| column.identity.as_mut()) {
            *counter = super::counter::Counter::new(counter.start, counter.step, (counter.start, false));
        }
        self.save(draft).map(drop)
    }
}
