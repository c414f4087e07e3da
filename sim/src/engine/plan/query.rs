//! A whole query: its rows, then their order, then how many of them.

use std::collections::HashSet;

use super::source::Emit;
use super::{Flow, Node, Run, Scalar};
use crate::engine::Column;
use crate::engine::storage::{Layout, Row};
use crate::error::{Result, SqlError};
use crate::syntax::ast::SetOp;
use crate::types::{Cast, Label, SqlType, Value};

/// The most that `MAXRECURSION` can ask for.
const MAX_RECURSION: usize = 32_767;

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub ty: SqlType,
    pub nullable: bool,
    /// The seed and step of an identity column.
    pub identity: Option<(i128, i128)>,
    pub hidden: bool,
    pub masked: bool,
}

impl Field {
    pub fn new(name: &str, ty: SqlType, nullable: bool) -> Self {
        Self { name: name.into(), ty, nullable, identity: None, hidden: false, masked: false }
    }

    pub fn of(column: &Column) -> Self {
        Self {
            identity: column.identity.as_ref().map(|counter| (counter.start, counter.step)),
            hidden: column.flags.hidden,
            masked: column.mask.is_some(),
            ..Self::new(&column.name, column.ty.labelled(Label::Column), column.nullable)
        }
    }
}

pub enum Shape {
    /// Items beyond the query's fields are there only to be sorted by.
    Select {
        input: Node,
        items: Vec<Scalar>,
    },
    Values(Vec<Vec<Scalar>>),
    /// Each branch has the casts to the common types.
    Set(SetOp, Vec<(Plan, Vec<Cast>)>),
    /// The steps run for each row so far, which they find in the slot.
    Recursive {
        anchor: Box<Plan>,
        steps: Vec<(Plan, Vec<Cast>)>,
        slot: usize,
    },
}

pub struct Plan {
    pub fields: Vec<Field>,
    pub shape: Shape,
    pub distinct: bool,
    pub sort: Layout,
    pub offset: Option<Scalar>,
    pub limit: Option<Scalar>,
    /// The slots of enclosing queries that it reads.
    pub outer: Vec<usize>,
}

/// The value of TOP, OFFSET or FETCH.
pub fn row_count(count: Option<&Scalar>, run: &mut Run) -> Result<Option<u64>> {
    let Some(count) = count else { return Ok(None) };
    let count = count.eval(run)?.as_int().and_then(|count| count.try_into().ok());
    count
        .map(Some)
        .ok_or_else(|| SqlError::new(1014, "A TOP or FETCH clause contains an invalid value.").with_class(15))
}

impl Plan {
    pub fn new(fields: Vec<Field>, shape: Shape) -> Self {
        Self { fields, shape, distinct: false, sort: Layout::default(), offset: None, limit: None, outer: vec![] }
    }

    /// `Ok(false)` only if `emit` asked to stop.
    pub fn run(&self, run: &mut Run, emit: Emit) -> Flow {
        if self.offset.is_none() && self.limit.is_none() {
            return self.sorted(None, run, emit);
        }
        let mut skip = row_count(self.offset.as_ref(), run)?.unwrap_or(0);
        let mut left = row_count(self.limit.as_ref(), run)?.unwrap_or(u64::MAX);
        let mut wanted = true;
        if left > 0 {
            self.sorted(skip.checked_add(left).and_then(|rows| rows.try_into().ok()), run, &mut |run, row| {
                if skip > 0 {
                    skip -= 1;
                    return Ok(true);
                }
                left -= 1;
                wanted = emit(run, row)?;
                Ok(wanted && left > 0)
            })?;
        }
        Ok(wanted)
    }

