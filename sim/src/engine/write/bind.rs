//! Brings the four writing statements to one form: rows from a source, and clauses that say what each becomes.

use std::sync::Arc;

use crate::engine::bind::Binder;
use crate::engine::plan::{Field, Input, Node, Op, Run, Scalar, Source, Test};
use crate::engine::storage::Mode as Lock;
use crate::engine::typed::TEXT;
use crate::engine::{TableRef, Typed};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{
    Assignments, Expr, From, InsertRows, JoinKind, Matching, MergeAction, MergeClause, Name, Output, Write, WriteKind,
};
use crate::types::{Cast, Mode, SqlType, Value};

pub struct Bound {
    pub table: TableRef,
    pub input: Node,
    /// Where the old row is.
    pub slot: Option<usize>,
    /// A row of the table may come more than once.
    pub joined: bool,
    /// The slots of a MERGE's source.
    pub merged: Option<Vec<usize>>,
    pub clauses: Vec<Clause>,
    pub limit: Option<Scalar>,
    pub output: Option<BoundOutput>,
}

pub struct Clause {
    pub when: Matching,
    pub condition: Option<Test>,
    pub action: Action,
}

pub enum Action {
    Set(Vec<Assignment>),
    Delete,
}

#[derive(Clone)]
pub struct Assignment {
    pub position: usize,
    value: Scalar,
    cast: Cast,
}

pub struct BoundOutput {
    pub fields: Vec<Field>,
    pub values: Vec<Scalar>,
    pub inserted: usize,
    pub deleted: usize,
    pub action: usize,
}

impl Assignment {
    pub fn new(table: &TableRef, position: usize, value: Scalar) -> Result<Self> {
        Ok(Self { position, cast: Cast::new(value.ty, table.columns[position].ty, Mode::Assign)?, value })
    }

    /// The column's default, or NULL.
    pub fn default(binder: &mut Binder, table: &TableRef, position: usize) -> Result<Self> {
        let (object, column) = (table.object.id, table.columns[position].id);
        let default = table.db.catalog().default_of(object, column).map(|(_, value)| value.expr.clone());
        Self::new(table, position, binder.scalar(default.as_deref().unwrap_or(&Expr::Null))?)
    }

    pub fn eval(&self, table: &TableRef, run: &mut Run) -> Result<Value> {
        let value = self.value.eval(run)?;
        if self.cast.is_identity() {
            return Ok(value);
        }
        self.cast.apply(&value).map_err(|error| match error.number {
            8152 => SqlError::new(
                2628,
                format!(
                    "String or binary data would be truncated in table '{}.{}', column '{}'.",
                    table.db.name,
                    table.qualified(),
                    table.columns[self.position].name
                ),
            ),
            _ => error,
        })
    }
}

impl Bound {
    pub fn new(binder: &mut Binder, write: &Write, fetched: &[Vec<Typed>]) -> Result<Self> {
        binder.declare_ctes(&write.with);
        let limit = binder.count(write.top.as_ref())?;
        let mut bound = match &write.kind {
            WriteKind::Insert { columns, rows } => Self::insert(binder, write, columns, rows, fetched)?,
            WriteKind::Update { set, from, filter } => {
                Self::change(binder, write, from.as_ref(), filter.as_ref(), Some(set))?
            }
            WriteKind::Delete { from, filter } => Self::change(binder, write, from.as_ref(), filter.as_ref(), None)?,
            WriteKind::Merge { alias, using, on, clauses } => {
                Self::merge(binder, write, alias.as_ref(), using, on, clauses)?
            }
        };
        bound.input.prepare(&[]);
        bound.verbs().into_iter().try_for_each(|verb| binder.require(&bound.table.db, &bound.table.object, verb))?;
        if bound.table.is_history {
            return Err(SqlError::new(
                13559,
                format!("Cannot change rows in a temporal history table '{}'.", bound.table.qualified()),
            ));
        }
        let output = write.output.as_ref().map(|output| bound.output(binder, output)).transpose()?;
        Ok(Self { limit, output, ..bound })
    }

