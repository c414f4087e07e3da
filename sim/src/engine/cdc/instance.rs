//! Turning capture on and off for a table, which makes and drops its capture instances.

use std::sync::Arc;

use super::capture::captured_type;
use super::{Event, Instance, Jobs, functions};
use crate::engine::catalog::Procedure;
use crate::engine::ddl::Draft;
use crate::engine::{Column, Index, Session, TableRef, cells};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{IndexForm, Name, Security};
use crate::syntax::{bracket, parse_name};

pub(super) fn no_instance(name: &str) -> SqlError {
    SqlError::new(
        22960,
        format!(
            "Change data capture instance '{name}' has not been enabled for the source table or the current database."
        ),
    )
}

impl Session {
    fn source_table(&mut self) -> Result<Draft> {
        let (schema, name) =
            (self.text("@source_schema")?.unwrap_or_default(), self.text("@source_name")?.unwrap_or_default());
        let missing = || {
            SqlError::new(
                22931,
                format!(
                    "Source table '{schema}.{name}' does not exist in the current database. Ensure that the correct database context is set."
                ),
            )
        };
        let (db, object) =
            self.lookup(&Name::of(&[&schema, &name]))?.filter(|(_, object)| !object.shipped).ok_or_else(missing)?;
        self.draft_of(&db, object.id)?.ok_or_else(missing)
    }

    fn enable_table(&mut self) -> Result<()> {
        let mut draft = self.source_table()?;
        let (db, source) = (self.db.clone(), draft.current());
        let name = self.instance_name(&source)?;
        let (index, columns) = (self.identifying_index(&source)?, self.captured_columns(&source)?);
        let key: Vec<_> = index.iter().flat_map(|index| &index.keys).filter_map(|key| source.column(key.0)).collect();
        let net = self.variable("@supports_net_changes")?.int().map_or(index.is_some(), |net| net != 0);
        if net && index.is_none() {
            return Err(SqlError::new(
                22939,
                "The parameter @supports_net_changes is set to 1, but the source table does not have a primary key defined and no alternate unique index has been specified.",
            ));
        }
        if net && key.iter().any(|part| columns.iter().all(|column| column.id != part.id)) {
            return Err(SqlError::new(
                22940,
                "Columns used to uniquely identify a row for net change tracking must be included in the list of captured columns.",
            ));
        }
        let role = self.text("@role_name")?;
        if let Some(role) = role.clone().filter(|role| db.catalog().principals.id(role).is_none()) {
            self.security(&Security::CreateRole(role))?;
        }
        let change_table = self.create_change_table(&name, &columns, if net { &key } else { &[] })?;
        let partition_switch =
            source.partitioning.is_none() || self.variable("@allow_partition_switch")?.int() != Some(0);
        let ids = |columns: &[&Column]| columns.iter().map(|column| column.id).collect();
        let instance = Instance {
            name,
            change_table,
            columns: ids(&columns),
            index: index.map(|index| index.id),
            key: ids(&key),
            role,
            partition_switch,
        };
        self.describe_instance(&source, &instance, net, index)?;
        functions::definitions(&instance.name, &columns, net.then_some(&key))
            .iter()
            .try_for_each(|sql| self.internal(sql, vec![]).map(drop))?;
        let instance = Arc::new(instance);
        draft.table.captures.push(instance.clone());
        self.save(draft)?;
        self.log(&db, Event::Enabled(instance));
        if self
            .internal_value(
                "SELECT COUNT(*) FROM (SELECT TOP (2) 1 AS one FROM cdc.change_tables WITH (NOLOCK)) AS few",
                vec![],
            )?
            .int()
            == Some(1)
        {
            let mut jobs = db.cdc.jobs.lock();
            if jobs.capture.is_none() {
                *jobs = Jobs::standard();
            }
        }
        Ok(())
    }

    /// On the real server this can leave the instance half made. Here it then lists no columns.
    fn lose_deadlock(&mut self) -> Result<()> {
        let Some(left) = self.db.behaviour.read().enable_table_deadlocks.checked_sub(1) else { return Ok(()) };
        self.db.behaviour.write().enable_table_deadlocks = left;
        let forget = "DELETE cdc.captured_columns
                      WHERE object_id IN (SELECT object_id FROM cdc.change_tables WHERE capture_instance = @1)";
        self.internal(forget, cells![self.text("@capture_instance")?])?;
        Err(SqlError::new(22834, "Could not modify the metadata for Change Data Capture. The error returned was 1205."))
    }

