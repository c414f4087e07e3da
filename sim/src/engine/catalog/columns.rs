//! The views of columns, types, schemas and the other things in a database that are not objects.

use std::sync::Arc;

use super::{Context, Rows, View};
use crate::engine::bind::SYSNAME_ID;
use crate::engine::counter::Counter;
use crate::engine::schema::SYS;
use crate::engine::security::FIXED_ROLES;
use crate::engine::{Column, Object, Typed, cells};
use crate::types::SqlType;

const COLUMN: &str = "object_id int, name sysname, column_id int, system_type_id tinyint, user_type_id int, \
    max_length smallint, precision tinyint, scale tinyint, collation_name sysname, is_nullable bit, is_ansi_padded bit, \
    is_rowguidcol bit, is_identity bit, is_computed bit, is_filestream bit = 0, is_replicated bit = 0, \
    is_non_sql_subscribed bit = 0, is_merge_published bit = 0, is_dts_replicated bit = 0, is_xml_document bit = 0, \
    xml_collection_id int = 0, default_object_id int, rule_object_id int = 0, is_sparse bit, is_column_set bit, \
    generated_always_type tinyint, generated_always_type_desc nvarchar(60), encryption_type int = NULL, \
    encryption_type_desc nvarchar(64) = NULL, encryption_algorithm_name sysname = NULL, \
    column_encryption_key_id int = NULL, is_hidden bit, is_masked bit, graph_type int = NULL";
const TYPE: &str = "name sysname, system_type_id tinyint, user_type_id int, schema_id int, principal_id int = NULL, \
    max_length smallint, precision tinyint, scale tinyint, collation_name sysname, is_nullable bit, is_user_defined bit, \
    is_assembly_type bit, default_object_id int = 0, rule_object_id int = 0, is_table_type bit = 0";
const PROPERTY: &str =
    "class tinyint, class_desc nvarchar(60), major_id int, minor_id int, name sysname, value sql_variant";
const PERMISSION: &str = "class tinyint, class_desc nvarchar(60), major_id int, minor_id int = 0, grantee_principal_id int, \
    grantor_principal_id int = 1, permission_name nvarchar(128), state char(1), state_desc nvarchar(60)";
const PRINCIPAL: &str = "name sysname, principal_id int, type char(1), type_desc nvarchar(60), default_schema_name sysname, sid varbinary(85), is_fixed_role bit";

fn class_name(class: u8) -> &'static str {
    match class {
        0 => "DATABASE",
        1 => "OBJECT_OR_COLUMN",
        3 => "SCHEMA",
        _ => "INDEX",
    }
}

/// A row for each column that `more` has something to add to.
fn columns_with(context: &Context, object: &Object, more: impl Fn(&Column) -> Option<Vec<Typed>>) -> Option<Rows> {
    let row = |column: &Column| {
        let (more, ty, flags) = (more(column)?, column.ty, column.flags);
        let default = context.catalog.default_of(object.id, column.id);
        let generated = usize::from(flags.row_start) + 2 * usize::from(flags.row_end);
        let mut row = cells![
            object.id,
            &column.name,
            column.id,
            ty.system_type_id(),
            column.alias.unwrap_or(ty.user_type_id()),
            ty.max_length(),
            ty.precision(),
            ty.scale(),
            ty.collation().map(|collation| collation.to_string()),
            column.nullable,
            ty.is_string(),
            flags.row_guid,
            column.identity.is_some(),
            column.computed.is_some(),
            default.map_or(0, |(id, _)| id),
            flags.sparse,
            flags.column_set,
            generated,
            ["NOT_APPLICABLE", "AS_ROW_START", "AS_ROW_END"].get(generated).copied(),
            flags.hidden,
            column.mask.is_some(),
        ];
        row.extend(more);
        Some(row)
    };
    Some(object.columns().iter().filter_map(row).collect())
}

fn all_columns(context: &Context, object: &Arc<Object>) -> Option<Rows> {
    columns_with(context, object, |_| Some(vec![]))
}

