//! Functions of the catalog and of the session. What the session may not see is NULL, as if it did not exist.

use std::sync::Arc;

use super::columns::all_types;
use super::{Args, Builtin};
use crate::engine::counter::Counter;
use crate::engine::faults::Platform;
use crate::engine::security::is_permission;
use crate::engine::typed::{LONG_TEXT, TEXT};
use crate::engine::{Database, Kind, Object, Session, Typed};
use crate::error::{Result, SqlError};
use crate::syntax::parse_name;
use crate::types::SqlType::{self, Int, SmallInt};

const NAME: SqlType = SqlType::SYSNAME;
const IDENTITY: SqlType = SqlType::Numeric(38, 0);

pub(super) fn id(arg: &Typed) -> Option<i32> {
    arg.to(Int).ok()?.as_int()?.try_into().ok()
}

impl Session {
    pub(super) fn object_named(&self, name: &Typed) -> Option<(Arc<Database>, Arc<Object>)> {
        self.lookup(&parse_name(&name.text()?)?).ok()?.filter(|(db, object)| self.rights(db).sees(object))
    }

    /// The arguments are an object's id and perhaps its database's.
    pub(super) fn object_numbered(&self, args: Args) -> Option<(Arc<Database>, Arc<Object>)> {
        let db = self.database_numbered(args.get(1))?;
        let object = db.catalog().get(id(&args[0])?).cloned().filter(|object| self.rights(&db).sees(object))?;
        Some((db, object))
    }

    fn database_numbered(&self, number: Option<&Typed>) -> Option<Arc<Database>> {
        let Some(number) = number else { return Some(self.db.clone()) };
        self.engine.all_databases().into_iter().find(|db| Some(db.id) == id(number))
    }

    /// The `@@` variables.
    pub fn global_variable(&self, name: &str) -> Option<Typed> {
        let count = |count: u64| i32::try_from(count).unwrap_or(i32::MAX).into();
        Some(match name.strip_prefix("@@")? {
            "rowcount" => count(self.row_count),
            "error" => self.last_error.into(),
            "trancount" => self.transaction_depth().into(),
            "spid" => (self.id as i16).into(),
            "identity" => identity(self.last_identity),
            "nestlevel" => count(self.frame.level as u64),
            "procid" => self.frame.module.unwrap_or(0).into(),
            "lock_timeout" => (self.settings.lock_timeout as i32).into(),
            "textsize" => self.settings.text_size.into(),
            "options" => {
                (5496 | i32::from(self.settings.no_count) << 9 | i32::from(self.settings.abort_on_error) << 14).into()
            }
            "dbts" => self.db.row_version.load(std::sync::atomic::Ordering::Relaxed).to_be_bytes()[..].into(),
            "max_precision" => 38_u8.into(),
            "datefirst" => 7_u8.into(),
            "language" => "us_english".into(),
            "servername" => super::properties::SERVER_NAME.into(),
            "servicename" => "MSSQLSERVER".into(),
            "version" => super::properties::banner(&self.db).into(),
            _ => return None,
        })
    }
}

fn identity(number: Option<i128>) -> Typed {
    number.map_or(Typed { ty: IDENTITY, ..Typed::NULL }, |number| Counter::typed(IDENTITY, number))
}

fn object_id(session: &Session, args: Args) -> Option<i32> {
    let wanted =
        |code: &str| args.get(1).and_then(Typed::text).is_none_or(|wanted| wanted.trim().eq_ignore_ascii_case(code));
    if let Some((_, object)) = session.object_named(&args[0]) {
        return wanted(object.type_code().0).then_some(object.id);
    }
    let name = parse_name(&args[0].text()?)?;
    let db = session.database_of(&name).ok()?;
    let built_in = super::view(&db, &name).is_some() && wanted("V")
        || super::procedure(session, &db, &name).is_some() && wanted("P");
    // The server's own objects have negative ids.
    built_in.then(|| {
        -name.object().to_lowercase().bytes().fold(1, |hash, byte| (hash * 31 + i32::from(byte)) % 1_000_003) - 1
    })
}

fn object_definition(session: &Session, args: Args) -> Option<String> {
    let (_, object) =
        session.object_numbered(args).filter(|(db, object)| session.rights(db).sees_definition(object))?;
    match &object.kind {
        Kind::Module { text, .. } => Some(text.clone()),
        Kind::Check { test: definition, .. } | Kind::Default { value: definition, .. } => Some(definition.text.clone()),
        _ => None,
    }
}

