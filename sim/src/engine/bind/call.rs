//! Function calls: aggregates, window functions, built-ins and the user's own.

use super::Binder;
use super::expr::describe;
use crate::engine::counter::Counter;
use crate::engine::plan::{AggregateCall, Op, Scalar, WindowCall, WindowKind};
use crate::engine::run::Actual;
use crate::engine::session::invalid_object;
use crate::engine::{Kind, Typed, catalog};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Call, Expr, ModuleKind, Name, OrderItem, Window};
use crate::types::{Aggregate, Function, Mode, SqlType, Value, convert};

pub(super) fn is_aggregate(expr: &Expr) -> bool {
    matches!(expr, Expr::Call(call) if call.over.is_none() && call.name.0.len() == 1 && Aggregate::is_named(call.name.object()))
}

impl Binder<'_> {
    pub(super) fn call(&mut self, call: &Call) -> Result<Scalar> {
        let name = call.name.object().to_ascii_uppercase();
        if let Some(window) = &call.over {
            return self.window(&name, call, window);
        }
        if call.name.0.len() == 1 && Aggregate::is_named(&name) {
            return self.aggregate(&name, call);
        }
        if call.star || call.distinct {
            return Err(
                SqlError::new(102, format!("Incorrect syntax in the arguments of '{}'.", call.name)).with_class(15)
            );
        }
        if let Some(function) = catalog::function(&call.name) {
            let args = self.scalars(&call.args)?;
            let db = self.session.database_of(&call.name)?;
            return function.bind(self, db, args);
        }
        if call.name.0.len() > 1 {
            return self.qualified_call(call);
        }
        let args = self.scalars(&call.args)?;
        if let Some(scalar) = self.special(&name, &args)? {
            return Ok(scalar);
        }
        match Function::scalar(&name, &describe(&args), self.collation)? {
            Some(function) if name == "ISNULL" => {
                let nullable = args.iter().all(|arg| arg.nullable);
                let args = args.into_iter().map(|arg| self.coerce(arg, function.ty)).collect::<Result<_>>()?;
                Ok(self.fold(Scalar { op: Op::Coalesce(args), ty: function.ty, nullable }))
            }
            Some(function) => Ok(self.function(function, args)),
            None => Err(SqlError::new(195, format!("'{}' is not a recognized built-in function name.", call.name))
                .with_class(15)),
        }
    }

    /// The built-ins that are lazy or read the clock.
    fn special(&mut self, name: &str, args: &[Scalar]) -> Result<Option<Scalar>> {
        let (ty, time) = match (name, args.len()) {
            ("COALESCE", 2..) => {
                let (ty, args) = self.unify(args.to_vec())?;
                return Ok(Some(self.fold(Scalar::new(Op::Coalesce(args.into()), ty))));
            }
            ("GETDATE", 0) => (SqlType::DateTime, self.db.local_time()),
            ("GETUTCDATE", 0) => (SqlType::DateTime, self.db.utc_time()),
            ("SYSDATETIME", 0) => (SqlType::DateTime2(7), self.db.local_time()),
            ("SYSUTCDATETIME", 0) => (SqlType::DateTime2(7), self.db.utc_time()),
            ("SYSDATETIMEOFFSET", 0) => (SqlType::DateTimeOffset(7), self.db.utc_time()),
            _ => return Ok(None),
        };
        let value = match ty.at(time) {
            Value::Offset(ticks, _) => Value::Offset(ticks, self.db.behaviour.read().utc_offset_minutes),
            value => value,
        };
        Ok(Some(Typed { ty, value }.into()))
    }

    /// A method of a column, or a function in a schema.
    fn qualified_call(&mut self, call: &Call) -> Result<Scalar> {
        let prefix = Name(call.name.0[..call.name.0.len() - 1].to_vec());
        if let Some(receiver) = self.try_column(&prefix)? {
            return self.method(receiver, call.name.object(), &call.args);
        }
        let found = self.session.resolve(&call.name)?;
        let Some((db, object, module)) =
            found.and_then(|(db, object)| Some((db, object.clone(), object.module()?.clone())))
        else {
            return Err(SqlError::new(
                4121,
                format!(
                    "Cannot find either column \"{prefix}\" or the user-defined function or aggregate \"{}\", or the name is ambiguous.",
                    call.name
                ),
            ));
        };
        let ModuleKind::Scalar(returns, _) = &module.kind else { return Err(invalid_object(&call.name)) };
        self.require(&db, &object, "EXECUTE")?;
        let ty = self.resolve_type(returns, 1)?.0;
        let args = self.arguments(&call.name, &module.parameters, &call.args)?;
        let types: Vec<_> = args.iter().map(|arg| arg.ty).collect();
        Ok(self.invoke(ty, args, true, move |session, values| {
            let returned = session.call_function(&db, &object, Actual::positional(&types, values), |_| Ok(()))?.0;
            convert(&returned.value, returned.ty, ty, Mode::Implicit)
        }))
    }

    pub(super) fn next_value(&mut self, name: &Name) -> Result<Scalar> {
        let (db, object) = self.session.lookup(name)?.ok_or_else(|| invalid_object(name))?;
        let Kind::Sequence(sequence) = object.kind.clone() else {
            return Err(SqlError::new(11726, format!("Object '{name}' is not a sequence object.")));
        };
        self.require(&db, &object, "UPDATE")?;
        let next = self.invoke(sequence.ty, vec![], true, move |_, _| {
            let number = sequence.counter.advance(|next| match next {
                _ if (sequence.minimum..=sequence.maximum).contains(&next) => Ok(next),
                _ if sequence.cycle => Ok(if sequence.counter.step > 0 { sequence.minimum } else { sequence.maximum }),
                _ => Err(SqlError::new(11728, format!(
                    "The sequence object '{}' has reached its minimum or maximum value. Restart the sequence object to \
                     allow new values to be generated.",
                    object.name
                ))),
            })?;
            Ok(Counter::typed(sequence.ty, number).value)
        });
        Ok(Scalar { nullable: false, ..next })
    }

    fn sort_items(&mut self, items: &[OrderItem]) -> Result<Vec<(Scalar, bool)>> {
        items.iter().map(|item| Ok((self.sortable(&item.expr)?, item.descending))).collect()
    }

    pub(super) fn sortable(&mut self, expr: &Expr) -> Result<Scalar> {
        let scalar = self.scalar(expr)?;
        require_comparable(scalar.ty)?;
        Ok(scalar)
    }

    fn aggregate_call(&mut self, name: &str, call: &Call) -> Result<AggregateCall> {
        let args = if call.star && name.starts_with("COUNT") {
            vec![Typed::from(1).into()]
        } else {
            self.scalars(&call.args)?
        };
        if args.is_empty() {
            return Err(SqlError::new(174, format!("The {name} function requires 1 argument(s).")).with_class(15));
        }
        Ok(AggregateCall {
            aggregate: Aggregate::new(name, &describe(&args))?,
            args,
            distinct: call.distinct,
            within_group: self.sort_items(&call.within_group)?,
            extreme: ["MIN", "MAX"].contains(&name).then_some(name == "MAX"),
        })
    }

    fn aggregate(&mut self, name: &str, call: &Call) -> Result<Scalar> {
        if call.args.iter().any(|arg| arg.any(&|part| is_aggregate(part) || part.is_subquery())) {
            let message =
                "Cannot perform an aggregate function on an expression containing an aggregate or a subquery.";
            return Err(SqlError::new(130, message).with_class(15));
        }
        let message = "An aggregate may not appear in the WHERE clause unless it is in a subquery contained in a \
                       HAVING clause or a select list.";
        let mut grouped = self.scope().grouped.take().ok_or_else(|| SqlError::new(147, message).with_class(15))?;
        let bound = self.aggregate_call(name, call)?;
        let scalar = Scalar::new(Op::Column(grouped.slot, grouped.calls.len()), bound.aggregate.ty);
        grouped.calls.push(bound);
        self.scope().grouped = Some(grouped);
        Ok(scalar)
    }

    fn window(&mut self, name: &str, call: &Call, window: &Window) -> Result<Scalar> {
        let message = "Windowed functions can only appear in the SELECT or ORDER BY clauses.";
        let (slot, mut calls) =
            self.scope().windows.take().ok_or_else(|| SqlError::new(4108, message).with_class(15))?;
        let (kind, ty) = self.window_kind(name, call)?;
        if window.order.is_empty() && !matches!(kind, WindowKind::Aggregate(_)) {
            return Err(SqlError::new(4112, format!("The function '{name}' must have an OVER clause with ORDER BY."))
                .with_class(15));
        }
        let partition = window.partition.iter().map(|expr| Ok((self.sortable(expr)?, false))).collect::<Result<_>>()?;
        calls.push(WindowCall { kind, partition, order: self.sort_items(&window.order)? });
        let scalar = Scalar::new(Op::Column(slot, calls.len() - 1), ty);
        self.scope().windows = Some((slot, calls));
        Ok(scalar)
    }

    fn window_kind(&mut self, name: &str, call: &Call) -> Result<(WindowKind, SqlType)> {
        if Aggregate::is_named(name) {
            let bound = self.aggregate_call(name, call)?;
            let ty = bound.aggregate.ty;
            return Ok((WindowKind::Aggregate(bound), ty));
        }
        let args = self.scalars(&call.args)?;
        let count = |arg: &Scalar, least: i64| {
            let count = arg.constant().and_then(Value::as_int).filter(|count| *count >= least);
            count.ok_or_else(|| {
                SqlError::new(4116, format!("The function '{name}' takes only a positive constant as its count."))
            })
        };
        Ok(match (name, &args[..]) {
            ("ROW_NUMBER", []) => (WindowKind::RowNumber, SqlType::BigInt),
            ("RANK", []) => (WindowKind::Rank, SqlType::BigInt),
            ("DENSE_RANK", []) => (WindowKind::DenseRank, SqlType::BigInt),
            ("NTILE", [tiles]) => (WindowKind::Tile(count(tiles, 1)? as usize), SqlType::BigInt),
            ("FIRST_VALUE", [value]) => (WindowKind::First(value.clone()), value.ty),
            ("LAG" | "LEAD", [value, rest @ ..]) if rest.len() <= 2 => {
                let rows = rest.first().map_or(Ok(1), |rows| count(rows, 0))? as isize;
                let default = self.coerce(rest.get(1).cloned().unwrap_or(Typed::NULL.into()), value.ty)?;
                (WindowKind::Shift(value.clone(), if name == "LAG" { -rows } else { rows }, default), value.ty)
            }
            _ => {
                return Err(SqlError::unsupported(format!(
                    "{name} with {} arguments as a window function",
                    args.len()
                )));
            }
        })
    }
}

pub(super) fn require_comparable(ty: SqlType) -> Result<()> {
    let number = match ty {
        _ if ty.is_comparable() => return Ok(()),
        SqlType::Xml => 305,
        _ if ty.is_clr() => 249,
        _ => 306,
    };
    Err(SqlError::new(
        number,
        format!("The {} data type cannot be compared or sorted, except when using IS NULL.", ty.name()),
    ))
}