    fn of(table: TableRef, input: Node, slot: Option<usize>, clauses: Vec<Clause>) -> Self {
        Self { table, input, slot, joined: false, merged: None, clauses, limit: None, output: None }
    }

    pub fn verbs(&self) -> Vec<&'static str> {
        let verb = |clause: &Clause| match (&clause.action, clause.when) {
            (Action::Delete, _) => "DELETE",
            (_, Matching::SourceOnly) => "INSERT",
            _ => "UPDATE",
        };
        let mut verbs: Vec<_> = self.clauses.iter().map(verb).collect();
        verbs.dedup();
        verbs
    }

    /// The positions that an update sets.
    pub fn assigned(&self) -> Vec<usize> {
        let updates = self.clauses.iter().filter_map(|clause| match &clause.action {
            Action::Set(assignments) if clause.when != Matching::SourceOnly => Some(assignments),
            _ => None,
        });
        updates.flatten().map(|assignment| assignment.position).collect()
    }

    fn insert(
        binder: &mut Binder,
        write: &Write,
        columns: &[String],
        rows: &InsertRows,
        fetched: &[Vec<Typed>],
    ) -> Result<Self> {
        let exclusive = write.hints.iter().any(|hint| hint.starts_with("TABLOCK"));
        let table =
            binder.session.open_table(&write.target, if exclusive { Lock::Exclusive } else { Lock::Write }, true)?;
        table.require_readable()?;
        let mut input = Node::Unit;
        let rows: Vec<Vec<Option<Scalar>>> = match rows {
            InsertRows::Defaults => vec![vec![]],
            InsertRows::Values(rows) => values(binder, rows)?,
            InsertRows::Execute(_) | InsertRows::Fetched => {
                fetched.iter().map(|row| row.iter().map(|cell| Some(cell.clone().into())).collect()).collect()
            }
            InsertRows::Query(query) => {
                let (plan, slot) = (binder.query(query)?, binder.new_slot());
                let read = |(position, field): (usize, &Field)| Some(Scalar::new(Op::Column(slot, position), field.ty));
                let row = plan.fields.iter().enumerate().map(read).collect();
                input = Node::Source(Source::new(slot, Input::Query(plan.into()), false).into());
                vec![row]
            }
        };
        let clauses = inserts(binder, &table, columns, rows)?;
        Ok(Self::of(table, input, None, clauses))
    }

    fn change(
        binder: &mut Binder,
        write: &Write,
        from: Option<&From>,
        filter: Option<&Expr>,
        set: Option<&Assignments>,
    ) -> Result<Self> {
        let own = From::Table { name: write.target.clone(), alias: None, hints: write.hints.clone() };
        let named = from.and_then(|from| exposed_name(binder, from, &write.target));
        let sources = match from {
            Some(from) if named.is_some() => from.clone(),
            Some(from) => From::Join { kind: JoinKind::Inner, left: from.clone().into(), right: own.into(), on: None },
            None => own,
        };
        binder.target = Some(named.unwrap_or_else(|| write.target.clone()));
        let input = binder.filtered(Some(&sources), filter)?;
        let (table, slot) = target(binder)?;
        if filter.is_some() {
            binder.require(&table.db, &table.object, "SELECT")?;
        }
        let action = set.map_or(Ok(Action::Delete), |set| updates(binder, &table, set))?;
        let clauses = vec![Clause { when: Matching::Both, condition: None, action }];
        Ok(Self { joined: from.is_some(), ..Self::of(table, input, Some(slot), clauses) })
    }

    fn merge(
        binder: &mut Binder,
        write: &Write,
        alias: Option<&String>,
        using: &From,
        on: &Expr,
        clauses: &[MergeClause],
    ) -> Result<Self> {
        let own = From::Table { name: write.target.clone(), alias: alias.cloned(), hints: write.hints.clone() };
        let kind = if clauses.iter().any(|clause| clause.when == Matching::TargetOnly) {
            JoinKind::Full
        } else {
            JoinKind::Left
        };
        binder.target = Some(alias.map_or(write.target.clone(), |alias| Name::of(&[alias])));
        let input = binder.sources(
            &From::Join { kind, left: using.clone().into(), right: own.into(), on: Some(on.clone()) },
            false,
        )?;
        let (table, slot) = target(binder)?;
        let all = binder.relations().clone();
        let mut bound = vec![];
        for clause in clauses {
            binder.relations().retain(|relation| {
                clause.when == Matching::Both || (relation.slot == slot) == (clause.when == Matching::TargetOnly)
            });
            let action = match &clause.action {
                MergeAction::Delete => Action::Delete,
                MergeAction::Update(set) => updates(binder, &table, set)?,
                MergeAction::Insert(columns, row) => {
                    let rows = values(binder, std::slice::from_ref(row))?;
                    inserts(binder, &table, columns, rows)?.remove(0).action
                }
            };
            let condition = clause.condition.as_ref().map(|condition| binder.test(condition)).transpose()?;
            bound.push(Clause { when: clause.when, condition, action });
            binder.relations().clone_from(&all);
        }
        let merged = Some(all.iter().map(|relation| relation.slot).filter(|other| *other != slot).collect());
        Ok(Self { joined: true, merged, ..Self::of(table, input, Some(slot), bound) })
    }

    fn output(&self, binder: &mut Binder, output: &Output) -> Result<BoundOutput> {
        let fields: Arc<[Field]> =
            self.table.columns.iter().map(|column| Field { nullable: true, ..Field::of(column) }).collect();
        let (inserted, deleted) = (binder.relate("inserted", fields.clone()), binder.relate("deleted", fields));
        let action = binder.relate("", [Field::new("$action", TEXT, false)].into());
        let items = binder.items(&output.items)?;
        Ok(BoundOutput { fields: items.fields, values: items.values, inserted, deleted, action })
    }
}