/// A hosted server is known by the database that its provider keeps there.
fn database_id(session: &Session, args: Args) -> Option<i32> {
    let Some(name) = args.first() else { return Some(session.db.id) };
    match (name.text()?.as_str(), session.db.behaviour.read().platform) {
        ("rdsadmin", Platform::Rds) | ("gcloud_cloudsqladmin", Platform::CloudSql) => Some(i16::MAX.into()),
        (name, _) => session.engine.database(name).map(|db| db.id),
    }
}

fn counter(session: &Session, table: &Typed, read: fn(&Counter) -> i128) -> Typed {
    identity(session.object_named(table).and_then(|(_, object)| Some(read(object.table()?.identity()?.1))))
}

fn user_id(session: &Session, args: Args) -> Option<i32> {
    args.first()
        .map_or_else(|| session.rights(&session.db).user, |name| session.db.catalog().principals.id(&name.text()?))
}

fn user_name(session: &Session, args: Args) -> Option<String> {
    let user = args.first().map_or_else(|| session.rights(&session.db).user, id)?;
    Some(session.db.catalog().principals.members.get(&user)?.name.clone())
}

fn login(session: &Session, name: Option<&Typed>) -> Option<crate::engine::security::Account> {
    session.engine.logins.read().get(&name.map_or(Some(session.presence.login.user.clone()), Typed::text)?).cloned()
}

fn is_member(session: &Session, args: Args) -> Option<bool> {
    let (role, member) = (user_id(session, &args[..1])?, user_id(session, &args[1..])?);
    Some(session.db.catalog().principals.roles_of(member).contains(&role))
}

fn is_server_member(session: &Session, args: Args) -> Option<bool> {
    let (role, sysadmin) = (args[0].text()?.to_lowercase(), login(session, args.get(1))?.sysadmin);
    let fixed = [
        "sysadmin",
        "serveradmin",
        "securityadmin",
        "processadmin",
        "setupadmin",
        "bulkadmin",
        "diskadmin",
        "dbcreator",
    ];
    if role == "public" { Some(true) } else { fixed.contains(&role.as_str()).then_some(sysadmin) }
}

fn has_permission(session: &Session, args: Args) -> Option<bool> {
    let permission = args[2].text().map(|name| name.to_uppercase()).filter(|name| is_permission(name))?;
    let rights = session.rights(&session.db);
    let plain = || args[0].text().and_then(|name| Some(parse_name(&name)?.object().to_string()));
    Some(match args[1].text().unwrap_or("SERVER".into()).to_uppercase().as_str() {
        "SERVER" => rights.on_server(&permission),
        "DATABASE" => {
            let db = plain().map_or(Some(session.db.clone()), |name| session.engine.database(&name));
            db.is_some_and(|db| session.rights(&db).on_database(&permission))
        }
        "SCHEMA" => {
            session.db.catalog().schema_id(&plain()?).is_some_and(|schema| rights.on_schema(schema, &permission))
        }
        "OBJECT" => {
            let found = session.lookup(&parse_name(&args[0].text()?)?).ok().flatten();
            found.is_some_and(|(db, object)| session.rights(&db).on_object(&object, &permission))
        }
        _ => return None,
    })
}

fn caught(session: &Session, read: fn(&SqlError) -> Typed) -> Result<Typed> {
    Ok(session.caught.last().map(read).into())
}

/// A function that cannot fail.
macro_rules! plain {
    ($name:literal, $arity:expr, $ty:expr, $body:expr) => {
        Builtin::new($name, $arity, $ty, |session, args| {
            let body: fn(&Session, Args) -> _ = $body;
            Ok(body(session, args).into())
        })
    };
}

