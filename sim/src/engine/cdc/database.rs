//! Turning capture on and off for a database, and who may manage it.

use super::{Jobs, job};
use crate::engine::catalog::Procedure;
use crate::engine::faults::Platform;
use crate::engine::{Catalog, Session};
use crate::error::{Result, SqlError};

impl Session {
    pub(super) fn require_cdc(&self) -> Result<()> {
        let message = format!(
            "The database '{}' is not enabled for Change Data Capture. Ensure that the correct database context is set and retry the operation.",
            self.db.name
        );
        self.db.catalog().cdc_enabled.then_some(()).ok_or_else(|| SqlError::new(22901, message))
    }

    pub fn require_cdc_owner(&self) -> Result<()> {
        if !self.rights(&self.db).is_owner() {
            return Err(SqlError::new(
                22904,
                "Caller is not authorized to initiate the requested action. DBO privileges are required.",
            ));
        }
        self.require_cdc()
    }

    fn require_cdc_admin(&self) -> Result<()> {
        let (rights, behaviour) = (self.rights(&self.db), self.db.behaviour.read().clone());
        let allowed = if behaviour.is_azure_database() {
            rights.is_owner()
        } else {
            rights.sysadmin && behaviour.platform == Platform::Plain
        };
        allowed.then_some(()).ok_or_else(|| {
            SqlError::new(
                22902,
                "Caller is not authorized to initiate the requested action. Sysadmin privileges are required.",
            )
        })
    }

    /// Runs the rest of a procedure with every permission, whole or not at all.
    pub(super) fn as_server(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        (self.frame.internal, self.frame.strict) = (true, true);
        self.atomically(work)
    }

    fn set_cdc_enabled(&mut self, enabled: bool) -> Result<()> {
        self.change_catalog(&self.db.clone(), |catalog| {
            catalog.cdc_enabled = enabled;
            Ok(move |catalog: &mut Catalog| catalog.cdc_enabled = !enabled)
        })
    }

    fn enable_database(&mut self) -> Result<()> {
        let (db, behaviour) = (self.db.clone(), self.db.behaviour.read().clone());
        if db.catalog().cdc_enabled {
            return Ok(());
        }
        if db.is_system() {
            return Err(SqlError::new(
                22989,
                format!(
                    "Could not enable Change Data Capture for database '{}'. Change data capture is not supported on system databases.",
                    db.name
                ),
            ));
        }
        if behaviour.engine_edition == 4
            || ["Express", "Web"].iter().any(|edition| behaviour.edition.starts_with(edition))
        {
            return Err(SqlError::new(
                22988,
                format!(
                    "This instance of SQL Server is the {}. Change data capture is only available in the Enterprise, Developer, Enterprise Evaluation, and Standard editions.",
                    behaviour.edition
                ),
            ));
        }
        if db.catalog().schema_id("cdc").or(db.catalog().principals.id("cdc")).is_some() {
            return Err(SqlError::new(
                22906,
                format!(
                    "The database '{}' cannot be enabled for Change Data Capture because a database user named 'cdc' or a schema named 'cdc' already exists in the current database.",
                    db.name
                ),
            ));
        }
        self.as_server(|session| {
            session.create_schema("cdc")?;
            session.internal(include_str!("metadata.sql"), vec![])?;
            session.set_cdc_enabled(true)
        })?;
        job::spawn(&self.engine, &db)
    }

    fn disable_database(&mut self) -> Result<()> {
        if self.db.catalog().cdc_enabled { self.as_server(Self::remove_capture) } else { Ok(()) }
    }

    pub(super) fn remove_capture(&mut self) -> Result<()> {
        let db = self.db.clone();
        let _no_scan = db.cdc.scanning.lock();
        let (schema, objects) = (db.catalog().schema_id("cdc"), db.catalog().objects().cloned().collect::<Vec<_>>());
        for object in objects.iter().filter(|object| object.table().is_some_and(|table| !table.captures.is_empty())) {
            if let Some(mut draft) = self.draft_of(&db, object.id)? {
                draft.table.captures.clear();
                self.save(draft)?;
            }
        }
        for object in objects.iter().filter(|object| Some(object.schema) == schema && object.parent == 0) {
            self.draft_of(&db, object.id)?;
            self.remove_object(&db, object.id)?;
        }
        self.internal("DROP TABLE dbo.systranschemas; DROP SCHEMA cdc; DROP USER cdc", vec![])?;
        db.cdc.dismiss_job();
        *db.cdc.jobs.lock() = Jobs::default();
        db.cdc.log.forget(usize::MAX);
        *db.cdc.history.lock() = super::History::default();
        self.set_cdc_enabled(false)
    }
}

/// The procedures that a hosted server offers in place of those that need a sysadmin.
fn hosted(session: &mut Session, work: fn(&mut Session) -> Result<()>) -> Result<()> {
    session.db = session.open_database(&session.text("@db_name")?.unwrap_or_default())?;
    session.rights(&session.db).is_owner().then_some(()).ok_or_else(crate::engine::security::not_permitted)?;
    work(session)
}

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::system("sp_cdc_enable_db", "", |session, _| {
        session.require_cdc_admin().and_then(|()| session.enable_database())
    }),
    Procedure::system("sp_cdc_disable_db", "", |session, _| {
        session.require_cdc_admin().and_then(|()| session.disable_database())
    }),
    Procedure::new("dbo", "rds_cdc_enable_db", "@db_name sysname", |session, _| {
        hosted(session, Session::enable_database)
    }),
    Procedure::new("dbo", "rds_cdc_disable_db", "@db_name sysname", |session, _| {
        hosted(session, Session::disable_database)
    }),
    Procedure::new("dbo", "gcloudsql_cdc_enable_db", "@db_name sysname", |session, _| {
        hosted(session, Session::enable_database)
    }),
    Procedure::new("dbo", "gcloudsql_cdc_disable_db", "@db_name sysname", |session, _| {
        hosted(session, Session::disable_database)
    }),
];
