//! Who may do what. A DENY at any level beats every GRANT, and binds everyone but sysadmin and dbo.

mod statements;

use std::collections::BTreeMap;

use super::schema::DBO;
use super::{Database, Object, Session};
use crate::api::Login;
use crate::error::{Result, SqlError};

pub const FIXED_ROLES: i32 = 16_384;
const PUBLIC: i32 = 0;
const GUEST: i32 = 2;
const OWNER: i32 = FIXED_ROLES;
const DDL_ADMIN: i32 = FIXED_ROLES + 3;
const READER: i32 = FIXED_ROLES + 6;
const WRITER: i32 = FIXED_ROLES + 7;
const DENIED_READER: i32 = FIXED_ROLES + 8;
const DENIED_WRITER: i32 = FIXED_ROLES + 9;

const SERVER_PERMISSIONS: &[&str] = &[
    "VIEW SERVER STATE",
    "VIEW SERVER PERFORMANCE STATE",
    "VIEW SERVER SECURITY STATE",
    "VIEW ANY DEFINITION",
    "VIEW ANY DATABASE",
    "CONNECT SQL",
    "ALTER ANY CONNECTION",
    "CREATE ANY DATABASE",
];
const OBJECT_PERMISSIONS: &[&str] =
    &["SELECT", "INSERT", "UPDATE", "DELETE", "EXECUTE", "REFERENCES", "ALTER", "CONTROL", "VIEW DEFINITION"];
const DATABASE_PERMISSIONS: &[&str] = &[
    "CONNECT",
    "UNMASK",
    "CREATE TABLE",
    "VIEW DATABASE STATE",
    "VIEW DATABASE PERFORMANCE STATE",
    "SHOWPLAN",
    "VIEW SECURITY DEFINITION",
    "ALTER ANY SECURITY POLICY",
];

#[derive(Clone)]
pub struct Account {
    pub id: i32,
    pub name: String,
    password: Option<String>,
    pub enabled: bool,
    pub sysadmin: bool,
    pub database: String,
    permissions: BTreeMap<String, bool>,
}

/// By name in lower case.
pub struct Logins(pub BTreeMap<String, Account>);

impl Logins {
    pub fn new(password: &str) -> Self {
        let mut logins = Self(BTreeMap::new());
        let sa = logins.add("sa", Some(password.into()));
        (sa.id, sa.sysadmin) = (1, true);
        logins
    }

    fn add(&mut self, name: &str, password: Option<String>) -> &mut Account {
        let id = self.0.values().map(|account| account.id).max().unwrap_or(0).max(255) + 1;
        let (database, permissions) = ("master".into(), BTreeMap::new());
        let account =
            Account { id, name: name.into(), password, enabled: true, sysadmin: false, database, permissions };
        self.0.entry(name.to_lowercase()).or_insert(account)
    }

    pub fn get(&self, name: &str) -> Option<&Account> {
        self.0.get(&name.to_lowercase())
    }

    /// Gives the login's name and default database. A user whom the protocol vouches for, and who has no login yet,
    /// becomes a sysadmin.
    pub(super) fn authenticate(&mut self, login: &Login) -> Result<(String, String)> {
        if login.password.is_none() && !login.user.is_empty() && self.get(&login.user).is_none() {
            self.add(&login.user, None).sysadmin = true;
        }
        let failed = |number, reason| {
            SqlError::new(number, format!("Login failed for user '{}'.{reason}", login.user)).with_class(14)
        };
        let account =
            self.get(&login.user).filter(|account| login.password.is_none() || account.password == login.password);
        match account.filter(|account| account.permissions.get("CONNECT SQL") != Some(&false)) {
            Some(account) if account.enabled => Ok((account.name.clone(), account.database.clone())),
            Some(_) => Err(failed(18470, " Reason: The account is disabled.")),
            None => Err(failed(18456, "")),
        }
    }
}

#[derive(Clone)]
pub struct Principal {
    pub name: String,
    pub is_role: bool,
    pub login: Option<String>,
    pub schema: Option<String>,
}

/// A class and an id, as in `sys.database_permissions`: 0 the database, 1 an object, 3 a schema.
pub type Target = (u8, i32);

