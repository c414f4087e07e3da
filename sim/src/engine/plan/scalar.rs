//! Typed expressions and predicates.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::rc::Rc;

use super::{Plan, Run};
use crate::engine::{Session, Typed};
use crate::error::{Result, SqlError};
use crate::syntax::ast::CompareOp;
use crate::types::{Binary, Cast, Comparison, SqlType, Value};

pub type Callee = Rc<dyn Fn(&mut Session, &[Value]) -> Result<Value>>;

#[derive(Clone)]
pub struct Scalar {
    pub op: Op,
    pub ty: SqlType,
    pub nullable: bool,
}

#[derive(Clone)]
pub enum Op {
    Constant(Value),
    Column(usize, usize),
    Cast(Rc<(Cast, Scalar)>),
    Binary(Rc<(Binary, Scalar, Scalar)>),
    Call {
        callee: Callee,
        args: Rc<[Scalar]>,
        volatile: bool,
    },
    Case(Rc<[(Test, Scalar)]>, Rc<Scalar>),
    /// Stops at the first value that is not NULL.
    Coalesce(Rc<[Scalar]>),
    Subquery(Rc<Subquery<Value>>),
}

/// A subquery that reads no outer row runs once.
pub struct Subquery<T> {
    plan: Plan,
    answer: OnceCell<T>,
}

impl<T: Clone> Subquery<T> {
    pub fn new(plan: Plan) -> Rc<Self> {
        Rc::new(Self { plan, answer: OnceCell::new() })
    }

    fn answer(&self, compute: impl FnOnce(&Plan) -> Result<T>) -> Result<T> {
        if let Some(answer) = self.answer.get() {
            return Ok(answer.clone());
        }
        let answer = compute(&self.plan)?;
        Ok(if self.plan.outer.is_empty() { self.answer.get_or_init(|| answer).clone() } else { answer })
    }

    fn reads(&self, slot: &dyn Fn(usize) -> bool) -> bool {
        self.plan.outer.iter().any(|outer| slot(*outer))
    }
}

impl From<Typed> for Scalar {
    fn from(Typed { ty, value }: Typed) -> Self {
        Self { nullable: value.is_null(), op: Op::Constant(value), ty }
    }
}

impl Scalar {
    /// Stands for a slot that is read by whatever gives a different answer each time.
    pub const VOLATILE: usize = usize::MAX;

    pub fn new(op: Op, ty: SqlType) -> Self {
        Self { op, ty, nullable: true }
    }

    pub fn constant(&self) -> Option<&Value> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    pub fn column_of(&self, slot: usize) -> Option<usize> {
        match self.op {
            Op::Column(own, position) if own == slot => Some(position),
            _ => None,
        }
    }

    /// The slot whose row already is these items, one for each of its first columns.
    pub fn whole_row(items: &[Self]) -> Option<usize> {
        let place = |item: &Self| {
            let op = match &item.op {
                Op::Cast(cast) if cast.0.keeps_stored_values() => &cast.1.op,
                op => op,
            };
            if let Op::Column(slot, position) = op { Some((*slot, *position)) } else { None }
        };
        let (slot, _) = place(items.first()?)?;
        items.iter().enumerate().all(|(position, item)| place(item) == Some((slot, position))).then_some(slot)
    }

    pub fn reads(&self, slot: &dyn Fn(usize) -> bool) -> bool {
        match &self.op {
            Op::Constant(_) => false,
            Op::Column(own, _) => slot(*own),
            Op::Cast(cast) => cast.1.reads(slot),
            Op::Binary(binary) => binary.1.reads(slot) || binary.2.reads(slot),
            Op::Call { args, volatile, .. } => {
                *volatile && slot(Self::VOLATILE) || args.iter().any(|arg| arg.reads(slot))
            }
            Op::Case(branches, otherwise) => {
                otherwise.reads(slot) || branches.iter().any(|(when, then)| when.reads(slot) || then.reads(slot))
            }
            Op::Coalesce(args) => args.iter().any(|arg| arg.reads(slot)),
            Op::Subquery(subquery) => subquery.reads(slot),
        }
    }

    /// The value, where it can be had without a copy.
    #[inline]
    fn peek<'a>(&'a self, run: &'a Run) -> Option<&'a Value> {
        match &self.op {
            Op::Constant(value) => Some(value),
            Op::Column(slot, position) => Some(run.slots[*slot].row.get(*position).unwrap_or(&Value::Null)),
            _ => None,
        }
    }

    #[inline]
    pub fn eval(&self, run: &mut Run) -> Result<Value> {
        match self.peek(run) {
            Some(value) => Ok(value.clone()),
            None => self.compute(run),
        }
    }

    pub fn eval_all(scalars: &[Self], run: &mut Run, out: &mut Vec<Value>) -> Result<()> {
        out.clear();
        for scalar in scalars {
            out.push(scalar.eval(run)?);
        }
        Ok(())
    }

