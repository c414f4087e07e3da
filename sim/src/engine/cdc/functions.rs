//! The `sys.fn_cdc_*` functions, and the ones that each capture instance gets.

use super::Lsn;
use crate::engine::catalog::{Args, Builtin};
use crate::engine::{Column, Session, Typed, cells};
use crate::error::{Result, SqlError};
use crate::syntax::bracket;
use crate::types::SqlType;

pub(super) const ALL_CHANGES: &str = "fn_cdc_get_all_changes_";
pub(super) const NET_CHANGES: &str = "fn_cdc_get_net_changes_";

/// The T-SQL that creates an instance's functions. Their first branch returns nothing: it is there to check the range.
pub(super) fn definitions(instance: &str, columns: &[&Column], key: Option<&Vec<&Column>>) -> Vec<String> {
    let list = |columns: &[&Column]| columns.iter().map(|column| bracket(&column.name)).collect::<Vec<_>>().join(", ");
    let (data, table) = (list(columns), bracket(&format!("{instance}_CT")));
    let rows = format!("cdc.{table} WITH (NOLOCK) WHERE [__$start_lsn] BETWEEN @from_lsn AND @to_lsn");
    let function = |prefix: &str, net: u8, leading: &str, query: String| {
        let name = bracket(&format!("{prefix}{instance}"));
        let create = format!(
            "CREATE FUNCTION cdc.{name} (@from_lsn binary(10), @to_lsn binary(10), @row_filter_option nvarchar(30)) RETURNS TABLE RETURN
             SELECT {leading}, {data} FROM (SELECT 1 AS [__$failed]
                 WHERE sys.fn_cdc_check_parameters(N'{}', @from_lsn, @to_lsn, @row_filter_option, {net}) = 0) AS checked CROSS JOIN cdc.{table}
             UNION ALL {query}",
            instance.replace('\'', "''")
        );
        [create, format!("GRANT SELECT ON cdc.{name} TO public")]
    };
    let leading = "[__$start_lsn], [__$seqval], [__$operation], [__$update_mask]";
    let all = format!(
        "SELECT {leading}, {data} FROM {rows} AND ([__$operation] <> 3 OR LOWER(@row_filter_option) = N'all update old')"
    );
    let net = key.map(|key| {
        let window = |way: &str| format!("OVER (PARTITION BY {} ORDER BY [__$start_lsn] {way}, [__$command_id] {way}, [__$operation] {way})", list(key));
        let query = format!(
            "SELECT [__$start_lsn], CASE WHEN [__$operation] = 1 THEN 1 WHEN LOWER(@row_filter_option) = N'all with merge' THEN 5
                 WHEN [__$first] = 2 THEN 2 ELSE 4 END, NULL, {data}
             FROM (SELECT *, FIRST_VALUE([__$operation]) {} AS [__$first], ROW_NUMBER() {} AS [__$back] FROM {rows}) AS changes
             WHERE [__$back] = 1 AND NOT ([__$first] = 2 AND [__$operation] = 1)",
            window("ASC"),
            window("DESC")
        );
        function(NET_CHANGES, 1, "[__$start_lsn], [__$operation], [__$update_mask]", query)
    });
    [function(ALL_CHANGES, 0, leading, all)].into_iter().chain(net).flatten().collect()
}

impl Session {
    /// An instance's change table and low watermark, if it exists and the session may read its changes.
    pub(super) fn permitted_instance(&mut self, name: &Typed) -> Result<Option<(i32, Typed)>> {
        let sql = "SELECT object_id, source_object_id, start_lsn FROM cdc.change_tables WHERE capture_instance = CONVERT(sysname, @1) COLLATE DATABASE_DEFAULT";
        let Some(row) = self.internal(sql, vec![name.clone()])?.pop() else { return Ok(None) };
        let (id, rights) = (row[0].id().unwrap_or(0), self.rights(&self.db));
        let reads = row[1].id().and_then(|source| self.db.table(source)).is_some_and(|source| {
            let role = source
                .captures
                .iter()
                .find(|instance| instance.change_table == id)
                .and_then(|instance| instance.role.as_ref());
            let member = role.is_none_or(|role| {
                self.db.catalog().principals.id(role).is_some_and(|role| rights.roles.contains(&role))
            });
            member && rights.on_object(&source.object, "SELECT")
        });
        Ok((reads || rights.is_owner()).then(|| (id, row[2].clone())))
    }
}

fn lsn(arg: &Typed) -> Result<Option<Lsn>> {
    Ok(Lsn::of(&arg.to(Lsn::TYPE)?))
}

