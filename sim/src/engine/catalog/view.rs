//! A system view: a list of columns, and a function that gives its rows.
//!
//! Columns are written as `name type`, and those that are the same in every row as `name type = value`. The function
//! gives only the others, in order.

use std::sync::{Arc, OnceLock};

use crate::engine::plan::Field;
use crate::engine::security::Rights;
use crate::engine::storage::Row;
use crate::engine::{Catalog, Database, Object, Session, Typed};
use crate::error::{Result, SqlError};
use crate::types::{Collation, Label, SqlType, Value};

/// The collation of the catalog's codes and descriptions, whatever the database's.
const CODES: &str = "Latin1_General_CI_AS_KS_WS";

pub type Rows = Vec<Vec<Typed>>;

/// A column, with its value if that is the same in every row.
type Declared = (Field, Option<Value>);

pub struct Context<'a> {
    pub session: &'a Session,
    pub db: &'a Arc<Database>,
    pub catalog: &'a Catalog,
    pub rights: Rights<'a>,
}

impl Context<'_> {
    /// A definition, which is NULL to those who may not see it.
    pub fn definition<'t>(&self, object: &Object, text: &'t str) -> Option<&'t str> {
        self.rights.sees_definition(object).then_some(text)
    }
}

enum Source {
    Whole(fn(&Context) -> Rows),
    /// The rows of each object that the session may see.
    Objects(fn(&Context, &Arc<Object>) -> Option<Rows>),
}

pub struct View {
    pub(super) name: &'static str,
    pub(super) exists: fn(&Database) -> bool,
    permission: Option<&'static str>,
    columns: String,
    parsed: OnceLock<Result<Vec<Declared>>>,
    source: Source,
}

impl View {
    fn new(name: &'static str, columns: String, source: Source) -> Self {
        Self { name, exists: |_| true, permission: None, columns, parsed: OnceLock::new(), source }
    }

    pub fn whole(name: &'static str, columns: impl Into<String>, rows: fn(&Context) -> Rows) -> Self {
        Self::new(name, columns.into(), Source::Whole(rows))
    }

    /// The first column whose name ends in `object_id` must be the object's own id, so that it can be sought.
    pub fn per_object(
        name: &'static str,
        columns: impl Into<String>,
        rows: fn(&Context, &Arc<Object>) -> Option<Rows>,
    ) -> Self {
        Self::new(name, columns.into(), Source::Objects(rows))
    }

    pub fn needing(self, permission: &'static str) -> Self {
        Self { permission: Some(permission), ..self }
    }

    pub fn only_where(self, exists: fn(&Database) -> bool) -> Self {
        Self { exists, ..self }
    }

    pub fn authorize(&self, session: &Session, db: &Database) -> Result<()> {
        let rights = session.rights(db);
        match self.permission {
            Some(needed) if needed.contains("SERVER") && !rights.on_server(needed) => Err(SqlError::new(
                300,
                format!("{needed} permission was denied on object 'server', database 'master'."),
            )
            .with_class(14)),
            Some("SELECT") if !rights.on_database("SELECT") => Err(SqlError::new(
                229,
                format!("The SELECT permission was denied on the object '{}', database '{}'.", self.name, db.name),
            )
            .with_class(14)),
            Some(needed) if needed.contains("DATABASE") && !rights.on_database(needed) => {
                Err(SqlError::new(297, "The user does not have permission to perform this action."))
            }
            _ => Ok(()),
        }
    }

    fn columns(&self) -> Result<&[Declared]> {
        self.parsed.get_or_init(|| self.columns.split(", ").map(column).collect()).as_deref().map_err(Clone::clone)
    }

    pub fn fields(&self, collation: Collation) -> Result<Arc<[Field]>> {
        let codes = Collation::from_name(CODES)?;
        let field = |(field, _): &(Field, _)| {
            let is_code = field.name.ends_with("_desc") || matches!(field.ty, SqlType::Char(..));
            Field {
                ty: field.ty.with_collation(if is_code { codes } else { collation }).labelled(Label::Column),
                ..field.clone()
            }
        };
        Ok(self.columns()?.iter().map(field).collect())
    }

    pub fn object_column(&self) -> Option<usize> {
        let columns = self.columns().ok().filter(|_| matches!(self.source, Source::Objects(_)))?;
        columns.iter().position(|(field, _)| field.name.ends_with("object_id"))
    }

    pub fn rows(&self, session: &Session, db: &Arc<Database>, only: Option<i32>) -> Result<Vec<Row>> {
        let (columns, rights) = (self.columns()?, session.rights(db));
        let catalog = db.catalog();
        let context = Context { session, db, catalog: &catalog, rights };
        let row = |cells: Vec<Typed>| {
            let (mut cells, mut row) = (cells.into_iter(), Vec::with_capacity(columns.len()));
            let uneven = || SqlError::unsupported(format!("{}, whose rows do not match its columns", self.name));
            for (field, constant) in columns {
                row.push(match constant {
                    Some(constant) => constant.clone(),
                    None => cells.next().ok_or_else(uneven)?.into_cell(field.ty)?,
                });
            }
            if cells.next().is_none() { Ok(row.into()) } else { Err(uneven()) }
        };
        match self.source {
            Source::Whole(rows) => rows(&context).into_iter().map(row).collect(),
            Source::Objects(rows) => {
                let objects: Vec<_> =
                    only.map_or_else(|| catalog.objects().collect(), |id| catalog.get(id).into_iter().collect());
                let visible = |object| rows(&context, object).filter(|_| context.rights.sees(object));
                objects.into_iter().filter_map(visible).flatten().map(row).collect()
            }
        }
    }
}

fn column(text: &str) -> Result<Declared> {
    let (declaration, constant) =
        text.split_once(" = ").map_or((text, None), |(declaration, value)| (declaration, Some(value)));
    let mut words = declaration.split([' ', '(', ',', ')']).filter(|word| !word.is_empty());
    let (name, ty) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let sizes: Vec<_> = words.map(|size| size.parse().unwrap_or(-1)).collect();
    let ty = SqlType::from_name(ty, &sizes, 1, Collation::DEFAULT)?;
    let constant = constant.map(|value| if value == "NULL" { Ok(Value::Null) } else { ty.parse(value) }).transpose()?;
    Ok((Field::new(name, ty, true), constant))
}
