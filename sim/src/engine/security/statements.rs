//! The statements that make and change logins, users, roles and permissions.

use super::{Account, FIXED_ROLES, Principal, Principals, SERVER_PERMISSIONS, is_permission, not_permitted};
use crate::engine::Session;
use crate::engine::ddl::{cannot_find, next_id};
use crate::error::{Result, SqlError};
use crate::syntax::ast::{Securable, Security};

impl Session {
    pub fn security(&mut self, statement: &Security) -> Result<()> {
        match statement {
            Security::CreateLogin { name, password, database } => {
                self.require_sysadmin()?;
                let mut logins = self.engine.logins.write();
                if logins.get(name).is_some() {
                    return Err(SqlError::new(15025, format!("The server principal '{name}' already exists.")));
                }
                logins.add(name, password.clone()).database = database.clone().unwrap_or("master".into());
                Ok(())
            }
            Security::AlterLogin { name, password, enabled } => self.alter_login(name, |account| {
                account.password = password.clone().or(account.password.take());
                account.enabled = enabled.unwrap_or(account.enabled);
            }),
            Security::DropLogin(name) => {
                self.alter_login(name, |_| ())?;
                if self.engine.all_sessions().iter().any(|other| other.login.user.eq_ignore_ascii_case(name)) {
                    return Err(SqlError::new(
                        15434,
                        format!("Could not drop login '{name}' as the user is currently logged in."),
                    ));
                }
                self.engine.logins.write().0.remove(&name.to_lowercase());
                Ok(())
            }
            Security::Membership { server: true, role, member, add } if role.eq_ignore_ascii_case("sysadmin") => {
                self.alter_login(member, |account| account.sysadmin = *add)
            }
            Security::Membership { server: true, role, .. } => {
                Err(SqlError::unsupported(format!("the server role {role}")))
            }
            Security::Permit { granted, permissions, to, .. }
                if SERVER_PERMISSIONS.contains(&permissions[0].as_str()) =>
            {
                self.permit_on_server(*granted, permissions, to)
            }
            _ if !self.rights(&self.db).is_owner() => Err(not_permitted()),
            Security::CreateUser { name, login, schema } => {
                if let Some(login) = login.as_ref().filter(|login| self.engine.logins.read().get(login).is_none()) {
                    return Err(SqlError::new(
                        15007,
                        format!("'{login}' is not a valid login or you do not have permission."),
                    ));
                }
                self.add_principal(Principal {
                    name: name.clone(),
                    is_role: false,
                    login: login.clone(),
                    schema: schema.clone(),
                })
            }
            Security::CreateRole(name) => {
                self.add_principal(Principal { name: name.clone(), is_role: true, login: None, schema: None })
            }
            Security::DropPrincipal { name, if_exists } => match self.principal(name) {
                Err(_) if *if_exists => Ok(()),
                id => self.drop_principal(id?),
            },
            Security::Membership { role, member, add, .. } => {
                let pair = (self.principal(member)?, self.principal(role)?);
                self.set_entry(&self.db.clone(), |catalog| &mut catalog.principals.memberships, pair, add.then_some(()))
            }
            Security::Permit { granted, permissions, on, to } => self.permit(*granted, permissions, on, to),
        }
    }

    fn alter_login(&self, name: &str, change: impl FnOnce(&mut Account)) -> Result<()> {
        self.require_sysadmin()?;
        self.engine.logins.write().0.get_mut(&name.to_lowercase()).map(change).ok_or_else(|| no_principal(name))
    }

    fn principal(&self, name: &str) -> Result<i32> {
        self.db.catalog().principals.id(name).ok_or_else(|| no_principal(name))
    }

    fn add_principal(&mut self, principal: Principal) -> Result<()> {
        if self.principal(&principal.name).is_ok() {
            return Err(SqlError::new(
                15023,
                format!("User, group, or role '{}' already exists in the current database.", principal.name),
            ));
        }
        let id = next_id(&self.db.catalog().principals.members, 5..FIXED_ROLES);
        self.set_entry(&self.db.clone(), |catalog| &mut catalog.principals.members, id, Some(principal))
    }

    fn drop_principal(&mut self, id: i32) -> Result<()> {
        let db = self.db.clone();
        let Principals { memberships, permissions, .. } = db.catalog().principals.clone();
        for pair in memberships.into_keys().filter(|pair| pair.0 == id || pair.1 == id) {
            self.set_entry(&db, |catalog| &mut catalog.principals.memberships, pair, None)?;
        }
        for key in permissions.into_keys().filter(|key| key.0 == id) {
            self.set_entry(&db, |catalog| &mut catalog.principals.permissions, key, None)?;
        }
        self.set_entry(&db, |catalog| &mut catalog.principals.members, id, None)
    }

    fn permit_on_server(&mut self, granted: Option<bool>, permissions: &[String], to: &[String]) -> Result<()> {
        if self.db.id != 1 {
            return Err(SqlError::new(
                4621,
                "Permissions at the server scope can only be granted when the current database is master",
            ));
        }
        let change = |account: &mut Account| {
            account.permissions.retain(|name, _| !permissions.contains(name));
            account.permissions.extend(permissions.iter().filter_map(|name| Some((name.clone(), granted?))));
        };
        to.iter().try_for_each(|login| self.alter_login(login, change))
    }

    fn permit(&mut self, granted: Option<bool>, permissions: &[String], on: &Securable, to: &[String]) -> Result<()> {
        let db = self.db.clone();
        let target = match on {
            Securable::Ambient => (0, 0),
            Securable::Schema(name) => (3, db.catalog().schema_id(name).ok_or_else(|| cannot_find(name))?),
            Securable::Object(name) => (1, self.owned(name)?.1.id),
        };
        for permission in permissions.iter().map(|name| if name == "EXEC" { "EXECUTE" } else { name }) {
            if !is_permission(permission) {
                return Err(SqlError::unsupported(format!("the permission {permission}")));
            }
            for grantee in to {
                let key = (self.principal(grantee)?, target, permission.to_string());
                self.set_entry(&db, |catalog| &mut catalog.principals.permissions, key, granted)?;
            }
        }
        Ok(())
    }
}

fn no_principal(name: &str) -> SqlError {
    SqlError::new(
        15151,
        format!("Cannot find the principal '{name}', because it does not exist or you do not have permission."),
    )
}
