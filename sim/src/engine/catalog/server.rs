//! The views of the whole server: databases, logins, sessions, transactions and locks.

use std::sync::Arc;

use super::{Context, Rows, View};
use crate::engine::cdc::Lsn;
use crate::engine::storage::{Enlistment, Mode};
use crate::engine::{Database, Presence, Typed, cells};

const STATE: &str = "VIEW SERVER PERFORMANCE STATE";

const DATABASE: &str = "name sysname, database_id int, source_database_id int = NULL, create_date datetime, \
    compatibility_level tinyint, collation_name sysname, user_access tinyint, user_access_desc nvarchar(60), \
    is_read_only bit, is_auto_close_on bit = 0, state tinyint, state_desc nvarchar(60), is_in_standby bit = 0, \
    snapshot_isolation_state tinyint, snapshot_isolation_state_desc nvarchar(60), is_read_committed_snapshot_on bit, \
    recovery_model tinyint, recovery_model_desc nvarchar(60), is_published bit = 0, is_cdc_enabled bit, \
    is_encrypted bit = 0, log_reuse_wait_desc nvarchar(60) = NOTHING, replica_id uniqueidentifier = NULL, \
    group_database_id uniqueidentifier = NULL, containment tinyint = 0, delayed_durability int = 0";
const RECOVERY: &str = "database_id int, database_guid uniqueidentifier, family_guid uniqueidentifier, \
    last_log_backup_lsn numeric(25,0) = NULL, recovery_fork_guid uniqueidentifier, \
    first_recovery_fork_guid uniqueidentifier = NULL, fork_point_lsn numeric(25,0) = NULL";
const CONFIGURATION: &str = "configuration_id int, name nvarchar(35), value sql_variant, minimum sql_variant, \
    maximum sql_variant, value_in_use sql_variant, is_dynamic bit = 1, is_advanced bit = 0";
const LOGIN: &str = "name sysname, principal_id int, sid varbinary(85), type char(1) = S, \
    type_desc nvarchar(60) = SQL_LOGIN, is_disabled bit, default_database_name sysname";
const SERVICE: &str = "servicename nvarchar(256), startup_type int = 2, startup_type_desc nvarchar(256) = Automatic, \
    status int, status_desc nvarchar(256), last_startup_time datetimeoffset(7), filename nvarchar(256)";
const SESSION: &str = "session_id smallint, login_time datetime, host_name nvarchar(128), program_name nvarchar(128), \
    login_name nvarchar(128), status nvarchar(30), last_request_end_time datetime, is_user_process bit = 1, \
    transaction_isolation_level smallint, original_login_name nvarchar(128), database_id smallint, open_transaction_count int";
const DATABASE_TRANSACTION: &str = "transaction_id bigint, database_id int, database_transaction_begin_time datetime, \
    database_transaction_type int = 1, database_transaction_state int = 4, database_transaction_log_record_count bigint, \
    database_transaction_begin_lsn numeric(25,0), database_transaction_last_lsn numeric(25,0), \
    database_transaction_most_recent_savepoint_lsn numeric(25,0), database_transaction_commit_lsn numeric(25,0) = NULL";
const LOCK: &str = "resource_type nvarchar(60) = OBJECT, resource_database_id int, resource_associated_entity_id bigint, \
    request_mode nvarchar(60), request_status nvarchar(60), request_session_id int";

pub fn views() -> Vec<View> {
    let on_premises = |db: &Database| !db.behaviour.read().is_azure_database();
    vec![
        View::whole("sys.databases", DATABASE, |context| context.session.engine.all_databases().iter().map(database).collect()),
        View::whole("sys.database_recovery_status", RECOVERY, |context| {
            let row = |db: &Arc<Database>| cells![db.id, db.lineage.database.clone(), db.lineage.family.clone(), db.lineage.recovery_fork.clone()];
            context.session.engine.all_databases().iter().map(row).collect()
        })
        .only_where(on_premises),
        View::whole("dbo.restorehistory", "restore_history_id int, restore_date datetime, destination_database_name sysname, restore_type char(1) = D", |context| {
            let backups = context.session.engine.backups.lock();
            (1..).zip(&backups.restored).map(|(id, (name, time)): (i32, _)| cells![id, *time, name]).collect()
        })
        .only_where(|db| db.name == "msdb"),
        View::whole("sys.configurations", CONFIGURATION, |context| {
            let own = context.db.behaviour.read().text_limit;
            let settings = context.session.engine.configuration.read();
            let row = |setting: &crate::engine::admin::Configuration| {
                let own = own.filter(|_| setting.id == crate::engine::admin::Configuration::TEXT_REPLICATION);
                cells![setting.id, setting.name, own.unwrap_or(setting.value), setting.range.0, setting.range.1, own.unwrap_or(setting.in_use)]
            };
            settings.iter().map(row).collect()
        }),
        View::whole("sys.server_principals", LOGIN, logins),
        View::whole("sys.sql_logins", LOGIN, logins),
        View::whole("sys.dm_server_services", SERVICE, services).needing("VIEW SERVER SECURITY STATE").only_where(on_premises),
        View::whole("sys.dm_os_sys_info", "sqlserver_start_time datetime", |context| vec![cells![context.session.engine.started]]).needing(STATE),
        View::whole("sys.dm_exec_sessions", SESSION, |context| clients(context).iter().map(session).collect()),
        View::whole("sys.dm_exec_connections", "session_id int, connect_time datetime, net_transport nvarchar(40) = TCP, encrypt_option nvarchar(40)", |context| {
            clients(context).iter().map(|client| cells![client.id, client.connected, if client.login.encrypted { "TRUE" } else { "FALSE" }]).collect()
        })
        .needing(STATE),
        View::whole("sys.dm_exec_requests", "session_id smallint, status nvarchar(30), database_id smallint, blocking_session_id smallint", requests),
        View::whole("sys.dm_tran_session_transactions", "session_id int, transaction_id bigint, is_user_transaction bit, open_transaction_count int", |context| {
            transactions(context, |client, open| vec![cells![client.id, open.id, open.depth > 0, open.depth]])
        })
        .needing(STATE),
        View::whole("sys.dm_tran_active_transactions", "transaction_id bigint, transaction_begin_time datetime, transaction_type int = 1, transaction_state int = 2", |context| {
            transactions(context, |_, open| vec![cells![open.id, open.began]])
        })
        .needing(STATE),
        View::whole("sys.dm_tran_database_transactions", DATABASE_TRANSACTION, |context| {
            transactions(context, |_, open| open.enlisted.iter().map(|part| enlistment(open.id, part)).collect())
        })
        .needing(STATE),
        View::whole("sys.dm_tran_current_transaction", "transaction_id bigint", |context| {
            vec![cells![context.session.transaction.as_ref().map(|txn| txn.stamp.id)]]
        }),
        View::whole("sys.dm_tran_locks", LOCK, |context| {
            let row = |((db, object), mode, id, granted): ((i32, i32), Mode, u16, bool)| {
                cells![db, object, ["Sch-S", "IS", "IX", "S", "X", "Sch-M"][mode as usize], if granted { "GRANT" } else { "WAIT" }, id]
            };
            context.session.engine.locks.list().into_iter().map(row).collect()
        })
        .needing(STATE),
    ]
}