#[derive(Clone)]
pub struct Principals {
    pub members: BTreeMap<i32, Principal>,
    /// Pairs of a member and a role.
    pub memberships: BTreeMap<(i32, i32), ()>,
    /// By grantee, target and permission; `false` is a DENY.
    pub permissions: BTreeMap<(i32, Target, String), bool>,
}

impl Principals {
    pub fn new() -> Self {
        let built_in = (0..).zip(["public", "dbo", "guest", "INFORMATION_SCHEMA", "sys"]);
        let first = (OWNER..).zip(["db_owner", "db_accessadmin", "db_securityadmin", "db_ddladmin"]);
        let rest = (READER - 1..).zip([
            "db_backupoperator",
            "db_datareader",
            "db_datawriter",
            "db_denydatareader",
            "db_denydatawriter",
        ]);
        let principal = |(id, name): (i32, &str)| {
            (id, Principal { name: name.into(), is_role: id == PUBLIC || id >= FIXED_ROLES, login: None, schema: None })
        };
        Self {
            members: built_in.chain(first).chain(rest).map(principal).collect(),
            memberships: [((DBO, OWNER), ())].into(),
            permissions: BTreeMap::new(),
        }
    }

    pub fn id(&self, name: &str) -> Option<i32> {
        self.members.iter().find(|(_, member)| member.name.eq_ignore_ascii_case(name)).map(|(id, _)| *id)
    }

    /// The principal itself, and every role that it is in.
    pub fn roles_of(&self, principal: i32) -> Vec<i32> {
        let (mut roles, mut place) = (vec![PUBLIC, principal], 0);
        while let Some(&member) = roles.get(place) {
            let direct = self.memberships.range((member, 0)..(member + 1, 0)).map(|((_, role), ())| *role);
            roles.extend(direct.filter(|role| !roles.contains(role)).collect::<Vec<_>>());
            place += 1;
        }
        roles
    }
}

/// A session's standing in one database.
pub struct Rights<'a> {
    db: &'a Database,
    pub sysadmin: bool,
    pub user: Option<i32>,
    /// The default schema.
    pub schema: i32,
    pub roles: Vec<i32>,
    server: BTreeMap<String, bool>,
}

