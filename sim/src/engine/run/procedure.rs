//! Calls: procedures of the user's and the server's, dynamic SQL, and functions.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Collector, Exit, Frame, Step, is_compile_error};
use crate::api::{Param, Returned, Sink};
use crate::engine::bind::Binder;
use crate::engine::{Database, Object, Session, Typed, catalog};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Argument, Execute, Expr, ModuleKind, Name, Parameter};
use crate::syntax::{parse_name, parse_parameters};
use crate::types::{SqlType, Value};

const MAX_PARAMETERS: usize = 2100;

/// An argument. After the call, an output argument holds the parameter's last value.
#[derive(Clone)]
pub struct Actual {
    name: Option<String>,
    /// `None` for DEFAULT.
    value: Option<Typed>,
    output: bool,
}

impl Actual {
    pub fn positional(types: &[SqlType], values: &[Value]) -> Vec<Self> {
        let actual = |(ty, value): (&SqlType, &Value)| Self {
            name: None,
            value: Some(Typed { ty: *ty, value: value.clone() }),
            output: false,
        };
        types.iter().zip(values).map(actual).collect()
    }
}

fn no_such_procedure(name: impl std::fmt::Display) -> SqlError {
    SqlError::new(2812, format!("Could not find stored procedure '{name}'."))
}

impl Session {
    pub(in crate::engine) fn run_call(&mut self, procedure: &str, params: Vec<Param>, sink: &mut dyn Sink) -> Returned {
        let actual = |param: &Param| Actual {
            name: Some(param.name.clone()).filter(|name| !name.is_empty()),
            value: Some(Typed { ty: param.ty, value: param.value.clone() }),
            output: param.output,
        };
        let mut actuals: Vec<_> = params.iter().map(actual).collect();
        let outcome = match parse_name(procedure) {
            _ if actuals.len() > MAX_PARAMETERS => Err(Exit::Abort(SqlError::new(
                8003,
                "The incoming request has too many parameters. The server supports a maximum of 2100 parameters. \
                 Reduce the number of parameters and resend the request.",
            ))),
            Some(name) => self.call_procedure(&name, &mut actuals, sink),
            None => Err(no_such_procedure(procedure).into()),
        };
        let status = outcome.as_ref().map_or(1, |status| *status);
        let outcome = match outcome {
            Err(Exit::Failed(error)) => self.fail(error, false, sink),
            other => other.map(drop),
        };
        self.finish_request(outcome, sink);
        let outputs = params.into_iter().zip(actuals).filter(|(param, _)| param.output).map(|(param, actual)| Param {
            value: actual.value.and_then(|value| value.to(param.ty).ok()).unwrap_or_default(),
            ..param
        });
        Returned { status, outputs: outputs.collect() }
    }

    pub(in crate::engine) fn execute(&mut self, execute: &Execute, sink: &mut dyn Sink) -> Step {
        let (status, name, args) = match execute {
            Execute::Procedure { status, name, args } => (status, name, args),
            Execute::Text(text) => {
                let sql = self.concatenated(text)?;
                return self.dynamic(&sql, &[], &mut [], sink).map(drop);
            }
        };
        let name = match name.0.as_slice() {
            [variable] if variable.starts_with('@') => {
                let text = self.variable(variable)?.text().unwrap_or_default();
                parse_name(&text).ok_or_else(|| no_such_procedure(text))?
            }
            _ => name.clone(),
        };
        let actual = |arg: &Argument| {
            let value = (arg.value != Expr::Default).then(|| self.evaluate(&arg.value)).transpose()?;
            Ok(Actual { name: arg.name.clone(), value, output: arg.output })
        };
        let mut actuals = args.iter().map(actual).collect::<Result<Vec<_>>>()?;
        let outcome = self.call_procedure(&name, &mut actuals, sink);
        if let Some(status) = status {
            self.assign(status, &outcome.as_ref().map_or(1, |status| *status).into())?;
        }
        outcome?;
        for (arg, actual) in args.iter().zip(actuals).filter(|(arg, _)| arg.output) {
            let Expr::Variable(variable) = &arg.value else {
                return Err(SqlError::new(
                    179,
                    "Cannot use the OUTPUT option when passing a constant to a stored procedure.",
                )
                .into());
            };
            self.assign(variable, &actual.value.unwrap_or(Typed::NULL))?;
        }
        Ok(())
    }