pub fn views() -> Vec<View> {
    let extended = |name, columns: &str, rows| View::per_object(name, format!("{COLUMN}, {columns}"), rows);
    let identity =
        "seed_value sql_variant, increment_value sql_variant, last_value sql_variant, is_not_for_replication bit = 0";
    vec![
        View::per_object("sys.columns", COLUMN, all_columns),
        View::per_object("sys.all_columns", COLUMN, all_columns),
        extended(
            "sys.computed_columns",
            "definition nvarchar(max), uses_database_collation bit = 1, is_persisted bit",
            |context, object| {
                columns_with(context, object, |column| {
                    Some(cells![context.definition(object, &column.computed.as_ref()?.text), column.persisted])
                })
            },
        ),
        extended("sys.identity_columns", identity, |context, object| {
            columns_with(context, object, |column| {
                let (counter, number) = (column.identity.as_ref()?, |number| Counter::typed(column.ty, number));
                Some(cells![number(counter.start), number(counter.step), counter.last().map(number)])
            })
        }),
        extended("sys.masked_columns", "masking_function nvarchar(4000)", |context, object| {
            columns_with(context, object, |column| Some(cells![column.mask.as_ref()?]))
        }),
        View::per_object(
            "sys.periods",
            "name sysname = SYSTEM_TIME, period_type tinyint = 1, period_type_desc nvarchar(60) = SYSTEM_TIME_PERIOD, \
             object_id int, start_column_id int, end_column_id int",
            |_, object| {
                let (start, end) = object.table()?.period()?;
                Some(vec![cells![object.id, start.id, end.id]])
            },
        ),
        View::whole("sys.types", TYPE, types),
        View::whole("sys.schemas", "name sysname, schema_id int, principal_id int", |context| {
            context
                .catalog
                .schemas
                .iter()
                .map(|(id, name)| cells![name, *id, if (5..FIXED_ROLES).contains(id) { 1 } else { *id }])
                .collect()
        }),
        View::whole("sys.extended_properties", PROPERTY, |Context { catalog, rights, .. }| {
            let visible = |class: u8, id: i32| {
                [0, 3].contains(&class) || catalog.get(id).is_some_and(|object| rights.sees(object))
            };
            let properties = catalog.properties.iter().filter(|(key, _)| visible(key.0, key.1));
            properties
                .map(|(key, value)| {
                    cells![
                        key.0,
                        class_name(key.0),
                        key.1,
                        key.2,
                        &key.3,
                        Typed { ty: SqlType::Variant, value: value.clone() }
                    ]
                })
                .collect()
        }),
        View::whole(
            "sys.partition_functions",
            "name sysname, function_id int, type char(2) = R, fanout int, boundary_value_on_right bit",
            |context| {
                context
                    .catalog
                    .partition_functions
                    .iter()
                    .map(|(id, function)| cells![&function.name, *id, function.boundaries.len() + 1, function.right])
                    .collect()
            },
        ),
        View::whole(
            "sys.partition_schemes",
            "name sysname, data_space_id int, type char(2) = PS, function_id int",
            |context| {
                context
                    .catalog
                    .partition_schemes
                    .iter()
                    .map(|(id, (name, function))| cells![name, *id, *function])
                    .collect()
            },
        ),
        View::whole("sys.database_principals", PRINCIPAL, principals),
        View::whole("sys.database_role_members", "role_principal_id int, member_principal_id int", |context| {
            context.catalog.principals.memberships.keys().map(|(member, role)| cells![*role, *member]).collect()
        }),
        View::whole("sys.database_permissions", PERMISSION, |Context { catalog, rights, .. }| {
            let visible = catalog
                .principals
                .permissions
                .iter()
                .filter(|(key, _)| rights.is_owner() || rights.roles.contains(&key.0));
            let row = |((grantee, (class, id), name), granted): (&(i32, (u8, i32), String), &bool)| {
                let state = if *granted { "GRANT" } else { "DENY" };
                cells![*class, class_name(*class), *id, *grantee, name, &state[..1], state]
            };
            visible.map(row).collect()
        }),
    ]
}

/// Every type: its name, id, schema and base, and whether it allows NULL.
pub(super) fn all_types(catalog: &crate::engine::Catalog) -> Vec<(String, i32, i32, SqlType, bool)> {
    let system = SqlType::system_types(catalog.collation)
        .into_iter()
        .map(|ty| (ty.name().into(), ty.user_type_id(), SYS, ty, ty != SqlType::RowVersion));
    let sysname = ("sysname".into(), SYSNAME_ID, SYS, SqlType::SYSNAME.with_collation(catalog.collation), false);
    let aliases =
        catalog.types.iter().map(|(id, alias)| (alias.name.clone(), *id, alias.schema, alias.base, alias.nullable));
    system.chain([sysname]).chain(aliases).collect()
}

fn types(context: &Context) -> Rows {
    // An alias type is hidden from whoever has no permission on it, even if a column that they can read has it.
    let visible = |id: i32, schema: i32| {
        id <= SYSNAME_ID
            || context.rights.on_schema(schema, "VIEW DEFINITION")
            || context.rights.on_schema(schema, "REFERENCES")
    };
    let row = |(name, id, schema, ty, nullable): (String, i32, i32, SqlType, bool)| {
        let collation = ty.collation().map(|collation| collation.to_string());
        visible(id, schema).then(|| {
            cells![
                name,
                ty.system_type_id(),
                id,
                schema,
                ty.max_length(),
                ty.precision(),
                ty.scale(),
                collation,
                nullable,
                id > SYSNAME_ID,
                ty.is_clr()
            ]
        })
    };
    all_types(context.catalog).into_iter().filter_map(row).collect()
}

fn principals(context: &Context) -> Rows {
    let logins = context.session.engine.logins.read();
    let row = |(id, member): (&i32, &crate::engine::security::Principal)| {
        let (code, description) = if member.is_role { ("R", "DATABASE_ROLE") } else { ("S", "SQL_USER") };
        let schema = member.schema.as_deref().or((!member.is_role).then_some("dbo"));
        let sid = member.login.as_ref().and_then(|login| logins.get(login)).map(|account| account.id.to_le_bytes());
        cells![&member.name, *id, code, description, schema, sid.as_ref().map(|sid| &sid[..]), *id >= FIXED_ROLES]
    };
    context.catalog.principals.members.iter().map(row).collect()
}