impl Rights<'_> {
    pub fn is_owner(&self) -> bool {
        self.sysadmin || self.roles.contains(&OWNER)
    }

    pub fn on_server(&self, permission: &str) -> bool {
        let wider = if permission.starts_with("VIEW SERVER") { "VIEW SERVER STATE" } else { permission };
        let states = [permission, wider].map(|name| self.server.get(name).copied());
        self.sysadmin || states.contains(&Some(true)) && !states.contains(&Some(false))
    }

    /// `None` if nothing is said of the permission.
    fn decide(&self, permission: &str, targets: &[Target]) -> Option<bool> {
        if self.sysadmin {
            return Some(true);
        }
        let (wider, by_server) = match permission {
            "VIEW DATABASE PERFORMANCE STATE" => {
                ("VIEW DATABASE STATE", self.on_server("VIEW SERVER PERFORMANCE STATE"))
            }
            "VIEW DATABASE STATE" => (permission, self.on_server("VIEW SERVER STATE")),
            "VIEW DEFINITION" => (permission, self.on_server("VIEW ANY DEFINITION")),
            _ => (permission, false),
        };
        let (catalog, mut states) = (self.db.catalog(), vec![]);
        for (role, target) in
            self.roles.iter().flat_map(|role| targets.iter().chain(&[(0, 0)]).map(move |target| (*role, *target)))
        {
            let given = catalog
                .principals
                .permissions
                .range((role, target, String::new())..)
                .take_while(|(key, _)| (key.0, key.1) == (role, target));
            states.extend(
                given
                    .filter(|(key, _)| [permission, wider, "CONTROL"].contains(&key.2.as_str()))
                    .map(|(_, granted)| *granted),
            );
        }
        states.extend(self.roles.iter().filter_map(|role| match (*role, permission) {
            (OWNER, _)
            | (READER, "SELECT")
            | (WRITER, "INSERT" | "UPDATE" | "DELETE")
            | (DDL_ADMIN, "ALTER" | "CREATE TABLE") => Some(true),
            (DENIED_READER, "SELECT") | (DENIED_WRITER, "INSERT" | "UPDATE" | "DELETE") => Some(false),
            _ => None,
        }));
        states.extend((by_server || self.db.is_temporary()).then_some(true));
        states.into_iter().min()
    }

    pub fn on_database(&self, permission: &str) -> bool {
        self.decide(permission, &[]) == Some(true)
    }

    pub fn on_schema(&self, schema: i32, permission: &str) -> bool {
        self.decide(permission, &[(3, schema)]) == Some(true)
    }

    fn decide_object(&self, object: &Object, permission: &str) -> Option<bool> {
        self.decide(permission, &[(1, if object.parent == 0 { object.id } else { object.parent }), (3, object.schema)])
    }

    pub fn on_object(&self, object: &Object, permission: &str) -> bool {
        self.decide_object(object, permission) == Some(true)
    }

    /// The catalog shows only the objects on which one has some permission.
    pub fn sees(&self, object: &Object) -> bool {
        let any = || OBJECT_PERMISSIONS.iter().any(|permission| self.on_object(object, permission));
        self.decide_object(object, "VIEW DEFINITION").unwrap_or_else(any)
    }

    pub fn sees_definition(&self, object: &Object) -> bool {
        self.decide_object(object, "VIEW DEFINITION").unwrap_or_else(|| self.may_alter(object))
    }

    pub fn may_alter(&self, object: &Object) -> bool {
        self.on_object(object, "ALTER")
    }

    pub fn require_definer(&self, schema: Option<i32>) -> Result<()> {
        let allowed = schema.map_or_else(|| self.on_database("ALTER"), |schema| self.on_schema(schema, "ALTER"));
        let denied =
            || SqlError::new(262, format!("CREATE permission denied in database '{}'.", self.db.name)).with_class(14);
        allowed.then_some(()).ok_or_else(denied)
    }
}

pub fn not_permitted() -> SqlError {
    SqlError::new(15247, "User does not have permission to perform this action.")
}

impl Session {
    pub fn rights<'a>(&self, db: &'a Database) -> Rights<'a> {
        let (login, logins) = (&self.presence.login.user, self.engine.logins.read());
        let account = logins.get(login);
        if self.frame.internal || account.is_some_and(|account| account.sysadmin) {
            return Rights { db, sysadmin: true, user: Some(DBO), schema: DBO, roles: vec![], server: BTreeMap::new() };
        }
        let server = account.map(|account| account.permissions.clone()).unwrap_or_default();
        drop(logins);
        let catalog = db.catalog();
        let found = catalog
            .principals
            .members
            .iter()
            .find(|(_, member)| member.login.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(login)));
        let user = found.map(|(id, _)| *id).or(db.is_system().then_some(GUEST));
        let schema = found.and_then(|(_, member)| catalog.schema_id(member.schema.as_ref()?)).unwrap_or(DBO);
        let roles = user.map(|user| catalog.principals.roles_of(user)).unwrap_or_default();
        let mut rights = Rights { db, sysadmin: false, user, schema, roles, server };
        rights.user = user.filter(|_| rights.decide("CONNECT", &[]) != Some(false));
        rights
    }

    pub fn require(&self, db: &Database, object: &Object, permission: &str) -> Result<()> {
        if self.rights(db).on_object(object, permission) {
            return Ok(());
        }
        Err(SqlError::new(
            229,
            format!(
                "The {permission} permission was denied on the object '{}', database '{}', schema '{}'.",
                object.name,
                db.name,
                db.catalog().schema_name(object.schema)
            ),
        )
        .with_class(14))
    }

    pub fn require_sysadmin(&self) -> Result<()> {
        self.rights(&self.db).sysadmin.then_some(()).ok_or_else(not_permitted)
    }
}

pub fn is_permission(name: &str) -> bool {
    [SERVER_PERMISSIONS, DATABASE_PERMISSIONS, OBJECT_PERMISSIONS].iter().any(|names| names.contains(&name))
}
