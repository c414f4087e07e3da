//! The system procedures that have nothing to do with change capture.

use super::Procedure;
use crate::api::Sink;
use crate::engine::ddl::cannot_find;
use crate::engine::schema::PropertyKey;
use crate::engine::{Kind, Object, Session, cells};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Name, Security};
use crate::syntax::parse_name;

fn rename(session: &mut Session, sink: &mut dyn Sink) -> Result<()> {
    let (old, new) = (session.text("@objname")?.unwrap_or_default(), session.text("@newname")?.unwrap_or_default());
    let kind = session.text("@objtype")?.map(|kind| kind.to_uppercase());
    let wrong = || {
        SqlError::new(15248, "Either the parameter @objname is ambiguous or the claimed @objtype is wrong.")
            .with_class(11)
    };
    let name = parse_name(&old).filter(|_| !new.is_empty()).ok_or_else(wrong)?;
    let parent = Name(name.0[..name.0.len() - 1].to_vec());
    session.atomically(|session| match (kind.as_deref(), session.owned(&name)) {
        (None | Some("OBJECT"), Ok((db, object))) => {
            if db.catalog().find(object.schema, &new).is_some_and(|other| other.id != object.id) {
                return Err(SqlError::new(
                    15335,
                    format!("Error: The new name '{new}' is already in use as a object name."),
                )
                .with_class(11));
            }
            let draft = session.draft_of(&db, if object.parent == 0 { object.id } else { object.parent })?;
            match (&object.kind, draft) {
                (Kind::Key(_), Some(draft)) => session.rename_index(draft, &object.name, &new),
                (Kind::Table(_), Some(mut draft)) => {
                    draft.object.name.clone_from(&new);
                    session.save(draft).map(drop)
                }
                _ => session
                    .put_object(
                        &db,
                        Object {
                            name: new.clone(),
                            system_named: false,
                            modified: db.local_time(),
                            ..(*object).clone()
                        },
                    )
                    .map(drop),
            }
        }
        (None | Some("COLUMN" | "INDEX"), _) if !parent.0.is_empty() => {
            let draft = session.draft(&parent).map_err(|_| wrong())?;
            match (kind.as_deref(), draft.current().find(name.object()).is_ok()) {
                (None | Some("COLUMN"), true) => session.rename_column(draft, name.object(), &new),
                (Some("COLUMN"), false) => Err(wrong()),
                _ => session.rename_index(draft, name.object(), &new),
            }
        }
        _ => Err(wrong()),
    })?;
    let caution = "Caution: Changing any part of an object name could break scripts and stored procedures.";
    sink.info(&SqlError::new(15477, caution).with_class(10));
    Ok(())
}

fn property_key(session: &Session) -> Result<PropertyKey> {
    let name = session.text("@name")?.unwrap_or_default();
    let Some(schema) = session.text("@level0name")? else {
        return session.rights(&session.db).require_definer(None).map(|()| (0, 0, 0, name));
    };
    let Some(object) = session.text("@level1name")? else {
        session.rights(&session.db).require_definer(None)?;
        return Ok((3, session.db.catalog().schema_id(&schema).ok_or_else(|| cannot_find(&schema))?, 0, name));
    };
    let (db, object) = session.owned(&Name::of(&[&schema, &object]))?;
    let Some(part) = session.text("@level2name")? else { return Ok((1, object.id, 0, name)) };
    let catalog = db.catalog();
    let found = match session.text("@level2type")?.unwrap_or_default().to_uppercase().as_str() {
        "COLUMN" => object
            .columns()
            .iter()
            .find(|column| catalog.same(&column.name, &part))
            .map(|column| (1, object.id, column.id)),
        "INDEX" => object
            .table()
            .and_then(|table| table.indexes.iter().find(|index| index.is_named(catalog.collation, &part)))
            .map(|index| (7, object.id, index.id)),
        _ => catalog.children(object.id).find(|child| catalog.same(&child.name, &part)).map(|child| (1, child.id, 0)),
    };
    let invalid = || {
        SqlError::new(
            15135,
            format!(
                "Object is invalid. Extended properties are not permitted on '{part}', or the object does not exist."
            ),
        )
    };
    found.map(|(class, major, minor)| (class, major, minor, name)).ok_or_else(invalid)
}

