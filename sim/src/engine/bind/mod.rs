//! Resolves the names and types of one statement, and raises the errors that the server raises when it compiles.
//!
//! A statement is bound each time it runs. So variables and the clock are constants to it, and whatever depends on
//! constants alone is computed here, once.

mod call;
mod expr;
mod from;
mod functions;
mod policy;
mod select;

use std::sync::Arc;

use super::plan::{AggregateCall, Field, Op, Run, Scalar, WindowCall};
use super::schema::same_name;
use super::storage::Entry;
use super::table::invalid_column;
use super::{Database, Session, TableRef, Typed};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Cte, Expr, Name, TypeName};
use crate::types::{Collation, SqlType};

pub const SYSNAME_ID: i32 = 256;

/// Something in FROM, by the name that its columns are qualified with.
#[derive(Clone)]
pub struct Relation {
    pub name: String,
    /// The schema of a table or view that has no alias.
    pub schema: Option<String>,
    pub slot: usize,
    pub fields: Arc<[Field]>,
    /// It is on the inner side of an outer join.
    pub optional: bool,
    pub table: Option<TableRef>,
}

#[derive(Default)]
struct Scope {
    relations: Vec<Relation>,
    grouped: Option<Grouped>,
    /// The slot and the calls, while window functions are allowed.
    windows: Option<(usize, Vec<WindowCall>)>,
}

/// Present while binding what is computed for each group.
struct Grouped {
    slot: usize,
    exprs: Vec<Expr>,
    columns: Vec<(usize, usize)>,
    calls: Vec<AggregateCall>,
    /// Inside a grouping expression, where any column may be read.
    inside_key: bool,
}

/// The names that a view or a function does not share with the statement that uses it.
#[derive(Default)]
struct Context {
    scopes: Vec<Scope>,
    ctes: Vec<Cte>,
    /// The recursive CTE being bound, and the row that its next step starts from.
    recursion: Option<Relation>,
    parameters: Option<Vec<(String, Scalar)>>,
    /// Inside a module, whose owner's rights apply.
    chained: bool,
}

pub struct Binder<'a> {
    pub session: &'a mut Session,
    db: Arc<Database>,
    pub collation: Collation,
    context: Context,
    slots: usize,
    /// The slot of every column bound so far.
    referenced: Vec<usize>,
    nesting: usize,
    /// In a select list, where masks apply.
    selecting: bool,
    /// The variables that the statement assigns, and so must read afresh for each row.
    pub assigned: Vec<String>,
    /// The table that the statement writes to, until FROM has named it.
    pub target: Option<Name>,
    pub tables: Vec<TableRef>,
}

impl<'a> Binder<'a> {
    pub fn new(session: &'a mut Session) -> Self {
        Self {
            db: session.db.clone(),
            collation: session.db.collation(),
            context: Context { scopes: vec![Scope::default()], chained: session.frame.chained, ..Context::default() },
            session,
            slots: 0,
            referenced: vec![],
            nesting: 0,
            selecting: false,
            assigned: vec![],
            target: None,
            tables: vec![],
        }
    }

    /// For the expressions in a table's definition. Its row is in slot 0.
    pub fn over(session: &'a mut Session, columns: &[super::Column]) -> Self {
        let mut binder = Self::new(session);
        binder.context.chained = true;
        binder.context.parameters = Some(vec![]);
        binder.relate("", columns.iter().map(Field::of).collect());
        binder
    }

