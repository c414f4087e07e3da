//! Finds the ranges of an index in which a predicate can hold.
//!
//! The predicate is multiplied out into alternatives, each a list of comparisons on key columns. Each alternative
//! gives one range: equal values for as many leading columns as possible, then bounds on the next. That one rule
//! covers IN lists, lists of composite keys and keyset paging. Whatever is left out only widens a range, and every
//! row found is still tested against the rest of the predicate.

use std::rc::Rc;

use super::{Run, Scalar, Test};
use crate::engine::storage::{KeyPart, Layout, Range};
use crate::error::Result;
use crate::syntax::ast::CompareOp;
use crate::types::{Comparison, Value};

const MAX_ALTERNATIVES: usize = 4096;

/// `column op value`, where the value does not depend on the row; without one, `column IS NULL`.
pub struct Term {
    pub position: usize,
    pub op: CompareOp,
    pub value: Option<(Comparison, Scalar)>,
}

impl Term {
    pub fn of(test: &Test, slot: usize) -> Option<Self> {
        let independent = |value: &Scalar| !value.reads(&|read| read == slot || read == Scalar::VOLATILE);
        let oriented = |column: &Scalar, op, value: &Scalar| {
            let position = column.column_of(slot).filter(|_| op != CompareOp::Ne && independent(value))?;
            Some(Self { position, op, value: Some((Comparison::new(column.ty, value.ty).ok()?, value.clone())) })
        };
        match test {
            Test::Compare { op, left, right, .. } => {
                oriented(left, *op, right).or_else(|| oriented(right, op.mirrored(), left))
            }
            Test::IsNull(column) => Some(Self { position: column.column_of(slot)?, op: CompareOp::Eq, value: None }),
            _ => None,
        }
    }
}

type Alternatives = Vec<Vec<Rc<Term>>>;

pub struct Seek {
    parts: Vec<KeyPart>,
    alternatives: Alternatives,
}

impl Seek {
    pub fn new(filters: &[Test], slot: usize, layout: &Layout) -> Self {
        Self { parts: layout.parts.clone(), alternatives: all_of(filters, slot, &layout.parts) }
    }

    /// For the worst alternative: how many leading columns it fixes, and whether it bounds the next.
    pub fn strength(&self) -> (usize, bool) {
        let strength = |terms: &Vec<Rc<Term>>| {
            let has = |part: &KeyPart, equal: bool| {
                terms.iter().any(|t| t.position == part.position && (!equal || t.op == CompareOp::Eq))
            };
            let fixed = self.parts.iter().take_while(|part| has(part, true)).count();
            (fixed, self.parts.get(fixed).is_some_and(|part| has(part, false)))
        };
        self.alternatives.iter().map(strength).min().unwrap_or_default()
    }

    pub fn is_correlated(&self) -> bool {
        let mut values = self.alternatives.iter().flatten().filter_map(|term| term.value.as_ref());
        self.strength() != (0, false) && values.any(|(_, value)| value.reads(&|_| true))
    }

    pub fn ranges(&self, run: &mut Run) -> Result<Vec<Range>> {
        let mut ranges = Vec::with_capacity(self.alternatives.len());
        for terms in &self.alternatives {
            ranges.extend(self.range(terms, run)?);
        }
        Ok(Range::merged(ranges))
    }

    /// `None` if no row can satisfy the terms.
    fn range(&self, terms: &[Rc<Term>], run: &mut Run) -> Result<Option<Range>> {
        let (mut range, mut prefix) = (Range::default(), vec![]);
        for part in &self.parts {
            let mut fixed = None;
            for term in terms.iter().filter(|term| term.position == part.position) {
                let value = match &term.value {
                    None => Value::Null,
                    Some((comparison, value)) => match value.eval(run)? {
                        Value::Null => return Ok(None),
                        value => match comparison.seek_value(&value) {
                            Some(value) => value,
                            None => continue,
                        },
                    },
                };
                let mut key = prefix.clone();
                part.encode(&value, &mut key);
                let Range { low, high } = Range::starting_with(key);
                match (if part.descending { term.op.mirrored() } else { term.op }, high) {
                    (CompareOp::Gt, None) => return Ok(None),
                    (CompareOp::Gt, Some(high)) => range.raise(high),
                    (CompareOp::Ge, _) => range.raise(low),
                    (CompareOp::Lt, _) => range.lower(Some(low)),
                    (CompareOp::Le, high) => range.lower(high),
                    (_, high) => {
                        range.raise(low.clone());
                        range.lower(high);
                        fixed = Some(low);
                    }
                }
            }
            let Some(fixed) = fixed else { break };
            prefix = fixed;
        }
        Ok(Some(range))
    }
}

fn all_of(tests: &[Test], slot: usize, parts: &[KeyPart]) -> Alternatives {
    let mut product: Alternatives = vec![vec![]];
    for factor in tests.iter().map(|test| alternatives(test, slot, parts)) {
        if product.len() * factor.len() <= MAX_ALTERNATIVES.max(factor.len()).max(product.len()) {
            product = product.iter().flat_map(|left| factor.iter().map(|right| [&left[..], right].concat())).collect();
        }
    }
    product
}

fn alternatives(test: &Test, slot: usize, parts: &[KeyPart]) -> Alternatives {
    match test {
        Test::And(terms) => all_of(terms, slot, parts),
        Test::Or(terms) => {
            let union: Alternatives = terms.iter().flat_map(|term| alternatives(term, slot, parts)).collect();
            if union.iter().any(Vec::is_empty) { vec![vec![]] } else { union }
        }
        _ => {
            let term = Term::of(test, slot).filter(|term| parts.iter().any(|part| part.position == term.position));
            vec![term.map(Rc::new).into_iter().collect()]
        }
    }
}