fn max_lsn(session: &mut Session, _: Args) -> Result<Typed> {
    session.internal_value("SELECT MAX(start_lsn) FROM cdc.lsn_time_mapping", vec![])
}

fn min_lsn(session: &mut Session, args: Args) -> Result<Typed> {
    Ok(session.permitted_instance(&args[0])?.map_or(Lsn::default().into(), |(_, lsn)| lsn))
}

fn check_parameters(session: &mut Session, args: Args) -> Result<Typed> {
    let (min, max) =
        (lsn(&min_lsn(session, args)?)?.filter(|min| *min != Lsn::default()), lsn(&max_lsn(session, args)?)?);
    let (bounds, option) =
        ([min, lsn(&args[1])?, lsn(&args[2])?, max], args[3].text().unwrap_or_default().trim().to_lowercase());
    let net = args[4].int() == Some(1);
    if net && option == "all with mask" {
        return Err(SqlError::unsupported("net changes with a mask"));
    }
    if min.is_some()
        && bounds.is_sorted()
        && ["all", if net { "all with merge" } else { "all update old" }].contains(&option.as_str())
    {
        return Ok(true.into());
    }
    let prefix = if net { NET_CHANGES } else { ALL_CHANGES };
    Err(SqlError::new(
        313,
        format!("An insufficient number of arguments were supplied for the procedure or function cdc.{prefix} ... ."),
    ))
}

fn time_to_lsn(session: &mut Session, args: Args) -> Result<Typed> {
    let (test, way) = match args[0].text().unwrap_or_default().trim().to_lowercase().as_str() {
        "largest less than" => ("<", "DESC"),
        "largest less than or equal" => ("<=", "DESC"),
        "smallest greater than" => (">", "ASC"),
        "smallest greater than or equal" => (">=", "ASC"),
        _ => return Ok(Typed::NULL),
    };
    let sql = format!(
        "SELECT TOP (1) start_lsn FROM cdc.lsn_time_mapping WHERE tran_end_time {test} CONVERT(datetime, @1) ORDER BY tran_end_time {way}, start_lsn {way}"
    );
    session.internal_value(&sql, vec![args[1].clone()])
}

fn column_ordinal(session: &mut Session, args: Args) -> Result<Typed> {
    let id = session.permitted_instance(&args[0])?.map(|(id, _)| id);
    session.internal_value(
        "SELECT column_ordinal FROM cdc.captured_columns WHERE object_id = @1 AND column_name = @2",
        cells![id, args[1].clone()],
    )
}

fn is_bit_set(ordinal: &Typed, mask: &Typed) -> Typed {
    let bit = ordinal.int().and_then(|ordinal| usize::try_from(ordinal - 1).ok());
    bit.zip(mask.value.as_bytes())
        .map(|(bit, mask)| mask.iter().rev().nth(bit / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1))
        .into()
}

pub const FUNCTIONS: &[Builtin] = &[
    Builtin::new("sys.fn_cdc_get_max_lsn", 0..=0, Lsn::TYPE, max_lsn),
    Builtin::new("sys.fn_cdc_get_min_lsn", 1..=1, Lsn::TYPE, min_lsn),
    Builtin::new("sys.fn_cdc_check_parameters", 5..=5, SqlType::Bit, check_parameters),
    Builtin::new("sys.fn_cdc_increment_lsn", 1..=1, Lsn::TYPE, |_, args| {
        Ok(lsn(&args[0])?.map(|lsn| Lsn::from_number(lsn.number() + 1)).into())
    }),
    Builtin::new("sys.fn_cdc_decrement_lsn", 1..=1, Lsn::TYPE, |_, args| {
        Ok(lsn(&args[0])?.map(|lsn| Lsn::from_number(lsn.number().wrapping_sub(1))).into())
    }),
    Builtin::new("sys.fn_cdc_map_lsn_to_time", 1..=1, SqlType::DateTime, |session, args| {
        session.internal_value(
            "SELECT tran_end_time FROM cdc.lsn_time_mapping WHERE start_lsn = @1",
            cells![lsn(&args[0])?],
        )
    }),
    Builtin::new("sys.fn_cdc_map_time_to_lsn", 2..=2, Lsn::TYPE, time_to_lsn),
    Builtin::new("sys.fn_cdc_get_column_ordinal", 2..=2, SqlType::Int, column_ordinal),
    Builtin::new("sys.fn_cdc_is_bit_set", 2..=2, SqlType::Bit, |_, args| Ok(is_bit_set(&args[0], &args[1]))),
    Builtin::new("sys.fn_cdc_has_column_changed", 3..=3, SqlType::Bit, |session, args| {
        Ok(is_bit_set(&column_ordinal(session, args)?, &args[2]))
    }),
];
