//! Where the wire protocol meets the engine. Every call blocks, and each connection has a thread of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::error::{Result, SqlError};
use crate::types::{Collation, SqlType, Value};

#[derive(Clone, Debug)]
pub struct Options {
    /// The password of `sa`.
    pub password: String,
    pub capture_interval: Duration,
}

pub trait Server: Send + Sync {
    /// Fails with 18456 for a bad login, and with 4060 for a database that cannot be opened.
    fn login(&self, login: Login, link: Link) -> Result<Box<dyn Session>>;
}

#[derive(Clone, Debug, Default)]
pub struct Login {
    pub user: String,
    /// `None` when the protocol has already proved who the user is, by NTLM or an access token.
    pub password: Option<String>,
    /// Empty for the login's default.
    pub database: String,
    pub application: String,
    pub host: String,
    pub encrypted: bool,
}

/// Dropping a session rolls back its open transaction.
pub trait Session: Send {
    fn id(&self) -> u16;
    fn database(&self) -> String;
    /// The collation of the current database.
    fn collation(&self) -> Collation;
    /// Errors go to the sink. Transaction manager requests arrive here too, as T-SQL.
    fn batch(&mut self, sql: &str, sink: &mut dyn Sink);
    /// Calls a procedure by its possibly qualified and quoted name. Prepared statements arrive as `sp_executesql`,
    /// whose first two parameters may be `ntext` and whose second may be missing, NULL or empty.
    fn call(&mut self, procedure: &str, params: Vec<Param>, sink: &mut dyn Sink) -> Returned;
    /// Returns to the state after login, as a connection pool asks between users.
    fn reset(&mut self, keep_transaction: bool, sink: &mut dyn Sink);
}

#[derive(Clone, Debug)]
pub struct Param {
    /// With its `@`, or empty when passed by position.
    pub name: String,
    pub ty: SqlType,
    pub value: Value,
    pub output: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Returned {
    pub status: i32,
    /// The parameters that were passed as output, in the order passed.
    pub outputs: Vec<Param>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub ty: SqlType,
    /// A NULL in a column that says `false` cannot be sent, and fails the statement.
    pub nullable: bool,
    pub identity: bool,
}

/// Takes the results of a request, and itself marks which is the last.
pub trait Sink {
    fn columns(&mut self, columns: &[Column]);
    /// May block on a slow client. An error means that the statement must stop.
    fn row(&mut self, values: &[Value]) -> Result<()>;
    /// Ends a statement that succeeded. The count is `None` under NOCOUNT and where there is nothing to count.
    fn done(&mut self, count: Option<u64>);
    /// Ends a statement that failed, even in the middle of its rows; no `done` follows.
    fn error(&mut self, error: &SqlError);
    /// PRINT, and RAISERROR up to class 10.
    fn info(&mut self, message: &SqlError);
    fn changed(&mut self, change: Change);
    /// Sends what is buffered, just before the connection is cut.
    fn flush(&mut self) {}
}

/// A change to the session that the protocol has to know about.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Database {
        name: String,
        collation: Collation,
    },
    /// The outermost transaction began, with this non-zero id.
    Begin(u64),
    Commit,
    Rollback,
    /// `SET TEXTSIZE`: large values are cut to this many bytes as they are sent. Negative is unlimited, 0 is 4096.
    TextSize(i32),
}

/// The engine's hold on a connection, usable from any thread.
#[derive(Clone)]
pub struct Link {
    cancelled: Arc<AtomicBool>,
    cut: Arc<dyn Fn() + Send + Sync>,
}

impl Link {
    pub fn new(cut: impl Fn() + Send + Sync + 'static) -> Self {
        Self { cancelled: Arc::default(), cut: Arc::new(cut) }
    }

    /// For a session without a client.
    pub fn detached() -> Self {
        Self::new(|| ())
    }

    /// The client sent an attention or went away. Long loops and waits poll this, and abandon the request.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }

    pub fn set_cancelled(&self, cancelled: bool) {
        self.cancelled.store(cancelled, Ordering::Relaxed);
    }

    /// Closes the socket at once, as KILL or a network fault would. The session is dropped when its request returns.
    pub fn cut(&self) {
        self.set_cancelled(true);
        (self.cut)();
    }
}
