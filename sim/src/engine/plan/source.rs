//! One source of rows, and the cheapest way to get those that pass its filters.
//!
//! Joins and correlated subqueries run their inner source once per outer row. If an index serves the outer values,
//! that is a seek. Otherwise the second run builds a hash table, which makes it a hash join.

use std::cell::{Cell, OnceCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::seek::{Seek, Term};
use super::{Flow, Next, Plan, Run, Scalar, Test};
use crate::engine::catalog::View;
use crate::engine::storage::{Entry, KeyPart, Range, Sight};
use crate::engine::{Database, TableRef};
use crate::error::Result;
use crate::syntax::ast::CompareOp;
use crate::types::{Comparison, SqlType, Value};

pub type Emit<'a> = &'a mut dyn FnMut(&mut Run, &[Value]) -> Flow;
pub type Generator = Box<dyn Fn(&mut Run, Emit) -> Flow>;

pub enum Input {
    Table(Scan),
    Query(Box<Plan>),
    Function(Generator),
    /// With the one object whose rows are wanted, if the filters name it.
    View(&'static View, Arc<Database>, Option<Scalar>),
}

pub struct Scan {
    table: TableRef,
    sight: Sight,
    /// UPDLOCK.
    claims: bool,
    tree: usize,
    seek: Option<Seek>,
    /// Backward unless an order was asked for, so that no client comes to rely on the order of the key.
    backward: Cell<bool>,
}

/// An equality between this source's row and the outer rows.
struct HashKey {
    comparison: Comparison,
    inner: Scalar,
    outer: Scalar,
}

pub struct Source {
    pub slot: usize,
    pub input: Input,
    pub filters: Vec<Test>,
    /// The input itself depends on outer rows.
    pub correlated: bool,
    keys: Option<Vec<HashKey>>,
    has_run: Cell<bool>,
    buckets: OnceCell<HashMap<Vec<u8>, Vec<Entry>>>,
}

impl Source {
    pub fn new(slot: usize, input: Input, correlated: bool) -> Self {
        Self { slot, input, filters: vec![], correlated, keys: None, has_run: false.into(), buckets: OnceCell::new() }
    }

    /// Chooses the access path. `true` if rows will come in the order given, as positions and directions.
    pub fn prepare(&mut self, order: &[(usize, bool)]) -> bool {
        let equalities: Vec<_> = self
            .filters
            .iter()
            .filter_map(|test| Term::of(test, self.slot))
            .filter(|term| term.op == CompareOp::Eq)
            .collect();
        let (mut ordered, mut direct) = (false, false);
        match &mut self.input {
            Input::Table(scan) => {
                // A comparison under another type or collation may match several values of the column.
                let single = |term: &&Term| {
                    let own = scan.table.columns[term.position].ty.collation();
                    term.value.as_ref().is_none_or(|(by, _)| by.ty.collation() == own)
                };
                let fixed: Vec<_> = equalities.iter().filter(single).map(|term| term.position).collect();
                ordered = scan.choose(&self.filters, self.slot, order, &fixed);
                direct = scan.seek.as_ref().is_some_and(Seek::is_correlated) || scan.claims;
                self.filters.retain(|test| !scan.settles(test, self.slot));
            }
            Input::View(view, _, object) => {
                let values = equalities
                    .into_iter()
                    .filter(|term| Some(term.position) == view.object_column())
                    .flat_map(|term| term.value);
                *object = values.map(|(_, value)| value).find(|value| value.ty.is_integer());
                direct = object.is_some();
            }
            _ => {}
        }
        let keys: Vec<_> = self.filters.iter().filter_map(|test| hash_key(test, self.slot)).collect();
        let worthwhile = !keys.is_empty() || !matches!(self.input, Input::Table(_));
        self.keys = (worthwhile && !direct && !self.correlated).then_some(keys);
        ordered
    }

    /// Turns an ordered scan round.
    pub fn reverse(&self) {
        if let Input::Table(scan) = &self.input {
            scan.backward.set(!scan.backward.get());
        }
    }

    pub fn is_hashed(&self) -> bool {
        self.keys.is_some()
    }

    pub fn run(&self, run: &mut Run, next: Next) -> Flow {
        let mut pass = |run: &mut Run| if Test::all_hold(&self.filters, run)? { next(run) } else { Ok(true) };
        let Some(keys) = self.keys.as_ref().filter(|_| self.has_run.replace(true)) else {
            return self.read(run, &mut pass);
        };
        let buckets = match self.buckets.get() {
            Some(buckets) => buckets,
            None => self.build(keys, run).map(|buckets| self.buckets.get_or_init(|| buckets))?,
        };
        run.session.check_cancelled()?;
        for entry in encode(keys, false, run)?.and_then(|key| buckets.get(&key)).into_iter().flatten() {
            run.slots[self.slot] = entry.clone();
            if !pass(run)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn build(&self, keys: &[HashKey], run: &mut Run) -> Result<HashMap<Vec<u8>, Vec<Entry>>> {
        let mut buckets: HashMap<_, Vec<_>> = HashMap::new();
        self.read(run, &mut |run| {
            if let Some(key) = encode(keys, true, run)? {
                buckets.entry(key).or_default().push(run.slots[self.slot].clone());
            }
            Ok(true)
        })?;
        Ok(buckets)
    }

    fn read(&self, run: &mut Run, next: Next) -> Flow {
        let mut emit = |run: &mut Run, row: &[Value]| {
            run.put(self.slot, row.into());
            next(run)
        };
        match &self.input {
            Input::Query(plan) => plan.run(run, &mut emit),
            Input::Function(generate) => generate(run, &mut emit),
            Input::Table(scan) => scan.run(self.slot, run, next),
            Input::View(view, db, object) => {
                let object = object.as_ref().map(|object| object.eval(run)).transpose()?;
                let object = object.map(|value| crate::engine::Typed { ty: SqlType::Int, value }.id().unwrap_or(0));
                for row in view.rows(run.session, db, object)?.into_iter().rev() {
                    run.put(self.slot, row);
                    if !next(run)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
        }
    }
}

fn hash_key(test: &Test, slot: usize) -> Option<HashKey> {
    let Test::Compare { op: CompareOp::Eq, left, right, .. } = test else { return None };
    let oriented = |inner: &Scalar, outer: &Scalar| {
        let only_inner = inner.reads(&|read| read == slot) && !inner.reads(&|read| read != slot);
        let only_outer = outer.reads(&|_| true) && !outer.reads(&|read| read == slot || read == Scalar::VOLATILE);
        let comparison = Comparison::new(inner.ty, outer.ty).ok().filter(|_| only_inner && only_outer)?;
        Some(HashKey { comparison, inner: inner.clone(), outer: outer.clone() })
    };
    oriented(left, right).or_else(|| oriented(right, left))
}

/// `None` if a value is NULL, which equals nothing.
fn encode(keys: &[HashKey], inner: bool, run: &mut Run) -> Result<Option<Vec<u8>>> {
    let mut bytes = vec![];
    for key in keys {
        match if inner { key.inner.eval(run)? } else { key.outer.eval(run)? } {
            Value::Null => return Ok(None),
            value if inner => key.comparison.left_key(&value, &mut bytes)?,
            value => key.comparison.right_key(&value, &mut bytes)?,
        }
    }
    Ok(Some(bytes))
}

impl Scan {
    pub fn new(table: TableRef, sight: Sight, claims: bool) -> Self {
        Self { table, sight, claims, tree: 0, seek: None, backward: true.into() }
    }

    fn choose(&mut self, filters: &[Test], slot: usize, order: &[(usize, bool)], fixed: &[usize]) -> bool {
        let layouts = &self.table.store.layouts;
        let usable = layouts
            .iter()
            .enumerate()
            .filter(|(tree, layout)| !layout.parts.is_empty() && self.table.indexes[*tree].filter.is_none());
        let candidates = usable.map(|(tree, layout)| {
            let seek = Seek::new(filters, slot, layout);
            let (equal, bounded) = seek.strength();
            let tail = if tree == 0 || layout.unique { &[][..] } else { &layouts[0].parts };
            let unique = layout.unique || layouts[0].unique;
            let backward =
                direction(&[&layout.parts, tail].concat(), unique && (layout.unique || tree > 0), order, fixed);
            ((layout.unique && equal == layout.parts.len(), equal, bounded, backward.is_some()), tree, seek, backward)
        });
        // The last of equals wins, so going backward prefers the clustered index.
        let Some((_, tree, seek, backward)) =
            candidates.rev().max_by_key(|best| best.0).filter(|best| best.0 != (false, 0, false, false))
        else {
            return false;
        };
        (self.tree, self.seek, self.backward) = (tree, Some(seek), backward.unwrap_or(true).into());
        backward.is_some()
    }

    /// Whether the seek alone makes this hold: it compares the clustered key's first column with a constant.
    fn settles(&self, test: &Test, slot: usize) -> bool {
        let first = self.table.store.layouts[0].parts.first().filter(|_| self.seek.is_some() && self.tree == 0);
        let (Some(first), Some(Term { position, value: Some((comparison, value)), .. })) =
            (first, Term::of(test, slot))
        else {
            return false;
        };
        let is_sought = |value: &Value| !value.is_null() && comparison.seek_value(value).is_some();
        position == first.position
            && !self.claims
            && !self.table.columns[position].nullable
            && value.constant().is_some_and(is_sought)
    }

    fn run(&self, slot: usize, run: &mut Run, next: Next) -> Flow {
        let mut ranges = self.seek.as_ref().map_or(Ok(vec![Range::default()]), |seek| seek.ranges(run))?;
        let whole = ranges.first() == Some(&Range::default());
        if self.backward.get() {
            ranges.reverse();
        }
        let mut examined = 0;
        let flow = self.walk(ranges, run, &mut |run, entry| {
            examined += 1;
            run.slots[slot] = entry;
            next(run)
        });
        if !run.session.frame.internal {
            let usage = &self.table.usage;
            usage.rows_examined.fetch_add(examined, Ordering::Relaxed);
            (if whole && flow == Ok(true) { &usage.full_scans } else { &usage.seeks }).fetch_add(1, Ordering::Relaxed);
        }
        flow
    }

    /// Batches start small, since many scans want one row.
    fn walk(&self, ranges: Vec<Range>, run: &mut Run, visit: &mut dyn FnMut(&mut Run, Entry) -> Flow) -> Flow {
        let (store, path) = (&self.table.store, (self.tree, self.backward.get()));
        let (mut batch, mut limit) = (vec![], 2);
        for mut range in ranges {
            let mut more = true;
            while more {
                more = run.session.read_batch(store, path, &mut range, (self.sight, limit), &mut batch)?;
                limit = (limit * 4).min(512);
                for entry in batch.drain(..) {
                    let entry = if self.claims { run.session.claim_current(&self.table, entry)? } else { Some(entry) };
                    if !entry.map_or(Ok(true), |entry| visit(run, entry))? {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(true)
    }
}

/// Whether to read the index backward to get the order; `None` if neither way gives it.
fn direction(parts: &[KeyPart], unique: bool, order: &[(usize, bool)], fixed: &[usize]) -> Option<bool> {
    let mut parts = parts.iter().filter(|part| !fixed.contains(&part.position));
    let mut backward = None;
    for (position, descending) in order.iter().filter(|item| !fixed.contains(&item.0)) {
        let Some(part) = parts.next() else { return unique.then_some(backward.unwrap_or(false)) };
        let reversed = part.descending != *descending;
        if part.position != *position || *backward.get_or_insert(reversed) != reversed {
            return None;
        }
    }
    (!order.is_empty()).then_some(backward.unwrap_or(false))
}