fn database(db: &Arc<Database>) -> Vec<Typed> {
    let options = db.options.read().clone();
    let either = |on: bool, names: [&'static str; 2]| names[usize::from(on)];
    let (single, snapshot) = (options.single_user.is_some(), options.allow_snapshot);
    cells![
        &db.name,
        db.id,
        db.created,
        options.compatibility_level,
        db.collation().to_string(),
        single,
        either(single, ["MULTI_USER", "SINGLE_USER"]),
        options.read_only,
        if options.offline { 6 } else { 0 },
        either(options.offline, ["ONLINE", "OFFLINE"]),
        snapshot,
        either(snapshot, ["OFF", "ON"]),
        options.read_committed_snapshot,
        if options.simple_recovery { 3 } else { 1 },
        either(options.simple_recovery, ["FULL", "SIMPLE"]),
        db.catalog().cdc_enabled,
    ]
}

fn logins(context: &Context) -> Rows {
    let (logins, own) = (context.session.engine.logins.read(), &context.session.presence.login.user);
    let visible =
        logins.0.values().filter(|account| context.rights.sysadmin || account.id == 1 || account.name == *own);
    visible
        .map(|account| {
            cells![&account.name, account.id, &account.id.to_le_bytes()[..], !account.enabled, &account.database]
        })
        .collect()
}

fn services(context: &Context) -> Rows {
    let row = |name: &str, running: bool, file: &str| {
        cells![
            name,
            if running { 4 } else { 1 },
            if running { "Running" } else { "Stopped" },
            context.session.engine.started,
            file
        ]
    };
    vec![
        row("SQL Server (MSSQLSERVER)", true, "sqlservr.exe"),
        row("SQL Server Agent (MSSQLSERVER)", context.db.behaviour.read().agent_running, "SQLAGENT.EXE"),
    ]
}

/// Without the permission, a session sees only itself.
fn clients(context: &Context) -> Vec<Arc<Presence>> {
    let (mut all, everyone) = (context.session.engine.all_sessions(), context.rights.on_server(STATE));
    all.retain(|other| !other.login.user.is_empty() && (everyone || other.id == context.session.id));
    all
}

fn session(client: &Arc<Presence>) -> Vec<Typed> {
    let (state, login) = (client.state.lock().clone(), &client.login);
    let status = if state.running { "running" } else { "sleeping" };
    cells![
        client.id,
        client.connected,
        &login.host,
        &login.application,
        &login.user,
        status,
        state.last_request.max(client.connected),
        state.isolation,
        &login.user,
        state.database,
        state.transactions.len(),
    ]
}

fn requests(context: &Context) -> Rows {
    let row = |client: &Arc<Presence>| {
        let (state, blocker) = (client.state.lock().clone(), context.session.engine.locks.blocker_of(client.id));
        state.running.then(|| {
            cells![
                client.id,
                if blocker.is_some() { "suspended" } else { "running" },
                state.database,
                blocker.unwrap_or(0)
            ]
        })
    };
    clients(context).iter().filter_map(row).collect()
}

fn transactions(context: &Context, rows: fn(&Presence, &crate::engine::OpenTransaction) -> Rows) -> Rows {
    let of = |client: &Arc<Presence>| {
        client.state.lock().transactions.iter().flat_map(|open| rows(client, open)).collect::<Rows>()
    };
    clients(context).iter().flat_map(of).collect()
}

/// Only the records of its begin and its savepoint are counted.
fn enlistment(id: u64, part: &Enlistment) -> Vec<Typed> {
    let lsn = |position| Lsn::at(position).numeric();
    let (records, last) = (2 + i32::from(part.last_savepoint.is_some()), part.last_savepoint.unwrap_or(part.position));
    cells![id, part.db.id, part.began, records, lsn(part.position), lsn(last), part.last_savepoint.map(lsn)]
}