pub const FUNCTIONS: &[Builtin] = &[
    plain!("OBJECT_ID", 1..=2, Int, object_id),
    plain!("OBJECT_NAME", 1..=2, NAME, |session, args| session
        .object_numbered(args)
        .map(|(_, object)| object.name.clone())),
    plain!("OBJECT_SCHEMA_NAME", 1..=2, NAME, |session, args| {
        session.object_numbered(args).map(|(db, object)| db.catalog().schema_name(object.schema).to_string())
    }),
    plain!("OBJECT_DEFINITION", 1..=1, LONG_TEXT, object_definition),
    plain!("COL_NAME", 2..=2, NAME, |session, args| {
        let (_, object) = session.object_numbered(&args[..1])?;
        object.columns().iter().find(|column| Some(column.id) == id(&args[1])).map(|column| column.name.clone())
    }),
    plain!("COL_LENGTH", 2..=2, SmallInt, |session, args| {
        let ((db, object), name) = (session.object_named(&args[0])?, args[1].text()?);
        object
            .columns()
            .iter()
            .find(|column| db.catalog().same(&column.name, &name))
            .map(|column| column.ty.max_length())
    }),
    plain!("SCHEMA_NAME", 0..=1, NAME, |session, args| {
        let schema = args.first().map_or_else(|| Some(session.rights(&session.db).schema), id)?;
        session.db.catalog().schemas.get(&schema).cloned()
    }),
    plain!("SCHEMA_ID", 0..=1, Int, |session, args| {
        args.first().map_or_else(
            || Some(session.rights(&session.db).schema),
            |name| session.db.catalog().schema_id(&name.text()?),
        )
    }),
    plain!("TYPE_NAME", 1..=1, NAME, |session, args| {
        let wanted = id(&args[0])?;
        all_types(&session.db.catalog()).into_iter().find(|ty| ty.1 == wanted).map(|ty| ty.0)
    }),
    plain!("TYPE_ID", 1..=1, Int, |session, args| {
        let name = parse_name(&args[0].text()?)?;
        all_types(&session.db.catalog()).into_iter().find(|ty| ty.0.eq_ignore_ascii_case(name.object())).map(|ty| ty.1)
    }),
    plain!("DB_NAME", 0..=1, NAME, |session, args| session.database_numbered(args.first()).map(|db| db.name.clone())),
    plain!("DB_ID", 0..=1, Int, database_id),
    plain!("HAS_DBACCESS", 1..=1, Int, |session, args| args[0].text().map(|name| session.open_database(&name).is_ok())),
    plain!("IDENT_CURRENT", 1..=1, IDENTITY, |session, args| counter(session, &args[0], Counter::current)),
    plain!("IDENT_SEED", 1..=1, IDENTITY, |session, args| counter(session, &args[0], |counter| counter.start)),
    plain!("IDENT_INCR", 1..=1, IDENTITY, |session, args| counter(session, &args[0], |counter| counter.step)),
    plain!("SCOPE_IDENTITY", 0..=0, IDENTITY, |session, _| identity(session.frame.scope_identity)),
    plain!("ROWCOUNT_BIG", 0..=0, SqlType::BigInt, |session, _| session.row_count),
    plain!("XACT_STATE", 0..=0, SmallInt, |session, _| {
        session.transaction.as_ref().map_or(0, |txn| if txn.doomed { -1 } else { txn.depth.min(1) })
    }),
    plain!("CURRENT_TRANSACTION_ID", 0..=0, SqlType::BigInt, |session, _| session
        .transaction
        .as_ref()
        .map(|txn| txn.stamp.id)),
    plain!("SESSION_CONTEXT", 1..=1, SqlType::Variant, |session, args| session.context.get(&args[0].text()?).cloned()),
    plain!("USER_NAME", 0..=1, NAME, user_name),
    plain!("USER_ID", 0..=1, Int, user_id),
    plain!("DATABASE_PRINCIPAL_ID", 0..=1, Int, user_id),
    plain!("SUSER_SNAME", 0..=0, NAME, |session, _| session.presence.login.user.clone()),
    plain!("SUSER_NAME", 0..=0, NAME, |session, _| session.presence.login.user.clone()),
    plain!("ORIGINAL_LOGIN", 0..=0, NAME, |session, _| session.presence.login.user.clone()),
    plain!("SUSER_ID", 0..=1, Int, |session, args| login(session, args.first()).map(|account| account.id)),
    plain!("HOST_NAME", 0..=0, NAME, |session, _| session.presence.login.host.clone()),
    plain!("APP_NAME", 0..=0, NAME, |session, _| session.presence.login.application.clone()),
    plain!("IS_MEMBER", 1..=1, Int, is_member),
    plain!("IS_ROLEMEMBER", 1..=2, Int, is_member),
    plain!("IS_SRVROLEMEMBER", 1..=2, Int, is_server_member),
    plain!("HAS_PERMS_BY_NAME", 3..=5, Int, has_permission),
    Builtin::new("ERROR_NUMBER", 0..=0, Int, |session, _| caught(session, |error| error.number.into())),
    Builtin::new("ERROR_SEVERITY", 0..=0, Int, |session, _| caught(session, |error| error.class.into())),
    Builtin::new("ERROR_STATE", 0..=0, Int, |session, _| caught(session, |error| error.state.into())),
    Builtin::new("ERROR_MESSAGE", 0..=0, TEXT, |session, _| caught(session, |error| error.message.as_str().into())),
];
