//! A fresh SQL Server database, and connections to it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use chrono::{NaiveDate, NaiveDateTime, TimeDelta};
use tiberius::{AuthMethod, ColumnData, EncryptionLevel};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncWriteCompatExt};

use super::{Endpoint, Row, Simulator, Sql, block_on, unique_name, variable, wait_for};

/// Grants for [`Source::login`]: enough to migrate, and no right to write.
pub const READ_ONLY: &str = "GRANT SELECT, VIEW DEFINITION, VIEW DATABASE STATE TO {user}";

const VARIABLE: &str = "MSSQL2PG_TEST_SOURCE";

pub struct Source {
    endpoint: Endpoint,
    session: SourceSession,
    simulator: Option<Arc<Simulator>>,
}

impl Source {
    /// An empty database on a simulator of its own, or on the server that `MSSQL2PG_TEST_SOURCE` names.
    pub fn fresh() -> Self {
        Self::fresh_with("")
    }

    /// `clause` ends the CREATE DATABASE statement, as in `COLLATE Japanese_CI_AS`.
    pub fn fresh_with(clause: &str) -> Self {
        let Some(url) = variable(VARIABLE) else { return Self::on(Simulator::start(&[]), clause) };
        let parts = url.strip_prefix("mssql://").and_then(|rest| rest.rsplit_once('@'));
        let parts = parts.and_then(|(login, rest)| Some((login.split_once(':')?, rest.split(['/', '?']).next()?)));
        let ((user, password), host) = parts.expect("MSSQL2PG_TEST_SOURCE reads mssql://USER:PASSWORD@HOST:PORT");
        let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let address = host.to_socket_addrs().expect("MSSQL2PG_TEST_SOURCE needs HOST:PORT").min().unwrap();
        Self::create(address, decoded(user), decoded(password), clause, None)
    }

    /// An empty database on a simulator that the test started with arguments of its own.
    pub fn on(simulator: Simulator, clause: &str) -> Self {
        let (user, password) = ("sa".into(), Simulator::PASSWORD.into());
        Self::create(simulator.address, user, password, clause, Some(Arc::new(simulator)))
    }

    /// Another empty database on the same server.
    pub fn sibling(&self) -> Self {
        Self::create(self.address, self.user.clone(), self.password.clone(), "", self.simulator.clone())
    }

    fn create(
        address: SocketAddr,
        user: String,
        password: String,
        clause: &str,
        simulator: Option<Arc<Simulator>>,
    ) -> Self {
        let database = unique_name("test");
        let mut config = tiberius::Config::new();
        config.authentication(AuthMethod::sql_server(&user, &password));
        config.application_name("tests");
        config.command_timeout(None);
        config.handshake_timeout(None);
        // TLS is slow in a debug build, so the tests that are about it ask for it.
        let query = if simulator.is_some() {
            config.encryption(EncryptionLevel::NotSupported);
            "?encrypt=false"
        } else {
            config.trust_cert();
            "?trust_server_certificate=true"
        };
        SourceSession::new(address, config.clone()).run(&format!("CREATE DATABASE {database} {clause}"));
        config.database(&database);
        let session = SourceSession::new(address, config);
        Self { endpoint: Endpoint { database, address, user, password, scheme: "mssql", query }, session, simulator }
    }

    /// A second connection, to hold a transaction open or to use from another thread.
    pub fn session(&self) -> SourceSession {
        SourceSession::new(self.address, self.session.config.clone())
    }

    /// Makes a login that is a user of this database, runs `grants` with its name in place of `{user}`, and returns
    /// its URL.
    pub fn login(&self, grants: &str) -> String {
        let (user, password) = (unique_name(&self.database), "Less-than-sa1");
        self.run(&format!("CREATE LOGIN {user} WITH PASSWORD = '{password}'\nGO\nCREATE USER {user} FOR LOGIN {user}"));
        self.run(&grants.replace("{user}", &user));
        self.url_as(&user, password)
    }

    /// Waits until the change tables have all that was committed before this call, and returns an LSN above it, in hex.
    #[track_caller]
    pub fn wait_for_capture(&self) -> String {
        // The first scan to end may have begun too early. One of 500 transactions may have stopped short of the end.
        let mut after = self.value("SELECT CONVERT(nvarchar(23), GETDATE(), 126)");
        for _ in 0..2 {
            let ended = format!(
                "SELECT TOP (1) CONVERT(nvarchar(23), end_time, 126) FROM sys.dm_cdc_log_scan_sessions
                 WHERE session_id > 0 AND error_count = 0 AND tran_count < 500 AND end_time > '{after}' ORDER BY end_time"
            );
            after = wait_for("the capture job", || self.rows(&ended).pop().ok_or_else(String::new));
        }
        self.value("SELECT CONVERT(nchar(20), sys.fn_cdc_get_max_lsn(), 2)")
    }

    /// The capture instances of a table, oldest first.
    pub fn capture_instances(&self, table: &str) -> Vec<String> {
        self.rows(&format!(
            "SELECT capture_instance FROM cdc.change_tables WHERE source_object_id = OBJECT_ID(N'{table}')
             ORDER BY create_date, start_lsn"
        ))
    }

    /// Calls `sim.set_option`.
    #[track_caller]
    pub fn set_option(&self, name: &str, value: i64) {
        assert!(self.simulator.is_some(), "this test needs the simulator: put it in a module named `simulated`");
        self.run(&format!("EXEC sim.set_option @name = N'{name}', @value = {value}"));
    }
}

