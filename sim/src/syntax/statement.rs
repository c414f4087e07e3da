//! Batches, control of flow, variables and transactions.

use super::ast::{Argument, Execute, Expr, Isolation, Name, Parameter, Setting, Statement};
use super::cursor::Parser;
use super::lexer::{Kind, syntax_error};
use crate::error::{Result, SqlError};

const SET_VALUES: &[&str] = &[
    "TEXTSIZE",
    "LOCK_TIMEOUT",
    "ROWCOUNT",
    "DEADLOCK_PRIORITY",
    "LANGUAGE",
    "DATEFORMAT",
    "DATEFIRST",
    "CONTEXT_INFO",
];
const UNSUPPORTED: &[&str] =
    &["GOTO", "OPEN", "FETCH", "CLOSE", "DEALLOCATE", "BULK", "INSERT BULK", "EXECUTE AS", "REVERT"];

impl Parser<'_> {
    pub fn batch(&mut self) -> Result<Vec<Statement>> {
        // Only the first statement may call a procedure without EXEC.
        let call = self.at_identifier() && !["THROW", "ENABLE", "DISABLE"].iter().any(|word| self.is(word));
        let mut statements = if call { vec![Statement::Execute(self.execute()?)] } else { vec![] };
        statements.extend(self.statements()?);
        Ok(statements)
    }

    pub fn statements(&mut self) -> Result<Vec<Statement>> {
        let mut statements = vec![];
        loop {
            while self.eat(";") {}
            if self.at_end() || self.is("END") {
                return Ok(statements);
            }
            statements.push(self.statement()?);
        }
    }

    fn statement(&mut self) -> Result<Statement> {
        let statement = self.nested(Self::bare_statement)?;
        if self.is("WITH") && !matches!(statement, Statement::If { .. } | Statement::While(..)) {
            let message = "Incorrect syntax near the keyword 'with'. If this statement is a common table expression, \
                           the previous statement must be terminated with a semicolon.";
            return Err(syntax_error(319, message));
        }
        self.eat(";");
        Ok(statement)
    }

    fn bare_statement(&mut self) -> Result<Statement> {
        if let Some(phrase) = self.eat_any(UNSUPPORTED) {
            return Err(SqlError::unsupported(phrase));
        }
        if let Some(admin) = self.admin()? {
            return Ok(Statement::Admin(admin));
        }
        if ["WITH", "SELECT", "(", "INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|word| self.is(word)) {
            let with = self.ctes()?;
            if !self.is("SELECT") && !self.is("(") {
                return Ok(Statement::Write(self.write(with)?.into()));
            }
            let query = self.query(with)?;
            self.query_hints()?;
            return Ok(Statement::Query(query.into()));
        }
        if let Some(statement) = self.transaction()? {
            return Ok(statement);
        }
        if let Some(statement) = self.control()? {
            return Ok(statement);
        }
        if let Some(security) = self.security()? {
            return Ok(Statement::Security(security));
        }
        let start = self.at;
        let ddl = self.ddl()?;
        let text = if matches!(ddl, super::ast::Ddl::Module { .. }) { self.sql.into() } else { self.text_since(start) };
        Ok(Statement::Ddl(ddl.into(), text))
    }

    fn transaction(&mut self) -> Result<Option<Statement>> {
        let begins = self.is("BEGIN TRAN") || self.is("BEGIN TRANSACTION");
        let Some(verb) = self.eat_any(if begins { &["BEGIN"] } else { &["COMMIT", "ROLLBACK", "SAVE"] }) else {
            return Ok(None);
        };
        let may_be_named = self.eat_any(&["TRANSACTION", "TRAN", "WORK"]).is_some_and(|word| word != "WORK");
        let name = (may_be_named && self.at_identifier()).then(|| self.take());
        Ok(Some(match verb {
            "BEGIN" => Statement::Begin(name),
            "COMMIT" => Statement::Commit,
            "ROLLBACK" => Statement::Rollback(name),
            _ => Statement::Save(name.ok_or_else(|| self.unexpected())?),
        }))
    }

    fn control(&mut self) -> Result<Option<Statement>> {
        let words = [
            "BEGIN TRY",
            "BEGIN",
            "IF",
            "WHILE",
            "BREAK",
            "CONTINUE",
            "RETURN",
            "THROW",
            "RAISERROR",
            "PRINT",
            "WAITFOR DELAY",
            "EXECUTE",
            "EXEC",
            "USE",
            "DECLARE",
            "SET",
        ];
        let Some(word) = self.eat_any(&words) else { return Ok(None) };
        Ok(Some(match word {
            "BEGIN TRY" => {
                let body = self.block("END TRY BEGIN CATCH")?;
                Statement::Try { body, catch: self.block("END CATCH")? }
            }
            "BEGIN" => Statement::Block(self.block("END")?),
            "IF" => Statement::If {
                condition: self.predicate()?,
                then: self.statement()?.into(),
                otherwise: self.after("ELSE", Self::statement)?.map(Box::new),
            },
            "WHILE" => Statement::While(self.predicate()?, self.statement()?.into()),
            "BREAK" => Statement::Break,
            "CONTINUE" => Statement::Continue,
            "RETURN" => Statement::Return(self.at_value().then(|| self.value()).transpose()?),
            "THROW" => self.throw()?,
            "RAISERROR" => {
                let args = self.parens(|p| p.list(Self::constant))?;
                self.after("WITH", |p| p.list(Self::keyword))?;
                Statement::RaiseError(args)
            }
            "PRINT" => Statement::Print(self.value()?),
            "WAITFOR DELAY" => Statement::WaitFor(self.constant()?),
            "USE" => Statement::Use(self.identifier()?),
            "DECLARE" => self.declare()?,
            "SET" => self.set()?,
            _ => Statement::Execute(self.execute()?),
        }))
    }

    pub fn block(&mut self, end: &str) -> Result<Vec<Statement>> {
        let statements = self.statements()?;
        self.expect(end)?;
        Ok(statements)
    }

    fn throw(&mut self) -> Result<Statement> {
        let args = if self.at_value() { self.list(Self::constant)? } else { vec![] };
        if args.is_empty() || args.len() == 3 { Ok(Statement::Throw(args)) } else { Err(self.unexpected()) }
    }

    fn at_value(&self) -> bool {
        let starts = ["NULL", "DEFAULT", "CASE", "CONVERT", "COALESCE", "LEFT", "RIGHT", "NULLIF", "(", "-", "+"];
        !matches!(self.peek().kind, Kind::Word | Kind::Symbol | Kind::End)
            || self.at_identifier()
            || starts.iter().any(|word| self.is(word))
    }

    /// A literal or a variable. Procedures take nothing more, and read a bare word as a string.
    pub fn constant(&mut self) -> Result<Expr> {
        if self.at_identifier() {
            return Ok(Expr::String { text: self.take(), national: true });
        }
        let start = self.at;
        match self.value_or_default()? {
            simple @ (Expr::Null | Expr::Default | Expr::Number(_) | Expr::String { .. }) => Ok(simple),
            simple @ (Expr::Hex(_) | Expr::Variable(_) | Expr::Unary(..)) => Ok(simple),
            _ => {
                self.at = start + 1;
                Err(self.unexpected())
            }
        }
    }

    fn declare(&mut self) -> Result<Statement> {
        if self.is_ahead(1, "CURSOR") {
            return Err(SqlError::unsupported("cursors"));
        }
        if self.is_ahead(1, "TABLE") || self.is_ahead(1, "AS") && self.is_ahead(2, "TABLE") {
            return self.table_variable();
        }
        Ok(Statement::Declare(self.list(Self::parameter)?))
    }

    pub fn table_variable(&mut self) -> Result<Statement> {
        let name = self.variable()?;
        self.eat("AS");
        self.expect("TABLE")?;
        Ok(Statement::DeclareTable(name, self.parens(Self::table_elements)?))
    }

    pub fn parameters(&mut self) -> Result<Vec<Parameter>> {
        if self.peek().kind == Kind::Variable { self.list(Self::parameter) } else { Ok(vec![]) }
    }

    fn parameter(&mut self) -> Result<Parameter> {
        let name = self.variable()?;
        self.eat("AS");
        let (ty, default) = (self.type_name()?, self.after("=", Self::value)?);
        Ok(Parameter { name, ty, default, output: self.eat_any(&["OUTPUT", "OUT"]).is_some() })
    }

    fn set(&mut self) -> Result<Statement> {
        if self.peek().kind == Kind::Variable {
            let name = self.take();
            return Ok(Statement::Assign(name.clone(), self.assignment(Expr::Variable(name))?));
        }
        let setting = if self.eat_any(&["TRANSACTION ISOLATION LEVEL", "TRAN ISOLATION LEVEL"]).is_some() {
            let levels = [
                ("READ UNCOMMITTED", Isolation::ReadUncommitted),
                ("READ COMMITTED", Isolation::ReadCommitted),
                ("REPEATABLE READ", Isolation::RepeatableRead),
                ("SERIALIZABLE", Isolation::Serializable),
                ("SNAPSHOT", Isolation::Snapshot),
            ];
            Setting::Isolation(self.choose(&levels).ok_or_else(|| self.unexpected())?)
        } else if self.eat("IDENTITY_INSERT") {
            Setting::IdentityInsert(self.name()?, self.on_or_off()?)
        } else if let Some(option) = self.eat_any(SET_VALUES) {
            Setting::Value(option.into(), self.constant()?)
        } else {
            Setting::Switches(self.list(Self::keyword)?, self.on_or_off()?)
        };
        Ok(Statement::Set(setting))
    }

    pub fn execute(&mut self) -> Result<Execute> {
        if self.is("(") {
            let start = self.at;
            let text = self.parens(Self::value)?;
            if text.any(&|part| !matches!(part, Expr::String { .. } | Expr::Variable(_) | Expr::Binary(..))) {
                self.at = start;
                return Err(self.unexpected());
            }
            return Ok(Execute::Text(text));
        }
        let status = self.assigned_variable();
        let name: Name = self.table_name()?;
        let args = if self.at_value() && !self.is("(") { self.list(Self::argument)? } else { vec![] };
        Ok(Execute::Procedure { status, name, args })
    }

    fn assigned_variable(&mut self) -> Option<String> {
        (self.peek().kind == Kind::Variable && self.is_ahead(1, "=")).then(|| (self.take(), self.take()).0)
    }

    fn argument(&mut self) -> Result<Argument> {
        let (name, value) = (self.assigned_variable(), self.constant()?);
        Ok(Argument { name, value, output: self.eat_any(&["OUTPUT", "OUT"]).is_some() })
    }
}