fn target(binder: &mut Binder) -> Result<(TableRef, usize)> {
    let found = binder.relations().iter().find_map(|relation| Some((relation.table.clone()?, relation.slot)));
    found.ok_or_else(|| SqlError::unsupported("writing through a view, a CTE or a derived table"))
}

/// The name under which FROM already has the target: as an alias, or else as a table.
fn exposed_name(binder: &Binder, from: &From, target: &Name) -> Option<Name> {
    let (mut pending, mut aliased) = (vec![from], None);
    while let Some(from) = pending.pop() {
        match from {
            From::Join { left, right, .. } => pending.extend([&**left, right]),
            From::Table { name, alias, .. }
                if binder.same(alias.as_deref().unwrap_or(name.object()), target.object())
                    && name.schema().zip(target.schema()).is_none_or(|(a, b)| binder.same(a, b)) =>
            {
                return Some(target.clone());
            }
            From::Table { name, alias: Some(alias), .. } if name == target => aliased = Some(Name::of(&[alias])),
            _ => {}
        }
    }
    aliased
}

/// `None` stands for DEFAULT. As in a UNION, each column of the rows first takes one common type.
fn values(binder: &mut Binder, rows: &[Vec<Expr>]) -> Result<Vec<Vec<Option<Scalar>>>> {
    let mut bound = vec![vec![]; rows.len()];
    for position in 0..rows[0].len() {
        let given =
            |row: &Vec<Expr>| (row[position] != Expr::Default).then(|| binder.scalar(&row[position])).transpose();
        let column = rows.iter().map(given).collect::<Result<Vec<_>>>()?;
        let ty = column.iter().flatten().try_fold(SqlType::Null, |ty, value| ty.common(value.ty))?;
        for (row, value) in bound.iter_mut().zip(column) {
            row.push(value.map(|value| binder.coerce(value, ty)).transpose()?);
        }
    }
    Ok(bound)
}

