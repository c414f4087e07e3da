//! The FROM clause: tables with their locks, views, CTEs, derived tables and joins.

use std::sync::Arc;

use super::select::with_casts;
use super::{Binder, Context, Relation};
use crate::engine::catalog::{self, Found};
use crate::engine::plan::{Emit, Field, Flow, Generator, Input, Node, Plan, Run, Scalar, Scan, Shape, Source};
use crate::engine::schema::same_name;
use crate::engine::session::invalid_object;
use crate::engine::storage::{Mode, Row, Sight};
use crate::engine::{Database, Object, TableRef};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Body, Cte, Expr, From, Isolation, JoinKind, ModuleKind, Name, Query, SetOp};
use crate::types::SqlType;

/// A source before it has a slot and a name.
pub(super) struct Opened {
    pub input: Input,
    pub fields: Arc<[Field]>,
    pub table: Option<TableRef>,
}

impl Opened {
    pub(super) fn generated(fields: Arc<[Field]>, generate: Generator) -> Self {
        Self { input: Input::Function(generate), fields, table: None }
    }
}

impl Binder<'_> {
    pub fn filtered(&mut self, from: Option<&From>, filter: Option<&Expr>) -> Result<Node> {
        let mut node = from.map_or(Ok(Node::Unit), |from| self.sources(from, false))?;
        if let Some(filter) = filter {
            node.filter(self.test(filter)?);
        }
        Ok(node)
    }

    /// With `lateral`, a derived table or a function may read the relations before it.
    pub fn sources(&mut self, from: &From, lateral: bool) -> Result<Node> {
        let (name, alias) = match from {
            From::Join { kind, left, right, on } => return self.join(*kind, left, right, on.as_ref()),
            From::Table { name, alias, .. } | From::Function { name, alias, .. } => (Some(name), alias.as_deref()),
            From::Derived { alias, .. } => (None, Some(alias.as_str())),
        };
        let siblings = if lateral { vec![] } else { std::mem::take(self.relations()) };
        let (opened, outer) = self.tracking(|binder| binder.open(from))?;
        self.relations().extend(siblings);
        let Opened { input, fields, table } = opened;
        let schema = name.filter(|_| alias.is_none()).map(|name| name.schema().unwrap_or("dbo").to_string());
        let name = alias.or(name.map(Name::object)).unwrap_or_default();
        let collation = self.collation;
        let clashes = |other: &Relation| same_name(collation, &other.name, name);
        if self.relations().iter().any(|other| clashes(other) && (schema.is_none() || other.schema == schema)) {
            return Err(SqlError::new(
                1011,
                format!("The correlation name '{name}' is specified multiple times in a FROM clause."),
            ));
        }
        let slot = self.new_slot();
        let relation = Relation { name: name.into(), schema, slot, fields, optional: false, table };
        let scanned = self.tables.last().filter(|_| matches!(input, Input::Table(_))).cloned();
        let mut node = Node::Source(Source::new(slot, input, !outer.is_empty()).into());
        scanned.map_or(Ok(()), |table| self.apply_policies(&table, &relation, &mut node))?;
        self.relations().push(relation);
        Ok(node)
    }

    fn join(&mut self, kind: JoinKind, left: &From, right: &From, on: Option<&Expr>) -> Result<Node> {
        let first = self.relations().len();
        let mut left = self.sources(left, false)?;
        let middle = self.relations().len();
        let mut right = self.sources(right, matches!(kind, JoinKind::CrossApply | JoinKind::OuterApply))?;
        let on = on.map(|on| self.test(on)).transpose()?;
        let optional = match kind {
            JoinKind::Inner | JoinKind::CrossApply => 0..0,
            JoinKind::Left | JoinKind::OuterApply => middle..self.relations().len(),
            JoinKind::Right => first..middle,
            JoinKind::Full => first..self.relations().len(),
        };
        self.relations()[optional].iter_mut().for_each(|relation| relation.optional = true);
        Ok(match kind {
            JoinKind::Full => Node::Full { left: left.into(), right: right.into(), on: on.into_iter().collect() },
            JoinKind::Inner | JoinKind::CrossApply => {
                let mut join = Node::join(left, right, false);
                on.into_iter().for_each(|on| join.filter(on));
                join
            }
            _ => {
                if kind == JoinKind::Right {
                    std::mem::swap(&mut left, &mut right);
                }
                on.into_iter().for_each(|on| right.filter(on));
                Node::join(left, right, true)
            }
        })
    }

    fn open(&mut self, from: &From) -> Result<Opened> {
        match from {
            From::Table { name, alias, hints } => self.named(name, alias.as_deref(), hints),
            From::Derived { query, alias, columns } => {
                let plan = self.query(query)?;
                self.derived(plan, alias, columns)
            }
            From::Function { name, args, columns, .. } => {
                let opened = self.table_function(name, args)?;
                Ok(Opened { fields: self.renamed(&opened.fields, name.object(), columns)?.into(), ..opened })
            }
            From::Join { .. } => Err(SqlError::unsupported("a join in this place")),
        }
    }

    pub fn renamed(&self, fields: &[Field], relation: &str, names: &[String]) -> Result<Vec<Field>> {
        let mut fields = fields.to_vec();
        if !names.is_empty() && names.len() != fields.len() {
            let (number, than) = if names.len() < fields.len() { (8158, "more") } else { (8159, "fewer") };
            return Err(SqlError::new(
                number,
                format!("'{relation}' has {than} columns than were specified in the column list."),
            ));
        }
        fields.iter_mut().zip(names).for_each(|(field, name)| field.name.clone_from(name));
        fields.iter_mut().filter(|field| field.ty == SqlType::Null).for_each(|field| field.ty = SqlType::Int);
        for (position, Field { name, .. }) in fields.iter().enumerate() {
            if name.is_empty() {
                return Err(SqlError::new(
                    8155,
                    format!("No column name was specified for column {} of '{relation}'.", position + 1),
                ));
            }
            if fields[..position].iter().any(|earlier| self.same(&earlier.name, name)) {
                return Err(SqlError::new(
                    8156,
                    format!("The column '{name}' was specified multiple times for '{relation}'."),
                ));
            }
        }
        Ok(fields)
    }

    pub(super) fn derived(&self, plan: Plan, name: &str, columns: &[String]) -> Result<Opened> {
        Ok(Opened {
            fields: self.renamed(&plan.fields, name, columns)?.into(),
            input: Input::Query(plan.into()),
            table: None,
        })
    }

    fn named(&mut self, name: &Name, alias: Option<&str>, hints: &[String]) -> Result<Opened> {
        if let Some(local) = if name.0.len() == 1 { self.local(name.object())? } else { None } {
            return Ok(local);
        }
        let db = self.session.database_of(name)?;
        match catalog::view(&db, name) {
            Some(Found::Native(view)) => {
                view.authorize(self.session, &db)?;
                return Ok(Opened {
                    fields: view.fields(db.collation())?,
                    input: Input::View(view, db, None),
                    table: None,
                });
            }
            Some(Found::Defined(query)) => {
                let plan = self.module_query(&db, query?, vec![])?;
                return self.derived(plan, name.object(), &[]);
            }
            None => {}
        }
        let (db, object) = self.session.resolve(name)?.ok_or_else(|| invalid_object(name))?;
        if object.table().is_some() {
            return self.table(name, alias, hints);
        }
        let Some(ModuleKind::View { columns, query }) = object.module().map(|module| &module.kind) else {
            return Err(invalid_object(name));
        };
        self.require(&db, &object, "SELECT")?;
        let plan = self.module_query(&db, query, vec![])?;
        self.derived(plan, name.object(), columns)
    }

    /// A CTE, or a trigger's `inserted` or `deleted`.
    fn local(&mut self, name: &str) -> Result<Option<Opened>> {
        if let Some(Relation { slot, fields, .. }) =
            self.context.recursion.clone().filter(|own| self.same(&own.name, name))
        {
            self.referenced.push(slot);
            return Ok(Some(Opened::generated(
                fields,
                Box::new(move |run, emit| emit(run, &run.slots[slot].row.clone())),
            )));
        }
        if let Some(place) = self.context.ctes.iter().rposition(|cte| self.same(&cte.name, name)) {
            let Context { ctes, parameters, chained, .. } = &self.context;
            let context = Context {
                ctes: ctes[..place].to_vec(),
                parameters: parameters.clone(),
                chained: *chained,
                ..Context::default()
            };
            let cte = ctes[place].clone();
            let plan = self.within(context, |binder| binder.cte(&cte))?;
            return self.derived(plan, name, &cte.columns).map(Some);
        }
        let transition = self.session.frame.transitions.iter().find(|(own, ..)| own.eq_ignore_ascii_case(name));
        Ok(transition
            .cloned()
            .map(|(_, fields, rows)| Opened::generated(fields, Box::new(move |run, emit| each(&rows, run, emit)))))
    }

    fn cte(&mut self, cte: &Cte) -> Result<Plan> {
        let Query { body: Body::Set(SetOp::UnionAll, branches), offset: None, .. } = &*cte.query else {
            return self.query(&cte.query);
        };
        let first = self.body(&branches[0], &[])?;
        let fields = self.renamed(&first.fields, &cte.name, &cte.columns)?;
        let fields: Vec<_> = fields.into_iter().map(|field| Field { nullable: true, ..field }).collect();
        let slot = self.new_slot();
        let (name, row) = (cte.name.clone(), fields.as_slice().into());
        self.context.recursion = Some(Relation { name, schema: None, slot, fields: row, optional: false, table: None });
        let (mut anchors, mut steps) = (vec![first], vec![]);
        for branch in &branches[1..] {
            match self.tracking(|binder| binder.body(branch, &[]))? {
                (step, outer) if outer.contains(&slot) => steps.push(with_casts(step, &fields)?),
                (anchor, _) => anchors.push(anchor),
            }
        }
        let anchor = self.set_operation(SetOp::UnionAll, anchors)?;
        Ok(if steps.is_empty() {
            anchor
        } else {
            Plan::new(fields, Shape::Recursive { anchor: anchor.into(), steps, slot })
        })
    }

    /// The body of a view or an inline function, which sees only its own database and parameters.
    pub fn module_query(
        &mut self,
        db: &Arc<Database>,
        query: &Query,
        parameters: Vec<(String, Scalar)>,
    ) -> Result<Plan> {
        let caller = std::mem::replace(&mut self.session.db, db.clone());
        let outer =
            (std::mem::replace(&mut self.db, db.clone()), std::mem::replace(&mut self.collation, db.collation()));
        let context = Context { parameters: Some(parameters), chained: true, ..Context::default() };
        let plan = self.within(context, |binder| binder.query(query));
        (self.session.db, (self.db, self.collation)) = (caller, outer);
        plan
    }

    pub fn require(&self, db: &Database, object: &Object, permission: &str) -> Result<()> {
        if self.context.chained { Ok(()) } else { self.session.require(db, object, permission) }
    }

    /// Whether this source is the one that the statement writes to.
    fn takes_target(&mut self, name: &Name, alias: Option<&str>) -> bool {
        let Some(target) = self.target.as_ref().filter(|_| self.context.scopes.len() == 1 && self.nesting == 0) else {
            return false;
        };
        let named = self.same(target.object(), alias.unwrap_or(name.object()));
        let same_schema = target.schema().zip(name.schema()).is_none_or(|(a, b)| self.same(a, b));
        self.target.take_if(|_| named && same_schema).is_some()
    }

    /// Takes the locks that the hints and the isolation level ask for. Range locks are taken as a lock on the table.
    fn table(&mut self, name: &Name, alias: Option<&str>, hints: &[String]) -> Result<Opened> {
        let has = |wanted: &[&str]| hints.iter().any(|hint| wanted.contains(&hint.as_str()));
        let (target, claims) = (self.takes_target(name, alias), has(&["UPDLOCK", "XLOCK"]));
        let level = match () {
            () if has(&["NOLOCK", "READUNCOMMITTED"]) => Isolation::ReadUncommitted,
            () if has(&["HOLDLOCK", "SERIALIZABLE", "REPEATABLEREAD"]) => Isolation::Serializable,
            () if has(&["READCOMMITTED", "READCOMMITTEDLOCK"]) => Isolation::ReadCommitted,
            () => self.session.settings.isolation,
        };
        let (writing, holding) =
            (target || claims, matches!(level, Isolation::RepeatableRead | Isolation::Serializable));
        let (mode, keep) = match () {
            () if has(&["TABLOCKX"]) || writing && has(&["TABLOCK", "HOLDLOCK", "SERIALIZABLE"]) => {
                (Mode::Exclusive, true)
            }
            () if writing => (Mode::Write, true),
            () if holding || has(&["TABLOCK"]) => (Mode::Shared, holding),
            () => (Mode::Stable, false),
        };
        let timeout = self.session.settings.lock_timeout;
        self.session.settings.lock_timeout = if has(&["NOWAIT"]) { 0 } else { timeout };
        let table = self.session.open_table(name, mode, keep);
        self.session.settings.lock_timeout = timeout;
        let mut table = table?;
        if !target {
            self.require(&table.db, &table.object, "SELECT")?;
        }
        if claims {
            self.session.enlist(&table.db)?;
        }
        let sight = match self.session.sight(&table, level, writing || has(&["READCOMMITTEDLOCK"]))? {
            Sight::Locking if has(&["READPAST"]) => Sight::Skipping,
            sight => sight,
        };
        if sight == Sight::Locking && mode == Mode::Stable {
            self.session.lock(&table.db, table.object.id, Mode::Read, false)?;
            table = table.db.table(table.object.id).ok_or_else(|| invalid_object(name))?;
        }
        table.require_readable()?;
        self.tables.push(table.clone());
        let fields = table.columns.iter().map(Field::of).collect();
        Ok(Opened {
            input: Input::Table(Scan::new(table.clone(), sight, claims)),
            fields,
            table: target.then_some(table),
        })
    }
}

pub(super) fn each(rows: &[Row], run: &mut Run, emit: Emit) -> Flow {
    rows.iter().try_fold(true, |more, row| Ok(more && emit(run, row)?))
}
