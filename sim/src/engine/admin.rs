//! Statements about whole databases and sessions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counter::Counter;
use super::ddl::cannot_find;
use super::storage::Sight;
use super::{Database, Presence, Session};
use crate::api::Sink;
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Admin, Expr};
use crate::syntax::parse_name;
use crate::types::{Collation, SqlType};

/// A client that has just closed its socket may not have been noticed yet.
const LEAVING: Duration = Duration::from_secs(2);
/// Options that change nothing that a client can observe here.
const INERT: &[&str] = &[
    "AUTO_CLOSE",
    "AUTO_SHRINK",
    "AUTO_CREATE_STATISTICS",
    "AUTO_UPDATE_STATISTICS",
    "PAGE_VERIFY",
    "TRUSTWORTHY",
    "QUERY_STORE",
];

/// A setting of `sp_configure`.
pub struct Configuration {
    pub id: i32,
    pub name: &'static str,
    pub range: (i32, i32),
    pub value: i32,
    pub in_use: i32,
}

impl Configuration {
    pub const TEXT_REPLICATION: i32 = 1536;

    pub(super) fn defaults() -> Vec<Self> {
        let setting = |id, name, range, value| Self { id, name, range, value, in_use: value };
        vec![
            setting(518, "show advanced options", (0, 1), 0),
            setting(Self::TEXT_REPLICATION, "max text repl size (B)", (-1, i32::MAX), 65_536),
            setting(16_384, "Agent XPs", (0, 1), 1),
        ]
    }
}

impl Session {
    pub(super) fn administer(&mut self, admin: &Admin, sink: &mut dyn Sink) -> Result<()> {
        if self.transaction_depth() > 0 && !matches!(admin, Admin::CheckIdent { .. } | Admin::Settle) {
            return Err(SqlError::new(226, "This statement is not allowed within a multi-statement transaction."));
        }
        match admin {
            Admin::Settle => Ok(()),
            Admin::CheckIdent { table, reseed, value } => self.check_identity(table, *reseed, value.as_ref(), sink),
            Admin::AlterDatabase { name, options, evict } => {
                let db = name.as_ref().map_or(Ok(self.db.clone()), |name| self.existing_database(name, 5011))?;
                self.rights(&db).is_owner().then_some(()).ok_or_else(super::security::not_permitted)?;
                options.iter().try_for_each(|(option, value)| self.set_database_option(&db, option, value, *evict))
            }
            Admin::Kill(id) => self.kill(*id),
            _ if self.require_sysadmin().is_err() => self.require_sysadmin(),
            Admin::CreateDatabase { name, collation } => {
                let collation = collation.as_deref().map_or(Ok(Collation::DEFAULT), Collation::from_name)?;
                self.add_database(name, |id| {
                    Ok(Database::new(id, name, collation, self.engine.options.capture_interval))
                })
                .map(drop)
            }
            Admin::DropDatabase { names, if_exists } => {
                names.iter().try_for_each(|name| match self.existing_database(name, 3701) {
                    Err(_) if *if_exists => Ok(()),
                    db => self.drop_database(&*db?, 3702),
                })
            }
            Admin::Backup { database, file } => self.backup(database, file),
            Admin::Restore { database, file, options } => self.restore(database, file, options),
            Admin::Reconfigure => {
                self.engine.configuration.write().iter_mut().for_each(|setting| setting.in_use = setting.value);
                Ok(())
            }
        }
    }

    pub(super) fn existing_database(&self, name: &str, number: i32) -> Result<Arc<Database>> {
        let missing =
            || SqlError::new(number, format!("The database '{name}' does not exist or you do not have permission."));
        self.engine.database(name).ok_or_else(missing)
    }

    /// Ids are not used again, so nothing that outlives a database can be taken for part of another.
    pub(super) fn add_database(&self, name: &str, make: impl FnOnce(i32) -> Result<Database>) -> Result<Arc<Database>> {
        let mut databases = self.engine.databases.write();
        if databases.contains_key(&name.to_lowercase()) {
            return Err(SqlError::new(
                1801,
                format!("Database '{name}' already exists. Choose a different database name."),
            ));
        }
        let db = Arc::new(make(self.engine.next_database.fetch_add(1, std::sync::atomic::Ordering::Relaxed))?);
        databases.insert(name.to_lowercase(), db.clone());
        Ok(db)
    }

    pub(super) fn drop_database(&mut self, db: &Database, number: i32) -> Result<()> {
        if db.is_system() || db.id == self.db.id || !self.wait_until_alone(db, Some(LEAVING))? {
            return Err(SqlError::new(
                number,
                format!(
                    "Exclusive access to database \"{}\" could not be obtained because it is currently in use.",
                    db.name
                ),
            ));
        }
        self.engine.databases.write().remove(&db.name.to_lowercase());
        db.cdc.dismiss_job();
        Ok(())
    }

