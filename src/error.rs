//! The one error type, and the one table that says what each kind of error leads to.
//!
//! `source::error` and `target::error` sort what the servers say into these kinds. Only the kind decides what is
//! retried, so a deterministic error cannot be retried by accident.

use std::fmt;

use crate::model::Problem;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A server cannot be reached, or the connection broke.
    Connection,
    /// A deadlock, a lock timeout, or a server that is short of something for now.
    Contention,
    /// An object changed or vanished under a statement.
    SchemaChanged,
    /// Another daemon has taken over, or the target went back in time.
    Superseded,
    /// The server refused the login, which it also does while it recovers.
    Login,
    /// PostgreSQL cannot take a value or a row.
    Data,
    Permission,
    /// A flag, a variable or the config file is wrong.
    Usage,
    /// The answer to what the operator asked is no.
    Refused,
    Fatal,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Retry,
    /// Retry, but stop if the same kind comes this many times in a row.
    RetryAtMost(u32),
    /// Find the row and keep it as a reject; stop where there is no row to blame.
    RejectRow,
    Stop,
}

pub struct Policy {
    pub label: &'static str,
    pub action: Action,
    pub exit_code: u8,
    /// Shown when the error brings no advice of its own.
    pub remedy: Option<&'static str>,
}

impl Kind {
    pub fn policy(self) -> Policy {
        use Action::{RejectRow, Retry, RetryAtMost, Stop};
        let (label, action, exit_code, remedy) = match self {
            Self::Connection => ("connection", Retry, 1, Some("check the address, and that the server is running")),
            Self::Contention => ("contention", Retry, 1, Some("run the command again")),
            Self::SchemaChanged => ("schema_changed", RetryAtMost(12), 1, Some("run `mssql2pg check`")),
            Self::Superseded => ("superseded", Retry, 1, Some("see which daemon leads with `mssql2pg status`")),
            Self::Login => ("login", RetryAtMost(8), 1, Some("check the user, the password and the database name")),
            Self::Data => ("data", RejectRow, 1, Some("mend the row in SQL Server, or cast its column in [rules]")),
            Self::Permission => ("permission", Stop, 1, Some("`mssql2pg check` prints the grants that are missing")),
            Self::Usage => ("usage", Stop, 2, None),
            Self::Refused => ("refused", Stop, 3, None),
            Self::Fatal => ("fatal", Stop, 1, None),
        };
        Policy { label, action, exit_code, remedy }
    }
}

/// What went wrong, where, and what to do about it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    help: Option<String>,
}

impl Error {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), help: None }
    }

    pub fn fatal(message: impl Into<String>) -> Self {
        Self::new(Kind::Fatal, message)
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self::new(Kind::Usage, message)
    }

    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(Kind::Refused, message)
    }

    pub fn superseded() -> Self {
        Self::new(Kind::Superseded, "this daemon has lost the lead")
    }

    /// A refusal that lists each problem with its fix.
    pub fn blocked(headline: &str, problems: &[Problem]) -> Self {
        let lines: Vec<String> = problems.iter().map(|problem| format!("\n{problem}")).collect();
        Self::refused(format!("{headline}{}", lines.concat()))
    }

    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Says what was being done, in front of what went wrong.
    pub fn context(mut self, doing: impl fmt::Display) -> Self {
        self.message = format!("{doing}: {}", self.message);
        self
    }

    /// Whether trying again can give another result.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind.policy().action, Action::Retry | Action::RetryAtMost(_))
    }

    pub fn help(&self) -> Option<&str> {
        self.help.as_deref().or(self.kind.policy().remedy)
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::fatal(format!("stored JSON cannot be read: {error}"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::fatal(error.to_string())
    }
}