    /// Unlike `+` elsewhere, EXEC's has no limit of length and passes over NULL.
    fn concatenated(&mut self, text: &Expr) -> Result<String> {
        match text {
            Expr::Binary(_, left, right) => Ok(self.concatenated(left)? + &self.concatenated(right)?),
            part => Ok(self.evaluate(part)?.text().unwrap_or_default()),
        }
    }

    fn call_procedure(&mut self, name: &Name, actuals: &mut [Actual], sink: &mut dyn Sink) -> Step<i32> {
        let db = self.database_of(name)?;
        if name.object().eq_ignore_ascii_case("sp_executesql") {
            return self.in_database(db, |session| session.execute_sql(actuals, sink));
        }
        if let Some(procedure) = catalog::procedure(self, &db, name) {
            let parameters = parse_parameters(procedure.parameters)?;
            return self.enter_call(name.object(), &parameters, actuals, Frame::default(), |session| {
                // The procedures of msdb act on the caller's database.
                if procedure.schema != "dbo" {
                    session.db = db;
                }
                (procedure.run)(session, sink)?;
                Ok(0)
            });
        }
        let (db, object) = self.resolve(name)?.ok_or_else(|| no_such_procedure(name))?;
        let Some((module, ModuleKind::Procedure(body))) = object.module().map(|module| (module, &module.kind)) else {
            return Err(no_such_procedure(name).into());
        };
        if !self.frame.chained {
            self.require(&db, &object, "EXECUTE")?;
        }
        let frame = Frame { chained: true, module: Some(object.id), ..Frame::default() };
        self.in_database(db, |session| {
            session.balanced(sink, |session, sink| {
                session.enter_call(&object.name, &module.parameters, actuals, frame, |session| {
                    status(session.body(body, sink))
                })
            })
        })
    }

    pub fn in_database<T>(&mut self, db: Arc<Database>, work: impl FnOnce(&mut Self) -> T) -> T {
        let caller = std::mem::replace(&mut self.db, db);
        let outcome = work(self);
        self.db = caller;
        outcome
    }

    fn execute_sql(&mut self, actuals: &mut [Actual], sink: &mut dyn Sink) -> Step<i32> {
        let (texts, actuals) = actuals.split_at_mut(actuals.len().min(2));
        let text = |place: usize, name: &str| match texts.get(place).and_then(|actual| actual.value.as_ref()) {
            Some(text)
                if matches!(
                    text.ty,
                    SqlType::NChar(..) | SqlType::NVarChar(..) | SqlType::NText(_) | SqlType::Null
                ) =>
            {
                Ok(text.text().unwrap_or_default())
            }
            None if place > 0 => Ok(String::new()),
            _ => {
                Err(SqlError::new(214, format!("Procedure expects parameter '{name}' of type 'ntext/nchar/nvarchar'.")))
            }
        };
        let (sql, parameters) = (text(0, "@statement")?, parse_parameters(&text(1, "@params")?)?);
        self.dynamic(&sql, &parameters, actuals, sink)
    }

    fn dynamic(
        &mut self,
        sql: &str,
        parameters: &[Parameter],
        actuals: &mut [Actual],
        sink: &mut dyn Sink,
    ) -> Step<i32> {
        self.balanced(sink, |session, sink| {
            let batch = session.engine.parse(sql).map_err(Exit::Abort)?;
            session.enter_call("sp_executesql", parameters, actuals, Frame::default(), |session| {
                status(session.body(&batch, sink))
            })
        })
    }

    /// Keeps a compile error to the callee, and reports a callee that leaves `@@TRANCOUNT` changed.
    fn balanced(&mut self, sink: &mut dyn Sink, call: impl FnOnce(&mut Self, &mut dyn Sink) -> Step<i32>) -> Step<i32> {
        let before = self.transaction_depth();
        let outcome = call(self, sink);
        let after = self.transaction_depth();
        let error = match outcome {
            Ok(_) if before != after && !self.settings.implicit_transactions => SqlError::new(
                266,
                format!(
                    "Transaction count after EXECUTE indicates a mismatching number of BEGIN and COMMIT statements. \
                 Previous count = {before}, current count = {after}."
                ),
            ),
            Err(Exit::Abort(error)) if is_compile_error(&error) && !self.settings.abort_on_error => error,
            other => return other,
        };
        self.report(error, sink).map(|()| 1)
    }

