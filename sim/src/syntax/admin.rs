//! Statements about whole databases and sessions.

use super::ast::{Admin, Expr};
use super::cursor::Parser;
use crate::error::{Result, SqlError};

impl Parser<'_> {
    pub fn admin(&mut self) -> Result<Option<Admin>> {
        let phrases = [
            "CREATE DATABASE",
            "ALTER DATABASE",
            "DROP DATABASE",
            "BACKUP DATABASE",
            "RESTORE DATABASE",
            "DBCC CHECKIDENT",
            "DBCC",
            "KILL",
            "RECONFIGURE WITH OVERRIDE",
            "RECONFIGURE",
            "CHECKPOINT",
            "UPDATE STATISTICS",
        ];
        let Some(phrase) = self.eat_any(&phrases) else { return Ok(None) };
        Ok(Some(match phrase {
            "CREATE DATABASE" => {
                Admin::CreateDatabase { name: self.identifier()?, collation: self.after("COLLATE", Self::keyword)? }
            }
            "ALTER DATABASE" => self.alter_database()?,
            "DROP DATABASE" => {
                Admin::DropDatabase { if_exists: self.eat("IF EXISTS"), names: self.list(Self::identifier)? }
            }
            "BACKUP DATABASE" => {
                let (database, file, _) = self.media("TO DISK =")?;
                Admin::Backup { database, file }
            }
            "RESTORE DATABASE" => {
                let (database, file, options) = self.media("FROM DISK =")?;
                Admin::Restore { database, file, options }
            }
            "DBCC CHECKIDENT" => self.check_ident()?,
            "DBCC" => return Err(SqlError::unsupported(format!("DBCC {}", self.peek().text))),
            "KILL" => Admin::Kill(i64::try_from(self.integer()?).map_err(|_| self.unexpected())?),
            "UPDATE STATISTICS" => {
                self.name()?;
                self.eat("WITH FULLSCAN");
                Admin::Settle
            }
            "CHECKPOINT" => Admin::Settle,
            _ => Admin::Reconfigure,
        }))
    }

    fn alter_database(&mut self) -> Result<Admin> {
        let name = if self.eat("CURRENT") { None } else { Some(self.identifier()?) };
        if let Some(collation) = self.after("COLLATE", Self::keyword)? {
            return Ok(Admin::AlterDatabase { name, options: vec![("COLLATE".into(), collation)], evict: false });
        }
        self.expect("SET")?;
        let options = self.list(|p| {
            let alone = ["READ_ONLY", "READ_WRITE", "SINGLE_USER", "MULTI_USER", "ONLINE", "OFFLINE"];
            if let Some(option) = p.eat_any(&alone) {
                return Ok((option.into(), String::new()));
            }
            let option = p.keyword()?;
            p.eat("=");
            Ok((option, p.take().to_ascii_uppercase()))
        })?;
        let evict = self.eat_any(&["WITH ROLLBACK IMMEDIATE", "WITH NO_WAIT"]) == Some("WITH ROLLBACK IMMEDIATE");
        Ok(Admin::AlterDatabase { name, options, evict })
    }

    fn media(&mut self, direction: &str) -> Result<(Expr, Expr, Vec<String>)> {
        let database = self.constant()?;
        self.expect(direction)?;
        let file = self.constant()?;
        let option = |p: &mut Self| {
            let option = p.keyword()?;
            if option == "MOVE" {
                p.constant()?;
                p.expect("TO")?;
            }
            if option == "MOVE" || p.eat("=") {
                p.constant()?;
            }
            Ok(option)
        };
        Ok((database, file, self.after("WITH", |p| p.list(option))?.unwrap_or_default()))
    }

    fn check_ident(&mut self) -> Result<Admin> {
        let admin = self.parens(|p| {
            let table = p.constant()?;
            let reseed = p.eat_any(&[", RESEED", ", NORESEED"]) != Some(", NORESEED");
            Ok(Admin::CheckIdent { table, reseed, value: p.after(",", Self::constant)? })
        })?;
        self.eat("WITH NO_INFOMSGS");
        Ok(admin)
    }
}