    /// Keeps little more than the first `needed` rows in memory.
    fn sorted(&self, needed: Option<usize>, run: &mut Run, emit: Emit) -> Flow {
        if self.sort.parts.is_empty() {
            return self.unique(run, emit);
        }
        let mut rows: Vec<(Vec<u8>, Row)> = vec![];
        self.unique(run, &mut |_, row| {
            rows.push((self.sort.encode(row), row[..self.fields.len()].into()));
            if let Some(needed) = needed.filter(|needed| rows.len() / 2 > (*needed).max(1024)) {
                rows.sort_by(|a, b| a.0.cmp(&b.0));
                rows.truncate(needed);
            }
            Ok(true)
        })?;
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        for (_, row) in rows {
            if !emit(run, &row)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn key(&self, row: &[Value]) -> Vec<u8> {
        let mut key = vec![];
        self.fields.iter().zip(row).for_each(|(field, value)| field.ty.sort_key(value, &mut key));
        key
    }

    fn unique(&self, run: &mut Run, emit: Emit) -> Flow {
        if !self.distinct {
            return self.rows(run, emit);
        }
        let mut seen = HashSet::new();
        self.rows(run, &mut |run, row| if seen.insert(self.key(row)) { emit(run, row) } else { Ok(true) })
    }

    fn rows(&self, run: &mut Run, emit: Emit) -> Flow {
        let mut row = Vec::with_capacity(self.fields.len());
        if let Shape::Select { input, items } = &self.shape
            && let Some(slot) = Scalar::whole_row(items)
        {
            return input.run(run, &mut |run| match run.slots[slot].row.clone().get(..items.len()) {
                Some(stored) => emit(run, stored),
                None => Scalar::eval_all(items, run, &mut row).and_then(|()| emit(run, &row)),
            });
        }
        let mut project =
            |items: &[Scalar], run: &mut Run| Scalar::eval_all(items, run, &mut row).and_then(|()| emit(run, &row));
        match &self.shape {
            Shape::Select { input, items } => input.run(run, &mut |run| project(items, run)),
            Shape::Values(rows) => rows.iter().try_fold(true, |more, items| Ok(more && project(items, run)?)),
            Shape::Set(SetOp::Union | SetOp::UnionAll, branches) => concatenate(branches, run, emit),
            Shape::Set(op, branches) => {
                let mut others = vec![];
                for branch in branches[1..].chunks(1) {
                    let mut keys = HashSet::new();
                    concatenate(branch, run, &mut |_, row| {
                        keys.insert(self.key(row));
                        Ok(true)
                    })?;
                    others.push(keys);
                }
                concatenate(&branches[..1], run, &mut |run, row| {
                    let key = self.key(row);
                    let kept = others.iter().all(|keys| keys.contains(&key) == (*op == SetOp::Intersect));
                    if kept { emit(run, row) } else { Ok(true) }
                })
            }
            Shape::Recursive { anchor, steps, slot } => recurse(anchor, steps, *slot, run, emit),
        }
    }
}

fn concatenate(branches: &[(Plan, Vec<Cast>)], run: &mut Run, emit: Emit) -> Flow {
    for (plan, casts) in branches {
        let more = if casts.iter().all(Cast::is_identity) {
            plan.run(run, emit)?
        } else {
            plan.run(run, &mut |run, row| {
                let row: Result<Vec<_>> = casts.iter().zip(row).map(|(cast, value)| cast.apply(value)).collect();
                emit(run, &row?)
            })?
        };
        if !more {
            return Ok(false);
        }
    }
    Ok(true)
}

fn recurse(anchor: &Plan, steps: &[(Plan, Vec<Cast>)], slot: usize, run: &mut Run, emit: Emit) -> Flow {
    let mut level: Vec<Row> = vec![];
    let mut keep = |level: &mut Vec<Row>, run: &mut Run, row: &[Value]| {
        level.push(row.into());
        emit(run, row)
    };
    let mut more = anchor.run(run, &mut |run, row| keep(&mut level, run, row))?;
    for _ in 0..=MAX_RECURSION {
        for row in std::mem::take(&mut level) {
            run.put(slot, row);
            more = more && concatenate(steps, run, &mut |run, row| keep(&mut level, run, row))?;
        }
        if level.is_empty() {
            return Ok(more);
        }
    }
    let message = format!(
        "The statement terminated. The maximum recursion {MAX_RECURSION} has been exhausted before statement completion."
    );
    Err(SqlError::new(530, message))
}