    /// An error that ends nothing, unless someone is waiting to catch it.
    pub(super) fn report(&mut self, error: SqlError, sink: &mut dyn Sink) -> Step {
        self.last_error = error.number;
        if self.trying > 0 || self.frame.strict {
            return Err(Exit::Abort(error));
        }
        sink.error(&error);
        Ok(())
    }

    /// `finish` runs while the function's table variables still exist.
    pub fn call_function<T>(
        &mut self,
        db: &Arc<Database>,
        object: &Object,
        mut actuals: Vec<Actual>,
        finish: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(Typed, T)> {
        let Some((module, ModuleKind::Scalar(_, body) | ModuleKind::Tabular(body))) =
            object.module().map(|module| (module, &module.kind))
        else {
            return Err(no_such_procedure(&object.name));
        };
        let frame = Frame { chained: true, strict: true, module: Some(object.id), ..Frame::default() };
        let outcome = self.in_database(db.clone(), |session| {
            session.enter_call(&object.name, &module.parameters, &mut actuals, frame, |session| {
                let value = Exit::returned(session.body(body, &mut Collector::default()))?;
                Ok((value, finish(session)?))
            })
        });
        outcome.map_err(|exit| Exit::returned(Err(exit)).err().unwrap_or_else(|| no_such_procedure(&object.name)))
    }

    fn enter_call<T>(
        &mut self,
        callee: &str,
        parameters: &[Parameter],
        actuals: &mut [Actual],
        frame: Frame,
        work: impl FnOnce(&mut Self) -> Step<T>,
    ) -> Step<T> {
        let names: Vec<_> = parameters.iter().map(|parameter| parameter.name.to_lowercase()).collect();
        let places = match_arguments(callee, parameters, &names, actuals)?;
        let mut given = vec![None; parameters.len()];
        places.iter().zip(&*actuals).for_each(|(place, actual)| given[*place] = actual.value.as_ref());
        let mut variables = HashMap::with_capacity(parameters.len());
        for ((parameter, name), given) in parameters.iter().zip(&names).zip(given) {
            let value = match (given, &parameter.default) {
                (Some(value), _) => value.clone(),
                (None, Some(default)) => self.evaluate(default)?,
                (None, None) => {
                    let message = format!(
                        "Procedure or function '{callee}' expects parameter '{}', which was not supplied.",
                        parameter.name
                    );
                    return Err(SqlError::new(if callee == "sp_executesql" { 8178 } else { 201 }, message).into());
                }
            };
            let ty = Binder::new(self).resolve_type(&parameter.ty, 1)?.0;
            variables.insert(name.clone(), Typed { ty, value: value.to(ty)? });
        }
        self.scoped(Frame { variables, ..frame }, |session| {
            let outcome = work(session);
            for (actual, place) in actuals.iter_mut().zip(places).filter(|(actual, _)| actual.output) {
                actual.value = session.frame.variables.get(&names[place]).cloned();
            }
            outcome
        })
    }
}

fn status(outcome: Step) -> Step<i32> {
    match outcome {
        Err(Exit::Return(value)) => Ok(value.id().unwrap_or(0)),
        other => other.map(|()| 0),
    }
}

/// The place of each argument's parameter.
fn match_arguments(callee: &str, parameters: &[Parameter], names: &[String], actuals: &[Actual]) -> Result<Vec<usize>> {
    let mut places: Vec<usize> = vec![];
    for (index, actual) in actuals.iter().enumerate() {
        let place = match actual.name.as_ref().map(|name| name.to_lowercase()) {
            None if index >= names.len() => {
                return Err(SqlError::new(
                    8144,
                    format!("Procedure or function {callee} has too many arguments specified."),
                ));
            }
            Some(name) if names.get(index) != Some(&name) => {
                let place = names.iter().position(|known| *known == name);
                place
                    .ok_or_else(|| SqlError::new(8145, format!("{name} is not a parameter for procedure {callee}.")))?
            }
            _ => index,
        };
        let name = &parameters[place].name;
        if places.contains(&place) {
            return Err(SqlError::new(8143, format!("Parameter '{name}' was supplied multiple times.")));
        }
        if actual.output && !parameters[place].output {
            let message = format!(
                "The formal parameter \"{name}\" was not declared as an OUTPUT parameter, but the actual parameter passed in requested output."
            );
            return Err(SqlError::new(8162, message));
        }
        places.push(place);
    }
    Ok(places)
}
