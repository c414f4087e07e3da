//! Values and predicates.

use std::rc::Rc;

use super::Binder;
use crate::engine::plan::{Op, Plan, Run, Scalar, Subquery, Test};
use crate::engine::table::invalid_column;
use crate::engine::{Session, Typed};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{CompareOp, Expr, Name, Query, TypeName};
use crate::types::{
    Arg, Binary, BinaryOp, Cast, Collation, Comparison, Function, Label, Mode, SqlType, Value, literal,
};

impl Binder<'_> {
    pub fn scalar(&mut self, expr: &Expr) -> Result<Scalar> {
        match &mut self.scope().grouped {
            Some(grouped) if !grouped.inside_key && grouped.exprs.contains(expr) => {
                grouped.inside_key = true;
                let bound = self.value(expr);
                self.scope().grouped.iter_mut().for_each(|grouped| grouped.inside_key = false);
                bound
            }
            _ => self.value(expr),
        }
    }

    pub fn scalars(&mut self, exprs: &[Expr]) -> Result<Vec<Scalar>> {
        exprs.iter().map(|expr| self.scalar(expr)).collect()
    }

    fn value(&mut self, expr: &Expr) -> Result<Scalar> {
        let constant = |(ty, value)| Scalar::from(Typed { ty, value });
        match expr {
            Expr::Null => Ok(Typed::NULL.into()),
            Expr::Number(text) => literal::number(text).map(constant),
            Expr::String { text, national } => Ok(constant(literal::string(text, *national, self.collation))),
            Expr::Hex(digits) => literal::binary(digits).map(constant),
            Expr::Column(name) => self.column(name),
            Expr::Variable(name) => self.variable(name),
            Expr::Unary(op, operand) => {
                let operand = self.scalar(operand)?;
                Ok(self.function(Function::unary(*op, operand.ty)?, vec![operand]))
            }
            Expr::Binary(op, left, right) => self.binary(*op, left, right),
            Expr::Case { operand, branches, otherwise } => {
                self.case(operand.as_deref(), branches, otherwise.as_deref())
            }
            Expr::Convert { ty, value, style, lenient } => self.convert(ty, value, style.as_deref(), *lenient),
            Expr::Collate(value, collation) => self.collate(value, collation),
            Expr::Call(call) => self.call(call),
            Expr::Method { receiver, name, args } => {
                let receiver = self.scalar(receiver)?;
                self.method(receiver, name, args.as_deref().unwrap_or_default())
            }
            Expr::Static { ty, name, args } => {
                let (ty, args) = (SqlType::from_name(ty, &[], 1, self.collation)?, self.scalars(args)?);
                Ok(self.function(Function::static_method(ty, name, &describe(&args))?, args))
            }
            Expr::NextValue(name) => self.next_value(name),
            Expr::Subquery(query) => {
                let plan = self.single_column(query)?;
                let ty = plan.fields[0].ty;
                Ok(Scalar::new(Op::Subquery(Subquery::new(plan)), ty))
            }
            Expr::Default => Err(SqlError::new(156, "Incorrect syntax near the keyword 'DEFAULT'.").with_class(15)),
            _ => {
                Err(SqlError::new(102, "Incorrect syntax: a condition stands where a value is expected.")
                    .with_class(15))
            }
        }
    }

    pub(super) fn try_column(&mut self, name: &Name) -> Result<Option<Scalar>> {
        let Some((depth, relation, position)) = self.find_column(name)? else { return Ok(None) };
        self.read_column(depth, &relation.clone(), position).map(Some)
    }

    fn column(&mut self, name: &Name) -> Result<Scalar> {
        if let Some(column) = self.try_column(name)? {
            return Ok(column);
        }
        let prefix = Name(name.0[..name.0.len() - 1].to_vec());
        if prefix.0.is_empty() {
            return Err(invalid_column(name.object()));
        }
        match self.try_column(&prefix)? {
            Some(receiver) if receiver.ty.is_clr() => self.method(receiver, name.object(), &[]),
            _ => Err(SqlError::new(4104, format!("The multi-part identifier \"{name}\" could not be bound."))),
        }
    }

    fn variable(&mut self, name: &str) -> Result<Scalar> {
        let key = name.to_lowercase();
        if let Some(value) = self.session.global_variable(&key) {
            return Ok(Scalar { nullable: true, ..value.into() });
        }
        if let Some(parameters) = &self.context.parameters {
            let found = parameters.iter().find(|parameter| parameter.0 == key);
            let argument = found.ok_or_else(|| Session::undeclared(name))?.1.clone();
            self.referenced.extend((0..self.slots).filter(|slot| argument.reads(&|read| read == *slot)));
            return Ok(argument);
        }
        let variable = self.session.variable(name)?.clone();
        if self.assigned.contains(&key) {
            return Ok(
                self.invoke(variable.ty, vec![], true, move |session, _| Ok(session.variable(&key)?.value.clone()))
            );
        }
        Ok(Scalar { nullable: true, ..variable.into() })
    }

    /// An error is left for when the value is needed, which may be never.
    pub(super) fn fold(&mut self, scalar: Scalar) -> Scalar {
        let foldable = match &scalar.op {
            Op::Cast(cast) => cast.1.constant().is_some(),
            Op::Binary(binary) => binary.1.constant().is_some() && binary.2.constant().is_some(),
            Op::Call { args, volatile: false, .. } | Op::Coalesce(args) => {
                args.iter().all(|arg| arg.constant().is_some())
            }
            _ => false,
        };
        match foldable.then(|| scalar.eval(&mut Run { session: self.session, slots: vec![] })) {
            Some(Ok(value)) => Scalar { op: Op::Constant(value), ..scalar },
            _ => scalar,
        }
    }

    pub fn invoke(
        &mut self,
        ty: SqlType,
        args: Vec<Scalar>,
        volatile: bool,
        callee: impl Fn(&mut Session, &[Value]) -> Result<Value> + 'static,
    ) -> Scalar {
        self.fold(Scalar::new(Op::Call { callee: Rc::new(callee), args: args.into(), volatile }, ty))
    }

    pub(super) fn function(&mut self, function: Function, args: Vec<Scalar>) -> Scalar {
        self.invoke(function.ty, args, function.volatile, move |_, values| function.apply(values))
    }

    pub(super) fn method(&mut self, receiver: Scalar, name: &str, args: &[Expr]) -> Result<Scalar> {
        let args = [vec![receiver], self.scalars(args)?].concat();
        Ok(self.function(Function::method(name, &describe(&args), self.collation)?, args))
    }

    pub fn coerce(&mut self, value: Scalar, ty: SqlType) -> Result<Scalar> {
        let cast = Cast::new(value.ty, ty, Mode::Implicit)?;
        Ok(Scalar { ty, ..self.cast(cast, value) })
    }

    pub fn cast(&mut self, cast: Cast, value: Scalar) -> Scalar {
        let (ty, nullable) = (cast.ty, value.nullable);
        // A column under another type or collation must not pass for the column itself when an index is chosen.
        let plain = ty == value.ty || !matches!(value.op, Op::Column(..));
        if cast.is_identity() && plain {
            return Scalar { ty, ..value };
        }
        self.fold(Scalar { op: Op::Cast((cast, value).into()), ty, nullable })
    }

    /// An integer literal that meets a decimal has only as many digits as it shows, so `1.0 / 3` is 0.333333.
    fn beside(&mut self, written: &Expr, operand: Scalar, other: SqlType) -> Result<Scalar> {
        let unsigned = if let Expr::Unary(_, inner) = written { inner } else { written };
        match (unsigned, operand.constant().and_then(Value::as_int)) {
            (Expr::Number(_), Some(number)) if operand.ty == SqlType::Int && other.is_decimal() => {
                self.coerce(operand, other.with_digits(number.unsigned_abs().to_string().len() as u8, 0))
            }
            _ => Ok(operand),
        }
    }

    fn binary(&mut self, op: BinaryOp, left: &Expr, right: &Expr) -> Result<Scalar> {
        let (a, b) = (self.scalar(left)?, self.scalar(right)?);
        let types = (a.ty, b.ty);
        let (left, right) = (self.beside(left, a, types.1)?, self.beside(right, b, types.0)?);
        let binary = Binary::new(op, left.ty, right.ty)?;
        let ty = binary.ty;
        Ok(self.fold(Scalar::new(Op::Binary((binary, left, right).into()), ty)))
    }

    fn convert(&mut self, ty: &TypeName, value: &Expr, style: Option<&Expr>, lenient: bool) -> Result<Scalar> {
        let (target, alias) = self.resolve_type(ty, 30)?;
        if alias.is_some_and(|(id, _)| id != super::SYSNAME_ID) {
            return Err(SqlError::new(243, format!("Type {} is not a defined system type.", ty.name)));
        }
        let value = self.scalar(value)?;
        let mut cast = Cast::new(value.ty, target, if lenient { Mode::Try } else { Mode::Explicit })?;
        if let Some(style) = style {
            let style = self.scalar(style)?.constant().and_then(Value::as_int).and_then(|style| style.try_into().ok());
            cast =
                cast.with_style(style.ok_or_else(|| SqlError::unsupported("a CONVERT style that is not a constant"))?);
        }
        Ok(Scalar { nullable: true, ..self.cast(cast, value) })
    }

    pub fn named_collation(&self, name: &str) -> Result<Collation> {
        let own = ["DATABASE_DEFAULT", "CATALOG_DEFAULT"].contains(&name);
        if own { Ok(self.collation) } else { Collation::from_name(name) }
    }

    fn collate(&mut self, value: &Expr, collation: &str) -> Result<Scalar> {
        let value = self.scalar(value)?;
        if value.ty.collation().is_none() {
            return Err(SqlError::new(
                447,
                format!("Expression type {} is invalid for COLLATE clause.", value.ty.name()),
            ));
        }
        let ty = value.ty.with_collation(self.named_collation(collation)?.labelled(Label::Explicit));
        self.coerce(value, ty)
    }

    /// Brings values to their common type.
    pub(super) fn unify(&mut self, values: Vec<Scalar>) -> Result<(SqlType, Vec<Scalar>)> {
        let ty = values.iter().try_fold(SqlType::Null, |ty, value| ty.common(value.ty))?;
        Ok((ty, values.into_iter().map(|value| self.coerce(value, ty)).collect::<Result<_>>()?))
    }

    fn case(&mut self, operand: Option<&Expr>, branches: &[(Expr, Expr)], otherwise: Option<&Expr>) -> Result<Scalar> {
        let operand = operand.map(|operand| self.scalar(operand)).transpose()?;
        let (mut tests, mut results) = (vec![], vec![]);
        for (when, then) in branches {
            tests.push(match &operand {
                Some(operand) => Test::compare(CompareOp::Eq, operand.clone(), self.scalar(when)?)?,
                None => self.test(when)?,
            });
            results.push(self.scalar(then)?);
        }
        results.push(self.scalar(otherwise.unwrap_or(&Expr::Null))?);
        let (ty, results) = self.unify(results)?;
        if ty == SqlType::Null {
            let message = "At least one of the result expressions in a CASE specification must be an expression other \
                           than the NULL constant.";
            return Err(SqlError::new(8133, message));
        }
        let (nullable, otherwise) = (results.iter().any(|result| result.nullable), results[branches.len()].clone());
        Ok(Scalar { op: Op::Case(tests.into_iter().zip(results).collect(), otherwise.into()), ty, nullable })
    }

    fn single_column(&mut self, query: &Query) -> Result<Plan> {
        let plan = self.query(query)?;
        let message =
            "Only one expression can be specified in the select list when the subquery is not introduced with EXISTS.";
        if plan.fields.len() == 1 { Ok(plan) } else { Err(SqlError::new(116, message)) }
    }

    pub fn test(&mut self, expr: &Expr) -> Result<Test> {
        let mut all = |terms: &[Expr]| terms.iter().map(|term| self.test(term)).collect::<Result<_>>();
        Ok(match expr {
            Expr::And(terms) => Test::And(all(terms)?),
            Expr::Or(terms) => Test::Or(all(terms)?),
            Expr::Not(operand) => Test::Not(self.test(operand)?.into()),
            Expr::Compare(op, left, right) => Test::compare(*op, self.scalar(left)?, self.scalar(right)?)?,
            Expr::IsNull { value, negated: false } => Test::IsNull(self.scalar(value)?),
            Expr::IsNull { value, negated: true } => Test::Not(Test::IsNull(self.scalar(value)?).into()),
            Expr::In(value, list) => {
                let value = self.scalar(value)?;
                let equal = |item| Test::compare(CompareOp::Eq, value.clone(), item);
                Test::Or(self.scalars(list)?.into_iter().map(equal).collect::<Result<_>>()?)
            }
            Expr::InQuery(value, query) => {
                let (value, plan) = (self.scalar(value)?, self.single_column(query)?);
                let comparison = Comparison::new(value.ty, plan.fields[0].ty)?;
                Test::In(value, comparison, Subquery::new(plan))
            }
            Expr::Like(args) => {
                let args = self.scalars(args)?;
                Test::Holds(self.function(Function::like(&describe(&args))?, args))
            }
            Expr::Exists(query) => Test::Exists(Subquery::new(self.query(query)?)),
            _ => {
                return Err(SqlError::new(
                    4145,
                    "An expression of non-boolean type specified in a context where a condition is expected.",
                ));
            }
        })
    }
}

pub(super) fn describe(args: &[Scalar]) -> Vec<Arg> {
    args.iter().map(|arg| Arg { ty: arg.ty, constant: arg.constant().cloned() }).collect()
}

/// What `default()` shows of a column, whichever function masks it.
pub(super) fn masked(column: Scalar) -> Scalar {
    let ty = column.ty;
    let shown =
        ["xxxx", "0", "1900-01-01"].into_iter().find_map(|text| ty.parse(text).ok()).unwrap_or(Value::binary(&[0]));
    let constant = |value| Scalar::from(Typed { ty, value });
    Scalar::new(Op::Case([(Test::IsNull(column), constant(Value::Null))].into(), constant(shown).into()), ty)
}
