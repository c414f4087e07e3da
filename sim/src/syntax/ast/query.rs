//! Expressions and queries.

use std::cmp::Ordering;

use super::{Name, TypeName};
use crate::types::{BinaryOp, UnaryOp};

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Null,
    Number(String),
    String {
        text: String,
        national: bool,
    },
    /// The digits after `0x`.
    Hex(String),
    /// `DEFAULT` in place of a value.
    Default,
    Column(Name),
    /// With its `@` or `@@`.
    Variable(String),
    Unary(UnaryOp, Box<Expr>),
    Binary(BinaryOp, Box<Expr>, Box<Expr>),
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Convert {
        ty: TypeName,
        value: Box<Expr>,
        style: Option<Box<Expr>>,
        lenient: bool,
    },
    Collate(Box<Expr>, String),
    Call(Box<Call>),
    /// `value.Name(..)`, or a property when there are no parentheses.
    Method {
        receiver: Box<Expr>,
        name: String,
        args: Option<Vec<Expr>>,
    },
    Static {
        ty: String,
        name: String,
        args: Vec<Expr>,
    },
    NextValue(Name),
    Subquery(Box<Query>),
    Compare(CompareOp, Box<Expr>, Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull {
        value: Box<Expr>,
        negated: bool,
    },
    In(Box<Expr>, Vec<Expr>),
    InQuery(Box<Expr>, Box<Query>),
    /// Value, pattern and perhaps an escape character.
    Like(Vec<Expr>),
    Exists(Box<Query>),
}

impl Expr {
    /// T-SQL has no boolean values: a predicate and a value never stand in for each other.
    pub fn is_predicate(&self) -> bool {
        use Expr::*;
        matches!(
            self,
            Compare(..) | And(_) | Or(_) | Not(_) | IsNull { .. } | In(..) | InQuery(..) | Like(_) | Exists(_)
        )
    }

    pub fn is_subquery(&self) -> bool {
        matches!(self, Self::Subquery(_) | Self::Exists(_) | Self::InQuery(..))
    }

    pub fn call(name: &str, args: Vec<Expr>) -> Self {
        Self::Call(Box::new(Call { name: Name::of(&[name]), args, ..Call::default() }))
    }

    /// The direct operands, without looking into subqueries.
    pub fn children(&self) -> Vec<&Expr> {
        use Expr::*;
        match self {
            Null | Number(_) | String { .. } | Hex(_) | Default | Column(_) | Variable(_) | NextValue(_) => vec![],
            Subquery(_) | Exists(_) => vec![],
            Unary(_, value) | Collate(value, _) | Not(value) | IsNull { value, .. } | InQuery(value, _) => vec![value],
            Convert { value, .. } => vec![value],
            Binary(_, left, right) | Compare(_, left, right) => vec![left, right],
            Case { operand, branches, otherwise } => {
                let ends = operand.iter().chain(otherwise).map(|end| &**end);
                branches.iter().flat_map(|(when, then)| [when, then]).chain(ends).collect()
            }
            Call(call) => {
                let window = call.over.iter().flat_map(|w| w.partition.iter().chain(w.order.iter().map(|o| &o.expr)));
                call.args.iter().chain(window).collect()
            }
            Method { receiver, args, .. } => [&**receiver].into_iter().chain(args.iter().flatten()).collect(),
            Static { args, .. } | And(args) | Or(args) | Like(args) => args.iter().collect(),
            In(value, list) => [&**value].into_iter().chain(list).collect(),
        }
    }

    pub fn any(&self, test: &dyn Fn(&Expr) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompareOp {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl CompareOp {
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
        }
    }

    /// The same test with its operands exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            same => same,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub name: Name,
    pub args: Vec<Expr>,
    pub distinct: bool,
    pub star: bool,
    pub within_group: Vec<OrderItem>,
    pub over: Option<Window>,
}

impl Default for Call {
    fn default() -> Self {
        Self { name: Name(vec![]), args: vec![], distinct: false, star: false, within_group: vec![], over: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<OrderItem>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OrderItem {
    pub expr: Expr,
    pub descending: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub with: Vec<Cte>,
    pub body: Body,
    pub order: Vec<OrderItem>,
    pub offset: Option<Expr>,
    pub fetch: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cte {
    pub name: String,
    pub columns: Vec<String>,
    pub query: std::sync::Arc<Query>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Select(Box<Select>),
    Nested(Box<Query>),
    Values(Vec<Vec<Expr>>),
    /// A run of one operator is one node, so that thousands of branches need no deep recursion.
    Set(SetOp, Vec<Body>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOp {
    UnionAll,
    Union,
    Except,
    Intersect,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Select {
    pub distinct: bool,
    pub top: Option<Expr>,
    pub items: Vec<SelectItem>,
    pub into: Option<Name>,
    pub from: Option<From>,
    pub filter: Option<Expr>,
    pub group: Vec<Expr>,
    pub having: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SelectItem {
    Star(Option<Name>),
    Value { expr: Expr, alias: Option<String> },
    Assign { variable: String, expr: Expr },
}

#[derive(Clone, Debug, PartialEq)]
pub enum From {
    Table { name: Name, alias: Option<String>, hints: Vec<String> },
    Function { name: Name, args: Vec<Expr>, alias: Option<String>, columns: Vec<String> },
    Derived { query: Box<Query>, alias: String, columns: Vec<String> },
    Join { kind: JoinKind, left: Box<From>, right: Box<From>, on: Option<Expr> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    CrossApply,
    OuterApply,
}