    pub fn finish(self) -> Run<'a> {
        Run { session: self.session, slots: vec![Entry::default(); self.slots] }
    }

    pub fn same(&self, a: &str, b: &str) -> bool {
        same_name(self.collation, a, b)
    }

    pub fn new_slot(&mut self) -> usize {
        self.slots += 1;
        self.slots - 1
    }

    fn scope(&mut self) -> &mut Scope {
        if self.context.scopes.is_empty() {
            self.context.scopes.push(Scope::default());
        }
        let last = self.context.scopes.len() - 1;
        &mut self.context.scopes[last]
    }

    pub fn relations(&mut self) -> &mut Vec<Relation> {
        &mut self.scope().relations
    }

    /// Brings a row into scope, and returns its slot.
    pub fn relate(&mut self, name: &str, fields: Arc<[Field]>) -> usize {
        let slot = self.new_slot();
        self.relations().push(Relation { name: name.into(), schema: None, slot, fields, optional: false, table: None });
        slot
    }

    pub fn declare_ctes(&mut self, ctes: &[Cte]) {
        self.context.ctes.extend_from_slice(ctes);
    }

    /// Also returns the slots from before that the work reads.
    fn tracking<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Vec<usize>)> {
        let (first, from) = (self.slots, self.referenced.len());
        let bound = work(self)?;
        let mut outer: Vec<_> = self.referenced[from..].iter().copied().filter(|slot| *slot < first).collect();
        outer.sort_unstable();
        outer.dedup();
        Ok((bound, outer))
    }

    fn within<T>(&mut self, context: Context, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting >= super::run::MAX_NESTING {
            return Err(super::run::too_deep());
        }
        let outer = std::mem::replace(&mut self.context, context);
        self.nesting += 1;
        let bound = work(self);
        self.nesting -= 1;
        self.context = outer;
        bound
    }

    fn is_named(&self, relation: &Relation, qualifier: &[String]) -> bool {
        match qualifier {
            [] => true,
            [name] => self.same(&relation.name, name),
            [.., schema, name] => {
                self.same(&relation.name, name) && relation.schema.as_ref().is_some_and(|own| self.same(own, schema))
            }
        }
    }

    /// The innermost column of this name: its scope's depth, its relation and its position.
    fn find_column(&self, name: &Name) -> Result<Option<(usize, &Relation, usize)>> {
        let qualifier = &name.0[..name.0.len() - 1];
        for (depth, scope) in self.context.scopes.iter().enumerate().rev() {
            let mut named = scope.relations.iter().filter(|relation| self.is_named(relation, qualifier)).peekable();
            let qualified = !qualifier.is_empty() && named.peek().is_some();
            let mut found = named.filter_map(|relation| {
                Some((depth, relation, relation.fields.iter().position(|field| self.same(&field.name, name.object()))?))
            });
            match (found.next(), found.next()) {
                (Some(_), Some(_)) => {
                    return Err(SqlError::new(209, format!("Ambiguous column name '{}'.", name.object())));
                }
                (None, _) if qualified => return Err(invalid_column(name.object())),
                (None, _) => {}
                (found, None) => return Ok(found),
            }
        }
        Ok(None)
    }

    fn read_column(&mut self, depth: usize, relation: &Relation, position: usize) -> Result<Scalar> {
        let (field, slot) = (&relation.fields[position], relation.slot);
        let grouped = self.context.scopes[depth].grouped.as_ref();
        if grouped.is_some_and(|grouped| !grouped.inside_key && !grouped.columns.contains(&(slot, position))) {
            return Err(SqlError::new(
                8120,
                format!(
                    "Column '{}.{}' is invalid in the select list because it is not contained in either an aggregate \
                 function or the GROUP BY clause.",
                    relation.name, field.name
                ),
            ));
        }
        self.referenced.push(slot);
        let column =
            Scalar { op: Op::Column(slot, position), ty: field.ty, nullable: field.nullable || relation.optional };
        let hidden = field.masked && self.selecting && !self.session.rights(&self.db).on_database("UNMASK");
        if hidden { Ok(expr::masked(column)) } else { Ok(column) }
    }

    /// A system or alias type, with the id of the alias and whether it allows NULL.
    pub fn resolve_type(&self, name: &TypeName, default_len: u16) -> Result<(SqlType, Option<(i32, bool)>)> {
        if let Some((id, alias)) = self.db.catalog().alias(&name.name) {
            return Ok((alias.base, Some((id, alias.nullable))));
        }
        let ty = SqlType::from_name(name.name.object(), &name.args, default_len, self.collation)?;
        Ok((
            ty.with_collation(self.collation),
            name.name.object().eq_ignore_ascii_case("sysname").then_some((SYSNAME_ID, false)),
        ))
    }
}

impl Session {
    /// The value of an expression outside any query.
    pub fn evaluate(&mut self, expr: &Expr) -> Result<Typed> {
        self.atomically(|session| {
            let mut binder = Binder::new(session);
            let scalar = binder.scalar(expr)?;
            Ok(Typed { ty: scalar.ty, value: scalar.eval(&mut binder.finish())? })
        })
    }

    pub fn holds(&mut self, condition: &Expr) -> Result<bool> {
        self.atomically(|session| {
            let mut binder = Binder::new(session);
            let test = binder.test(condition)?;
            Ok(test.eval(&mut binder.finish())? == Some(true))
        })
    }
}