    fn instance_name(&mut self, source: &TableRef) -> Result<String> {
        let default = format!("{}_{}", source.db.catalog().schema_name(source.object.schema), source.object.name);
        let name = self.text("@capture_instance")?.map_or(default, |name| name.trim().into());
        let (number, reason) = match () {
            () if name.is_empty() || name.encode_utf16().count() > 100 => {
                (22927, "its name must have from 1 to 100 characters")
            }
            () if source.captures.len() >= 2 => (22962, "two capture instances already exist for the source table"),
            () if source.indexes[0].form == IndexForm::Columnstore => {
                (22943, "the source table has a clustered columnstore index")
            }
            () if !self
                .internal("SELECT 1 FROM cdc.change_tables WHERE capture_instance = @1", cells![&name])?
                .is_empty() =>
            {
                (22926, "that name already exists in the current database")
            }
            () => return Ok(name),
        };
        Err(SqlError::new(number, format!("Could not create the capture instance '{name}' because {reason}.")))
    }

    fn identifying_index<'t>(&self, source: &'t TableRef) -> Result<Option<&'t Index>> {
        let Some(name) = self.text("@index_name")? else { return Ok(source.primary_key()) };
        let sound = |index: &&Index| {
            index.is_unique()
                && !index.disabled
                && index.keys.iter().filter_map(|key| source.column(key.0)).all(|column| !column.nullable)
        };
        let index = source.indexes.iter().find(|index| index.is_named(source.db.collation(), &name)).filter(sound);
        let message = format!(
            "Index '{name}' is not an enabled unique index on NOT NULL columns of source table '{}'.",
            source.qualified()
        );
        index.map(Some).ok_or_else(|| SqlError::new(22838, message))
    }

    fn captured_columns<'t>(&self, source: &'t TableRef) -> Result<Vec<&'t Column>> {
        let Some(list) = self.text("@captured_column_list")? else {
            return Ok(source.columns.iter().filter(|column| !column.flags.column_set).collect());
        };
        let invalid = |name: &str| {
            SqlError::new(
                22928,
                format!(
                    "Column '{name}' in the captured column list is not a column of source table '{}'.",
                    source.qualified()
                ),
            )
        };
        let (mut positions, mut name) = (vec![], String::new());
        for piece in list.split(',') {
            name.push_str(piece);
            // A piece that does not parse ends inside brackets, so its comma is part of the name.
            match parse_name(&name) {
                Some(parsed) => positions.push(source.find(parsed.object()).map_err(|_| invalid(&name))?),
                None => {
                    name.push(',');
                    continue;
                }
            }
            name.clear();
        }
        if !name.is_empty() {
            return Err(invalid(&name));
        }
        Ok(source
            .columns
            .iter()
            .enumerate()
            .filter(|(position, _)| positions.contains(position))
            .map(|(_, column)| column)
            .collect())
    }

    fn create_change_table(&mut self, instance: &str, columns: &[&Column], key: &[&Column]) -> Result<i32> {
        let definition = |column: &&Column| {
            let collation = column.ty.collation().map(|collation| format!(" COLLATE {collation}")).unwrap_or_default();
            let mask =
                column.mask.as_ref().map(|mask| format!(" MASKED WITH (FUNCTION = '{}')", mask.replace('\'', "''")));
            format!(
                "{} {}{collation}{} NULL, ",
                bracket(&column.name),
                captured_type(column.ty),
                mask.unwrap_or_default()
            )
        };
        let named = |suffix: &str| bracket(&format!("{instance}_CT{suffix}"));
        let order = "[__$start_lsn], [__$command_id], [__$seqval], [__$operation]";
        let key: String = key.iter().map(|column| bracket(&column.name) + ", ").collect();
        let net =
            if key.is_empty() { String::new() } else { format!(", INDEX {} UNIQUE ({key}{order})", named("_idx")) };
        let sql = format!(
            "CREATE TABLE cdc.{} ([__$start_lsn] binary(10) NOT NULL, [__$end_lsn] binary(10) NULL, [__$seqval] binary(10) NOT NULL,
                 [__$operation] int NOT NULL, [__$update_mask] varbinary(128) NULL, {} [__$command_id] int NULL,
                 INDEX {} UNIQUE CLUSTERED ({order}){net})",
            named(""),
            columns.iter().map(definition).collect::<String>(),
            named("_clustered_idx")
        );
        self.internal(&sql, vec![])?;
        // The index for net changes would double the cost of capture, and no reader of all changes needs it.
        let mut draft = self.draft(&Name::of(&["cdc", &format!("{instance}_CT")]))?;
        draft.table.indexes.iter_mut().skip(1).for_each(|index| index.listed_only = true);
        draft.rows();
        Ok(self.save(draft)?.object.id)
    }

    fn describe_instance(
        &mut self,
        source: &TableRef,
        instance: &Instance,
        net: bool,
        index: Option<&Index>,
    ) -> Result<()> {
        let (id, index, filegroup) =
            (instance.change_table, index.and_then(|index| index.name.as_ref()), self.text("@filegroup_name")?);
        let row = cells![
            id,
            source.object.id,
            &instance.name,
            net,
            instance.role.as_ref(),
            index,
            filegroup,
            instance.partition_switch
        ];
        self.internal(
            "INSERT cdc.change_tables VALUES (@1, 0, @2, @3, NULL, NULL, @4, NULL, @5, @6, @7, GETDATE(), @8)",
            row,
        )?;
        let columns =
            |ids: &[i32]| (1..).zip(ids.iter().filter_map(|id| source.column(*id))).collect::<Vec<(i32, _)>>();
        for (ordinal, column) in columns(&instance.columns) {
            let row = cells![
                id,
                &column.name,
                column.id,
                column.ty.name(),
                ordinal,
                column.computed.is_some(),
                column.mask.as_ref()
            ];
            self.internal("INSERT cdc.captured_columns VALUES (@1, @2, @3, @4, @5, @6, @7)", row)?;
        }
        for (ordinal, column) in columns(&instance.key) {
            self.internal(
                "INSERT cdc.index_columns VALUES (@1, @2, @3, @4)",
                cells![id, &column.name, ordinal, column.id],
            )?;
        }
        Ok(())
    }

    fn disable_table(&mut self) -> Result<()> {
        let (mut draft, name) = (self.source_table()?, self.text("@capture_instance")?.unwrap_or_default());
        let chosen = |instance: &mut Arc<Instance>| {
            name.eq_ignore_ascii_case("all") || self.db.catalog().same(&instance.name, &name)
        };
        let ended: Vec<_> = draft.table.captures.extract_if(.., chosen).collect();
        if ended.is_empty() {
            return Err(no_instance(&name));
        }
        self.save(draft)?;
        ended.iter().try_for_each(|instance| self.drop_instance(instance))
    }

    pub(super) fn drop_instance(&mut self, instance: &Instance) -> Result<()> {
        let named = |prefix: &str, suffix: &str| bracket(&format!("{prefix}{}{suffix}", instance.name));
        let sql = format!(
            "DROP TABLE IF EXISTS cdc.{}; DROP FUNCTION IF EXISTS cdc.{}, cdc.{};
             DELETE cdc.change_tables WHERE object_id = @1; DELETE cdc.captured_columns WHERE object_id = @1;
             DELETE cdc.index_columns WHERE object_id = @1; DELETE cdc.ddl_history WHERE object_id = @1;",
            named("", "_CT"),
            named(functions::ALL_CHANGES, ""),
            named(functions::NET_CHANGES, "")
        );
        self.internal(&sql, cells![instance.change_table]).map(drop)
    }
}

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::system(
        "sp_cdc_enable_table",
        "@source_schema sysname, @source_name sysname, @capture_instance sysname = NULL, @supports_net_changes bit = NULL, \
         @role_name sysname, @index_name sysname = NULL, @captured_column_list nvarchar(max) = NULL, \
         @filegroup_name sysname = NULL, @allow_partition_switch bit = 1",
        |session, _| {
            session.require_cdc_owner()?;
            session.as_server(Session::enable_table)?;
            session.lose_deadlock()
        },
    ),
    Procedure::system(
        "sp_cdc_disable_table",
        "@source_schema sysname, @source_name sysname, @capture_instance sysname",
        |session, _| session.require_cdc_owner().and_then(|()| session.as_server(Session::disable_table)),
    ),
];