impl Deref for Source {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Sql for Source {
    fn try_run(&self, sql: &str) -> Result<Vec<Row>, String> {
        self.session.try_run(sql)
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        if self.simulator.is_some() {
            return;
        }
        let name = &self.database;
        let _ = self.try_run(&format!(
            "USE master\nGO\nALTER DATABASE {name} SET SINGLE_USER WITH ROLLBACK IMMEDIATE; DROP DATABASE {name}"
        ));
        let logins = self.try_run(&format!("SELECT name FROM sys.server_principals WHERE name LIKE '{name}%'"));
        for login in logins.into_iter().flatten().flatten().flatten() {
            let _ = self.try_run(&format!("DROP LOGIN {login}"));
        }
    }
}

type Client = tiberius::Client<Compat<TcpStream>>;

/// Connects when it is first used, and again after an error that was not the server's answer.
pub struct SourceSession {
    address: SocketAddr,
    config: tiberius::Config,
    client: Mutex<Option<Client>>,
}

impl SourceSession {
    fn new(address: SocketAddr, config: tiberius::Config) -> Self {
        Self { address, config, client: Mutex::new(None) }
    }

    async fn batch(&self, slot: &mut Option<Client>, sql: &str) -> tiberius::Result<Vec<Row>> {
        let client = match slot {
            Some(client) => client,
            None => {
                let socket = TcpStream::connect(self.address).await?;
                socket.set_nodelay(true)?;
                slot.insert(Client::connect(self.config.clone(), socket.compat_write()).await?)
            }
        };
        let results = client.simple_query(sql).await?.into_results().await?;
        Ok(results.into_iter().flatten().map(|row| row.into_iter().map(text).collect()).collect())
    }
}

impl Sql for SourceSession {
    fn try_run(&self, sql: &str) -> Result<Vec<Row>, String> {
        let mut client = self.client.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let lines: Vec<&str> = sql.split_inclusive('\n').collect();
        let mut rows = Vec::new();
        for batch in lines.split(|line| line.trim().eq_ignore_ascii_case("GO")).map(<[&str]>::concat) {
            if batch.trim().is_empty() {
                continue;
            }
            match block_on(self.batch(&mut client, &batch)) {
                Ok(more) => rows.extend(more),
                Err(tiberius::error::Error::Server(error)) => {
                    return Err(format!("SQL Server error {}: {}", error.code(), error.message()));
                }
                Err(error) => {
                    *client = None;
                    return Err(format!("SQL Server: {error}"));
                }
            }
        }
        Ok(rows)
    }
}

/// The value as PostgreSQL prints its counterpart in UTC: a datetime in milliseconds, and a seventh digit cut.
fn text(value: ColumnData<'static>) -> Option<String> {
    let day = |year, days: i64| NaiveDate::from_ymd_opt(year, 1, 1).unwrap() + TimeDelta::days(days);
    let at = |date: NaiveDate, micros: i64| NaiveDateTime::from(date) + TimeDelta::microseconds(micros);
    let micros = |time: tiberius::time::Time| (time.increments() * 10u64.pow(7 - time.scale() as u32) / 10) as i64;
    let print = |moment: NaiveDateTime, format: &str| {
        format!("{}", moment.format(format)).trim_end_matches('0').trim_end_matches('.').to_owned()
    };
    let stamp = |moment| print(moment, "%Y-%m-%d %H:%M:%S%.6f");
    let stamp2 = |v: tiberius::time::DateTime2| stamp(at(day(1, v.date().days().into()), micros(v.time())));
    match value {
        ColumnData::U8(v) => v.map(|v| v.to_string()),
        ColumnData::I16(v) => v.map(|v| v.to_string()),
        ColumnData::I32(v) => v.map(|v| v.to_string()),
        ColumnData::I64(v) => v.map(|v| v.to_string()),
        ColumnData::F32(v) => v.map(|v| v.to_string()),
        ColumnData::F64(v) => v.map(|v| v.to_string()),
        ColumnData::Bit(v) => v.map(|v| if v { "t" } else { "f" }.into()),
        ColumnData::String(v) => v.map(|v| v.into_owned()),
        ColumnData::Guid(v) => v.map(|v| v.to_string()),
        ColumnData::Binary(v) => v.map(|v| format!("\\x{}", hex::encode(v))),
        ColumnData::Xml(v) => v.map(|v| v.to_string()),
        ColumnData::Numeric(v) => v.map(|v| {
            let scale = usize::from(v.scale());
            let digits = format!("{:0width$}", v.value().unsigned_abs(), width = scale + 1);
            let (whole, fraction) = digits.split_at(digits.len() - scale);
            format!("{}{whole}{}{fraction}", if v.value() < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" })
        }),
        ColumnData::DateTime(v) => {
            v.map(|v| stamp(at(day(1900, v.days().into()), (i64::from(v.seconds_fragments()) * 10 + 1) / 3 * 1000)))
        }
        ColumnData::SmallDateTime(v) => {
            v.map(|v| stamp(at(day(1900, v.days().into()), i64::from(v.seconds_fragments()) * 60_000_000)))
        }
        ColumnData::Time(v) => v.map(|v| print(at(day(1, 0), micros(v)), "%H:%M:%S%.6f")),
        ColumnData::Date(v) => v.map(|v| day(1, v.days().into()).to_string()),
        ColumnData::DateTime2(v) => v.map(stamp2),
        ColumnData::DateTimeOffset(v) => v.map(|v| stamp2(v.datetime2()) + "+00"),
    }
}