fn require_distinct(table: &TableRef, positions: &[usize]) -> Result<()> {
    let Some(place) = (0..positions.len()).find(|place| positions[..*place].contains(&positions[*place])) else {
        return Ok(());
    };
    let name = &table.columns[positions[place]].name;
    Err(SqlError::new(
        264,
        format!("The column name '{name}' is specified more than once in the SET clause or column list of an INSERT."),
    ))
}

fn require_writable(table: &TableRef, position: usize) -> Result<()> {
    let column = &table.columns[position];
    let (number, reason) = match column {
        _ if column.flags.column_set => return Err(SqlError::unsupported("writing to a column set")),
        _ if !column.is_generated() => return Ok(()),
        _ if column.computed.is_some() => (271, "a computed column"),
        _ if column.ty == SqlType::RowVersion => (273, "a timestamp column"),
        _ => (13536, "a GENERATED ALWAYS column"),
    };
    Err(SqlError::new(number, format!("The column \"{}\" cannot be modified because it is {reason}.", column.name)))
}

fn inserts(
    binder: &mut Binder,
    table: &TableRef,
    columns: &[String],
    rows: Vec<Vec<Option<Scalar>>>,
) -> Result<Vec<Clause>> {
    let all = || 0..table.columns.len();
    let implied = |position: &usize| {
        let column = &table.columns[*position];
        column.identity.is_none() && column.computed.is_none() && !column.flags.hidden && !column.flags.column_set
    };
    let positions: Vec<_> = match columns {
        [] if rows.first().is_some_and(Vec::is_empty) => vec![],
        [] => all().filter(implied).collect(),
        _ => columns.iter().map(|name| table.find(name)).collect::<Result<_>>()?,
    };
    require_distinct(table, &positions)?;
    let explicit = binder.session.settings.identity_insert.as_ref().is_some_and(|chosen| chosen.is(table));
    let name = &table.object.name;
    match (positions.iter().any(|position| table.columns[*position].identity.is_some()), explicit) {
        (true, false) => {
            let message = format!(
                "Cannot insert explicit value for identity column in table '{name}' when IDENTITY_INSERT is set to OFF."
            );
            return Err(SqlError::new(544, message));
        }
        (false, true) => {
            let message = format!(
                "Explicit value must be specified for identity column in table '{name}' when IDENTITY_INSERT is set to ON."
            );
            return Err(SqlError::new(545, message));
        }
        _ => {}
    }
    let omitted = all().filter(|position| !positions.contains(position) && !table.columns[*position].is_generated());
    let defaults = omitted.map(|position| Assignment::default(binder, table, position)).collect::<Result<Vec<_>>>()?;
    let clause = |row: Vec<Option<Scalar>>| {
        if row.len() != positions.len() {
            let number = if columns.is_empty() { 213 } else { 109 + i32::from(row.len() > positions.len()) };
            return Err(SqlError::new(
                number,
                "Column name or number of supplied values does not match table definition.",
            ));
        }
        let mut assignments = defaults.clone();
        for (position, value) in positions.iter().copied().zip(row) {
            assignments.push(match value {
                Some(value) => {
                    require_writable(table, position).and_then(|()| Assignment::new(table, position, value))?
                }
                None => Assignment::default(binder, table, position)?,
            });
        }
        Ok(Clause { when: Matching::SourceOnly, condition: None, action: Action::Set(assignments) })
    };
    rows.into_iter().map(clause).collect()
}

fn updates(binder: &mut Binder, table: &TableRef, set: &Assignments) -> Result<Action> {
    let assign = |(column, value): &(Name, Expr)| {
        let position = table.find(column.object())?;
        require_writable(table, position)?;
        if table.columns[position].identity.is_some() {
            return Err(SqlError::new(8102, format!("Cannot update identity column '{}'.", column.object())));
        }
        match value {
            Expr::Default => Assignment::default(binder, table, position),
            value => Assignment::new(table, position, binder.scalar(value)?),
        }
    };
    let assignments = set.iter().map(assign).collect::<Result<Vec<_>>>()?;
    require_distinct(table, &assignments.iter().map(|assignment| assignment.position).collect::<Vec<_>>())?;
    Ok(Action::Set(assignments))
}