    fn others_in(&self, db: &Database) -> Vec<Arc<Presence>> {
        let uses = |other: &Presence| {
            let state = other.state.lock();
            state.database == db.id
                || state.transactions.iter().flat_map(|open| &open.enlisted).any(|part| part.db.id == db.id)
        };
        self.engine
            .all_sessions()
            .into_iter()
            .filter(|other| other.id != self.id && !other.login.user.is_empty() && uses(other))
            .collect()
    }

    /// `Ok(false)` if the time ran out.
    fn wait_until(&self, limit: Option<Duration>, done: impl Fn() -> bool) -> Result<bool> {
        let start = Instant::now();
        while !done() {
            self.check_cancelled()?;
            if limit.is_some_and(|limit| start.elapsed() > limit) {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(true)
    }

    fn wait_until_alone(&self, db: &Database, limit: Option<Duration>) -> Result<bool> {
        self.wait_until(limit, || self.others_in(db).is_empty())
    }

    fn set_database_option(&mut self, db: &Database, option: &str, value: &str, evict: bool) -> Result<()> {
        let mut options = db.options.read().clone();
        match option {
            "READ_ONLY" | "READ_WRITE" => options.read_only = option == "READ_ONLY",
            "OFFLINE" | "ONLINE" => options.offline = option == "OFFLINE",
            "SINGLE_USER" | "MULTI_USER" => options.single_user = (option == "SINGLE_USER").then_some(self.id),
            "ALLOW_SNAPSHOT_ISOLATION" => options.allow_snapshot = value == "ON",
            "READ_COMMITTED_SNAPSHOT" => options.read_committed_snapshot = value == "ON",
            "RECOVERY" => options.simple_recovery = value == "SIMPLE",
            "COMPATIBILITY_LEVEL" => {
                options.compatibility_level =
                    value.parse().map_err(|_| SqlError::new(15048, "That is not a valid compatibility level."))?
            }
            "COLLATE" if db.catalog().objects().next().is_none() => {
                db.catalog.write().collation = Collation::from_name(value)?
            }
            _ if INERT.contains(&option) => {}
            _ => return Err(SqlError::unsupported(format!("the database option {option} here"))),
        }
        *db.options.write() = options;
        if evict && !["MULTI_USER", "ONLINE"].contains(&option) {
            self.others_in(db).iter().try_for_each(|other| self.end_session(other))?;
        }
        if ["SINGLE_USER", "OFFLINE"].contains(&option) {
            self.wait_until_alone(db, None)?;
        }
        Ok(())
    }

    fn end_session(&self, other: &Arc<Presence>) -> Result<()> {
        other.link.cut();
        let gone = || self.engine.sessions.lock().get(&other.id).is_none_or(|now| !Arc::ptr_eq(now, other));
        self.wait_until(Some(LEAVING), gone).map(drop)
    }

    fn kill(&self, id: i64) -> Result<()> {
        let other = self
            .engine
            .all_sessions()
            .into_iter()
            .find(|other| i64::from(other.id) == id && !other.login.user.is_empty());
        match other {
            _ if !self.rights(&self.db).on_server("ALTER ANY CONNECTION") => {
                Err(SqlError::new(6102, "User does not have permission to use the KILL statement."))
            }
            None => Err(SqlError::new(6106, format!("Process ID {id} is not an active process ID."))),
            Some(other) if other.id == self.id => Err(SqlError::new(6104, "Cannot use KILL to kill your own process.")),
            Some(other) => self.end_session(&other),
        }
    }

    fn check_identity(&mut self, table: &Expr, reseed: bool, value: Option<&Expr>, sink: &mut dyn Sink) -> Result<()> {
        let text = self.evaluate(table)?.text().unwrap_or_default();
        let (db, object) = self.owned(&parse_name(&text).ok_or_else(|| cannot_find(&text))?)?;
        let table = db.table(object.id).ok_or_else(|| cannot_find(&text))?;
        let (column, counter) = table
            .identity()
            .ok_or_else(|| SqlError::new(7997, format!("'{text}' does not contain an identity column.")))?;
        let message = format!("Checking identity information: current identity value '{}'.", counter.current());
        sink.info(&SqlError::new(7989, message).with_class(0));
        match value.filter(|_| reseed) {
            Some(value) => {
                let value = self.evaluate(value)?.to(SqlType::Decimal(38, 0))?;
                counter.state.lock().0 = Counter::number(&value).unwrap_or(counter.start);
            }
            None if reseed => {
                let position = table.find(&column.name)?;
                let rows = table.store.rows(0, Sight::Dirty);
                rows.iter()
                    .filter_map(|row| Counter::number(&row[position]))
                    .for_each(|number| counter.observe(number));
            }
            None => {}
        }
        Ok(())
    }
}