    fn compute(&self, run: &mut Run) -> Result<Value> {
        match &self.op {
            Op::Constant(_) | Op::Column(..) => self.eval(run),
            Op::Cast(cast) => cast.0.apply(&cast.1.eval(run)?),
            Op::Binary(binary) => binary.0.apply(&binary.1.eval(run)?, &binary.2.eval(run)?),
            Op::Call { callee, args, .. } => {
                let mut values = Vec::with_capacity(args.len());
                Self::eval_all(args, run, &mut values)?;
                callee(run.session, &values)
            }
            Op::Case(branches, otherwise) => {
                for (when, then) in branches.iter() {
                    if when.eval(run)? == Some(true) {
                        return then.eval(run);
                    }
                }
                otherwise.eval(run)
            }
            Op::Coalesce(args) => {
                let mut values = args.iter().map(|arg| arg.eval(run));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
            }
            Op::Subquery(subquery) => subquery.answer(|plan| single_value(plan, run)),
        }
    }
}

fn single_value(plan: &Plan, run: &mut Run) -> Result<Value> {
    let mut found = None;
    plan.run(run, &mut |_, row| match found.replace(row[0].clone()) {
        None => Ok(true),
        Some(_) => Err(SqlError::new(
            512,
            "Subquery returned more than 1 value. This is not permitted when the subquery follows =, !=, <, <= , >, >= \
             or when the subquery is used as an expression.",
        )),
    })?;
    Ok(found.unwrap_or_default())
}

/// The keys of a subquery's values, with `None` for NULL.
type Members = Rc<HashSet<Option<Vec<u8>>>>;

#[derive(Clone)]
pub enum Test {
    Compare {
        op: CompareOp,
        comparison: Comparison,
        left: Scalar,
        right: Scalar,
    },
    And(Vec<Test>),
    Or(Vec<Test>),
    Not(Box<Test>),
    IsNull(Scalar),
    /// A bit, as LIKE gives.
    Holds(Scalar),
    Exists(Rc<Subquery<bool>>),
    In(Scalar, Comparison, Rc<Subquery<Members>>),
}

impl Test {
    pub fn compare(op: CompareOp, left: Scalar, right: Scalar) -> Result<Self> {
        Ok(Self::Compare { op, comparison: Comparison::new(left.ty, right.ty)?, left, right })
    }

    pub fn conjuncts(self) -> Vec<Self> {
        match self {
            Self::And(terms) => terms.into_iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }

    pub fn reads(&self, slot: &dyn Fn(usize) -> bool) -> bool {
        match self {
            Self::Compare { left, right, .. } => left.reads(slot) || right.reads(slot),
            Self::And(terms) | Self::Or(terms) => terms.iter().any(|term| term.reads(slot)),
            Self::Not(test) => test.reads(slot),
            Self::IsNull(value) | Self::Holds(value) => value.reads(slot),
            Self::Exists(subquery) => subquery.reads(slot),
            Self::In(value, _, subquery) => value.reads(slot) || subquery.reads(slot),
        }
    }

    pub fn all_hold(tests: &[Self], run: &mut Run) -> Result<bool> {
        for test in tests {
            if test.eval(run)? != Some(true) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// `None` is unknown.
    pub fn eval(&self, run: &mut Run) -> Result<Option<bool>> {
        Ok(match self {
            Self::Compare { op, comparison, left, right } => {
                let order = match (left.peek(run), right.peek(run)) {
                    (Some(left), Some(right)) => comparison.apply(left, right)?,
                    _ => comparison.apply(&left.eval(run)?, &right.eval(run)?)?,
                };
                order.map(|order| op.holds(order))
            }
            Self::And(terms) => decide(terms, false, run)?,
            Self::Or(terms) => decide(terms, true, run)?,
            Self::Not(test) => test.eval(run)?.map(|holds| !holds),
            Self::IsNull(value) => Some(value.eval(run)?.is_null()),
            Self::Holds(bit) => bit.eval(run)?.as_int().map(|bit| bit != 0),
            Self::Exists(subquery) => Some(subquery.answer(|plan| {
                let mut found = false;
                plan.run(run, &mut |_, _| Ok(std::mem::replace(&mut found, true)))?;
                Ok(found)
            })?),
            Self::In(value, comparison, subquery) => {
                let members = subquery.answer(|plan| members(plan, comparison, run))?;
                let (value, mut key) = (value.eval(run)?, vec![]);
                if value.is_null() {
                    return Ok(members.is_empty().then_some(false));
                }
                comparison.left_key(&value, &mut key)?;
                if members.contains(&Some(key)) { Some(true) } else { (!members.contains(&None)).then_some(false) }
            }
        })
    }
}

/// The first term that is `decisive` settles the answer.
fn decide(terms: &[Test], decisive: bool, run: &mut Run) -> Result<Option<bool>> {
    let mut answer = Some(!decisive);
    for term in terms {
        match term.eval(run)? {
            Some(holds) if holds == decisive => return Ok(Some(decisive)),
            Some(_) => {}
            None => answer = None,
        }
    }
    Ok(answer)
}

fn members(plan: &Plan, comparison: &Comparison, run: &mut Run) -> Result<Members> {
    let mut members = HashSet::new();
    plan.run(run, &mut |_, row| {
        let mut key = vec![];
        members.insert(if row[0].is_null() {
            None
        } else {
            comparison.right_key(&row[0], &mut key).map(|()| Some(key))?
        });
        Ok(true)
    })?;
    Ok(members.into())
}