fn set_property(session: &mut Session, must_exist: bool, keep: bool) -> Result<()> {
    let (key, db) = (property_key(session)?, session.db.clone());
    match (db.catalog().properties.contains_key(&key), must_exist) {
        (true, false) => {
            return Err(SqlError::new(
                15233,
                format!("Property cannot be added. Property '{}' already exists.", key.3),
            ));
        }
        (false, true) => {
            return Err(SqlError::new(
                15217,
                format!("Property cannot be updated or deleted. Property '{}' does not exist.", key.3),
            ));
        }
        _ => {}
    }
    let value = keep.then(|| session.variable("@value").map(|value| value.value.clone())).transpose()?;
    session.atomically(|session| session.set_entry(&db, |catalog| &mut catalog.properties, key, value))
}

fn configure(session: &mut Session, sink: &mut dyn Sink) -> Result<()> {
    let (name, value) =
        (session.text("@configname")?.unwrap_or_default().to_lowercase(), session.variable("@configvalue")?.id());
    let engine = session.engine.clone();
    let matching: Vec<_> = engine
        .configuration
        .read()
        .iter()
        .enumerate()
        .filter(|(_, setting)| setting.name.to_lowercase().contains(&name))
        .map(|(place, _)| place)
        .collect();
    let (Some(value), [place]) = (value, &matching[..]) else {
        if matching.is_empty() || value.is_some() {
            return Err(SqlError::new(
                15123,
                format!("The configuration option '{name}' does not exist, or it may be an advanced option."),
            ));
        }
        let sql = "SELECT name, CONVERT(int, minimum) AS minimum, CONVERT(int, maximum) AS maximum, CONVERT(int, value) AS config_value,
                       CONVERT(int, value_in_use) AS run_value
                   FROM sys.configurations WHERE LOWER(name) LIKE N'%' + @1 + N'%' ORDER BY name";
        return session.internal_to(sql, cells![name], sink);
    };
    session.require_sysadmin()?;
    let setting = &mut engine.configuration.write()[*place];
    if !(setting.range.0..=setting.range.1).contains(&value) {
        return Err(SqlError::new(
            15129,
            format!("'{value}' is not a valid value for configuration option '{}'.", setting.name),
        ));
    }
    setting.value = value;
    Ok(())
}

fn membership(session: &mut Session, add: bool) -> Result<()> {
    let (role, member) =
        (session.text("@rolename")?.unwrap_or_default(), session.text("@membername")?.unwrap_or_default());
    session.atomically(|session| session.security(&Security::Membership { server: false, role, member, add }))
}

macro_rules! property_levels {
    ($first:literal) => {
        concat!(
            $first,
            ", @level0type varchar(128) = NULL, @level0name sysname = NULL, @level1type varchar(128) = NULL, \
             @level1name sysname = NULL, @level2type varchar(128) = NULL, @level2name sysname = NULL"
        )
    };
}

const PROPERTY: &str = property_levels!("@name sysname, @value sql_variant = NULL");

pub const PROCEDURES: &[Procedure] = &[
    Procedure::system("sp_rename", "@objname nvarchar(1035), @newname sysname, @objtype varchar(13) = NULL", rename),
    Procedure::system("sp_addextendedproperty", PROPERTY, |session, _| set_property(session, false, true)),
    Procedure::system("sp_updateextendedproperty", PROPERTY, |session, _| set_property(session, true, true)),
    Procedure::system("sp_dropextendedproperty", property_levels!("@name sysname"), |session, _| {
        set_property(session, true, false)
    }),
    Procedure::system("sp_configure", "@configname varchar(35) = NULL, @configvalue int = NULL", configure),
    Procedure::system("sp_addrolemember", "@rolename sysname, @membername sysname", |session, _| {
        membership(session, true)
    }),
    Procedure::system("sp_droprolemember", "@rolename sysname, @membername sysname", |session, _| {
        membership(session, false)
    }),
    Procedure::system(
        "sp_set_session_context",
        "@key sysname, @value sql_variant, @read_only bit = 0",
        |session, _| {
            let (key, value) = (session.text("@key")?.unwrap_or_default(), session.variable("@value")?.clone());
            session.context.insert(key, value);
            Ok(())
        },
    ),
];
